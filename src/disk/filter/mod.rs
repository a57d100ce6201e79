//! Filters: layers above the format that see a disk's requests, and may delay them.
//!
//! They come and go while the disk is served. A filter never changes the data that passes it.

mod bitmap_files;
mod change_record;
mod copy_before_write;
mod dirty_tracking;
mod drain;
#[cfg(test)]
mod loom_tests;
mod planes;
mod scratch;
mod snapshot;
mod stack;

use std::ops::Range;

pub use bitmap_files::BitmapFiles;
pub use change_record::{ChangeRecord, Invalid};
pub use copy_before_write::CopyBeforeWrite;
pub use dirty_tracking::DirtyTracking;
pub use drain::{Drain, Drained, QueueCount};
pub use scratch::ScratchStore;
pub use snapshot::{CopyKind, CopyProgress, Phase, Snapshot};
#[cfg(test)]
pub use stack::Filter;
pub use stack::{FilterStack, Inserted};

/// The unit in which old data is kept and changes are tracked.
pub const GRANULE: u64 = 64 << 10;
/// The largest disk that can be copied.
pub const MAX_SIZE: u64 = 64 << 40;

/// The granules that `bytes` touch.
#[inline]
pub fn granules(bytes: Range<u64>) -> Range<u64> {
    if bytes.is_empty() { 0..0 } else { bytes.start / GRANULE..bytes.end.div_ceil(GRANULE) }
}

/// The words that hold a bit for each granule of `size` bytes.
fn words_for(size: u64) -> usize {
    size.div_ceil(64 * GRANULE) as usize
}
