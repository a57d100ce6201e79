//! The disk as it was at one instant: what has not changed since, and what was kept of the rest.

use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Condvar, Mutex, OnceLock, PoisonError};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::scratch::ScratchStore;
use super::{GRANULE, words_for};
use crate::base::clock::{self, Nanos, SECOND};
use crate::base::points::point;
use crate::base::zeroed::{AlignedBytes, Words};
use crate::base::{fail, lock};
use crate::disk::bits::Bits;
use crate::disk::range_lock::RangeLock;
use crate::disk::{Disk, is_zero};

/// The longest that changes are held for the instant.
pub const MAX_HOLD: Nanos = 3 * SECOND;

/// What a copy is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum CopyKind {
    /// Each part is read once.
    Snapshot,
    /// The same, and changes are tracked from its instant on.
    Backup,
    /// Any part may be read at any time.
    Export,
}

/// A running copy.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct CopyProgress {
    /// What it is for.
    pub kind: CopyKind,
    /// When it began, in seconds since 1970.
    pub started: u64,
    /// How much it has read.
    pub bytes: u64,
    /// How much old data is being kept for it.
    pub kept_bytes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Preparing,
    /// Changes wait, at most until then.
    Holding(Nanos),
    Running,
}

#[derive(Debug)]
pub struct Snapshot {
    pub kind: CopyKind,
    pub size: u64,
    started: u64,
    phase: Mutex<Phase>,
    moved_on: Condvar,
    failure: OnceLock<String>,
    /// The granules that the disk need no longer hold: kept, read already, or not wanted.
    pub done: Words,
    /// Held on granules while they are read from the disk.
    pub ranges: RangeLock,
    pub scratch: Arc<ScratchStore>,
    pub bytes_read: AtomicU64,
}

impl Snapshot {
    pub fn new(kind: CopyKind, size: u64, scratch: Arc<ScratchStore>) -> Self {
        Self {
            kind,
            size,
            started: clock::unix_time(),
            phase: Mutex::new(Phase::Preparing),
            moved_on: Condvar::new(),
            failure: OnceLock::new(),
            done: Words::new(words_for(size)),
            ranges: RangeLock::default(),
            scratch,
            bytes_read: AtomicU64::new(0),
        }
    }

    pub fn progress(&self) -> CopyProgress {
        let (bytes, kept_bytes) = (self.bytes_read.load(Relaxed), self.scratch.kept_bytes());
        CopyProgress { kind: self.kind, started: self.started, bytes, kept_bytes }
    }

    pub fn phase(&self) -> Phase {
        *lock(&self.phase)
    }

    pub fn enter(&self, phase: Phase) {
        *lock(&self.phase) = phase;
        self.moved_on.notify_all();
    }

    /// Lets every change through from now on. The first reason stands.
    pub fn fail(&self, reason: String) {
        let _ = self.failure.set(reason);
        self.enter(Phase::Running);
        self.scratch.close();
    }

    /// Whatever was read before this succeeds is good.
    pub fn check(&self) -> io::Result<()> {
        self.failure.get().map_or(Ok(()), |reason| fail!("{reason}"))
    }

    pub fn no_longer_needs(&self, granules: Range<u64>) -> bool {
        self.failure.get().is_some() || Bits(&self.done).are_set(granules)
    }

    pub fn bytes(&self, granules: &Range<u64>) -> Range<u64> {
        granules.start * GRANULE..self.size.min(granules.end * GRANULE)
    }

    /// Waits for the instant, and then keeps what `granules` hold.
    pub fn keep(&self, disk: &Disk, granules: Range<u64>) {
        let mut phase = lock(&self.phase);
        while let Phase::Holding(deadline) = *phase {
            let Some(left) = deadline.checked_sub(clock::now()) else {
                drop(phase);
                return self.fail("the guest's writes could be held no longer".to_owned());
            };
            let waited = self.moved_on.wait_timeout(phase, Duration::from_nanos(left));
            phase = waited.unwrap_or_else(PoisonError::into_inner).0;
        }
        let is_running = *phase == Phase::Running;
        drop(phase);
        for granule in granules.filter(|_| is_running) {
            if let Err(error) = self.keep_one(disk, granule..granule + 1) {
                return self.fail(error.to_string());
            }
        }
    }

    fn keep_one(&self, disk: &Disk, granule: Range<u64>) -> io::Result<()> {
        let _locked = self.ranges.lock(granule.clone());
        if self.no_longer_needs(granule.clone()) {
            return Ok(());
        }
        let bytes = self.bytes(&granule);
        let (len, extent) = (bytes.end - bytes.start, disk.format.extent(bytes.clone())?);
        if extent.has_data || extent.len < len {
            let mut data = AlignedBytes::new(len as usize, 4096);
            disk.read_into(bytes.start, &mut data)?;
            if !is_zero(&data) {
                self.scratch.keep(granule.start, data)?;
            }
        }
        point("copy.kept");
        Bits(&self.done).set(granule);
        Ok(())
    }
}
