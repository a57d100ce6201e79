//! The kinds of process that are confined.

use std::path::Path;

use crate::disk::Needs;

/// Which of our processes is confined.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Profile<'p> {
    /// The one that serves the guest.
    Daemon {
        /// Whether it gets rings from the ring maker.
        uses_io_uring: bool,
        /// Whether it uses grants and event channels.
        uses_xen: bool,
    },
    /// The one that makes its io_urings.
    RingMaker,
    /// The one that opens its block device.
    DeviceOpener {
        /// The one file that it may open.
        device: &'p Path,
    },
    /// One that holds the connections of a network store.
    Network(&'p Needs),
}
