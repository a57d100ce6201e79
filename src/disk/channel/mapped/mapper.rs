//! The thread that opens and closes windows. It lives only while there is such work.

use std::collections::VecDeque;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use super::window::{WINDOW_BYTES, Window};
use super::{Mapping, Part, SLOT_LEASE, SLOTS};
use crate::base::clock::{self, MILLISECOND, Nanos, SECOND};
use crate::base::lock;
use crate::base::points::point;
use crate::base::threads::Affinity;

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

#[derive(Debug)]
pub struct Mapper {
    tasks: Mutex<Tasks>,
    wake: Condvar,
    /// Held from when a task is taken until it is done.
    working: Mutex<()>,
    cpus: Affinity,
}

impl Mapper {
    pub fn new() -> Self {
        let (tasks, wake, working) = Default::default();
        Self { tasks, wake, working, cpus: Affinity::of_this_thread() }
    }
}

impl Mapping {
    /// Passes `task` on, or drops it: whoever needs it will ask again.
    #[cold]
    pub(super) fn ask(self: &Arc<Self>, task: Task) {
        let Ok(mut tasks) = self.mapper.tasks.try_lock() else { return };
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
            self.mapper.wake.notify_one();
        }
    }

    /// Closes every window, since each holds a device's claim, and keeps its pages from being dropped
    /// as stale. No read may be under way.
    pub(in crate::disk) fn clear(&self) {
        let _working = lock(&self.mapper.working);
        lock(&self.mapper.tasks).list.clear();
        self.slots.iter().for_each(|slot| slot.set(None));
    }

    fn work(&self) {
        self.mapper.cpus.adopt();
        while self.wait_for_task() {
            let start = Instant::now();
            if !self.do_next_task() {
                thread::sleep((start.elapsed() * BACKOFF_FACTOR).min(LONGEST_BACKOFF));
                lock(&self.mapper.tasks).drop_openings();
            }
            // A queue may be waiting for this CPU.
            thread::yield_now();
        }
    }

    fn wait_for_task(&self) -> bool {
        let Mapper { tasks, wake, .. } = &self.mapper;
        let waited = wake.wait_timeout_while(lock(tasks), LINGER, |it| it.list.is_empty());
        let (mut tasks, _) = waited.unwrap_or_else(PoisonError::into_inner);
        tasks.has_thread = !tasks.list.is_empty();
        tasks.has_thread
    }

    /// Returns whether all went well.
    fn do_next_task(&self) -> bool {
        let _working = lock(&self.mapper.working);
        let task = lock(&self.mapper.tasks).list.pop_front();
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
