//! The files that the image writes, and the syncs that put those writes in order.
//!
//! A change that would destroy metadata is stopped, and marks the image corrupt, as in QEMU. From
//! then on nothing is written, freed or cut off, but for the entries of completed writes.

use std::io;
use std::ops::Range;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex};

use super::header::{CORRUPT, Geometry, Header, number};
use super::layout::field;
use super::metadata::MetadataClusters;
use crate::base::error::Code;
use crate::base::lock;
use crate::disk::store::Store;

const REPAIR: &str = "stop vblkd, and repair it with `qemu-img check -r all IMAGE`";

/// What is known to be wrong with an image.
#[derive(Debug, Default)]
struct Corruption {
    /// Set from the start if tables overlap, though the image is marked only at the first change.
    is_known: AtomicBool,
    /// Why the image was marked.
    cause: Mutex<Option<String>>,
    /// Whether the header has yet to get the mark.
    is_mark_due: AtomicBool,
}

/// The number of a sync. Sync N makes stable every write that ended before it began.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct SyncGeneration(u64);

#[derive(Debug)]
pub struct ImageFile {
    pub store: Arc<dyn Store>,
    /// The same store, unless there is a data file.
    pub data: Arc<dyn Store>,
    pub geometry: Geometry,
    /// Empty unless the image is ours to write.
    pub metadata: MetadataClusters,
    corruption: Corruption,
    syncs_begun: AtomicU64,
    /// The number of the last sync that succeeded.
    last_synced: AtomicU64,
    syncing: Mutex<()>,
    patching: Mutex<()>,
}

impl ImageFile {
    pub fn new(store: &Arc<dyn Store>, data: &Arc<dyn Store>, geometry: Geometry) -> Self {
        Self {
            store: Arc::clone(store),
            data: Arc::clone(data),
            geometry,
            metadata: MetadataClusters::default(),
            corruption: Corruption::default(),
            syncs_begun: AtomicU64::new(0),
            last_synced: AtomicU64::new(0),
            syncing: Mutex::default(),
            patching: Mutex::default(),
        }
    }

    /// The sync that will cover every write that has ended by now.
    pub fn next_sync(&self) -> SyncGeneration {
        SyncGeneration(self.syncs_begun.load(SeqCst) + 1)
    }

    /// Returns once the sync `needed` has ended. Threads that wait together share a sync.
    pub fn make_stable(&self, SyncGeneration(needed): SyncGeneration) -> io::Result<()> {
        let is_stable = || self.last_synced.load(SeqCst) >= needed;
        if is_stable() {
            return Ok(());
        }
        let _syncing = lock(&self.syncing);
        if !is_stable() {
            let number = self.syncs_begun.fetch_add(1, SeqCst) + 1;
            if !Arc::ptr_eq(&self.store, &self.data) {
                self.data.flush().inspect_err(|_| self.store.syncs().mark_failed())?;
            }
            self.store.flush()?;
            self.last_synced.store(number, SeqCst);
        }
        Ok(())
    }

    /// Makes every write that has ended stable.
    pub fn sync(&self) -> io::Result<()> {
        self.make_stable(self.next_sync())
    }

    /// Reads the header, which other threads may be patching.
    pub fn header(&self) -> io::Result<Header> {
        let _patching = lock(&self.patching);
        Header::read(&*self.store)
    }

    /// Changes a few bytes of a sector that other threads may be changing too.
    pub fn patch(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let _patching = lock(&self.patching);
        self.store.write_bytes(offset, bytes)
    }

    /// Syncs, patches and syncs again, so that a pointer is never stable before what it points to.
    pub fn patch_with_barriers(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.sync()?;
        self.patch(offset, bytes)?;
        self.sync()
    }

    /// Forgets what was known, once the metadata has been loaded anew.
    pub fn reset_corruption(&self) {
        let has_overlap = self.metadata.first_overlap(0..u64::MAX).is_some();
        self.corruption.is_known.store(has_overlap, Relaxed);
        self.corruption.is_mark_due.store(false, Relaxed);
        *lock(&self.corruption.cause) = None;
    }

    /// Whether the image may be changed.
    #[inline]
    pub fn is_sound(&self) -> bool {
        !self.corruption.is_known.load(Relaxed)
    }

    pub fn check_sound(&self) -> io::Result<()> {
        if self.is_sound() {
            return Ok(());
        }
        self.check_no_overlap(0..u64::MAX)?;
        Err(refusal(lock(&self.corruption.cause).as_deref().unwrap_or_default()))
    }

    /// Fails if a table in `clusters` lies over another.
    pub fn check_no_overlap(&self, clusters: Range<u64>) -> io::Result<()> {
        match self.metadata.first_overlap(clusters) {
            Some(cluster) => Err(self.mark_corrupt("two tables overlap", cluster)),
            None => Ok(()),
        }
    }

    /// Fails if `clusters`, which are free by their counts, hold metadata.
    pub fn check_free(&self, clusters: Range<u64>) -> io::Result<()> {
        match self.metadata.first_in(clusters) {
            Some(cluster) => Err(self.mark_corrupt("a table has no reference count", cluster)),
            None => Ok(()),
        }
    }

    /// Ends all changes because of `what` was found in `cluster`, and returns the error for them.
    /// The header is left to [`Self::write_mark`].
    #[cold]
    pub fn mark_corrupt(&self, what: &str, cluster: u64) -> io::Error {
        let mut cause = lock(&self.corruption.cause);
        self.corruption.is_known.store(true, Relaxed);
        refusal(cause.get_or_insert_with(|| {
            let cause = format!("{what} at offset {:#x}", cluster << self.geometry.cluster_bits);
            log::error!("{} is corrupt, and takes no more writes: {cause}; {REPAIR}", self.store);
            self.corruption.is_mark_due.store(true, Relaxed);
            cause
        }))
    }

    pub fn write_mark(&self) -> io::Result<()> {
        // Whoever else is refused meanwhile waits for the mark.
        let _cause = lock(&self.corruption.cause);
        // Version 2 has no place for it.
        if !self.corruption.is_mark_due.swap(false, Relaxed) || self.geometry.version == 2 {
            return Ok(());
        }
        let features = number(&self.store.read_bytes(field::INCOMPATIBLE, 8)?, 0, 8);
        self.patch(field::INCOMPATIBLE, &(features | CORRUPT).to_be_bytes())?;
        self.sync()
    }
}

fn refusal(cause: &str) -> io::Error {
    Code::Corrupt.error(format!("the image is corrupt: {cause}; {REPAIR}"))
}
