//! Serving a running ring: when to work, poll and sleep.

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
        self.processor.disk().allow_errands(true);
        let Self { mut processor, inbox, .. } = stand_in::with_relief(self, index, serve);
        processor.close(inbox.stop == Some(Stop::Requested));
        while !processor.is_drained() {
            if !processor.turn() && !processor.is_drained() {
                processor.sleep();
            }
        }
        processor.stop(inbox.stop == Some(Stop::Disconnected))
    }

    #[inline]
    pub fn obey(&mut self) {
        self.inbox.obey(|settings| self.processor.update(settings));
    }

    /// Polls for as long as that has been paying, and then sleeps.
    pub fn wait(&mut self) {
        let Self { processor, inbox, pollers } = self;
        let poller = &mut pollers[usize::from(processor.disk().is_busy())];
        let start = clock::now();
        if processor.deadline().is_some()
            || processor.disk().is_better_slept_on()
            || !poller.poll(start, || processor.has_work() || inbox.has_commands())
        {
            // A wait within the last turn may have used up the bell's signal.
            if !inbox.has_commands() {
                processor.sleep();
            }
            poller.note_sleep(clock::now() - start);
        }
    }
}

fn serve<R: GuestRing>(relief: &mut Relief<'_, '_, '_, R>) {
    let mut shift = relief.take_shift();
    loop {
        shift.obey();
        if shift.inbox.stop.is_some() {
            return;
        }
        let has_taken = shift.processor.begin_turn();
        if shift.processor.disk().has_errands() {
            if !relief.is_ready() {
                shift.processor.disk().allow_errands(false);
            }
            for kind in [ErrandKind::Copy, ErrandKind::Call] {
                if let Some(mut errands) = shift.processor.disk().take_errands(kind) {
                    shift = relief.cover(shift, || errands.run(kind));
                    shift.processor.disk().finish_errands(errands, kind);
                }
            }
        }
        if !(shift.processor.end_turn() | has_taken) {
            shift.wait();
        }
    }
}
