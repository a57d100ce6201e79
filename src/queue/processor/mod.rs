//! Serves one ring's requests. It never waits: the worker decides when to call it.

mod finish;
mod intake;

use std::rc::Rc;
use std::sync::Arc;

use super::ledger::RingError;
use super::memory::Translator;
use super::slots::Slots;
use super::stats::QueueStats;
use super::throttle::Allowance;
use super::{Device, DirtyLog, GuestMemory, Ledger, Notifier};
use crate::base::clock::{self, Nanos};
use crate::base::log_limit::log_limited;
use crate::disk::Operation;
use crate::disk::engine::DiskQueue;
use crate::virtio_blk::{Features, RequestKind, WriteCache};

/// What driver and device have agreed on, which is fixed while a ring runs.
#[derive(Clone, Debug)]
pub struct Negotiated {
    /// The queue's index.
    pub index: u16,
    /// The features.
    pub features: Features,
    /// The cache mode, which changes in place.
    pub cache: Arc<WriteCache>,
}

/// What the frontend may change while a ring runs.
#[derive(Clone, Debug, Default)]
pub struct Settings {
    /// The guest's memory.
    pub memory: Arc<GuestMemory>,
    /// The dirty log, while logging is on.
    pub log: Option<Arc<DirtyLog>>,
    /// The address under which the used ring is logged, if the frontend gave one.
    pub used_log_address: Option<u64>,
    /// Interrupts the guest.
    pub call: Option<Arc<Notifier>>,
    /// Reports a ring that is past saving.
    pub error: Option<Arc<Notifier>>,
}

/// A request that has been taken. Finishing consumes it, so it cannot finish twice.
struct Pending {
    head: u16,
    /// Its place in the available ring, unless it is a replay.
    position: Option<u16>,
    kind: RequestKind,
    bytes: u64,
    start: Nanos,
    status: Option<*mut u8>,
    /// Keeps the status byte and the operation's buffers mapped.
    memory: Rc<Translator>,
}

/// Which requests are taken from the ring.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Intake {
    All,
    /// The ring is stopping, but what a predecessor took must still complete, and so must the
    /// requests before this position.
    Until(u16),
    /// The ring is past saving, or its frontend has gone.
    None,
}

/// The state of one running ring.
pub struct Processor<'d> {
    /// Declared first, so that on drop its I/O ends before the memory in `slots` is unmapped.
    disk: DiskQueue<'d>,
    device: &'d Device,
    stats: &'d QueueStats,
    negotiated: Negotiated,
    settings: Settings,
    memory: Rc<Translator>,
    ledger: Ledger,
    slots: Slots<Pending>,
    allowance: Allowance,
    intake: Intake,
    ring_is_mapped: bool,
    /// Until when the next request must wait, for a rate limit or for memory to come back.
    intake_paused_until: Option<Nanos>,
    /// Operations that found the host out of space, and when they are tried again.
    #[expect(clippy::vec_box, reason = "operations move between threads, and stay boxed")]
    held: Vec<Box<Operation>>,
    retry_held_at: Nanos,
}

// SAFETY: the counted references and pointers are all in here, and move together. They lead into
// shared mappings that any thread may use.
unsafe impl Send for Processor<'_> {}

impl<'d> Processor<'d> {
    /// Starts serving. The disk's lock must be held.
    pub fn new(
        device: &'d Device,
        disk: DiskQueue<'d>,
        ledger: Ledger,
        negotiated: Negotiated,
        settings: Settings,
    ) -> Self {
        let mut processor = Self {
            stats: device.stats.queue(negotiated.index),
            memory: Rc::new(Translator::new(Arc::clone(&settings.memory))),
            settings: Settings::default(),
            slots: Slots::new(),
            allowance: Allowance::default(),
            intake: Intake::All,
            ring_is_mapped: true,
            intake_paused_until: None,
            held: Vec::new(),
            retry_held_at: 0,
            disk,
            device,
            negotiated,
            ledger,
        };
        processor.update(settings);
        processor.ledger.ring().log_everything();
        processor.ledger.ring().decline_kicks();
        processor
    }

    /// Applies new settings. Requests in flight keep their memory, and use the new log.
    pub fn update(&mut self, settings: Settings) {
        let ring = self.ledger.ring_mut();
        self.ring_is_mapped = ring.relocate(&settings.memory);
        ring.set_log(settings.log.clone(), settings.used_log_address);
        self.memory = Rc::new(Translator::new(Arc::clone(&settings.memory)));
        self.intake_paused_until = None;
        // An interrupt may have been lost on the old descriptor, or by a predecessor.
        if settings.call.as_ref().map(Arc::as_ptr) != self.settings.call.as_ref().map(Arc::as_ptr) {
            settings.call.as_ref().inspect(|call| call.notify());
        }
        self.settings = settings;
    }

