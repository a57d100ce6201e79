//! A second thread that serves a queue while its own is blocked in inline I/O.
//!
//! Nothing can break a write out of a frozen filesystem, or a read out of a device's full queue. So
//! the queue's thread unlocks its [`EventLoop`] for each batch of inline I/O. If the batch does not
//! end soon, the rescuer locks the loop and runs it.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::thread::{self, Scope, Thread};
use std::time::Duration;

use nix::sys::pthread::{Pthread, pthread_self};

use super::GuestRing;
use super::event_loop::EventLoop;
use super::inbox::Notifier;
use crate::base::interrupt::interrupt_unjoined;
use crate::base::{lock, logger};

/// How often the rescuer looks while there is inline I/O. It takes over after one or two of these.
const LOOK_INTERVAL: Duration = Duration::from_millis(20);
const HANDBACK_INTERVAL: Duration = Duration::from_micros(200);

struct Shared<'d, R: GuestRing> {
    event_loop: Mutex<EventLoop<'d, R>>,
    notifier: Arc<Notifier>,
    /// Counts the starts and ends of inline I/O, so it is odd while some runs.
    sequence: AtomicU64,
    /// Set by the rescuer before it sleeps with no timer.
    is_parked: AtomicBool,
    is_over: AtomicBool,
    rescuer: OnceLock<Pthread>,
}

/// A queue thread's handle on its rescuer.
pub struct Rescuer<'s, 'p, 'd, R: GuestRing> {
    shared: &'p Shared<'d, R>,
    scope: &'s Scope<'s, 'p>,
    index: u16,
    thread: Option<Thread>,
}

/// Runs `serve` with a rescuer, and gives the `event_loop` back afterwards.
pub fn with_rescuer<'d, R: GuestRing>(
    event_loop: EventLoop<'d, R>,
    index: u16,
    serve: fn(&mut Rescuer<'_, '_, 'd, R>),
) -> EventLoop<'d, R> {
    let shared = Shared {
        notifier: Arc::clone(&event_loop.inbox.notifier),
        event_loop: Mutex::new(event_loop),
        sequence: AtomicU64::new(0),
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

    /// Unlocks the `event_loop` for as long as `inline_io` runs.
    #[inline]
    pub fn unlocked(
        &self,
        event_loop: MutexGuard<'p, EventLoop<'d, R>>,
        inline_io: impl FnOnce(),
    ) -> MutexGuard<'p, EventLoop<'d, R>> {
        drop(event_loop);
        self.shared.sequence.fetch_add(1, SeqCst);
        if self.shared.is_parked.load(SeqCst) && self.shared.is_parked.swap(false, SeqCst) {
            self.thread.iter().for_each(Thread::unpark);
        }
        inline_io();
        self.shared.sequence.fetch_add(1, SeqCst);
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
            self.notifier.notify();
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
            let sequence = self.sequence.load(SeqCst);
            thread::park_timeout(LOOK_INTERVAL);
            match self.sequence.load(SeqCst) == sequence {
                true if sequence % 2 == 1 => self.take_over(sequence),
                true => self.park(sequence),
                false => {}
            }
        }
    }

    /// Sleeps until the next inline I/O. Of the flag and the count, one side sees the other's store.
    fn park(&self, sequence: u64) {
        self.is_parked.store(true, SeqCst);
        while self.sequence.load(SeqCst) == sequence && !self.is_over.load(SeqCst) {
            thread::park();
        }
    }

    fn take_over(&self, sequence: u64) {
        let Ok(mut event_loop) = self.event_loop.try_lock() else { return };
        event_loop.processor.reactor().set_rescued(true);
        while self.sequence.load(SeqCst) == sequence {
            // A stop must wait for the queue's own thread, which will find it noted.
            event_loop.handle_commands();
            if !event_loop.processor.turn() && self.sequence.load(SeqCst) == sequence {
                event_loop.wait();
            }
        }
        event_loop.processor.reactor().set_rescued(false);
    }
}
