//! The virtio front end: vhost-user-blk.

pub mod blk;
pub mod ring;
pub mod vhost_user;
