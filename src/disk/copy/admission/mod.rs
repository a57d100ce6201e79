//! How writes and a copy keep out of each other's way with no lock. The tests check it with `loom`.

#[cfg(test)]
mod tests;

use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};

use crate::base::points::point;
use crate::disk::bits::{Bits, Word};

/// On a cache line of its own.
#[derive(Debug, Default)]
#[repr(align(128))]
struct Count<W>(W);

/// Counts the changes in flight, in so many lanes that queues seldom share one.
///
/// A change counts itself and then looks for a copy. A copy shows itself and then waits for the
/// counts to reach zero. So one of the two always sees the other.
#[derive(Debug)]
pub struct InFlight<const LANES: usize, W = AtomicU64> {
    counts: [Count<W>; LANES],
    is_copying: W,
}

impl<const LANES: usize, W: Default> Default for InFlight<LANES, W> {
    fn default() -> Self {
        Self { counts: std::array::from_fn(|_| Count::default()), is_copying: W::default() }
    }
}

impl<const LANES: usize, W: Word> InFlight<LANES, W> {
    /// Counts a change, unless a copy runs and `may_overwrite` says that it needs the old data.
    #[inline]
    pub fn try_enter(&self, lane: usize, may_overwrite: impl FnOnce() -> bool) -> bool {
        self.counts[lane].0.fetch_add(1, SeqCst);
        let is_admitted = self.is_copying.load(SeqCst) == 0 || may_overwrite();
        if !is_admitted {
            self.leave(lane);
        }
        is_admitted
    }

    #[inline]
    pub fn leave(&self, lane: usize) {
        self.counts[lane].0.fetch_sub(1, SeqCst);
    }

    pub fn set_copying(&self, is_copying: bool) {
        self.is_copying.store(is_copying.into(), SeqCst);
    }

    /// Whether every change that has not seen the copy has ended.
    pub fn is_drained(&self) -> bool {
        // Adding zero reads the newest count, and shows the copy to whoever counts next.
        self.counts.iter().all(|count| count.0.fetch_add(0, SeqCst) == 0)
    }
}

/// The dirty bitmap, in two planes, so that a backup which fails forgets nothing.
#[derive(Debug)]
pub struct Planes<'w, W = AtomicU64> {
    /// The changes since the last instant of a backup.
    pub recent: &'w [W],
    /// Those before it, for as long as that backup is not whole.
    pub taken: &'w [W],
}

impl<W: Word> Planes<'_, W> {
    #[inline]
    pub fn mark(&self, granules: Range<u64>) {
        Bits(self.recent).set(granules.start..granules.end.min(64 * self.recent.len() as u64));
    }

    /// A word of the bits since the last whole backup.
    pub fn changed(&self, index: usize) -> u64 {
        self.recent[index].load(Acquire) | self.taken[index].load(Acquire)
    }

    /// Copies those bits to `changed`, which is all zeroes.
    pub fn copy_to(&self, changed: &[W]) {
        for (index, target) in changed.iter().enumerate() {
            // A word that is never stored takes no memory.
            if let word @ 1.. = self.changed(index) {
                target.store(word, Relaxed);
            }
        }
    }

    /// Hands the bits to a backup of this instant. No change may be in flight. An increment passes
    /// its `done` bits, which are then set for each granule that has not changed.
    pub fn begin_backup(&self, done: Option<&[W]>) {
        point("backup.before_swap");
        for (recent, taken) in self.recent.iter().zip(self.taken) {
            // Only the bits that were moved are cleared: a backup that fails lets writes through.
            if let word @ 1.. = recent.load(Acquire) {
                taken.fetch_or(word, AcqRel);
                recent.fetch_and(!word, AcqRel);
            }
        }
        point("backup.after_swap");
        // This comes last. It lets writes through, whose bits the backup must not take.
        for (done, taken) in done.into_iter().flatten().zip(self.taken) {
            done.store(!taken.load(Acquire), Release);
        }
    }

    /// Forgets the bits of a backup that is whole.
    pub fn end_backup(&self) {
        self.taken.iter().for_each(|word| word.store(0, Release));
    }
}
