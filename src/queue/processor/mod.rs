//! Serves one ring's requests. It never waits: the worker decides when to call it.

mod finish;
mod intake;

use std::time::Duration;

use super::slots::Slots;
use super::stats::QueueStats;
use super::throttle::Allowance;
use super::{Device, GuestRing, RequestKind};
use crate::base::clock::{self, Nanos};
use crate::disk::Operation;
use crate::disk::engine::{DiskQueue, Reactor};

/// A request that has been taken. Finishing consumes it, so it cannot finish twice.
struct Pending<T> {
    kind: RequestKind,
    bytes: u64,
    start: Nanos,
    ticket: T,
}

/// A sleep that has begun.
pub(super) struct Sleep {
    wants_kicks: bool,
    pub timeout: Option<Duration>,
}

/// The state of one running ring.
pub struct Processor<'d, R: GuestRing> {
    /// Declared first, so that on drop its I/O ends before the memory in `slots` goes.
    disk: DiskQueue<'d>,
    device: &'d Device,
    stats: &'d QueueStats,
    index: u16,
    ring: R,
    slots: Slots<Pending<R::Ticket>>,
    allowance: Allowance,
    is_closing: bool,
    /// Until when the next request must wait, for a rate limit or for memory to come back.
    intake_paused_until: Option<Nanos>,
    /// Operations that found the host out of space, and when they are tried again.
    #[expect(clippy::vec_box, reason = "operations move between threads, and stay boxed")]
    held: Vec<Box<Operation>>,
    retry_held_at: Nanos,
}

// SAFETY: tickets may change threads together with their ring, and all of them are in here.
unsafe impl<R: GuestRing> Send for Processor<'_, R> {}

impl<'d, R: GuestRing> Processor<'d, R> {
    /// Starts serving `ring` as the queue `index`. The disk's lock must be held.
    pub fn new(device: &'d Device, disk: DiskQueue<'d>, mut ring: R, index: u16) -> Self {
        ring.begin();
        Self {
            stats: device.stats.queue(index),
            slots: Slots::new(),
            allowance: Allowance::default(),
            is_closing: false,
            intake_paused_until: None,
            held: Vec::new(),
            retry_held_at: 0,
            disk,
            device,
            index,
            ring,
        }
    }

    /// Passes a change on to the ring.
    pub fn update(&mut self, update: R::Update) {
        self.intake_paused_until = None;
        self.ring.update(update);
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
        if !self.held.is_empty() && !self.is_closing && clock::now() >= self.retry_held_at {
            self.retry_held();
        }
        self.disk.poll();
        taken > 0
    }

    /// Completes the requests that have ended, and returns whether there were any.
    #[inline]
    pub(super) fn end_turn(&mut self) -> bool {
        let finished = self.finish_batch();
        self.ring.publish();
        finished > 0
    }

    /// Whether a request would be taken now, if there were one.
    #[inline]
    fn is_taking(&self) -> bool {
        self.ring.is_open() && self.slots.has_room()
    }

    /// Whether [`Self::turn`] has anything to do, timers aside. This makes no system call.
    #[inline]
    pub(super) fn has_work(&mut self) -> bool {
        self.disk.reactor().has_news()
            || self.intake_paused_until.is_none() && self.is_taking() && self.ring.has_requests()
    }

    /// The operations, for whoever waits on them.
    #[inline]
    pub(super) fn disk(&mut self) -> &mut DiskQueue<'d> {
        &mut self.disk
    }

    /// Their thread's I/O.
    #[inline]
    pub(super) fn reactor(&mut self) -> &mut Reactor<'d> {
        self.disk.reactor()
    }

    /// When [`Self::turn`] must be called even if nothing happens.
    #[inline]
    pub(super) fn deadline(&self) -> Option<Nanos> {
        let retry = (!self.held.is_empty() && !self.is_closing).then_some(self.retry_held_at);
        retry.into_iter().chain(self.intake_paused_until.filter(|_| self.is_taking())).min()
    }

    /// Sleeps until there may be work, or one of the disk queue's eventfds is signalled.
    pub fn sleep(&mut self) {
        let sleep = self.begin_sleep();
        if !self.has_work() {
            self.disk.reactor().sleep(sleep.timeout);
        }
        self.end_sleep(sleep);
    }

    /// Has the guest wake the queue. The caller must then look for work once more before it sleeps.
    pub(super) fn begin_sleep(&mut self) -> Sleep {
        let wants_kicks = self.intake_paused_until.is_none() && self.is_taking();
        if wants_kicks {
            self.ring.ask_for_kicks();
        }
        let timeout = self.deadline().map(|deadline| deadline.saturating_sub(clock::now()));
        Sleep { wants_kicks, timeout: timeout.map(Duration::from_nanos) }
    }

    pub(super) fn end_sleep(&mut self, sleep: Sleep) {
        if sleep.wants_kicks && self.ring.is_open() {
            self.ring.decline_kicks();
        }
    }

    /// Takes no new request from now on, but those that a `requested` stop must still serve.
    pub fn close(&mut self, requested: bool) {
        self.is_closing = true;
        self.ring.close(requested, !self.held.is_empty());
        self.disk.reactor().allow_inline_io(false);
        self.intake_paused_until = None;
        self.retry_held();
    }

    /// After [`Self::close`], whether everything has ended that can.
    pub fn is_drained(&self) -> bool {
        self.slots.in_use() == self.held.len() && !self.is_taking()
    }

    /// Ends a drained ring, and gives it back.
    ///
    /// Requests that wait for space go back to the ring if they can. The others fail, unless a
    /// `successor` may come and find them in the ring's record.
    pub fn stop(mut self, successor: bool) -> R {
        self.resolve_held(successor && self.ring.is_recorded());
        self.ring.publish();
        self.ring.end();
        self.ring
    }
}
