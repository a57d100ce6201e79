//! Ownership: may this daemon read, copy or change the image now?
//!
//! Rings, jobs and reports ask the [`Owner`], and nothing else decides. A front end supplies the
//! memory that outlives the daemon, and tells a [`Guest`] what its guest does.

mod flags;
mod guest;
mod image_identity;
mod journal;
mod liveness;
mod owner;
mod record;
mod source;
mod state;

pub use flags::LockFlag;
pub use guest::Guest;
pub use image_identity::ImageIdentity;
pub use owner::{HandOver, Owner};
pub use record::GuestRecord;
pub use state::Ownership;