    /// Takes a batch of requests and completes those that have ended. Returns whether there were any.
    #[inline]
    pub fn turn(&mut self) -> bool {
        self.begin_turn() | self.end_turn()
    }

    /// Takes a batch of requests to the disk, and returns whether there were any.
    #[inline]
    pub(super) fn begin_turn(&mut self) -> bool {
        let taken = self.take_batch();
        if !self.held.is_empty() && self.intake == Intake::All && clock::now() >= self.retry_held_at
        {
            self.retry_held();
        }
        self.disk.poll();
        taken > 0
    }

    /// Completes the requests that have ended, and returns whether there were any.
    #[inline]
    pub(super) fn end_turn(&mut self) -> bool {
        let finished = self.finish_batch();
        self.publish();
        finished > 0
    }

    #[inline]
    fn publish(&mut self) {
        if self.ledger.publish()
            && let Some(call) = &self.settings.call
        {
            call.notify();
        }
    }

    /// Whether a request would be taken now, if there were one.
    #[inline]
    fn is_taking(&self) -> bool {
        let is_open = match self.intake {
            Intake::All => true,
            Intake::Until(end) => {
                self.ledger.is_replaying()
                    || self.ledger.next_available() != end && self.ledger.has_requests()
            }
            Intake::None => false,
        };
        is_open && self.ring_is_mapped && self.slots.has_room()
    }

    /// Whether [`Self::turn`] has anything to do, timers aside. This makes no system call.
    #[inline]
    pub(super) fn has_work(&mut self) -> bool {
        self.disk.has_news()
            || self.intake_paused_until.is_none() && self.is_taking() && self.ledger.has_requests()
    }

    /// The operations, for whoever waits on them.
    #[inline]
    pub(super) fn disk(&mut self) -> &mut DiskQueue<'d> {
        &mut self.disk
    }

    /// When [`Self::turn`] must be called even if nothing happens.
    #[inline]
    pub(super) fn deadline(&self) -> Option<Nanos> {
        let retry =
            (!self.held.is_empty() && self.intake == Intake::All).then_some(self.retry_held_at);
        retry.into_iter().chain(self.intake_paused_until.filter(|_| self.is_taking())).min()
    }

    /// Sleeps until there may be work, or one of the disk queue's eventfds is signalled.
    pub fn sleep(&mut self) {
        let wants_kicks = self.intake_paused_until.is_none() && self.is_taking();
        if wants_kicks {
            self.ledger.ring().ask_for_kicks(self.ledger.next_available());
        }
        if !self.has_work() {
            let timeout = self.deadline().map(|deadline| deadline.saturating_sub(clock::now()));
            self.disk.sleep(timeout.map(std::time::Duration::from_nanos));
        }
        if wants_kicks {
            self.ledger.ring().decline_kicks();
        }
    }

    fn give_up(&mut self, error: RingError) {
        log_limited!(
            Warn,
            "queue {} is stopped until the guest resets it: {error}",
            self.negotiated.index
        );
        self.intake = Intake::None;
        self.settings.error.as_ref().inspect(|notifier| notifier.notify());
    }

    /// Takes no new request from now on. If the stop is `requested`, what a predecessor left is
    /// still served, and in a migration all that is on the ring: a request that is found there
    /// later then shows that the guest has run on.
    pub fn close(&mut self, requested: bool) {
        // Requests that wait for space can go back on the ring only while they are the last taken.
        let empties_ring = self.settings.log.is_some() && self.held.is_empty();
        self.intake = match () {
            () if !requested || self.intake == Intake::None => Intake::None,
            () if empties_ring => Intake::Until(self.ledger.last_waiting()),
            () => Intake::Until(self.ledger.next_available()),
        };
        self.disk.allow_errands(false);
        self.intake_paused_until = None;
        self.retry_held();
    }

    /// After [`Self::close`], whether everything has ended that can.
    pub fn is_drained(&self) -> bool {
        self.slots.in_use() == self.held.len() && !self.is_taking()
    }

    /// Ends a drained ring, and returns the position of the first request that was not taken.
    ///
    /// Requests that wait for space go back to the ring if they were the last ones taken. The
    /// others fail, unless a `successor` may come and find them in the inflight record.
    pub fn stop(mut self, successor: bool) -> u16 {
        self.settle_held(successor && self.ledger.is_recorded());
        self.publish();
        if self.ring_is_mapped {
            self.ledger.ring().ask_for_kicks(self.ledger.next_available());
        }
        self.ledger.next_available()
    }
}
