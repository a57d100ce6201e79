//! A split virtqueue in shared memory, as a queue's source of requests.

mod chain;
mod dirty_log;
mod inflight;
mod ledger;
mod memory;
mod notifier;
mod parking;
mod requests;
mod split;
mod virtqueue;

pub use dirty_log::DirtyLog;
pub use inflight::{InflightRegion, QueueRecord};
pub use ledger::Ledger;
pub use memory::{GuestMemory, MAX_REGIONS};
pub use notifier::Notifier;
pub use parking::{Parking, UnparkOn};
pub use requests::Negotiated;
pub use split::{MAX_RING_SIZE, Ring};
pub use virtqueue::{Settings, Virtqueue};
