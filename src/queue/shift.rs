//! Serving a running ring: when to work, poll and sleep.

use std::ops::DerefMut;
use std::sync::Arc;
use std::time::Duration;

use super::inbox::{Inbox, Stop};
use super::polling::Poller;
use super::stand_in::{self, Relief};
use super::{GuestRing, Processor};
use crate::base::clock::{self, Nanos};
use crate::disk::engine::ErrandKind;

/// All that the thread which serves a ring needs.
pub struct Shift<'d, R: GuestRing> {
    pub processor: Processor<'d, R>,
    pub inbox: Inbox<R::Update>,
    /// The guest and the storage each have a pace of their own.
    pollers: [Poller; 2],
}

impl<'d, R: GuestRing> Shift<'d, R> {
    pub fn new(processor: Processor<'d, R>, inbox: Inbox<R::Update>, max_poll: Nanos) -> Self {
        Self { processor, inbox, pollers: [Poller::new(max_poll), Poller::new(max_poll)] }
    }

    /// Serves the ring until it is told to stop, and gives it back.
    pub fn work(mut self, index: u16) -> R {
        let bell = Arc::clone(&self.inbox.bell);
        let _listener = self.processor.disk().pool().listen(move || bell.ring());
        while self.inbox.stop.is_none() {
            self.processor.disk().allow_errands(true);
            self = stand_in::with_relief(self, index, serve);
            self.make_room();
        }
        let Self { mut processor, inbox, .. } = self;
        processor.close(inbox.stop == Some(Stop::Requested));
        while !processor.is_drained() {
            if !processor.turn() && !processor.is_drained() {
                processor.sleep();
            }
        }
        processor.stop(inbox.stop == Some(Stop::Disconnected))
    }

    /// Serves with no other thread for as long as the pool is closed, so that another ring can start.
    fn make_room(&mut self) {
        if self.inbox.stop.is_some() {
            return;
        }
        self.processor.disk().close_ring();
        while self.inbox.stop.is_none() && self.processor.disk().pool().is_closed() {
            if !self.processor.turn() {
                self.wait();
            }
            self.obey();
        }
        self.processor.disk().open_ring();
    }

    #[inline]
    pub fn obey(&mut self) {
        self.inbox.obey(|settings| self.processor.update(settings));
    }

    /// Polls for as long as that has been paying, and then sleeps.
    pub fn wait(&mut self) {
        Self::wait_with(self, |shift, timeout| {
            shift.processor.disk().sleep(timeout);
            shift
        });
    }

    /// The same, with a way to `sleep` that may lay the shift down.
    #[inline]
    fn wait_with<S: DerefMut<Target = Self>>(
        mut shift: S,
        sleep: impl FnOnce(S, Option<Duration>) -> S,
    ) -> S {
        let Self { processor, inbox, pollers } = &mut *shift;
        let (poller, start) = (usize::from(processor.disk().is_busy()), clock::now());
        if processor.deadline().is_some()
            || processor.disk().is_better_slept_on()
            || !pollers[poller].poll(start, || processor.has_work() || inbox.has_commands())
        {
            // A wait within the last turn may have used up the bell's signal.
            if !inbox.has_commands() {
                let begun = processor.begin_sleep();
                if !processor.has_work() {
                    shift = sleep(shift, begun.timeout);
                }
                shift.processor.end_sleep(begun);
            }
            shift.pollers[poller].note_sleep(clock::now() - start);
        }
        shift
    }
}

/// Returns at a stop, or when the stand-in's thread is needed elsewhere.
fn serve<R: GuestRing>(relief: &mut Relief<'_, '_, '_, R>) {
    let mut shift = relief.take_shift();
    loop {
        shift.obey();
        if shift.inbox.stop.is_some() || shift.processor.disk().pool().is_closed() {
            return;
        }
        let has_taken = shift.processor.begin_turn();
        let has_errands = shift.processor.disk().has_errands();
        if has_errands {
            if !relief.is_ready() {
                shift.processor.disk().allow_errands(false);
            }
            for kind in ErrandKind::IN_ORDER {
                if let Some(mut errands) = shift.processor.disk().take_errands(kind) {
                    shift = relief.cover(shift, || errands.run(kind));
                    shift.processor.disk().finish_errands(errands);
                }
            }
        }
        // During errands the stand-in may have answered the bell.
        if !(shift.processor.end_turn() | has_taken | has_errands) {
            shift = Shift::wait_with(shift, |mut shift, timeout| {
                if let Some(mut errands) = shift.processor.disk().sleep_or_take_errands(timeout) {
                    shift = relief.cover(shift, || errands.sleep(timeout));
                    shift.processor.disk().finish_errands(errands);
                }
                shift
            });
        }
    }
}
