//! The storage's side of long work. Each step asks the image's [`Owner`](super::Owner) first.

mod flatten;
mod resize;
mod snapshot_reader;

pub use flatten::flatten;
pub use resize::resize;
pub use snapshot_reader::{Reflink, Run, SnapshotReader};
