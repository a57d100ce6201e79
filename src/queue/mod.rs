//! One thread a queue: from a guest's ring to the disk and back, whatever the ring's format.

mod cache_mode;
mod device;
mod event_loop;
mod faults;
mod front_end;
mod inbox;
mod kind;
mod polling;
mod processor;
mod rescuer;
mod serial;
mod slots;
pub mod stats;
mod throttle;
mod worker;

pub use cache_mode::{CacheMode, CachePolicy};
pub use device::{Device, MAX_XEN_QUEUES, OnEnospc, QueueOptions};
pub use faults::Fault;
pub use front_end::{FrontEnd, FrontEndStatus, GuestRing, Taken};
pub use inbox::Stop;
pub use kind::RequestKind;
pub use processor::Processor;
pub use serial::Serial;
pub use throttle::{Rate, RateLimits, Throttle};
pub use worker::Worker;
