//! Keeps a connection's rings unserved, until their guest is known to have a right to the disk.

use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Mutex;

use vmm_sys_util::eventfd::{EFD_CLOEXEC, EFD_NONBLOCK, EventFd};

use super::Ledger;
use crate::base::lock;

/// What a ring must show for the rings to be served.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum UnparkOn {
    /// Any request at all: the ring was empty when the guest stopped.
    AnyRequest,
    /// A request that was not there when the ring started.
    NewRequest,
    /// Nothing will do.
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

    /// Whether nothing will release them.
    pub fn is_permanent(&self) -> bool {
        self.unpark_on == UnparkOn::Never
    }

    /// Lets the rings be served, since the guest runs here, unless nothing will do.
    pub fn guest_has_run(&self) {
        let mut pending = lock(&self.on_unpark);
        if let Some(on_unpark) = pending.take_if(|_| self.unpark_on != UnparkOn::Never) {
            on_unpark();
            let _ = self.unparked.write(1);
        }
    }

    /// The available index that the ring of `ledger` has unless its guest runs.
    pub(super) fn idle_index(&self, ledger: &Ledger) -> u16 {
        match self.unpark_on {
            UnparkOn::AnyRequest => ledger.next_available(),
            UnparkOn::NewRequest | UnparkOn::Never => ledger.ring().available_index(),
        }
    }

    /// Looks at a ring, has it kick for its next request, and returns whether it stays parked.
    pub(super) fn stays_parked(&self, ledger: &Ledger, idle_index: u16) -> bool {
        if self.is_parked() {
            ledger.ring().ask_for_kicks(idle_index);
            if ledger.ring().available_index() != idle_index {
                self.guest_has_run();
            }
        }
        self.is_parked()
    }
}

impl AsRawFd for Parking {
    /// An eventfd that is signalled at the release.
    fn as_raw_fd(&self) -> RawFd {
        self.unparked.as_raw_fd()
    }
}
