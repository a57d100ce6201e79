//! Xen's block protocol, as `xen/io/blkif.h` defines it.

mod bounce;
mod ledger;
mod queue;
mod request;
mod ring;

pub(super) use ledger::{ENTRY_WORDS, Ledger};
pub(super) use queue::{BlockQueue, Terms};
pub use request::{Abi, MAX_SEGMENTS, Request, Rules, Slot};
pub(super) use ring::{MAX_RING_ORDER, MAX_SLOTS, Ring};
