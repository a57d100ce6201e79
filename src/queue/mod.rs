//! One thread a queue: from the available ring to the disk and back to the used ring.

mod chain;
mod device;
mod dirty_log;
mod faults;
mod inbox;
mod inflight;
mod ledger;
mod memory;
mod notifier;
mod parking;
mod polling;
mod processor;
mod ring;
mod shift;
mod slots;
mod stand_in;
pub mod stats;
mod throttle;
mod worker;

pub use device::{Device, OnEnospc, QueueOptions};
pub use dirty_log::DirtyLog;
pub use faults::Fault;
pub use inbox::Stop;
pub use inflight::{InflightRegion, QueueRecord};
pub use ledger::Ledger;
pub use memory::{GuestMemory, MAX_REGIONS};
pub use notifier::Notifier;
pub use parking::{Parking, Release};
pub use processor::{Negotiated, Processor, Settings};
pub use ring::{MAX_RING_SIZE, Ring};
pub use throttle::{Rate, RateLimits, Throttle};
pub use worker::{Assignment, Worker};
