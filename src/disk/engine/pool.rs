//! Threads for the work that blocks, shared by all of a disk's queues.
//!
//! Each kind of work has its own lane, so that a slow flush or discard never holds up reads.
//! Threads start on demand and end with the pool. When none can be had, a lane borrows another's,
//! and with no thread at all the queue does the work itself.

use std::collections::VecDeque;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Condvar, Mutex, PoisonError, Weak};
use std::thread::{self, JoinHandle};

use super::mailbox::{Deliveries, Mailbox};
use crate::base::error::duplicate;
use crate::base::lock;
use crate::base::threads::Affinity;
use crate::disk::{Action, Completion, Disk, Operation, Progress};

/// A kind of blocking work.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    /// Reads.
    Read,
    /// Writes, which a frozen filesystem holds up while reads go on.
    Write,
    /// Discards, zeroing, erasing and wear data.
    Bulk,
    /// Changes that wait for a copy's instant, or must first keep old data for it.
    Keep,
    /// Writes that change metadata, and may wait for a sync.
    Allocate,
    /// Flushes, and changes that must be stable. All that are waiting share one sync, which
    /// therefore starts after each of them arrived.
    Sync,
}

impl Lane {
    const ALL: [Self; 6] =
        [Self::Read, Self::Write, Self::Bulk, Self::Keep, Self::Allocate, Self::Sync];

    /// The lane in which `operation` begins.
    #[inline]
    pub fn of(operation: &Operation) -> Self {
        match operation.action {
            Action::Read => Self::Read,
            Action::Write => Self::Write,
            Action::Flush => Self::Sync,
            _ => Self::Bulk,
        }
    }

    fn max_threads(self) -> usize {
        match self {
            Self::Read | Self::Write => 32,
            Self::Bulk => 4,
            Self::Keep | Self::Allocate => 16,
            Self::Sync => 1,
        }
    }

    fn max_batch(self) -> usize {
        match self {
            Self::Sync => usize::MAX,
            _ => 1,
        }
    }

    fn thread_name(self) -> &'static str {
        match self {
            Self::Read => "pool-read",
            Self::Write => "pool-write",
            Self::Bulk => "pool-bulk",
            Self::Keep => "pool-copy",
            Self::Allocate => "pool-allocate",
            Self::Sync => "pool-sync",
        }
    }
}

struct Job {
    /// What is to be done next. A lane with no thread leaves its jobs to another.
    lane: Lane,
    operation: Box<Operation>,
    mailbox: Arc<Mailbox>,
}

#[derive(Default)]
struct LaneState {
    jobs: VecDeque<Job>,
    threads: Vec<JoinHandle<()>>,
    idle_threads: usize,
    closing: bool,
}

struct Shared {
    disk: Arc<Disk>,
    lanes: [(Mutex<LaneState>, Condvar); Lane::ALL.len()],
    cpus: Affinity,
    is_closed: AtomicBool,
    listeners: Mutex<Vec<Weak<dyn Fn() + Send + Sync>>>,
}

/// The pool. Its queues borrow it, so it is idle when it is dropped.
pub struct Pool(Arc<Shared>);

impl Pool {
    /// A pool with no threads yet.
    pub fn new(disk: Arc<Disk>) -> Self {
        let (lanes, is_closed, listeners) = Default::default();
        Self(Arc::new(Shared {
            disk,
            lanes,
            cpus: Affinity::of_this_thread(),
            is_closed,
            listeners,
        }))
    }

    /// Whether someone needs a thread, so that all who can should do without.
    #[inline]
    pub fn is_closed(&self) -> bool {
        self.0.is_closed.load(Ordering::Acquire)
    }

    /// Calls `listener` whenever [`Self::is_closed`] has changed, until the result is dropped.
    pub fn listen(
        &self,
        listener: impl Fn() + Send + Sync + 'static,
    ) -> Arc<dyn Fn() + Send + Sync> {
        let listener: Arc<dyn Fn() + Send + Sync> = Arc::new(listener);
        let mut listeners = lock(&self.0.listeners);
        listeners.retain(|listener| listener.strong_count() > 0);
        listeners.push(Arc::downgrade(&listener));
        listener
    }

    pub(super) fn disk(&self) -> &Disk {
        &self.0.disk
    }

    /// Takes the `work`, and leaves it only if the pool has no thread and can get none. Each lane
    /// gets its part at once, lest a thread start on half of it.
    #[inline]
    pub(super) fn run(&self, work: &mut Vec<(Lane, Box<Operation>)>, mailbox: &Arc<Mailbox>) {
        while let Some(&(lane, _)) = work.first() {
            let part = work.extract_if(.., |(other, _)| *other == lane);
            if !self.0.enqueue(lane, &mut part.map(|work| Job::new(work, mailbox))) {
                return;
            }
        }
    }

    /// Does the `work` on the calling thread.
    pub(super) fn run_here(&self, work: &mut Vec<(Lane, Box<Operation>)>, mailbox: &Arc<Mailbox>) {
        let mut deliveries = Deliveries::default();
        for work in work.drain(..) {
            self.0.serve(&mut vec![Job::new(work, mailbox)], &mut deliveries);
        }
        deliveries.ring();
    }

