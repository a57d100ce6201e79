//! Gives a queue's errands out, and lends the queue while they run.

use std::time::Duration;

use super::DiskQueue;
use crate::disk::engine::ring::{Flight, Ring};
use crate::disk::engine::{ErrandKind, Errands};

impl<'d> DiskQueue<'d> {
    /// Lets transfers gather for [`Self::take_errands`], or stops that.
    pub fn allow_errands(&mut self, is_allowed: bool) {
        self.launch_gathered();
        self.errands = is_allowed.then(|| Box::new(Errands::new(self.disk)));
    }

    #[inline]
    pub(super) fn gather(&mut self, kind: ErrandKind, flight: Flight<'d>) {
        self.gathered[kind as usize].push((flight, None));
    }

    /// Whether [`Self::take_errands`] has any.
    #[inline]
    pub fn has_errands(&mut self) -> bool {
        self.gathered.iter().any(|list| !list.is_empty()) || self.has_submission()
    }

    /// Whether entering the ring is left to an errand.
    #[inline]
    pub(super) fn defers_submission(&self) -> bool {
        self.errands.is_some() && self.ring.as_deref().is_some_and(Ring::may_block)
    }

    #[inline]
    pub(super) fn has_submission(&mut self) -> bool {
        self.defers_submission() && self.ring.as_deref_mut().is_some_and(Ring::needs_enter)
    }

    /// The errands, if some of that `kind` have gathered. They must come back through
    /// [`Self::finish_errands`], and until then another thread may use the queue, after
    /// [`Self::set_lent`].
    #[inline]
    pub fn take_errands(&mut self, kind: ErrandKind) -> Option<Box<Errands<'d>>> {
        if kind == ErrandKind::Submit {
            return if self.has_submission() { self.take_ring() } else { None };
        }
        let list = &mut self.gathered[kind as usize];
        let mut errands = self.errands.take_if(|_| !list.is_empty())?;
        std::mem::swap(&mut errands.list, list);
        // Only the ring's own thread can complete a read, so it must not go away from one.
        if self.ring.as_deref().is_some_and(Ring::is_reading) {
            self.finish_errands(errands);
            return None;
        }
        Some(errands)
    }

    /// Does as [`Self::sleep`] does, unless that may get stuck. It is then left to the
    /// [`Errands::sleep`] of the result, which must come back as those of [`Self::take_errands`] do.
    pub fn sleep_or_take_errands(&mut self, timeout: Option<Duration>) -> Option<Box<Errands<'d>>> {
        if self.errands.is_none() || !self.ring.as_deref().is_some_and(Ring::may_block_in_wait) {
            self.sleep(timeout);
            return None;
        }
        if self.has_news() || !self.ring.as_mut()?.poll_doorbells(&self.doorbells) {
            return None;
        }
        self.take_ring()
    }

    #[inline]
    fn take_ring(&mut self) -> Option<Box<Errands<'d>>> {
        let mut errands = self.errands.take()?;
        errands.ring = self.ring.take();
        Some(errands)
    }

    /// Goes on with each errand's operation. Those that were not tried take the usual way.
    #[inline]
    pub fn finish_errands(&mut self, mut errands: Box<Errands<'d>>) {
        let (ring, mut list) = (errands.ring.take(), std::mem::take(&mut errands.list));
        // A transfer that goes on may become a new errand.
        self.errands = Some(errands);
        if ring.is_some() {
            self.ring = ring;
            self.reap();
        }
        for errand in list.drain(..) {
            match errand {
                (flight, Some(moved)) => self.land(flight, moved),
                (flight, None) => self.launch(flight),
            }
        }
        if let Some(errands) = &mut self.errands {
            errands.list = list;
        }
    }

    /// Sends errands that will not be run the usual way.
    pub(super) fn launch_gathered(&mut self) {
        let all = std::mem::take(&mut self.gathered).into_iter().flatten();
        all.for_each(|(flight, _)| self.launch(flight));
    }

    /// Lends the queue to another thread, which may not enter the io_uring, or gives it back.
    /// The errands that wait behind those that have stalled go to the pool.
    pub fn set_lent(&mut self, is_lent: bool) {
        if std::mem::replace(&mut self.is_lent, is_lent) != is_lent {
            std::mem::swap(&mut self.ring, &mut self.ring_aside);
            self.launch_gathered();
        }
    }
}
