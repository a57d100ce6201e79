//! Copies of a disk as of one instant, and the tracking of changes between them.
//!
//! Every change passes the watch. While a copy runs, that first keeps what the change would
//! destroy. Whatever goes wrong there fails the copy, and never the change.

mod admission;
mod dirty_bitmap;
mod reading;
mod scratch;
mod snapshot;
mod watch;

use std::ops::Range;

pub use dirty_bitmap::BitmapFiles;
pub use reading::{Run, SnapshotReader};
pub use snapshot::{CopyKind, CopyProgress};
pub use watch::Admission;
pub(super) use watch::Watch;

/// The unit in which data is kept and changes are tracked.
pub const GRANULE: u64 = 64 << 10;
/// The largest disk that can be copied.
const MAX_SIZE: u64 = 64 << 40;

/// The granules that `bytes` touch.
#[inline]
fn granules(bytes: Range<u64>) -> Range<u64> {
    if bytes.is_empty() { 0..0 } else { bytes.start / GRANULE..bytes.end.div_ceil(GRANULE) }
}

/// The words that hold a bit for each granule of `size` bytes.
fn words_for(size: u64) -> usize {
    size.div_ceil(64 * GRANULE) as usize
}
