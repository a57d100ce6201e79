//! `vblkctl drives`: the host's drives, and the served disks that lie on each.

mod drive;
mod metrics;
mod nvme;
mod nvme_layout;
mod report;
mod stack;
mod sysfs;
mod traffic;

pub use drive::{all, one};
pub use metrics::metrics;
pub use report::{details, list};
