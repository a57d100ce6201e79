//! What the rest of the daemon may know of the guest, and tell it.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::{Mutex, MutexGuard};

use rustix::event::{EventfdFlags, eventfd};

use crate::base::lock;
use crate::queue::{CacheMode, FrontEnd, FrontEndStatus};

/// The state of the attachment, if there is one.
#[derive(Debug)]
pub struct Link {
    status: Mutex<FrontEndStatus>,
    grown: OwnedFd,
}

impl Link {
    /// A link to no guest.
    pub fn new() -> io::Result<Self> {
        let status = FrontEndStatus {
            is_connected: false,
            has_had_frontend: false,
            is_wrong_disk: false,
            running_queues: 0,
            cache_mode: CacheMode::WriteBack,
        };
        let grown = eventfd(0, EventfdFlags::NONBLOCK | EventfdFlags::CLOEXEC)?;
        Ok(Self { status: Mutex::new(status), grown })
    }

    pub(super) fn state(&self) -> MutexGuard<'_, FrontEndStatus> {
        lock(&self.status)
    }

    /// Readable once the disk has grown, until the backend's next step.
    pub fn doorbell(&self) -> BorrowedFd<'_> {
        self.grown.as_fd()
    }

    pub(super) fn hush(&self) {
        let _ = rustix::io::read(&self.grown, &mut [0; 8]);
    }
}

impl FrontEnd for Link {
    fn status(&self) -> FrontEndStatus {
        *self.state()
    }

    fn announce_size(&self, _size: u64) -> bool {
        rustix::io::write(&self.grown, &1u64.to_ne_bytes()).is_ok()
            && self.status().running_queues > 0
    }
}
