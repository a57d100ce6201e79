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

use crate::base::error::duplicate;
use crate::base::lock;
use crate::base::points::point;
use crate::base::threads::Affinity;
use crate::disk::channel::{Blocking, Deliveries, Lane, Mailbox};
use crate::disk::layer::{Admission, Completion, Layer, Operation};
use crate::disk::virtual_disk::Disk;

/// Each lane, in the order of its type: the name of its threads, and how many it may have.
const LANES: [(Lane, &str, usize); 7] = [
    (Lane::Read, "pool-read", 32),
    (Lane::Write, "pool-write", 32),
    (Lane::Bulk, "pool-bulk", 4),
    (Lane::Held, "pool-held", 16),
    (Lane::Filter, "pool-filter", 16),
    (Lane::Allocate, "pool-allocate", 16),
    (Lane::Sync, "pool-sync", 1),
];

struct Task {
    /// What is to be done next. A lane with no thread leaves its tasks to another.
    lane: Lane,
    operation: Box<Operation>,
    filter: Option<Arc<dyn Layer>>,
    mailbox: Arc<Mailbox>,
}

#[derive(Default)]
struct LaneState {
    tasks: VecDeque<Task>,
    threads: Vec<JoinHandle<()>>,
    idle_threads: usize,
    closing: bool,
}

struct Shared {
    disk: Arc<Disk>,
    lanes: [(Mutex<LaneState>, Condvar); LANES.len()],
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
    pub(super) fn run(&self, work: &mut Vec<Blocking>, mailbox: &Arc<Mailbox>) {
        while let Some(&Blocking { lane, .. }) = work.first() {
            let part = work.extract_if(.., |other| other.lane == lane);
            if !self.0.enqueue(lane, &mut part.map(|work| Task::new(work, mailbox))) {
                return;
            }
        }
    }

    /// Does the `work` on the calling thread.
    pub(super) fn run_here(&self, work: &mut Vec<Blocking>, mailbox: &Arc<Mailbox>) {
        let mut deliveries = Deliveries::default();
        for work in work.drain(..) {
            self.0.serve(&mut vec![Task::new(work, mailbox)], &mut deliveries);
        }
        deliveries.ring();
    }

    /// Lets every thread finish its tasks and end. None starts until the result is dropped.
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

impl Task {
    fn new(Blocking { lane, operation, filter }: Blocking, mailbox: &Arc<Mailbox>) -> Self {
        Self { lane, operation, filter, mailbox: Arc::clone(mailbox) }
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

    /// Takes all the `tasks`, or none if there is no thread for them. Returns whether it did.
    fn enqueue(self: &Arc<Self>, lane: Lane, tasks: &mut impl Iterator<Item = Task>) -> bool {
        [lane]
            .into_iter()
            .chain(LANES.map(|(lane, ..)| lane))
            .any(|host| self.enqueue_in(host, host == lane, tasks))
    }

    fn enqueue_in(
        self: &Arc<Self>,
        lane: Lane,
        mut may_grow: bool,
        tasks: &mut impl Iterator<Item = Task>,
    ) -> bool {
        let (state, wake) = &self.lanes[lane as usize];
        let mut state = lock(state);
        let is_first = state.threads.is_empty();
        if state.closing || is_first && !(may_grow && self.add_thread(lane, &mut state)) {
            return false;
        }
        let mut wake_ups = 0;
        for task in tasks {
            if state.idle_threads > state.tasks.len() {
                wake_ups += 1;
            } else {
                may_grow = may_grow && self.add_thread(lane, &mut state);
            }
            state.tasks.push_back(task);
        }
        drop(state);
        (0..wake_ups).for_each(|_| wake.notify_one());
        true
    }

    /// Starts a thread if the lane may have another and one can be had. Returns whether it did.
    fn add_thread(self: &Arc<Self>, lane: Lane, state: &mut LaneState) -> bool {
        let (before, (_, name, max_threads)) = (state.threads.len(), LANES[lane as usize]);
        if before < max_threads {
            let (shared, name) = (Arc::clone(self), name.into());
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
    fn take_batch(&self, lane: Lane, was_busy: bool, batch: &mut Vec<Task>) -> bool {
        let (state, wake) = &self.lanes[lane as usize];
        let mut state = lock(state);
        state.idle_threads += usize::from(was_busy);
        let waited = wake.wait_while(state, |state| state.tasks.is_empty() && !state.closing);
        let mut state = waited.unwrap_or_else(PoisonError::into_inner);
        state.idle_threads -= 1;
        let Some(kind) = state.tasks.front().map(|task| task.lane) else { return false };
        let most = if kind == Lane::Sync { usize::MAX } else { 1 };
        let alike = state.tasks.iter().take(most).take_while(|task| task.lane == kind);
        let count = alike.count();
        batch.extend(state.tasks.drain(..count));
        true
    }

    /// Does a `batch` of tasks of one lane.
    fn serve(self: &Arc<Self>, batch: &mut Vec<Task>, deliveries: &mut Deliveries) {
        if batch[0].lane == Lane::Sync {
            let result = self.disk.flush();
            for task in batch.drain(..) {
                task.finish(result.as_ref().map_err(duplicate).copied(), deliveries);
            }
        }
        for mut task in batch.drain(..) {
            match self.execute(&mut task) {
                Ok(()) if task.lane == Lane::Write && task.operation.buffers.remaining() > 0 => {
                    self.move_to(Lane::Allocate, task, deliveries)
                }
                Ok(()) if task.operation.stable => self.move_to(Lane::Sync, task, deliveries),
                result => task.finish(result, deliveries),
            }
        }
    }

    fn execute(&self, Task { lane, operation, filter, .. }: &mut Task) -> io::Result<()> {
        let disk = &*self.disk;
        match (lane, filter.take()) {
            (_, Some(filter)) => disk.execute(&*filter, operation),
            // These have come through the filters' channels.
            (Lane::Read | Lane::Allocate, _) => disk.execute(&*disk.format, operation),
            (Lane::Write, _) => {
                let (offset, len) = (operation.position(), operation.buffers.remaining());
                disk.format.write_allocated(&mut operation.buffers, offset, len)
            }
            (Lane::Held, _) => {
                disk.changes.enter();
                operation.admission = Admission::Pool;
                point("write.admitted");
                disk.execute(&*disk.filters.top(), operation)
            }
            _ => disk.execute(&*disk.filters.top(), operation),
        }
    }

    fn move_to(self: &Arc<Self>, lane: Lane, task: Task, deliveries: &mut Deliveries) {
        let mut task = std::iter::once(Task { lane, ..task });
        if !self.enqueue(lane, &mut task) {
            self.serve(&mut task.collect(), deliveries);
        }
    }
}
