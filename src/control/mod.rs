//! The control protocol: its messages, its server in the daemon, and its client.

pub mod client;
pub mod metrics;
mod presence;
pub mod protocol;
pub mod registry;
pub mod server;
mod service;

pub use service::Service;
