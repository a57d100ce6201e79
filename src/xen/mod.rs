//! The Xen front ends, blkif and pvSCSI, found through xenstore. `docs/xen.md` describes their life.

mod backend_state;
pub mod blkif;
mod connection;
mod hypervisor;
mod kernel;
mod link;
mod name;
mod record;
mod ring;
pub mod vscsi;
mod xenbus;
mod xenstore;

pub use backend_state::{Backend, Resources};
pub use hypervisor::{
    Connect, Direction, Domain, EventChannel, GrantSpan, Hypervisor, MAX_QUEUES, Mapping, PAGE,
};
pub use kernel::{IOCTLS, Kernel};
pub use link::Link;
pub use name::claim_name;
pub use record::Record;
pub use xenstore::{NewDirectory, Nodes, Xenstore};
