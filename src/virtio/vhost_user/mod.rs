//! One vhost-user connection: its messages, its memory table, and starting and stopping queues.

mod connection;
mod device_state;
mod guest_state;
mod handler;
mod header;
mod link;
mod memory_table;
mod ownership;
mod rejected_handshake;
mod session;
mod socket;
mod vring;

pub use connection::serve;
pub use link::Link;
pub use rejected_handshake::reject_handshake;
