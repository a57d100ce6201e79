//! The block device of virtio 1.2, section 5.2, with no I/O of its own.

mod cache;
mod config;
mod features;
pub mod limits;
mod request;

pub use cache::WriteCache;
pub use config::{ConfigSpace, Lifetime, WRITEBACK_OFFSET};
pub use features::Features;
pub use request::{Frame, HEADER_LEN, Header, Request, RequestError, Rules, Status};
