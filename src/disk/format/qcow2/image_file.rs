//! The files that the image writes, and the syncs that put those writes in order.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use super::corruption::Corruption;
use super::header::{Geometry, Header};
use super::metadata::MetadataClusters;
use crate::base::lock;
use crate::disk::store::Store;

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
    pub corruption: Corruption,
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
}
