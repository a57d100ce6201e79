//! The control protocol: its messages, its server in the daemon, and its client.

pub mod channel;
pub mod client;
pub mod copy;
mod flatten;
pub mod job;
pub mod metrics;
pub mod placement;
mod presence;
pub mod protocol;
pub mod registry;
mod resize;
pub mod server;
mod service;

pub use service::Service;
