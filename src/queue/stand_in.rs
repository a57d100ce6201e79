//! A second thread that serves a queue while its own is held up in a plain system call.
//!
//! Nothing can break a write out of a frozen filesystem, or a read out of a device's full queue. So the queue's thread lays its [`Shift`]
//! down for each batch of such calls, and if it stays away, the stand-in picks the shift up.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::thread::{self, Scope, Thread};
use std::time::Duration;

use nix::sys::pthread::{Pthread, pthread_self};

use super::GuestRing;
use super::inbox::Bell;
use super::shift::Shift;
use crate::base::interrupt::interrupt_unjoined;
use crate::base::{lock, logger};

/// How often the stand-in looks while errands go on. It steps in after one or two of these.
const LOOK_INTERVAL: Duration = Duration::from_millis(20);
const HANDBACK_INTERVAL: Duration = Duration::from_micros(200);

struct Post<'d, R: GuestRing> {
    shift: Mutex<Shift<'d, R>>,
    bell: Arc<Bell>,
    /// Counts the departures and returns of the queue's thread, so it is odd while that is away.
    trips: AtomicU64,
    /// Set by the stand-in before it sleeps with no timer.
    is_dozing: AtomicBool,
    is_over: AtomicBool,
    stand_in: OnceLock<Pthread>,
}

/// The hold that a queue's thread has on its stand-in.
pub struct Relief<'s, 'p, 'd, R: GuestRing> {
    post: &'p Post<'d, R>,
    scope: &'s Scope<'s, 'p>,
    index: u16,
    thread: Option<Thread>,
}

/// Runs `serve` with a stand-in on call, and gives the `shift` back afterwards.
pub fn with_relief<'d, R: GuestRing>(
    shift: Shift<'d, R>,
    index: u16,
    serve: fn(&mut Relief<'_, '_, 'd, R>),
) -> Shift<'d, R> {
    let post = Post {
        bell: Arc::clone(&shift.inbox.bell),
        shift: Mutex::new(shift),
        trips: AtomicU64::new(0),
        is_dozing: AtomicBool::new(false),
        is_over: AtomicBool::new(false),
        stand_in: OnceLock::new(),
    };
    thread::scope(|scope| serve(&mut Relief { post: &post, scope, index, thread: None }));
    post.shift.into_inner().unwrap_or_else(PoisonError::into_inner)
}

impl<'p, 'd, R: GuestRing> Relief<'_, 'p, 'd, R> {
    pub fn take_shift(&self) -> MutexGuard<'p, Shift<'d, R>> {
        lock(&self.post.shift)
    }

    /// Whether there is a stand-in. The first call starts it.
    #[inline]
    pub fn is_ready(&mut self) -> bool {
        if self.thread.is_none() {
            let (post, name) = (self.post, format!("stand-in-{}", self.index));
            let started =
                thread::Builder::new().name(name).spawn_scoped(self.scope, || post.watch());
            self.thread = started.ok().map(|handle| handle.thread().clone());
        }
        self.thread.is_some()
    }

    /// Lays the `shift` down for as long as `errands` take.
    #[inline]
    pub fn cover(
        &self,
        shift: MutexGuard<'p, Shift<'d, R>>,
        errands: impl FnOnce(),
    ) -> MutexGuard<'p, Shift<'d, R>> {
        drop(shift);
        self.post.trips.fetch_add(1, SeqCst);
        if self.post.is_dozing.load(SeqCst) && self.post.is_dozing.swap(false, SeqCst) {
            self.thread.iter().for_each(Thread::unpark);
        }
        errands();
        self.post.trips.fetch_add(1, SeqCst);
        self.post.shift.try_lock().unwrap_or_else(|_| self.post.take_back())
    }
}

impl<R: GuestRing> Drop for Relief<'_, '_, '_, R> {
    fn drop(&mut self) {
        self.post.is_over.store(true, SeqCst);
        self.thread.iter().for_each(Thread::unpark);
    }
}

impl<'d, R: GuestRing> Post<'d, R> {
    #[cold]
    fn take_back(&self) -> MutexGuard<'_, Shift<'d, R>> {
        loop {
            self.bell.ring();
            thread::sleep(HANDBACK_INTERVAL);
            if let Ok(shift) = self.shift.try_lock() {
                return shift;
            }
            // It may be stuck on a frontend's descriptor.
            self.stand_in.get().inspect(|thread| interrupt_unjoined(**thread));
        }
    }

    fn watch(&self) {
        logger::never_wait();
        self.stand_in.get_or_init(pthread_self);
        while !self.is_over.load(SeqCst) {
            let trips = self.trips.load(SeqCst);
            thread::park_timeout(LOOK_INTERVAL);
            match self.trips.load(SeqCst) == trips {
                true if trips % 2 == 1 => self.step_in(trips),
                true => self.doze(trips),
                false => {}
            }
        }
    }

    /// Sleeps until the next departure. Of the flag and the count, one side sees the other's store.
    fn doze(&self, trips: u64) {
        self.is_dozing.store(true, SeqCst);
        while self.trips.load(SeqCst) == trips && !self.is_over.load(SeqCst) {
            thread::park();
        }
    }

    fn step_in(&self, trips: u64) {
        let Ok(mut shift) = self.shift.try_lock() else { return };
        shift.processor.disk().set_lent(true);
        while self.trips.load(SeqCst) == trips {
            // A stop must wait for the queue's own thread, which will find it noted.
            shift.obey();
            if !shift.processor.turn() && self.trips.load(SeqCst) == trips {
                shift.wait();
            }
        }
        shift.processor.disk().set_lent(false);
    }
}
