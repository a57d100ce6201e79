//! A second thread that serves a queue while its own is held up in a plain system call.
//!
//! Nothing can break a write out of a frozen filesystem, or a read out of a device's full queue. So the queue's thread lays its [`EventLoop`]
//! down for each batch of such calls, and if it stays away, the rescuer picks the shift up.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::thread::{self, Scope, Thread};
use std::time::Duration;

use nix::sys::pthread::{Pthread, pthread_self};

use super::GuestRing;
use super::event_loop::EventLoop;
use super::inbox::Bell;
use crate::base::interrupt::interrupt_unjoined;
use crate::base::{lock, logger};

/// How often the rescuer looks while errands go on. It steps in after one or two of these.
const LOOK_INTERVAL: Duration = Duration::from_millis(20);
const HANDBACK_INTERVAL: Duration = Duration::from_micros(200);

struct Shared<'d, R: GuestRing> {
    event_loop: Mutex<EventLoop<'d, R>>,
    bell: Arc<Bell>,
    /// Counts the departures and returns of the queue's thread, so it is odd while that is away.
    inline_calls: AtomicU64,
    /// Set by the rescuer before it sleeps with no timer.
    is_parked: AtomicBool,
    is_over: AtomicBool,
    rescuer: OnceLock<Pthread>,
}

/// The hold that a queue's thread has on its rescuer.
pub struct Rescuer<'s, 'p, 'd, R: GuestRing> {
    shared: &'p Shared<'d, R>,
    scope: &'s Scope<'s, 'p>,
    index: u16,
    thread: Option<Thread>,
}

/// Runs `serve` with a rescuer on call, and gives the `event_loop` back afterwards.
pub fn with_rescuer<'d, R: GuestRing>(
    event_loop: EventLoop<'d, R>,
    index: u16,
    serve: fn(&mut Rescuer<'_, '_, 'd, R>),
) -> EventLoop<'d, R> {
    let shared = Shared {
        bell: Arc::clone(&event_loop.inbox.bell),
        event_loop: Mutex::new(event_loop),
        inline_calls: AtomicU64::new(0),
        is_parked: AtomicBool::new(false),
        is_over: AtomicBool::new(false),
        rescuer: OnceLock::new(),
    };
    thread::scope(|scope| serve(&mut Rescuer { shared: &shared, scope, index, thread: None }));
    shared.event_loop.into_inner().unwrap_or_else(PoisonError::into_inner)
}

impl<'p, 'd, R: GuestRing> Rescuer<'_, 'p, 'd, R> {
    pub fn lock_event_loop(&self) -> MutexGuard<'p, EventLoop<'d, R>> {
        lock(&self.shared.event_loop)
    }

    /// Whether there is a rescuer. The first call starts it.
    #[inline]
    pub fn is_ready(&mut self) -> bool {
        if self.thread.is_none() {
            let (shared, name) = (self.shared, format!("rescuer-{}", self.index));
            let started =
                thread::Builder::new().name(name).spawn_scoped(self.scope, || shared.watch());
            self.thread = started.ok().map(|handle| handle.thread().clone());
        }
        self.thread.is_some()
    }

    /// Lays the `event_loop` down for as long as `inline_io` take.
    #[inline]
    pub fn cover(
        &self,
        event_loop: MutexGuard<'p, EventLoop<'d, R>>,
        inline_io: impl FnOnce(),
    ) -> MutexGuard<'p, EventLoop<'d, R>> {
        drop(event_loop);
        self.shared.inline_calls.fetch_add(1, SeqCst);
        if self.shared.is_parked.load(SeqCst) && self.shared.is_parked.swap(false, SeqCst) {
            self.thread.iter().for_each(Thread::unpark);
        }
        inline_io();
        self.shared.inline_calls.fetch_add(1, SeqCst);
        self.shared.event_loop.try_lock().unwrap_or_else(|_| self.shared.take_back())
    }
}

impl<R: GuestRing> Drop for Rescuer<'_, '_, '_, R> {
    fn drop(&mut self) {
        self.shared.is_over.store(true, SeqCst);
        self.thread.iter().for_each(Thread::unpark);
    }
}

impl<'d, R: GuestRing> Shared<'d, R> {
    #[cold]
    fn take_back(&self) -> MutexGuard<'_, EventLoop<'d, R>> {
        loop {
            self.bell.ring();
            thread::sleep(HANDBACK_INTERVAL);
            if let Ok(event_loop) = self.event_loop.try_lock() {
                return event_loop;
            }
            // It may be stuck on a frontend's descriptor.
            self.rescuer.get().inspect(|thread| interrupt_unjoined(**thread));
        }
    }

    fn watch(&self) {
        logger::never_wait();
        self.rescuer.get_or_init(pthread_self);
        while !self.is_over.load(SeqCst) {
            let inline_calls = self.inline_calls.load(SeqCst);
            thread::park_timeout(LOOK_INTERVAL);
            match self.inline_calls.load(SeqCst) == inline_calls {
                true if inline_calls % 2 == 1 => self.step_in(inline_calls),
                true => self.park(inline_calls),
                false => {}
            }
        }
    }

    /// Sleeps until the next departure. Of the flag and the count, one side sees the other's store.
    fn park(&self, inline_calls: u64) {
        self.is_parked.store(true, SeqCst);
        while self.inline_calls.load(SeqCst) == inline_calls && !self.is_over.load(SeqCst) {
            thread::park();
        }
    }

    fn step_in(&self, inline_calls: u64) {
        let Ok(mut event_loop) = self.event_loop.try_lock() else { return };
        event_loop.processor.reactor().set_rescued(true);
        while self.inline_calls.load(SeqCst) == inline_calls {
            // A stop must wait for the queue's own thread, which will find it noted.
            event_loop.obey();
            if !event_loop.processor.turn() && self.inline_calls.load(SeqCst) == inline_calls {
                event_loop.wait();
            }
        }
        event_loop.processor.reactor().set_rescued(false);
    }
}
