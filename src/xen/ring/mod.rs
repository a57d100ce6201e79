//! What every protocol on a shared ring needs: the ring, its record, its events and its data.

mod back_ring;
mod bounce;
mod ledger;
mod shared;

pub use back_ring::{BackRing, Grants, QueueNodes};
pub use bounce::BounceBuffer;
