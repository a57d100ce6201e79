//! The control protocol: its messages, its server in the daemon, and its client.

pub mod client;
pub mod copy;
mod flatten;
pub mod metrics;
pub mod placement;
mod presence;
pub mod protocol;
pub mod registry;
mod server;
mod service;

pub use registry::Registration;
pub use server::Sockets;
pub use service::Service;
