//! Runs operations without blocking the thread that asks for them.
//!
//! Plain reads and writes go to io_uring, or are done in place where that is known to be faster.
//! Everything else, and everything where io_uring is refused, goes to a pool of threads.

mod doorbells;
mod in_place;
mod pool;
mod ring;
mod ring_source;

use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;
use std::time::Duration;

pub use pool::Pool;
pub use ring_source::{LocalRings, RingSource};

use super::{Action, Completion, Disk, Operation, Place};
use crate::base::log_limit::log_limited;
use doorbells::Doorbells;
use in_place::InPlace;
use pool::{Lane, Mailbox};
use ring::{Flight, Ring};

/// The most operations that one [`DiskQueue`] may have in flight.
pub const MAX_IN_FLIGHT: usize = 256;

/// What does the plain reads and writes.
#[derive(Debug)]
pub enum Engine {
    /// One io_uring for each queue.
    IoUring(Box<dyn RingSource>),
    /// The pool of threads.
    Threads,
}

impl Engine {
    /// The io_uring engine, once a trial has shown that its rings can be made.
    pub fn io_uring(source: Box<dyn RingSource>) -> io::Result<Self> {
        source.make()?;
        Ok(Self::IoUring(source))
    }

    /// The name that `--engine` uses.
    pub fn name(&self) -> &'static str {
        match self {
            Self::IoUring(_) => "io-uring",
            Self::Threads => "threads",
        }
    }
}

/// One thread's operations on a disk. Dropping it waits for those in flight.
pub struct DiskQueue<'d> {
    disk: &'d Disk,
    pool: &'d Pool,
    ring: Option<Ring<'d>>,
    in_place: InPlace,
    mailbox: Arc<Mailbox>,
    doorbells: Doorbells,
    ready: VecDeque<Completion>,
    /// For the pool, which gets a batch at once, so that its flushes share one sync.
    outbox: Vec<(Lane, Box<Operation>)>,
    in_pool: usize,
    /// Whether this batch has looked for truncation yet.
    length_checked: bool,
}

impl<'d> DiskQueue<'d> {
    /// A queue for the calling thread. A signal on any of the `eventfds` ends a [`Self::sleep`].
    pub fn new(pool: &'d Pool, engine: &Engine, eventfds: &[RawFd]) -> io::Result<Self> {
        let disk = pool.disk();
        let mailbox = Arc::new(Mailbox::new()?);
        let doorbells = Doorbells::new(eventfds.iter().copied().chain([mailbox.as_raw_fd()]))?;
        let ring = match engine {
            Engine::Threads => None,
            Engine::IoUring(source) => Ring::new(&**source, disk, &doorbells)
                .inspect_err(|error| {
                    log_limited!(Warn, "a queue gets no io_uring and uses threads: {error}")
                })
                .ok(),
        };
        Ok(Self {
            in_place: InPlace::new(ring.is_some()),
            disk,
            pool,
            ring,
            mailbox,
            doorbells,
            ready: VecDeque::new(),
            outbox: Vec::new(),
            in_pool: 0,
            length_checked: false,
        })
    }

    /// Starts `operation` from its beginning, at the latest by the next [`Self::poll`].
    #[inline]
    pub fn start(&mut self, mut operation: Box<Operation>) {
        operation.buffers.rewind();
        match operation.action {
            Action::Read | Action::Write => self.transfer(operation),
            Action::Flush => self.hand_to_pool(Lane::Sync, operation),
            _ => self.hand_to_pool(Lane::Bulk, operation),
        }
    }

