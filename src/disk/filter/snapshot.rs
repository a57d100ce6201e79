//! The state of a copy, which its reader and the copy-before-write filter share.

use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock};

use serde::{Deserialize, Serialize};

use super::drain::Drained;
use super::scratch::ScratchStore;
use super::{GRANULE, words_for};
use crate::base::error::duplicate;
use crate::base::points::point;
use crate::base::zeroed::{AlignedBytes, Words};
use crate::base::{clock, lock};
use crate::disk::layer::bits::Bits;
use crate::disk::layer::range_lock::RangeLock;
use crate::disk::layer::{Layer, is_zero};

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
    /// The disk is drained.
    Holding,
    Running,
}

/// The disk as of an instant. It is read from the disk where that has not changed since, and else
/// from the scratch store.
#[derive(Debug)]
pub struct Snapshot {
    pub kind: CopyKind,
    pub size: u64,
    started: u64,
    phase: Mutex<Phase>,
    /// Present while the phase is [`Phase::Holding`], unless the snapshot has failed.
    drained: Mutex<Option<Drained>>,
    failure: OnceLock<io::Error>,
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
            drained: Mutex::default(),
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

    /// Holds changes until [`Self::release`], or until the snapshot fails.
    pub fn hold(&self, drained: Drained) {
        *lock(&self.phase) = Phase::Holding;
        let mut held = lock(&self.drained);
        *held = self.failure.get().is_none().then_some(drained);
    }

    /// Lets changes go on. The snapshot fails if any has gone through since [`Self::hold`].
    pub fn release(&self) {
        let drained = lock(&self.drained).take();
        if let Some(Err(error)) = drained.as_ref().map(Drained::check) {
            self.fail(error);
        }
        *lock(&self.phase) = Phase::Running;
    }

    /// Lets every change through from now on. The first reason stands.
    pub fn fail(&self, reason: io::Error) {
        let _ = self.failure.set(reason);
        lock(&self.drained).take();
        self.scratch.close();
    }

    /// Whatever was read before this succeeds is good.
    pub fn check(&self) -> io::Result<()> {
        lock(&self.drained).as_ref().map_or(Ok(()), Drained::check)?;
        self.failure.get().map_or(Ok(()), |reason| Err(duplicate(reason)))
    }

    /// Whether the disk must still hold the old data of any of `granules`.
    #[inline]
    pub fn needs(&self, granules: Range<u64>) -> bool {
        let end = granules.end.min(self.size.div_ceil(GRANULE));
        self.failure.get().is_none() && !Bits(&self.done).are_set(granules.start..end)
    }

    /// The bytes of `granules` within the disk.
    pub fn bytes(&self, granules: &Range<u64>) -> Range<u64> {
        granules.start * GRANULE..self.size.min(granules.end * GRANULE)
    }

    /// Copies to the scratch store what it needs of `granules`.
    pub fn keep(&self, disk: &dyn Layer, granules: Range<u64>) {
        let mut needed = granules.map(|it| it..it + 1).filter(|it| self.needs(it.clone()));
        if let Err(error) = needed.try_for_each(|granule| self.keep_one(disk, granule)) {
            self.fail(error);
        }
    }

    fn keep_one(&self, disk: &dyn Layer, granule: Range<u64>) -> io::Result<()> {
        let _locked = self.ranges.lock(granule.clone());
        if !self.needs(granule.clone()) {
            return Ok(());
        }
        let bytes = self.bytes(&granule);
        let (len, extent) = (bytes.end - bytes.start, disk.block_status(bytes.clone())?);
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
