//! Stops a change that would destroy metadata, and marks the image corrupt, as QEMU does.
//!
//! From then on nothing is written, freed or cut off, but for the entries of completed writes.

use std::io;
use std::ops::Range;
use std::sync::Mutex;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::Qcow2;
use super::entry::Entry;
use super::header::{CORRUPT, damaged, number};
use super::image_file::ImageFile;
use super::layout::field;
use crate::base::error::Code;
use crate::base::lock;

const REPAIR: &str = "stop vblkd, and repair it with `qemu-img check -r all IMAGE`";

/// What is known to be wrong with an image.
#[derive(Debug, Default)]
pub struct Corruption {
    /// Set from the start if tables overlap, though the image is marked only at the first change.
    is_known: AtomicBool,
    /// Why the image was marked.
    cause: Mutex<Option<String>>,
    /// Whether the header has yet to get the mark.
    is_mark_due: AtomicBool,
}

impl ImageFile {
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
    /// The header is left to [`Qcow2::store_corrupt_flag`].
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

    fn write_mark(&self) -> io::Result<()> {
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

impl Qcow2 {
    /// Makes a `change`, unless the image is corrupt.
    pub(super) fn unless_corrupt<T>(
        &self,
        change: impl FnOnce() -> io::Result<T>,
    ) -> io::Result<T> {
        let result = self.file.check_sound().and_then(|()| change());
        // Also after a change that has succeeded, while another found the image corrupt.
        if !self.file.is_sound() {
            self.store_corrupt_flag()?;
        }
        result
    }

    /// Empties the journal, and then writes the mark. No successor starts on a marked image, so
    /// none would replay the journal.
    pub(super) fn store_corrupt_flag(&self) -> io::Result<()> {
        let committed = self.commit_backlog(0..u64::MAX);
        if let Err(error) = self.file.write_mark() {
            log::error!("cannot mark {} as corrupt: {error}", self.file.store);
        }
        committed
    }

    /// Whether the bytes `host` of the data store may be written, as far as that can be told
    /// without waiting.
    #[inline]
    pub(super) fn is_surely_data(&self, host: &Range<u64>) -> bool {
        let geometry = self.geometry();
        self.file.is_sound()
            && (geometry.has_data_file
                || host.end <= self.highest_offset.load(Relaxed)
                    && self.file.metadata.surely_misses(geometry.clusters(host)))
    }

    /// Fails unless the bytes `host` of the data store may be written, cleared or freed.
    pub(super) fn check_data(&self, host: &Range<u64>) -> io::Result<()> {
        if self.geometry().has_data_file {
            return Ok(());
        }
        match self.file.metadata.first_in(self.geometry().clusters(host)) {
            Some(cluster) => Err(self.file.mark_corrupt("an L2 entry points at metadata", cluster)),
            None => self.check_counted(host),
        }
    }

    /// The same for what `entry` points to.
    pub(super) fn check_entry(&self, entry: Entry) -> io::Result<()> {
        if entry.is_misaligned(self.geometry()) {
            return Err(damaged("an L2 table"));
        }
        entry.referenced_bytes(self.geometry()).map_or(Ok(()), |host| self.check_data(&host))
    }

    /// Fails if one of `entries` belongs in a table that lies over another.
    pub(super) fn check_tables_of(&self, entries: &[(u64, Entry)]) -> io::Result<()> {
        let bits = self.geometry().cluster_bits;
        entries.iter().try_for_each(|(cluster, _)| {
            let table = self.tables.top().table(cluster << bits)? >> bits;
            self.file.check_no_overlap(table..table + 1)
        })
    }

    /// Fails if the bytes `host` lie past the last count, where they would be given away or cut off.
    pub(super) fn check_counted(&self, host: &Range<u64>) -> io::Result<()> {
        if host.end > self.highest_offset.load(Relaxed) {
            let last = (host.end - 1) >> self.geometry().cluster_bits;
            return Err(self.file.mark_corrupt("a cluster in use has no reference count", last));
        }
        Ok(())
    }
}
