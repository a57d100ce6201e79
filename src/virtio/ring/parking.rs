//! Keeps a connection's rings unserved, until their guest is known to have a right to the disk.

use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Mutex;

use vmm_sys_util::eventfd::{EFD_CLOEXEC, EFD_NONBLOCK, EventFd};

use super::Ledger;
use crate::base::lock;

/// What a ring must show for the rings to be served.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Release {
    /// Any request at all: the ring was empty when the guest stopped.
    AnyRequest,
    /// A request that was not there when the ring started.
    NewRequest,
    /// Nothing will do.
    Never,
}

type OnRelease = Box<dyn FnOnce() + Send>;

/// Shared by the rings of one connection.
pub struct Parking {
    release: Release,
    /// Present for as long as the rings are parked.
    on_release: Mutex<Option<OnRelease>>,
    released: EventFd,
}

impl Parking {
    /// Parks rings. `on_release` is called before any of them is served.
    pub fn new(release: Release, on_release: impl FnOnce() + Send + 'static) -> io::Result<Self> {
        Ok(Self {
            release,
            on_release: Mutex::new(Some(Box::new(on_release))),
            released: EventFd::new(EFD_NONBLOCK | EFD_CLOEXEC)?,
        })
    }

    /// Whether the rings are still parked.
    pub fn holds(&self) -> bool {
        lock(&self.on_release).is_some()
    }

    /// Whether nothing will release them.
    pub fn is_for_good(&self) -> bool {
        self.release == Release::Never
    }

    /// Lets the rings be served, since the guest runs here, unless nothing will do.
    pub fn guest_has_run(&self) {
        let mut pending = lock(&self.on_release);
        if let Some(on_release) = pending.take_if(|_| self.release != Release::Never) {
            on_release();
            let _ = self.released.write(1);
        }
    }

    /// The available index that the ring of `ledger` has unless its guest runs.
    pub(super) fn resting_index(&self, ledger: &Ledger) -> u16 {
        match self.release {
            Release::AnyRequest => ledger.next_available(),
            Release::NewRequest | Release::Never => ledger.ring().available_index(),
        }
    }

    /// Looks at a ring, has it kick for its next request, and returns whether it stays parked.
    pub(super) fn keeps(&self, ledger: &Ledger, resting_index: u16) -> bool {
        if self.holds() {
            ledger.ring().ask_for_kicks(resting_index);
            if ledger.ring().available_index() != resting_index {
                self.guest_has_run();
            }
        }
        self.holds()
    }
}

impl AsRawFd for Parking {
    /// An eventfd that is signalled at the release.
    fn as_raw_fd(&self) -> RawFd {
        self.released.as_raw_fd()
    }
}
