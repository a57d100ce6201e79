//! Runs a disk's operations without blocking the thread that asks for them.
//!
//! Reads and writes go through the layers' channels. Everything else, and whatever a channel cannot
//! do, goes to a pool of threads.

mod pool;
mod queue;

pub use pool::Pool;
pub use queue::{DiskQueue, Engine};

pub use super::channel::{Doorbells, InlineKind, LocalRings, MAX_IN_FLIGHT, Reactor, RingSource};
