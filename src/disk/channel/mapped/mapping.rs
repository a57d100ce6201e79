//! A disk's windows, and the thread that opens and closes them. That lives only while there is such work.

use std::collections::VecDeque;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use super::slot::{Part, SLOT_LEASE, SLOTS, Slot};
use super::window::{WINDOW_BYTES, Window};
use crate::base::clock::{self, MILLISECOND, Nanos, SECOND};
use crate::base::lock;
use crate::base::points::point;
use crate::base::threads::Affinity;
use crate::disk::channel::file::KernelFile;

const LINGER: Duration = Duration::from_millis(100);
/// After a part that was not cached, as a multiple of the time that it took.
const BACKOFF_FACTOR: u32 = 100;
const LONGEST_BACKOFF: Duration = Duration::from_secs(1);
/// Where one page has left the cache, others will. So no window opens for this long,
const PAUSE: Nanos = 10 * SECOND;
/// and those that have not been read for this long are closed.
const STALE: Nanos = 50 * MILLISECOND;

#[derive(Clone, Copy, Debug)]
pub enum Task {
    Open(Part),
    /// A page of this part has left the cache.
    Close(Part),
}

#[derive(Debug, Default)]
struct Tasks {
    list: VecDeque<Task>,
    has_thread: bool,
    /// No window opens before this.
    pause_ends: Nanos,
}

impl Tasks {
    fn drop_openings(&mut self) {
        self.list.retain(|task| matches!(task, Task::Close(_)));
    }
}

/// A disk's windows.
#[derive(Debug)]
pub struct Mapping {
    files: Vec<Arc<dyn KernelFile>>,
    slots: Box<[Slot; SLOTS]>,
    tasks: Mutex<Tasks>,
    wake: Condvar,
    /// Held from when a task is taken until it is done.
    working: Mutex<()>,
    cpus: Affinity,
}

impl Mapping {
    /// Windows on `files`, unless there are none. The process must have the handler of
    /// [`crate::base::bus_fault`].
    pub fn new(files: Vec<Arc<dyn KernelFile>>) -> Option<Arc<Self>> {
        (!files.is_empty()).then(|| {
            let slots: Box<[Slot]> = (0..SLOTS).map(|_| Slot::default()).collect();
            let slots = slots.try_into().expect("so many");
            let (tasks, wake, working) = Default::default();
            Arc::new(Self { files, slots, tasks, wake, working, cpus: Affinity::of_this_thread() })
        })
    }

    pub fn index_of(&self, file: &dyn KernelFile) -> Option<u32> {
        let is_it = |ours: &Arc<dyn KernelFile>| std::ptr::addr_eq(Arc::as_ptr(ours), file);
        self.files.iter().position(is_it).map(|index| index as u32)
    }

    #[inline]
    pub(super) fn slot(&self, part: Part) -> &Slot {
        &self.slots[part.slot()]
    }

    /// Passes `task` on, or drops it: whoever needs it will ask again.
    #[cold]
    pub(super) fn ask(self: &Arc<Self>, task: Task) {
        let Ok(mut tasks) = self.tasks.try_lock() else { return };
        match task {
            Task::Open(_) if clock::now() < tasks.pause_ends => return,
            Task::Open(_) => {}
            Task::Close(_) => {
                tasks.pause_ends = clock::now() + PAUSE;
                tasks.drop_openings();
            }
        }
        if !tasks.has_thread {
            let mapping = Arc::clone(self);
            let thread = thread::Builder::new().name("mapper".into());
            tasks.has_thread = thread.spawn(move || mapping.work()).is_ok();
        }
        if tasks.has_thread && tasks.list.len() < SLOTS {
            tasks.list.push_back(task);
            drop(tasks);
            self.wake.notify_one();
        }
    }

    /// Closes every window, since each holds a device's claim, and keeps its pages from being dropped
    /// as stale. No read may be under way.
    pub(in crate::disk) fn clear(&self) {
        let _working = lock(&self.working);
        lock(&self.tasks).list.clear();
        self.slots.iter().for_each(|slot| slot.set(None));
    }

    fn work(&self) {
        self.cpus.adopt();
        while self.wait_for_task() {
            let start = Instant::now();
            if !self.do_next_task() {
                thread::sleep((start.elapsed() * BACKOFF_FACTOR).min(LONGEST_BACKOFF));
                lock(&self.tasks).drop_openings();
            }
            // A queue may be waiting for this CPU.
            thread::yield_now();
        }
    }

    fn wait_for_task(&self) -> bool {
        let Self { tasks, wake, .. } = self;
        let waited = wake.wait_timeout_while(lock(tasks), LINGER, |it| it.list.is_empty());
        let (mut tasks, _) = waited.unwrap_or_else(PoisonError::into_inner);
        tasks.has_thread = !tasks.list.is_empty();
        tasks.has_thread
    }

    /// Returns whether all went well.
    fn do_next_task(&self) -> bool {
        let _working = lock(&self.working);
        let task = lock(&self.tasks).list.pop_front();
        match task {
            Some(Task::Open(part)) => return self.open(part),
            Some(Task::Close(part)) => self.close_stale(part),
            None => {}
        }
        true
    }

    fn close_stale(&self, part: Part) {
        self.slot(part).set(None);
        let stale = self.slots.iter().filter(|slot| slot.is_open() && !slot.was_read_within(STALE));
        stale.for_each(|slot| slot.set(None));
    }

    fn open(&self, part: Part) -> bool {
        let (slot, end) = (self.slot(part), part.offset() + WINDOW_BYTES as u64);
        let file = &*self.files[part.file()];
        if !file.reaches(end) || slot.was_read_within(SLOT_LEASE) {
            return true;
        }
        point("mapper.open");
        Window::open(file, part.offset()).map(|window| slot.set(Some((part, window)))).is_ok()
    }
}