    /// Lets every thread finish its jobs and end. None starts until the result is dropped.
    pub fn close(&self) -> impl Drop {
        struct Closed<'p>(&'p Shared);
        impl Drop for Closed<'_> {
            fn drop(&mut self) {
                self.0.lanes.iter().for_each(|(state, _)| lock(state).closing = false);
                self.0.set_closed(false);
            }
        }
        self.0.set_closed(true);
        for (state, wake) in &self.0.lanes {
            lock(state).closing = true;
            wake.notify_all();
        }
        for (state, _) in &self.0.lanes {
            let threads = std::mem::take(&mut lock(state).threads);
            threads.into_iter().for_each(|thread| drop(thread.join()));
        }
        Closed(&self.0)
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        drop(self.close());
    }
}

impl Job {
    fn new((lane, operation): (Lane, Box<Operation>), mailbox: &Arc<Mailbox>) -> Self {
        Self { lane, operation, mailbox: Arc::clone(mailbox) }
    }

    fn finish(self, result: io::Result<()>, deliveries: &mut Deliveries) {
        deliveries.add(self.mailbox, Completion { operation: self.operation, result });
    }
}

impl Shared {
    fn set_closed(&self, is_closed: bool) {
        self.is_closed.store(is_closed, Ordering::Release);
        lock(&self.listeners).iter().filter_map(Weak::upgrade).for_each(|listener| listener());
    }

    /// Takes all the `jobs`, or none if there is no thread for them. Returns whether it did.
    fn enqueue(self: &Arc<Self>, lane: Lane, jobs: &mut impl Iterator<Item = Job>) -> bool {
        [lane].into_iter().chain(Lane::ALL).any(|host| self.enqueue_in(host, host == lane, jobs))
    }

    fn enqueue_in(
        self: &Arc<Self>,
        lane: Lane,
        mut may_grow: bool,
        jobs: &mut impl Iterator<Item = Job>,
    ) -> bool {
        let (state, wake) = &self.lanes[lane as usize];
        let mut state = lock(state);
        let is_first = state.threads.is_empty();
        if state.closing || is_first && !(may_grow && self.add_thread(lane, &mut state)) {
            return false;
        }
        let mut wake_ups = 0;
        for job in jobs {
            if state.idle_threads > state.jobs.len() {
                wake_ups += 1;
            } else {
                may_grow = may_grow && self.add_thread(lane, &mut state);
            }
            state.jobs.push_back(job);
        }
        drop(state);
        (0..wake_ups).for_each(|_| wake.notify_one());
        true
    }

    /// Starts a thread if the lane may have another and one can be had. Returns whether it did.
    fn add_thread(self: &Arc<Self>, lane: Lane, state: &mut LaneState) -> bool {
        let before = state.threads.len();
        if before < lane.max_threads() {
            let (shared, name) = (Arc::clone(self), lane.thread_name().into());
            state
                .threads
                .extend(thread::Builder::new().name(name).spawn(move || shared.work(lane)));
        }
        state.idle_threads += state.threads.len() - before;
        state.threads.len() > before
    }

    fn work(self: Arc<Self>, lane: Lane) {
        self.cpus.adopt();
        let (mut batch, mut deliveries) = (Vec::new(), Deliveries::default());
        let mut was_busy = false;
        while self.take_batch(lane, std::mem::replace(&mut was_busy, true), &mut batch) {
            self.serve(&mut batch, &mut deliveries);
            deliveries.ring();
        }
    }

    /// Waits for work. Returns `false` when the pool closes.
    fn take_batch(&self, lane: Lane, was_busy: bool, batch: &mut Vec<Job>) -> bool {
        let (state, wake) = &self.lanes[lane as usize];
        let mut state = lock(state);
        state.idle_threads += usize::from(was_busy);
        let waited = wake.wait_while(state, |state| state.jobs.is_empty() && !state.closing);
        let mut state = waited.unwrap_or_else(PoisonError::into_inner);
        state.idle_threads -= 1;
        let Some(kind) = state.jobs.front().map(|job| job.lane) else { return false };
        let alike = state.jobs.iter().take(kind.max_batch()).take_while(|job| job.lane == kind);
        let count = alike.count();
        batch.extend(state.jobs.drain(..count));
        true
    }

    /// Does a `batch` of jobs of one lane.
    fn serve(self: &Arc<Self>, batch: &mut Vec<Job>, deliveries: &mut Deliveries) {
        match batch[0].lane {
            Lane::Read | Lane::Write | Lane::Bulk | Lane::Keep => {
                for mut job in batch.drain(..) {
                    if job.lane == Lane::Keep {
                        self.disk.admit(&mut job.operation);
                    }
                    match self.disk.execute(&mut job.operation) {
                        Ok(Progress::NeedsAllocation) => {
                            self.move_to(Lane::Allocate, job, deliveries)
                        }
                        result => self.pass_on(job, result.map(drop), deliveries),
                    }
                }
            }
            Lane::Allocate => {
                for mut job in batch.drain(..) {
                    let result = self.disk.format.allocate(&mut job.operation);
                    self.pass_on(job, result, deliveries);
                }
            }
            Lane::Sync => {
                let result = self.disk.flush();
                for job in batch.drain(..) {
                    job.finish(result.as_ref().map_err(duplicate).copied(), deliveries);
                }
            }
        }
    }

    fn pass_on(self: &Arc<Self>, job: Job, result: io::Result<()>, deliveries: &mut Deliveries) {
        if result.is_ok() && job.operation.stable {
            self.move_to(Lane::Sync, job, deliveries);
        } else {
            job.finish(result, deliveries);
        }
    }

    fn move_to(self: &Arc<Self>, lane: Lane, job: Job, deliveries: &mut Deliveries) {
        let mut job = std::iter::once(Job { lane, ..job });
        if !self.enqueue(lane, &mut job) {
            self.serve(&mut job.collect(), deliveries);
        }
    }
}
