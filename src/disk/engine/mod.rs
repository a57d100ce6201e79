//! Runs operations without blocking the thread that asks for them.
//!
//! Plain reads and writes go to io_uring, or are done in place where that is known to be faster,
//! cached reads from a mapping. Those of a network store go to its helper.
//! Everything else, and everything where io_uring is refused, goes to a pool of threads.

mod channels;
mod doorbells;
mod in_place;
mod mailbox;
mod mapped;
mod pool;
mod queue;
mod ring;
mod ring_source;

use std::io;

pub use doorbells::Doorbells;
pub use in_place::{InlineIo, InlineKind};
pub(super) use mapped::Mapping;
pub use pool::Pool;
pub use queue::DiskQueue;
pub use ring_source::{LocalRings, RingSource};

/// The most operations that one [`DiskQueue`] may have in flight.
pub const MAX_IN_FLIGHT: usize = 256;

/// What does the plain reads and writes.
#[derive(Debug)]
pub enum Engine {
    /// One io_uring for each queue.
    IoUring(Box<dyn RingSource>),
    /// The pool of threads.
    Threads,
}

impl Engine {
    /// The io_uring engine, once a trial has shown that its rings can be made.
    pub fn io_uring(source: Box<dyn RingSource>) -> io::Result<Self> {
        source.make()?;
        Ok(Self::IoUring(source))
    }

    /// The name that `--engine` uses.
    pub fn name(&self) -> &'static str {
        match self {
            Self::IoUring(_) => "io-uring",
            Self::Threads => "threads",
        }
    }
}
