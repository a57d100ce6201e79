//! Xen's block protocol, as `xen/io/blkif.h` defines it.

mod attachment;
mod backend;
mod queue;
mod request;

pub use backend::BlockBackend;
pub use request::{Abi, MAX_SEGMENTS, Request, Rules, Slot};