    /// Takes a read or write as far as it goes without waiting.
    #[inline]
    fn transfer(&mut self, mut operation: Box<Operation>) {
        let write = operation.action == Action::Write;
        while operation.buffers.remaining() > 0 {
            let (file, offset, len, pass) = match self.disk.locate(&operation) {
                Place::Stored { store, offset, len, pass } => (store, offset, len, pass),
                Place::Zeroes(len) => {
                    operation.buffers.fill_zeroes(len);
                    continue;
                }
                Place::Unallocated => return self.hand_to_pool(Lane::Allocate, operation),
                Place::Unknown => return self.hand_to_pool(Lane::Transfer, operation),
            };
            let Some(host) = self.disk.stores()[file].local() else {
                return self.hand_to_pool(Lane::Transfer, operation);
            };
            if write && !std::mem::replace(&mut self.length_checked, true) {
                host.notice_truncation();
            }
            let Some(admission) = host.admit(&mut operation.buffers, offset, len, write) else {
                return self.hand_to_pool(Lane::Transfer, operation);
            };
            match (
                self.in_place.attempt(host, &mut operation, offset, admission.len),
                &mut self.ring,
            ) {
                (Ok(true), _) => {}
                (Ok(false), Some(ring)) => {
                    let flight =
                        Flight { operation, len: admission.len, _passes: [pass, admission.pass] };
                    return ring.start(flight, file, offset);
                }
                (Ok(false), None) => return self.hand_to_pool(Lane::Transfer, operation),
                (Err(error), _) => {
                    return self.ready.push_back(Completion { operation, result: Err(error) });
                }
            }
        }
        if operation.stable {
            self.hand_to_pool(Lane::Sync, operation);
        } else {
            self.ready.push_back(Completion { operation, result: Ok(()) });
        }
    }

    fn hand_to_pool(&mut self, lane: Lane, operation: Box<Operation>) {
        self.in_pool += 1;
        self.outbox.push((lane, operation));
    }

    /// Submits what has been started, and gathers what has ended.
    #[inline]
    pub fn poll(&mut self) {
        self.pool.run(&mut self.outbox, &self.mailbox);
        if let Some(ring) = &mut self.ring {
            ring.submit();
        }
        while let Some((mut operation, wanted, result)) = self.ring.as_mut().and_then(Ring::reap) {
            match result {
                Ok(moved) => {
                    operation.buffers.advance(moved);
                    // The blocking path knows what a short transfer means: the end of the file,
                    // or an error that a second try will name.
                    if moved == wanted {
                        self.transfer(operation);
                    } else {
                        self.hand_to_pool(Lane::Transfer, operation);
                    }
                }
                Err(error) if is_transient(&error) => self.hand_to_pool(Lane::Transfer, operation),
                Err(error) => self.ready.push_back(Completion { operation, result: Err(error) }),
            }
        }
        self.pool.run(&mut self.outbox, &self.mailbox);
        self.in_pool -= self.mailbox.collect(&mut self.ready);
        self.length_checked = false;
        self.in_place.end_batch();
    }

    /// The next operation that [`Self::poll`] found to have ended.
    #[inline]
    pub fn next_completion(&mut self) -> Option<Completion> {
        self.ready.pop_front()
    }

    /// Whether [`Self::poll`] has anything to do. This makes no system call.
    #[inline]
    pub fn has_news(&mut self) -> bool {
        !self.ready.is_empty()
            || !self.outbox.is_empty()
            || self.mailbox.has_mail()
            || self.ring.as_mut().is_some_and(Ring::has_news)
    }

    /// Whether any operation is with the kernel or the pool.
    #[inline]
    pub fn is_busy(&self) -> bool {
        self.in_pool > 0 || self.ring.as_ref().is_some_and(Ring::is_busy)
    }

    /// Sleeps until there is news, an eventfd is signalled or `timeout` passes. It may wake early.
    pub fn sleep(&mut self, timeout: Option<Duration>) {
        if self.has_news() {
            return;
        }
        match &mut self.ring {
            Some(ring) if ring.is_busy() => ring.sleep(&self.doorbells, timeout),
            // Sleeping in an idle ring would be accounted as I/O wait.
            _ => drop(self.doorbells.wait(timeout)),
        }
    }
}

impl Drop for DiskQueue<'_> {
    fn drop(&mut self) {
        while self.is_busy() {
            self.ready.clear();
            self.sleep(None);
            self.poll();
        }
    }
}

fn is_transient(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::EINTR | libc::ECANCELED))
}
