//! One thread's operations on a disk, from their start to their end.

use std::io;
use std::os::fd::RawFd;
use std::sync::Arc;

use super::pool::Pool;
use crate::base::log_limit::log_limited;
use crate::base::points::point;
use crate::disk::channel::{Channel, Lane, Reactor, Request, RingSource};
use crate::disk::filter::QueueCount;
use crate::disk::layer::{Action, Admission, Completion, Operation};
use crate::disk::virtual_disk::Disk;

/// What does the plain reads and writes of files.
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

    /// The name that users know it by.
    pub fn name(&self) -> &'static str {
        match self {
            Self::IoUring(_) => "io-uring",
            Self::Threads => "threads",
        }
    }
}

/// One thread's way to a disk. It knows nothing of rings, so any number of them may share it.
/// Dropping it waits for the operations in flight.
pub struct DiskQueue<'d> {
    disk: &'d Disk,
    pool: &'d Pool,
    engine: &'d Engine,
    reactor: Reactor<'d>,
    format: Box<dyn Channel<'d> + 'd>,
    /// Missing while the disk has no filter.
    filters: Option<Box<dyn Channel<'d> + 'd>>,
    filters_generation: u64,
    changes: Arc<QueueCount>,
}

impl<'d> DiskQueue<'d> {
    /// A queue for the calling thread. A signal on any of the `eventfds` ends its sleep.
    pub fn new(pool: &'d Pool, engine: &'d Engine, eventfds: &[RawFd]) -> io::Result<Self> {
        let disk = pool.disk();
        let mut reactor = Reactor::new(disk.mapping.get())?;
        eventfds.iter().try_for_each(|fd| reactor.watch(*fd))?;
        let format = disk.format.channel(&mut reactor)?;
        let changes = disk.changes.add_queue();
        let mut queue = Self {
            disk,
            pool,
            engine,
            reactor,
            format,
            filters: None,
            filters_generation: 0,
            changes,
        };
        queue.open_uring();
        Ok(queue)
    }

    /// For waiting, and for inline I/O.
    #[inline]
    pub fn reactor(&mut self) -> &mut Reactor<'d> {
        &mut self.reactor
    }

    /// The pool. While that is closed, the queue should do without other threads too.
    #[inline]
    pub fn pool(&self) -> &'d Pool {
        self.pool
    }

    /// Makes the calling thread's io_uring, if the engine has them.
    pub fn open_uring(&mut self) {
        if let Engine::IoUring(source) = self.engine {
            self.reactor.open_uring(&**source, self.disk.is_direct());
        }
    }

    /// Starts `operation` from its beginning, at the latest by the next [`Self::poll`].
    #[inline]
    pub fn start(&mut self, mut operation: Box<Operation>) {
        operation.buffers.rewind();
        if operation.is_change() {
            if !self.disk.changes.try_enter(&self.changes) {
                return self.reactor.block(Lane::Held, operation);
            }
            operation.admission = Admission::Queue;
            point("write.admitted");
        }
        if !matches!(operation.action, Action::Read | Action::Write) {
            // A clear that must first keep old data would hold up those that need not.
            let must_keep = operation.is_change() && self.disk.snapshot_needs(&operation.spans);
            let lane = if must_keep { Lane::Filter } else { Lane::of(&operation) };
            return self.reactor.block(lane, operation);
        }
        // After the admission, so that a change passes each filter that a drain has put in.
        if self.filters_generation != self.disk.filters.generation() {
            self.update_filters();
        }
        if operation.buffers.remaining() == 0 {
            return self.reactor.resume(operation);
        }
        let top = self.filters.as_mut().unwrap_or(&mut self.format);
        top.submit(Request::rest_of(operation), &mut self.reactor);
        self.submit_unfinished();
    }

    #[cold]
    fn update_filters(&mut self) {
        self.filters_generation = self.disk.filters.generation();
        self.filters = self.disk.filters.channel();
    }

    #[inline]
    fn submit_unfinished(&mut self) {
        while let Some(operation) = self.reactor.next_unfinished() {
            self.format.submit(Request::rest_of(operation), &mut self.reactor);
        }
    }

    /// Submits what has been started, and gathers what has ended.
    #[inline]
    pub fn poll(&mut self) {
        self.submit_unfinished();
        self.pool.run(&mut self.reactor.outbox, &self.reactor.mailbox);
        self.reactor.poll_uring();
        if self.reactor.begin_polling_channels() {
            self.format.poll(&mut self.reactor);
        }
        self.submit_unfinished();
        self.pool.run(&mut self.reactor.outbox, &self.reactor.mailbox);
        if self.reactor.has_work_for_pool() {
            self.work_without_pool();
        }
        self.reactor.end_batch();
    }

    /// Does the pool's work on this thread, since the pool can get none.
    #[cold]
    fn work_without_pool(&mut self) {
        log_limited!(Warn, "the disk is slow for want of threads; raise TasksMax or RLIMIT_NPROC");
        // That work may wait for the guards of our own transfers.
        self.reactor.wait_for_transfers(|reactor| self.format.poll(reactor));
        self.pool.run_here(&mut self.reactor.outbox, &self.reactor.mailbox);
    }

    /// The next operation that has ended.
    #[inline]
    pub fn next_completion(&mut self) -> Option<Completion> {
        let mut completion = self.reactor.next_ended()?;
        while let Some(filter) = completion.operation.on_end.pop() {
            filter.ended();
        }
        match std::mem::take(&mut completion.operation.admission) {
            Admission::None => {}
            Admission::Queue => self.changes.leave(),
            Admission::Pool => self.disk.changes.leave(),
        }
        Some(completion)
    }
}

impl Drop for DiskQueue<'_> {
    fn drop(&mut self) {
        self.reactor.allow_inline_io(false);
        loop {
            while self.next_completion().is_some() {}
            if !self.reactor.is_busy() {
                return;
            }
            self.reactor.sleep(None);
            self.poll();
        }
    }
}
