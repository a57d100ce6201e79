//! The thread that opens and closes windows. It lives only while there is such work.

use std::collections::VecDeque;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use super::window::{WINDOW_BYTES, Window};
use super::{Mapping, Part, SLOTS, TENURE};
use crate::base::clock::{self, MILLISECOND, Nanos, SECOND};
use crate::base::lock;
use crate::base::points::point;
use crate::base::threads::Affinity;
use crate::disk::store::Store;

const LINGER: Duration = Duration::from_millis(100);
/// After a part that was not cached, as a multiple of the time that it took.
const REST_FACTOR: u32 = 100;
const LONGEST_REST: Duration = Duration::from_secs(1);
/// Where one page has left the cache, others will. So no window opens for this long,
const RETREAT: Nanos = 10 * SECOND;
/// and those that have not been read for this long are closed.
const STALE: Nanos = 50 * MILLISECOND;

#[derive(Clone, Copy, Debug)]
pub enum Wish {
    Open(Part),
    /// A page of this part has left the cache.
    Close(Part),
}

#[derive(Debug, Default)]
struct Wishes {
    list: VecDeque<Wish>,
    has_thread: bool,
    /// No window opens before this.
    retreat_ends: Nanos,
}

impl Wishes {
    fn drop_openings(&mut self) {
        self.list.retain(|wish| matches!(wish, Wish::Close(_)));
    }
}

#[derive(Debug)]
pub struct Mapper {
    wishes: Mutex<Wishes>,
    wake: Condvar,
    /// Held from when a wish is taken until it is done.
    working: Mutex<()>,
    cpus: Affinity,
}

impl Mapper {
    pub fn new() -> Self {
        let (wishes, wake, working) = Default::default();
        Self { wishes, wake, working, cpus: Affinity::of_this_thread() }
    }
}

impl Mapping {
    /// Passes `wish` on, or drops it: whoever needs it will wish again.
    #[cold]
    pub(super) fn wish(self: &Arc<Self>, wish: Wish) {
        let Ok(mut wishes) = self.mapper.wishes.try_lock() else { return };
        match wish {
            Wish::Open(_) if clock::now() < wishes.retreat_ends => return,
            Wish::Open(_) => {}
            Wish::Close(_) => {
                wishes.retreat_ends = clock::now() + RETREAT;
                wishes.drop_openings();
            }
        }
        if !wishes.has_thread {
            let mapping = Arc::clone(self);
            let thread = thread::Builder::new().name("mapper".into());
            wishes.has_thread = thread.spawn(move || mapping.work()).is_ok();
        }
        if wishes.has_thread && wishes.list.len() < SLOTS {
            wishes.list.push_back(wish);
            drop(wishes);
            self.mapper.wake.notify_one();
        }
    }

    /// Closes every window, since each holds a device's claim, and keeps its pages from being dropped
    /// as stale. No read may be under way.
    pub(in crate::disk) fn clear(&self) {
        let _working = lock(&self.mapper.working);
        lock(&self.mapper.wishes).list.clear();
        self.slots.iter().for_each(|slot| slot.set(None));
    }

    fn work(&self) {
        self.mapper.cpus.adopt();
        while self.wait_for_wish() {
            let start = Instant::now();
            if !self.grant_next() {
                thread::sleep((start.elapsed() * REST_FACTOR).min(LONGEST_REST));
                lock(&self.mapper.wishes).drop_openings();
            }
            // A queue may be waiting for this CPU.
            thread::yield_now();
        }
    }

    fn wait_for_wish(&self) -> bool {
        let Mapper { wishes, wake, .. } = &self.mapper;
        let waited = wake.wait_timeout_while(lock(wishes), LINGER, |it| it.list.is_empty());
        let (mut wishes, _) = waited.unwrap_or_else(PoisonError::into_inner);
        wishes.has_thread = !wishes.list.is_empty();
        wishes.has_thread
    }

    /// Returns whether all went well.
    fn grant_next(&self) -> bool {
        let _working = lock(&self.mapper.working);
        let wish = lock(&self.mapper.wishes).list.pop_front();
        match wish {
            Some(Wish::Open(part)) => return self.open(part),
            Some(Wish::Close(part)) => self.retreat(part),
            None => {}
        }
        true
    }

    fn retreat(&self, part: Part) {
        self.slot(part).set(None);
        let stale = self.slots.iter().filter(|slot| slot.is_open() && !slot.was_read_within(STALE));
        stale.for_each(|slot| slot.set(None));
    }

    fn open(&self, part: Part) -> bool {
        let (slot, end) = (self.slot(part), part.offset() + WINDOW_BYTES as u64);
        let file = self.stores[part.store()].local();
        let Some(file) = file.filter(|file| end <= file.length() && !slot.was_read_within(TENURE))
        else {
            return true;
        };
        point("mapper.open");
        Window::open(file, part.offset()).map(|window| slot.set(Some((part, window)))).is_ok()
    }
}
