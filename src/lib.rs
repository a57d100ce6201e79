//! A vhost-user-blk backend on io_uring.
//!
//! This library exists for the `vblkd` and `vblkctl` programs, their tests and their fuzz targets.
//! It has no public API: every module is hidden, and may change in any release. The stable
//! interfaces are the programs' flags, environment variables, control protocol and JSON output.

#[doc(hidden)]
pub mod base;
#[doc(hidden)]
pub mod control;
#[doc(hidden)]
pub mod ctl;
#[doc(hidden)]
pub mod daemon;
#[doc(hidden)]
pub mod disk;
#[doc(hidden)]
pub mod queue;
#[doc(hidden)]
pub mod scsi;
#[doc(hidden)]
pub mod virtio;
#[doc(hidden)]
pub mod xen;
