//! Serving a running ring: when to work, poll and sleep.

use std::ops::DerefMut;
use std::sync::Arc;
use std::time::Duration;

use super::inbox::{Inbox, Stop};
use super::polling::Poller;
use super::rescuer::{self, Rescuer};
use super::{GuestRing, Processor};
use crate::base::clock::{self, Nanos};
use crate::disk::engine::InlineKind;

/// All that the thread which serves a ring needs.
pub struct EventLoop<'d, R: GuestRing> {
    pub processor: Processor<'d, R>,
    pub inbox: Inbox<R::Update>,
    /// The guest and the storage each have a pace of their own.
    pollers: [Poller; 2],
}

impl<'d, R: GuestRing> EventLoop<'d, R> {
    pub fn new(processor: Processor<'d, R>, inbox: Inbox<R::Update>, max_poll: Nanos) -> Self {
        Self { processor, inbox, pollers: [Poller::new(max_poll), Poller::new(max_poll)] }
    }

    /// Serves the ring until it is told to stop, and gives it back.
    pub fn work(mut self, index: u16) -> R {
        let notifier = Arc::clone(&self.inbox.notifier);
        let _listener = self.processor.disk().pool().listen(move || notifier.notify());
        while self.inbox.stop.is_none() {
            self.processor.reactor().allow_inline_io(true);
            self = rescuer::with_rescuer(self, index, serve);
            self.yield_threads();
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
    fn yield_threads(&mut self) {
        if self.inbox.stop.is_some() {
            return;
        }
        self.processor.reactor().close_uring();
        while self.inbox.stop.is_none() && self.processor.disk().pool().is_closed() {
            if !self.processor.turn() {
                self.wait();
            }
            self.handle_commands();
        }
        self.processor.disk().open_uring();
    }

    #[inline]
    pub fn handle_commands(&mut self) {
        self.inbox.handle_commands(|settings| self.processor.update(settings));
    }

    /// Polls for as long as that has been paying, and then sleeps.
    pub fn wait(&mut self) {
        Self::wait_with(self, |event_loop, timeout| {
            event_loop.processor.reactor().sleep(timeout);
            event_loop
        });
    }

    /// The same, with a way to `sleep` that may unlock the loop.
    #[inline]
    fn wait_with<S: DerefMut<Target = Self>>(
        mut event_loop: S,
        sleep: impl FnOnce(S, Option<Duration>) -> S,
    ) -> S {
        let Self { processor, inbox, pollers } = &mut *event_loop;
        let (poller, start) = (usize::from(processor.reactor().is_busy()), clock::now());
        if processor.deadline().is_some()
            || processor.reactor().is_better_slept_on()
            || !pollers[poller].poll(start, || processor.has_work() || inbox.has_commands())
        {
            // A wait within the last turn may have used up the notifier's signal.
            if !inbox.has_commands() {
                let begun = processor.begin_sleep();
                if !processor.has_work() {
                    event_loop = sleep(event_loop, begun.timeout);
                }
                event_loop.processor.end_sleep(begun);
            }
            event_loop.pollers[poller].note_sleep(clock::now() - start);
        }
        event_loop
    }
}

/// Returns at a stop, or when the rescuer's thread is needed elsewhere.
fn serve<R: GuestRing>(rescuer: &mut Rescuer<'_, '_, '_, R>) {
    let mut event_loop = rescuer.lock_event_loop();
    loop {
        event_loop.handle_commands();
        if event_loop.inbox.stop.is_some() || event_loop.processor.disk().pool().is_closed() {
            return;
        }
        let has_taken = event_loop.processor.begin_turn();
        let has_inline_io = event_loop.processor.reactor().has_inline_io();
        if has_inline_io {
            if !rescuer.is_ready() {
                event_loop.processor.reactor().allow_inline_io(false);
            }
            for kind in InlineKind::IN_ORDER {
                if let Some(mut inline_io) = event_loop.processor.reactor().take_inline_io(kind) {
                    event_loop = rescuer.unlocked(event_loop, || inline_io.run(kind));
                    event_loop.processor.reactor().finish_inline_io(inline_io);
                }
            }
        }
        // During inline I/O the rescuer may have taken a command.
        if !(event_loop.processor.end_turn() | has_taken | has_inline_io) {
            event_loop = EventLoop::wait_with(event_loop, |mut event_loop, timeout| {
                if let Some(mut inline_io) =
                    event_loop.processor.reactor().sleep_or_take_inline_io(timeout)
                {
                    event_loop = rescuer.unlocked(event_loop, || inline_io.sleep(timeout));
                    event_loop.processor.reactor().finish_inline_io(inline_io);
                }
                event_loop
            });
        }
    }
}
