//! The point that every change of a disk passes.

use std::ops::Range;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock, PoisonError, RwLock};

use super::admission::InFlight;
use super::instant::Instant;
use super::tracker::{Doubt, Tracker};
use super::{CopyProgress, granules};
use crate::base::points::point;
use crate::disk::{Disk, Operation};

const LANES: usize = 16;

/// What a change in flight must give back when it ends.
#[derive(Clone, Copy, Debug)]
pub struct Admission {
    lane: u8,
    is_tracked: bool,
}

/// Keeps old data for the running copy, and marks the dirty bitmap.
#[derive(Debug, Default)]
pub struct Watch {
    pub(super) in_flight: InFlight<LANES>,
    next_lane: AtomicUsize,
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
        if !self.in_flight.try_enter(lane.into(), || self.is_kept(change)) {
            return false;
        }
        point("write.admitted");
        let tracker = self.tracker.get();
        if let Some(tracker) = tracker {
            change.ranges().for_each(|bytes| tracker.planes().mark(granules(bytes)));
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
            self.in_flight.leave(lane.into());
        }
    }

    /// Does `work`, which may write to the image without changing the disk.
    pub fn writing<T>(&self, work: impl FnOnce() -> T) -> T {
        let tracker = self.tracker.get().inspect(|tracker| tracker.begin_writing());
        let result = work();
        tracker.inspect(|tracker| tracker.end_writing());
        result
    }

    /// The image is about to be another host's.
    pub fn note_departure(&self) {
        self.instant().inspect(|instant| instant.fail(Doubt::Migrated.reason().to_owned()));
    }

    /// The image is not its guest's, so a copy would be of the wrong disk.
    pub fn note_wrong_image(&self) {
        if let Some(instant) = self.instant() {
            instant.fail("its guest has run on another disk".to_owned());
        }
    }

    /// The image has been another host's.
    pub fn note_arrival(&self) {
        self.tracker.get().inspect(|tracker| tracker.doubt(Doubt::Migrated));
    }

    /// Writes to these `parts`, which a predecessor had completed, have only now become visible.
    /// A backup may have been taken without them.
    pub fn note_late_writes(&self, parts: &[Range<u64>]) {
        if let Some(instant) = self.instant().filter(|_| !parts.is_empty()) {
            instant.fail(Doubt::LateWrites.reason().to_owned());
        }
        if let Some(tracker) = self.tracker.get() {
            parts.iter().for_each(|bytes| tracker.planes().mark(granules(bytes.clone())));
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
