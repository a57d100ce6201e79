//! Whether a disk can be the one that a running guest was using.

use std::sync::atomic::Ordering::Relaxed;

use super::Mark;
use crate::disk::{Disk, is_zero};

/// A copy may lose a little of its time on a filesystem that counts in coarser steps.
const TIME_SLACK: u64 = 2;
/// A raw device cannot say where its data is. So much is read of it at each end, where partition
/// tables and superblocks lie, and so many pieces are read in between.
const SAMPLED_END: u64 = 4 << 20;
const SAMPLES: u64 = 64;
const SAMPLE_LEN: u64 = 64 << 10;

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
    pub(super) fn differs_from(&self, known: Provenance) -> Option<&'static str> {
        let is_older = |modified: u64| modified.saturating_add(TIME_SLACK) < known.modified;
        match () {
            () if self.provenance().id == known.id => None,
            () if self.is_new => Some("has just been created"),
            () if self.is_blank() => Some("is blank"),
            () if self.size() < known.size => Some("is smaller"),
            () if self.store().modified().is_some_and(is_older) => Some("is older"),
            () => None,
        }
    }

    /// Notes whether another daemon has the image, or has handed it over.
    pub(in crate::disk) fn look_for_source(&self) -> bool {
        // In this order, since a source shows the mark before it unlocks.
        let is_seen = self.owner.has_seen_source.load(Relaxed)
            || self.has_other_writer()
            || self.sees(Mark::Source);
        self.owner.has_seen_source.fetch_or(is_seen, Relaxed) || is_seen
    }

    /// Whether a migration's source would have been seen by now, and none has.
    pub fn lacks_source(&self) -> bool {
        self.owner.would_see_source && !self.look_for_source()
    }

    /// Why this is not the image of a migration's source, if that can be shown. A predecessor may
    /// have found that of `suspect_image`. This may block.
    pub(super) fn differs_from_source(&self, suspect_image: Option<u64>) -> Option<&'static str> {
        if self.look_for_source() {
            return None;
        }
        if !self.holds_lock() {
            // The source may have written it since we looked at its format.
            let _ = self.store().drop_cache();
        }
        if self.owner.would_see_source || suspect_image == Some(self.provenance().id) {
            return Some("the migration's source has not had open");
        }
        if !self.is_read_only() && self.is_blank() {
            return Some("is blank");
        }
        log::warn!(
            "cannot tell whether {self} is the image that the guest ran on, since its storage does \
             not show the source's lock; it is served"
        );
        None
    }

    fn is_blank(&self) -> bool {
        let (store, size) = (self.store(), self.size());
        if !self.format.is_identity() || store.traits().can_grow {
            return self.format.is_blank();
        }
        let end = (0..SAMPLED_END).step_by(SAMPLE_LEN as usize);
        let ends = end.flat_map(|at| [at, size.saturating_sub(at + SAMPLE_LEN)]);
        let between = (1..SAMPLES).map(|index| size / SAMPLES * index / SAMPLE_LEN * SAMPLE_LEN);
        ends.chain(between).filter(|at| *at < size).all(|at| {
            store.read_bytes(at, SAMPLE_LEN.min(size - at) as usize).is_ok_and(|it| is_zero(&it))
        })
    }
}
