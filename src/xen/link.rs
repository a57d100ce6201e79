//! The device's status for the rest of the daemon, and the eventfd that wakes its backend.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Mutex, MutexGuard};

use rustix::event::{EventfdFlags, eventfd};

use crate::base::lock;
use crate::queue::{CacheMode, FrontEnd, FrontEndStatus};

/// The state of the attachment, if there is one.
#[derive(Debug)]
pub struct Link {
    status: Mutex<FrontEndStatus>,
    /// Whether `vblkctl detach` has been called. `None` for blkif, which the toolstack detaches.
    wants_detach: Option<AtomicBool>,
    event: OwnedFd,
}

impl Link {
    /// A link to no guest.
    pub fn new(can_detach: bool) -> io::Result<Self> {
        let status = FrontEndStatus {
            is_connected: false,
            has_had_frontend: false,
            running_queues: 0,
            cache_mode: CacheMode::WriteBack,
        };
        let event = eventfd(0, EventfdFlags::NONBLOCK | EventfdFlags::CLOEXEC)?;
        Ok(Self {
            status: Mutex::new(status),
            wants_detach: can_detach.then(AtomicBool::default),
            event,
        })
    }

    pub(super) fn state(&self) -> MutexGuard<'_, FrontEndStatus> {
        lock(&self.status)
    }

    /// Readable once the disk has become ours, has grown or is to be detached, until the next step.
    pub fn doorbell(&self) -> BorrowedFd<'_> {
        self.event.as_fd()
    }

    pub(super) fn wants_detach(&self) -> bool {
        self.wants_detach.as_ref().is_some_and(|flag| flag.load(SeqCst))
    }

    pub(super) fn signal(&self) -> bool {
        rustix::io::write(&self.event, &1u64.to_ne_bytes()).is_ok()
    }

    pub(super) fn clear_signal(&self) {
        let _ = rustix::io::read(&self.event, &mut [0; 8]);
    }
}

impl FrontEnd for Link {
    fn protocol(&self) -> &'static str {
        if self.wants_detach.is_some() { "xen-scsi" } else { "xen" }
    }

    fn status(&self) -> FrontEndStatus {
        *self.state()
    }

    fn announce_size(&self, _size: u64) -> bool {
        self.signal() && self.status().running_queues > 0
    }

    fn detach(&self) -> bool {
        let Some(wants_detach) = &self.wants_detach else { return false };
        wants_detach.store(true, SeqCst);
        self.signal()
    }
}
