//! Whether a disk can be the one that a running guest was using.

use crate::disk::layer::is_zero;
use crate::disk::virtual_disk::Disk;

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

    /// What a guest should remember of `disk`.
    pub(super) fn of(disk: &Disk) -> Self {
        Self {
            id: disk.id(),
            size: disk.size(),
            modified: disk.format.store().modified().unwrap_or(0),
        }
    }

    /// Why `disk` is neither this one nor a copy of it, if that can be shown. This may block.
    pub(super) fn why_not(self, disk: &Disk) -> Option<&'static str> {
        let is_older = |modified: u64| modified.saturating_add(TIME_SLACK) < self.modified;
        if disk.id() == self.id {
            None
        } else if disk.is_new() {
            Some("has just been created")
        } else if is_blank(disk) {
            Some("is blank")
        } else if disk.size() < self.size {
            Some("is smaller")
        } else {
            disk.format.store().modified().is_some_and(is_older).then_some("is older")
        }
    }
}

/// Whether `disk` seems to hold no data. This may block.
pub fn is_blank(disk: &Disk) -> bool {
    let (store, size) = (disk.format.store(), disk.size());
    if disk.format.metadata().is_some() || store.capabilities().can_grow {
        return disk.format.is_blank();
    }
    let end = (0..SAMPLED_END).step_by(SAMPLE_LEN as usize);
    let ends = end.flat_map(|at| [at, size.saturating_sub(at + SAMPLE_LEN)]);
    let between = (1..SAMPLES).map(|index| size / SAMPLES * index / SAMPLE_LEN * SAMPLE_LEN);
    ends.chain(between).filter(|at| *at < size).all(|at| {
        store.read_bytes(at, SAMPLE_LEN.min(size - at) as usize).is_ok_and(|it| is_zero(&it))
    })
}
