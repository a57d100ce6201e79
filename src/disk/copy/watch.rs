//! The point that every change of a disk passes.

use std::ops::Range;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock, PoisonError, RwLock};

use super::admission::InFlight;
use super::dirty_bitmap::{DirtyBitmap, Invalid};
use super::snapshot::Snapshot;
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
    pub(super) snapshot: RwLock<Option<Arc<Snapshot>>>,
    pub(super) bitmap: OnceLock<DirtyBitmap>,
}

impl Watch {
    /// Queues take turns at the counts, so that they seldom share one.
    pub fn choose_lane(&self) -> u8 {
        (self.next_lane.fetch_add(1, Relaxed) % LANES) as u8
    }

    pub(super) fn snapshot(&self) -> Option<Arc<Snapshot>> {
        self.snapshot.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// Lets a change begin, unless that would mean waiting.
    #[inline]
    pub fn try_admit(&self, change: &mut Operation, lane: u8) -> bool {
        if !self.in_flight.try_enter(lane.into(), || self.is_kept(change)) {
            return false;
        }
        point("write.admitted");
        let bitmap = self.bitmap.get();
        if let Some(bitmap) = bitmap {
            change.ranges().for_each(|bytes| bitmap.planes().mark(granules(bytes)));
            bitmap.begin_writing();
        }
        change.admission = Some(Admission { lane, is_tracked: bitmap.is_some() });
        true
    }

    #[inline(never)]
    fn is_kept(&self, change: &Operation) -> bool {
        let is_done = |snapshot: &Arc<Snapshot>| {
            change.ranges().all(|it| snapshot.no_longer_needs(granules(it)))
        };
        self.snapshot.try_read().is_ok_and(|snapshot| snapshot.as_ref().is_none_or(is_done))
    }

    /// Notes that an operation has ended.
    #[inline]
    pub fn release(&self, operation: &mut Operation) {
        if let Some(Admission { lane, is_tracked }) = operation.admission.take() {
            self.bitmap.get().filter(|_| is_tracked).inspect(|bitmap| bitmap.end_writing());
            self.in_flight.leave(lane.into());
        }
    }

    /// Does `work`, which may write to the image without changing the disk.
    pub fn writing<T>(&self, work: impl FnOnce() -> T) -> T {
        let bitmap = self.bitmap.get().inspect(|bitmap| bitmap.begin_writing());
        let result = work();
        bitmap.inspect(|bitmap| bitmap.end_writing());
        result
    }

    /// The image is about to be another host's.
    pub fn note_departure(&self) {
        self.snapshot().inspect(|snapshot| snapshot.fail(Invalid::Migrated.reason().to_owned()));
    }

    /// The image is not its guest's, so a copy would be of the wrong disk.
    pub fn note_wrong_image(&self) {
        if let Some(snapshot) = self.snapshot() {
            snapshot.fail("its guest has run on another disk".to_owned());
        }
    }

    /// The image has been another host's.
    pub fn invalidate_bitmap(&self) {
        self.bitmap.get().inspect(|bitmap| bitmap.invalidate(Invalid::Migrated));
    }

    /// Writes to these `parts`, which a predecessor had completed, have only now become visible.
    /// A backup may have been taken without them.
    pub fn note_late_writes(&self, parts: &[Range<u64>]) {
        if let Some(snapshot) = self.snapshot().filter(|_| !parts.is_empty()) {
            snapshot.fail(Invalid::LateWrites.reason().to_owned());
        }
        if let Some(bitmap) = self.bitmap.get() {
            parts.iter().for_each(|bytes| bitmap.planes().mark(granules(bytes.clone())));
        }
    }
}

impl Disk {
    /// Lets a change begin, once what it destroys has been kept.
    pub(in crate::disk) fn admit(&self, change: &mut Operation) {
        while !self.watch.try_admit(change, 0) {
            let Some(snapshot) = self.watch.snapshot() else { continue };
            change.ranges().for_each(|bytes| snapshot.keep(self, granules(bytes)));
        }
    }

    /// How far the running copy has got.
    pub fn copy_progress(&self) -> Option<CopyProgress> {
        self.watch.snapshot().map(|snapshot| snapshot.progress())
    }

    /// When the instant of the last backup was, in seconds since 1970.
    pub fn last_backup(&self) -> Option<u64> {
        self.watch.bitmap.get()?.last_backup()
    }
}
