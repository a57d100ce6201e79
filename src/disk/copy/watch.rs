//! The point that every change of a disk passes.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize};
use std::sync::{Arc, OnceLock, PoisonError, RwLock};

use super::instant::Instant;
use super::tracker::{Doubt, Tracker};
use super::{CopyProgress, granules};
use crate::disk::{Disk, Operation};

const LANES: usize = 16;

/// On a cache line of its own.
#[derive(Debug, Default)]
#[repr(align(128))]
struct Count(AtomicU32);

/// What a change in flight must give back when it ends.
#[derive(Clone, Copy, Debug)]
pub struct Admission {
    lane: u8,
    is_tracked: bool,
}

/// A change counts itself and then looks for a copy. A copy shows itself and then waits for the
/// counts to reach zero. So one of the two always sees the other.
#[derive(Debug, Default)]
pub struct Watch {
    in_flight: [Count; LANES],
    next_lane: AtomicUsize,
    pub(super) is_copying: AtomicBool,
    pub(super) instant: RwLock<Option<Arc<Instant>>>,
    pub(super) tracker: OnceLock<Tracker>,
}

impl Watch {
    /// Queues take turns at the counts, so that they seldom share one.
    pub fn choose_lane(&self) -> u8 {
        (self.next_lane.fetch_add(1, Relaxed) % LANES) as u8
    }

    pub(super) fn instant(&self) -> Option<Arc<Instant>> {
        self.instant.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// Lets a change begin, unless that would mean waiting.
    #[inline]
    pub fn try_admit(&self, change: &mut Operation, lane: u8) -> bool {
        let count = &self.in_flight[usize::from(lane)].0;
        count.fetch_add(1, SeqCst);
        if self.is_copying.load(SeqCst) && !self.is_kept(change) {
            count.fetch_sub(1, SeqCst);
            return false;
        }
        let tracker = self.tracker.get();
        if let Some(tracker) = tracker {
            change.ranges().for_each(|bytes| tracker.mark(granules(bytes)));
            tracker.begin_writing();
        }
        change.admission = Some(Admission { lane, is_tracked: tracker.is_some() });
        true
    }

    #[inline(never)]
    fn is_kept(&self, change: &Operation) -> bool {
        let is_done =
            |instant: &Arc<Instant>| change.ranges().all(|it| instant.lets_go_of(granules(it)));
        self.instant.try_read().is_ok_and(|instant| instant.as_ref().is_none_or(is_done))
    }

    /// Notes that an operation has ended.
    #[inline]
    pub fn release(&self, operation: &mut Operation) {
        if let Some(Admission { lane, is_tracked }) = operation.admission.take() {
            self.tracker.get().filter(|_| is_tracked).inspect(|tracker| tracker.end_writing());
            self.in_flight[usize::from(lane)].0.fetch_sub(1, SeqCst);
        }
    }

    pub(super) fn is_drained(&self) -> bool {
        self.in_flight.iter().all(|count| count.0.load(SeqCst) == 0)
    }

    /// Does `work`, which may write to the image without changing the disk.
    pub fn writing<T>(&self, work: impl FnOnce() -> T) -> T {
        let tracker = self.tracker.get().inspect(|tracker| tracker.begin_writing());
        let result = work();
        tracker.inspect(|tracker| tracker.end_writing());
        result
    }

    fn upset(&self, doubt: Doubt) {
        self.instant().inspect(|instant| instant.fail(doubt.reason().to_owned()));
        self.tracker.get().inspect(|tracker| tracker.doubt(doubt));
    }

    /// The image is about to be another host's.
    pub fn note_departure(&self) {
        self.instant().inspect(|instant| instant.fail(Doubt::Migrated.reason().to_owned()));
    }

    /// The image has been another host's.
    pub fn note_arrival(&self) {
        self.upset(Doubt::Migrated);
    }

    /// Writes that a predecessor had completed have only now become visible.
    pub fn note_late_writes(&self) {
        if self.instant().is_some() || self.tracker.get().is_some_and(Tracker::has_moved_on) {
            self.upset(Doubt::LateWrites);
        }
    }
}

impl Disk {
    /// Lets a change begin, once what it destroys has been kept.
    pub(in crate::disk) fn admit(&self, change: &mut Operation) {
        while !self.watch.try_admit(change, 0) {
            let Some(instant) = self.watch.instant() else { continue };
            change.ranges().for_each(|bytes| instant.keep(self, granules(bytes)));
        }
    }

    /// How far the running copy has got.
    pub fn copy_progress(&self) -> Option<CopyProgress> {
        self.watch.instant().map(|instant| instant.progress())
    }

    /// When the instant of the last backup was, in seconds since 1970.
    pub fn last_backup(&self) -> Option<u64> {
        self.watch.tracker.get()?.last_backup()
    }
}
