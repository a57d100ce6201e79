//! Keeps a connection's rings started but not served, until their guest is known to run here.

use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Mutex;

use vmm_sys_util::eventfd::{EFD_CLOEXEC, EFD_NONBLOCK, EventFd};

use super::Ring;
use crate::base::lock;

/// What a ring must show for the rings to be served.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum UnparkOn {
    /// Any request at all: the ring was empty when the guest stopped.
    AnyRequest,
    /// A request that was not there when the ring started.
    NewRequest,
    /// The rings stay parked.
    Never,
}

type OnUnpark = Box<dyn FnOnce() + Send>;

/// Shared by the rings of one connection.
pub struct Parking {
    unpark_on: UnparkOn,
    /// Present for as long as the rings are parked.
    on_unpark: Mutex<Option<OnUnpark>>,
    unparked: EventFd,
}

impl Parking {
    /// Parks rings. `on_unpark` is called before any of them is served.
    pub fn new(unpark_on: UnparkOn, on_unpark: impl FnOnce() + Send + 'static) -> io::Result<Self> {
        Ok(Self {
            unpark_on,
            on_unpark: Mutex::new(Some(Box::new(on_unpark))),
            unparked: EventFd::new(EFD_NONBLOCK | EFD_CLOEXEC)?,
        })
    }

    /// Whether the rings are still parked.
    pub fn is_parked(&self) -> bool {
        lock(&self.on_unpark).is_some()
    }

    /// Whether nothing can unpark them.
    pub fn is_permanent(&self) -> bool {
        self.unpark_on == UnparkOn::Never
    }

    /// Unparks the rings, since the guest runs here, unless they are parked permanently.
    pub fn guest_has_run(&self) {
        let mut pending = lock(&self.on_unpark);
        if let Some(on_unpark) = pending.take_if(|_| self.unpark_on != UnparkOn::Never) {
            on_unpark();
            let _ = self.unparked.write(1);
        }
    }

    /// The available index that `ring` keeps for as long as its guest does not run.
    pub(super) fn idle_index(&self, ring: &Ring, next_available: u16) -> u16 {
        match self.unpark_on {
            UnparkOn::AnyRequest => next_available,
            UnparkOn::NewRequest | UnparkOn::Never => ring.available_index(),
        }
    }

    /// Asks for a kick at the next request, checks for one, and returns whether `ring` stays parked.
    pub(super) fn stays_parked(&self, ring: &Ring, idle_index: u16) -> bool {
        if self.is_parked() {
            ring.ask_for_kicks(idle_index);
            if ring.available_index() != idle_index {
                self.guest_has_run();
            }
        }
        self.is_parked()
    }
}

impl AsRawFd for Parking {
    /// An eventfd that is signalled when the rings are unparked.
    fn as_raw_fd(&self) -> RawFd {
        self.unparked.as_raw_fd()
    }
}
