//! One vhost-user connection: its messages, its memory table, and starting and stopping queues.

mod connection;
mod custody;
mod dismissal;
mod guest_state;
mod handler;
mod link;
mod memory_table;
mod session;
mod socket;
mod vring;

pub use connection::serve;
pub use dismissal::dismiss;
pub use link::Link;
