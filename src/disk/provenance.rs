//! Whether a disk can be the one that a running guest was using.

use super::Disk;

/// A copy may lose a little of its time on a filesystem that counts in coarser steps.
const TIME_SLACK: u64 = 2;

/// What a guest remembers of its disk. It is stored: see `docs/formats.md`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Provenance {
    /// Which store it was. Never zero.
    pub id: u64,
    /// Its size in bytes.
    pub size: u64,
    /// A time by which it had been changed, in seconds since 1970, or zero.
    pub modified: u64,
}

impl Provenance {
    /// Some disk of which nothing more is known, and that is no other.
    pub const UNKNOWN: Self = Self { id: 2, size: 0, modified: 0 };
}

impl Disk {
    /// What a guest should remember of this disk.
    pub fn provenance(&self) -> Provenance {
        let store = self.store();
        Provenance {
            id: store.id() | 1,
            size: self.size(),
            modified: store.modified().unwrap_or(0),
        }
    }

    /// Whether this process has just made the image.
    pub fn is_new(&self) -> bool {
        self.is_new
    }

    /// Why this is neither the `known` disk nor a copy of it, if that can be shown. This may block.
    pub fn differs_from(&self, known: Provenance) -> Option<&'static str> {
        let is_older = |modified: u64| modified.saturating_add(TIME_SLACK) < known.modified;
        match () {
            () if self.provenance().id == known.id => None,
            () if self.is_new => Some("has just been created"),
            () if self.format.is_blank() => Some("is blank"),
            () if self.size() < known.size => Some("is smaller"),
            () if self.store().modified().is_some_and(is_older) => Some("is older"),
            () => None,
        }
    }
}
