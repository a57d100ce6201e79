//! Gives a queue's errands out, and lends the queue while they run.

use super::DiskQueue;
use crate::disk::engine::ring::Ring;
use crate::disk::engine::{ErrandKind, Errands};

impl<'d> DiskQueue<'d> {
    /// Lets transfers gather for [`Self::take_errands`], or stops that.
    pub fn allow_errands(&mut self, is_allowed: bool) {
        self.errands.take().map(|errands| self.dispose_of(errands));
        self.errands = is_allowed.then(|| Box::new(Errands::new(self.disk)));
    }

    /// Whether [`Self::take_errands`] has any.
    #[inline]
    pub fn has_errands(&self) -> bool {
        self.errands.as_ref().is_some_and(|it| it.lists.iter().any(|list| !list.is_empty()))
    }

    /// The errands, if some of that `kind` have gathered. They must come back through
    /// [`Self::finish_errands`], and until then another thread may use the queue, after
    /// [`Self::set_lent`].
    #[inline]
    pub fn take_errands(&mut self, kind: ErrandKind) -> Option<Box<Errands<'d>>> {
        let errands = self.errands.take_if(|errands| !errands.of(kind).is_empty())?;
        // Only the ring's own thread can complete a read, so it must not go away from one.
        if self.ring.as_ref().is_some_and(Ring::is_reading) {
            self.finish_errands(errands, kind);
            return None;
        }
        Some(errands)
    }

    /// Goes on with each errand's operation. Those that were not tried take the usual way.
    #[inline]
    pub fn finish_errands(&mut self, mut errands: Box<Errands<'d>>, kind: ErrandKind) {
        // A transfer that goes on becomes a new errand, at the back of the same list.
        let count = errands.of(kind).len();
        errands.of(kind).reverse();
        self.errands = Some(errands);
        for left in (0..count).rev() {
            match self.errands.as_mut().map(|errands| errands.of(kind).remove(left)) {
                Some((flight, Some(moved))) => self.land(flight, moved),
                Some((flight, None)) => self.launch(flight),
                None => {}
            }
        }
    }

    /// Sends errands that will not be run the usual way.
    pub(super) fn dispose_of(&mut self, mut errands: Box<Errands<'d>>) -> Box<Errands<'d>> {
        let all = errands.lists.iter_mut().flat_map(|list| list.drain(..));
        all.for_each(|(flight, _)| self.launch(flight));
        errands
    }

    /// Lends the queue to another thread, which may not enter the io_uring, or gives it back.
    pub fn set_lent(&mut self, is_lent: bool) {
        if std::mem::replace(&mut self.is_lent, is_lent) != is_lent {
            std::mem::swap(&mut self.ring, &mut self.ring_aside);
        }
    }
}
