//! Threads for the work that blocks, shared by all of a disk's queues.
//!
//! Each kind of work has its own lane, so that a slow flush or discard never holds up reads.
//! Threads start on demand and end with the pool.

use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::thread::{self, JoinHandle};

use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use vmm_sys_util::eventfd::{EFD_CLOEXEC, EFD_NONBLOCK, EventFd};

use crate::base::lock;
use crate::disk::operation::copy_error;
use crate::disk::{Completion, Disk, Operation, Progress};

/// A kind of blocking work.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    /// Reads and writes.
    Transfer,
    /// Discards, zeroing, erasing and wear data.
    Bulk,
    /// Writes that change metadata. All that are waiting share one update.
    Allocate,
    /// Flushes, and changes that must be stable. All that are waiting share one sync, which
    /// therefore starts after each of them arrived.
    Sync,
}

impl Lane {
    fn max_threads(self) -> usize {
        match self {
            Self::Transfer => 32,
            Self::Bulk => 4,
            Self::Allocate | Self::Sync => 1,
        }
    }

    fn max_batch(self) -> usize {
        match self {
            Self::Transfer | Self::Bulk => 1,
            Self::Allocate => 256,
            Self::Sync => usize::MAX,
        }
    }

    fn thread_name(self) -> &'static str {
        match self {
            Self::Transfer => "pool-transfer",
            Self::Bulk => "pool-bulk",
            Self::Allocate => "pool-allocate",
            Self::Sync => "pool-sync",
        }
    }
}

/// Where the pool leaves one queue's completions.
pub struct Mailbox {
    completions: Mutex<Vec<Completion>>,
    /// Mirrors whether `completions` holds any, for a polling reader. Written under the mutex.
    has_mail: AtomicBool,
    doorbell: EventFd,
}

impl Mailbox {
    pub fn new() -> io::Result<Self> {
        let doorbell = EventFd::new(EFD_NONBLOCK | EFD_CLOEXEC)?;
        Ok(Self { completions: Mutex::default(), has_mail: AtomicBool::new(false), doorbell })
    }

    /// Returns whether the doorbell must be rung.
    fn post(&self, completion: Completion) -> bool {
        let mut completions = lock(&self.completions);
        completions.push(completion);
        !self.has_mail.swap(true, Ordering::Relaxed)
    }

    #[inline]
    pub fn has_mail(&self) -> bool {
        self.has_mail.load(Ordering::Relaxed)
    }

    /// Moves the mail to `target`, and returns how much there was.
    #[inline]
    pub fn collect(&self, target: &mut VecDeque<Completion>) -> usize {
        if !self.has_mail() {
            return 0;
        }
        let mut completions = lock(&self.completions);
        self.has_mail.store(false, Ordering::Relaxed);
        let count = completions.len();
        target.extend(completions.drain(..));
        count
    }
}

impl AsRawFd for Mailbox {
    fn as_raw_fd(&self) -> RawFd {
        self.doorbell.as_raw_fd()
    }
}

struct Job {
    operation: Box<Operation>,
    mailbox: Arc<Mailbox>,
}

/// Mailboxes to ring once a whole batch is in them, so that a woken queue finds all of it.
#[derive(Default)]
struct Deliveries(Vec<Arc<Mailbox>>);

impl Deliveries {
    fn add(&mut self, job: Job, result: io::Result<()>) {
        if job.mailbox.post(Completion { operation: job.operation, result }) {
            self.0.push(job.mailbox);
        }
    }

    fn ring(&mut self) {
        for mailbox in self.0.drain(..) {
            let _ = mailbox.doorbell.write(1);
        }
    }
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
    lanes: [(Mutex<LaneState>, Condvar); 4],
    /// A new thread would otherwise inherit the one CPU of the pinned queue that started it.
    cpus: Option<CpuSet>,
}

/// The pool. Its queues borrow it, so it is idle when it is dropped.
pub struct Pool(Arc<Shared>);

impl Pool {
    /// A pool with no threads yet.
    pub fn new(disk: Arc<Disk>) -> Self {
        Self(Arc::new(Shared {
            disk,
            lanes: Default::default(),
            cpus: sched_getaffinity(None).ok(),
        }))
    }

    pub(super) fn disk(&self) -> &Disk {
        &self.0.disk
    }

