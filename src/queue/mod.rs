//! One thread a queue: from the available ring to the disk and back to the used ring.

mod chain;
mod device;
mod dirty_log;
mod faults;
mod inflight;
mod ledger;
mod memory;
mod notifier;
mod polling;
mod processor;
mod ring;
mod slots;
pub mod stats;
mod throttle;
mod worker;

pub use device::{Device, OnEnospc, QueueOptions};
pub use dirty_log::DirtyLog;
pub use faults::Fault;
pub use inflight::{InflightRegion, QueueRecord};
pub use ledger::Ledger;
pub use memory::{GuestMemory, MAX_REGIONS};
pub use notifier::Notifier;
pub use processor::{Negotiated, Processor, Settings};
pub use ring::{MAX_RING_SIZE, Ring};
pub use throttle::{Rate, RateLimits, Throttle};
pub use worker::{Stop, Worker};
