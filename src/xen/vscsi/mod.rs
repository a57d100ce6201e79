//! Xen's SCSI protocol, as `xen/io/vscsiif.h` defines it.

mod backend;
mod guest;
mod host;
mod queue;
mod request;

pub use backend::ScsiBackend;
pub use guest::Guest;
pub use host::ScsiAddress;
pub use request::{MAX_SEGMENTS, Request, Slot};