    /// Takes all the `work`. Each lane gets its part at once, lest a thread start on half of it.
    #[inline]
    pub(super) fn run(&self, work: &mut Vec<(Lane, Box<Operation>)>, mailbox: &Arc<Mailbox>) {
        while let Some(&(lane, _)) = work.first() {
            let part = work.extract_if(.., |(other, _)| *other == lane);
            self.0.enqueue(
                lane,
                part.map(|(_, operation)| Job { operation, mailbox: Arc::clone(mailbox) }),
            );
        }
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        for (state, wake) in &self.0.lanes {
            lock(state).closing = true;
            wake.notify_all();
            let threads = std::mem::take(&mut lock(state).threads);
            threads.into_iter().for_each(|thread| drop(thread.join()));
        }
    }
}

impl Shared {
    fn enqueue(self: &Arc<Self>, lane: Lane, jobs: impl IntoIterator<Item = Job>) {
        let (state, wake) = &self.lanes[lane as usize];
        let (mut state, mut wake_ups) = (lock(state), 0);
        for job in jobs {
            if state.idle_threads > state.jobs.len() {
                wake_ups += 1;
            } else if let Err(error) = self.add_thread(lane, &mut state.threads) {
                let mut deliveries = Deliveries::default();
                deliveries.add(job, Err(error));
                deliveries.ring();
                continue;
            }
            state.jobs.push_back(job);
        }
        drop(state);
        (0..wake_ups).for_each(|_| wake.notify_one());
    }

    /// Starts a thread if the lane may have another. Fails only if the lane is left with none.
    fn add_thread(
        self: &Arc<Self>,
        lane: Lane,
        threads: &mut Vec<JoinHandle<()>>,
    ) -> io::Result<()> {
        if threads.len() < lane.max_threads() {
            let shared = Arc::clone(self);
            match thread::Builder::new()
                .name(lane.thread_name().into())
                .spawn(move || shared.work(lane))
            {
                Ok(thread) => threads.push(thread),
                Err(error) if threads.is_empty() => return Err(error),
                Err(_) => {}
            }
        }
        Ok(())
    }

    fn work(self: Arc<Self>, lane: Lane) {
        if let Some(cpus) = &self.cpus {
            let _ = sched_setaffinity(None, cpus);
        }
        let (mut batch, mut deliveries) = (Vec::new(), Deliveries::default());
        while self.take_batch(lane, &mut batch) {
            match lane {
                Lane::Transfer | Lane::Bulk => {
                    for mut job in batch.drain(..) {
                        match self.disk.execute(&mut job.operation) {
                            Ok(Progress::NeedsAllocation) => self.enqueue(Lane::Allocate, [job]),
                            result => self.pass_on(job, result.map(drop), &mut deliveries),
                        }
                    }
                }
                Lane::Allocate => {
                    let mut writes: Vec<&mut Operation> =
                        batch.iter_mut().map(|job| &mut *job.operation).collect();
                    let results = self.disk.format.write_allocating(&mut writes);
                    batch
                        .drain(..)
                        .zip(results)
                        .for_each(|(job, result)| self.pass_on(job, result, &mut deliveries));
                }
                Lane::Sync => {
                    let result = self.disk.flush();
                    batch.drain(..).for_each(|job| {
                        deliveries.add(job, result.as_ref().map_err(copy_error).copied())
                    });
                }
            }
            deliveries.ring();
        }
    }

    /// Waits for work. Returns `false` when the pool closes.
    fn take_batch(&self, lane: Lane, batch: &mut Vec<Job>) -> bool {
        let (state, wake) = &self.lanes[lane as usize];
        let mut state = lock(state);
        state.idle_threads += 1;
        let waited = wake.wait_while(state, |state| state.jobs.is_empty() && !state.closing);
        let mut state = waited.unwrap_or_else(PoisonError::into_inner);
        state.idle_threads -= 1;
        let count = state.jobs.len().min(lane.max_batch());
        batch.extend(state.jobs.drain(..count));
        count > 0
    }

    fn pass_on(self: &Arc<Self>, job: Job, result: io::Result<()>, deliveries: &mut Deliveries) {
        if result.is_ok() && job.operation.stable {
            self.enqueue(Lane::Sync, [job]);
        } else {
            deliveries.add(job, result);
        }
    }
}
