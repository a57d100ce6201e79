//! Whether a disk can be the one that a running guest was using.

use std::sync::atomic::Ordering::Relaxed;

use super::{LockFlag, Ownership};
use crate::base::lock;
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
pub struct ImageIdentity {
    /// Which store it was. Never zero.
    pub id: u64,
    /// Its size in bytes.
    pub size: u64,
    /// A time by which it had been changed, in seconds since 1970, or zero.
    pub modified: u64,
}

impl ImageIdentity {
    /// Some disk of which nothing more is known, and that is no other.
    pub const UNKNOWN: Self = Self { id: 2, size: 0, modified: 0 };
}

/// What an image has shown of a migration's source.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::disk) enum Sighting {
    Nobody,
    /// A daemon that has had no guest, or whose guest has left: perhaps long ago, for a copy.
    Possible,
    /// A writer with a guest.
    Source,
}

impl Disk {
    /// What a guest should remember of this disk.
    pub fn image_identity(&self) -> ImageIdentity {
        let store = self.store();
        ImageIdentity {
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
    pub(super) fn differs_from(&self, known: ImageIdentity) -> Option<&'static str> {
        let is_older = |modified: u64| modified.saturating_add(TIME_SLACK) < known.modified;
        match () {
            () if self.image_identity().id == known.id => None,
            () if self.is_new => Some("has just been created"),
            () if self.is_blank() => Some("is blank"),
            () if self.size() < known.size => Some("is smaller"),
            () if self.store().modified().is_some_and(is_older) => Some("is older"),
            () => None,
        }
    }

    /// Notes whether another daemon has the image or has handed it over, and returns the best sign
    /// so far.
    pub(in crate::disk) fn look_for_source(&self) -> Sighting {
        if *lock(&self.owner.sighting) == Sighting::Source {
            return Sighting::Source;
        }
        // In this order, since a source shows its lock flag before it unlocks, and an idle daemon
        // unlocks before its lock flag goes.
        let now = match self.has_other_writer() {
            true if !self.sees(LockFlag::Idle) && self.has_other_writer() => Sighting::Source,
            true => Sighting::Possible,
            false if self.sees(LockFlag::Source) => Sighting::Possible,
            false => Sighting::Nobody,
        };
        let mut best = lock(&self.owner.sighting);
        *best = now.max(*best);
        *best
    }

    /// Whether a migration's source would have been seen by now, and none has.
    pub fn lacks_source(&self) -> bool {
        // A store that does not answer gives no evidence.
        self.owner.sees_others
            && self.owner.awaits_migration.load(Relaxed)
            && self.look_for_source() == Sighting::Nobody
            && self.store().sees_flag(LockFlag::Source as u64).is_ok()
    }

    /// Why this is not the image of a migration's source, if that can be shown. A predecessor may
    /// have found that of `suspect_image`. This may block.
    pub(super) fn differs_from_source(&self, suspect_image: Option<u64>) -> Option<&'static str> {
        if self.look_for_source() == Sighting::Source {
            return None;
        }
        if !self.holds_lock() {
            // The source may have written it since we looked at its format.
            let _ = self.store().drop_cache();
        }
        // After a rejection, another image is the operator's choice, and the source may be gone.
        if suspect_image.map_or_else(|| self.lacks_source(), |id| id == self.image_identity().id) {
            return Some("the migration's source has not had open");
        }
        if !self.is_read_only() && self.is_blank() {
            return Some("is blank");
        }
        log::warn!(
            "cannot tell whether {self} is the image that the guest ran on, since the lock of a \
             daemon with a guest has not shown on it; it is served"
        );
        None
    }

    /// Warns if a guest that has run elsewhere comes to an image that it has left no trace on.
    /// That is right for one that was saved and restored, so nothing can be proven.
    pub(super) fn warn_of_stranger(&self, is_first_guest: bool) {
        let is_released = matches!(self.owner.state(), Ownership::Released | Ownership::Borrowed);
        let reason = match () {
            () if is_first_guest && self.is_new => "has just been created",
            () if is_released
                && self.was_written_since_release() == Some(false)
                && !self.has_other_writer()
                && !self.sees(LockFlag::Source) =>
            {
                "has not been used since it was handed over"
            }
            () => return,
        };
        log::warn!(
            "a guest that has run before has come to {self}, which {reason}; if it has migrated \
             here, it ran on another disk, so stop it at once"
        );
    }

    fn is_blank(&self) -> bool {
        let (store, size) = (self.store(), self.size());
        if !self.format.is_identity() || store.capabilities().can_grow {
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
