//! Waits on several eventfds without ever reading them.
//!
//! Edge-triggered epoll reports each signal once. Not reading saves a system call, and means
//! that a peer's blocking eventfd cannot block us.

use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::time::Duration;

use vmm_sys_util::epoll::{ControlOperation, Epoll, EpollEvent, EventSet};

/// A set of eventfds.
pub struct Doorbells(Epoll);

impl Doorbells {
    /// A set of these `eventfds`, which must outlive it.
    pub fn new(mut eventfds: impl Iterator<Item = RawFd>) -> io::Result<Self> {
        let doorbells = Self(Epoll::new()?);
        eventfds.try_for_each(|fd| doorbells.add(fd))?;
        Ok(doorbells)
    }

    /// Adds one more.
    pub fn add(&self, eventfd: RawFd) -> io::Result<()> {
        let event = EpollEvent::new(EventSet::IN | EventSet::EDGE_TRIGGERED, 0);
        self.0.ctl(ControlOperation::Add, eventfd, event)
    }

    /// Waits for a signal that has not been reported yet, and returns whether there was one.
    pub fn wait(&self, timeout: Option<Duration>) -> bool {
        let milliseconds = timeout
            .map_or(-1, |time| time.as_nanos().div_ceil(1_000_000).try_into().unwrap_or(i32::MAX));
        self.0.wait(milliseconds, &mut [EpollEvent::default(); 4]).is_ok_and(|events| events > 0)
    }
}

impl AsRawFd for Doorbells {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}
