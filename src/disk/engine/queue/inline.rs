//! Gives a queue's errands out, and lends the queue while they run.

use std::time::Duration;

use super::DiskQueue;
use crate::disk::engine::ring::{Ring, Transfer};
use crate::disk::engine::{InlineIo, InlineKind};

impl<'d> DiskQueue<'d> {
    /// Lets transfers gather for [`Self::take_inline_io`], or stops that.
    pub fn allow_inline_io(&mut self, is_allowed: bool) {
        self.launch_gathered();
        self.inline_io = is_allowed.then(|| Box::new(InlineIo::new(self.disk)));
    }

    #[inline]
    pub(super) fn gather(&mut self, kind: InlineKind, transfer: Transfer<'d>) {
        self.gathered[kind as usize].push((transfer, None));
    }

    /// Whether [`Self::take_inline_io`] has any.
    #[inline]
    pub fn has_inline_io(&mut self) -> bool {
        self.gathered.iter().any(|list| !list.is_empty()) || self.has_submission()
    }

    /// Whether entering the ring is left to an errand.
    #[inline]
    pub(super) fn defers_submission(&self) -> bool {
        self.inline_io.is_some() && self.ring.as_deref().is_some_and(Ring::may_block)
    }

    #[inline]
    pub(super) fn has_submission(&mut self) -> bool {
        self.defers_submission() && self.ring.as_deref_mut().is_some_and(Ring::needs_enter)
    }

    /// The errands, if some of that `kind` have gathered. They must come back through
    /// [`Self::finish_inline_io`], and until then another thread may use the queue, after
    /// [`Self::set_lent`].
    #[inline]
    pub fn take_inline_io(&mut self, kind: InlineKind) -> Option<Box<InlineIo<'d>>> {
        if kind == InlineKind::Submit {
            return if self.has_submission() { self.take_ring() } else { None };
        }
        let list = &mut self.gathered[kind as usize];
        let mut inline_io = self.inline_io.take_if(|_| !list.is_empty())?;
        std::mem::swap(&mut inline_io.list, list);
        // Only the ring's own thread can complete a read, so it must not go away from one.
        if self.ring.as_deref().is_some_and(Ring::is_reading) {
            self.finish_inline_io(inline_io);
            return None;
        }
        Some(inline_io)
    }

    /// Does as [`Self::sleep`] does, unless that may get stuck. It is then left to the
    /// [`InlineIo::sleep`] of the result, which must come back as those of [`Self::take_inline_io`] do.
    pub fn sleep_or_take_inline_io(
        &mut self,
        timeout: Option<Duration>,
    ) -> Option<Box<InlineIo<'d>>> {
        if self.inline_io.is_none() || !self.ring.as_deref().is_some_and(Ring::may_block_in_wait) {
            self.sleep(timeout);
            return None;
        }
        if self.has_news() || !self.ring.as_mut()?.poll_doorbells(&self.doorbells) {
            return None;
        }
        self.take_ring()
    }

    #[inline]
    fn take_ring(&mut self) -> Option<Box<InlineIo<'d>>> {
        let mut inline_io = self.inline_io.take()?;
        inline_io.ring = self.ring.take();
        Some(inline_io)
    }

    /// Goes on with each errand's operation. Those that were not tried take the usual way.
    #[inline]
    pub fn finish_inline_io(&mut self, mut inline_io: Box<InlineIo<'d>>) {
        let (ring, mut list) = (inline_io.ring.take(), std::mem::take(&mut inline_io.list));
        // A transfer that goes on may become a new errand.
        self.inline_io = Some(inline_io);
        if ring.is_some() {
            self.ring = ring;
            self.reap();
        }
        for inline in list.drain(..) {
            match inline {
                (transfer, Some(moved)) => self.land(transfer, moved),
                (transfer, None) => self.launch(transfer),
            }
        }
        if let Some(inline_io) = &mut self.inline_io {
            inline_io.list = list;
        }
    }

    /// Sends errands that will not be run the usual way.
    pub(super) fn launch_gathered(&mut self) {
        let all = std::mem::take(&mut self.gathered).into_iter().flatten();
        all.for_each(|(transfer, _)| self.launch(transfer));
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
