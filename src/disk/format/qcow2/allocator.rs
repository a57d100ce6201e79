//! The file's free space as all threads share it, and the checks that an entry points at data.

use std::io;
use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use super::entry::{DroppedReference, Entry};
use super::header::{Header, damaged};
use super::image_file::ImageFile;
use super::refcounts::Refcounts;
use super::space::Space;
use crate::base::lock;

const MAX_PENDING_FREES: usize = 4096;

/// References that were removed from the file. Their refcounts are lowered only after the next sync,
/// since until then a power cut could bring them back.
#[derive(Debug, Default)]
pub struct PendingFrees {
    /// Clusters that were ours alone, and whose space has been given back already.
    pub emptied: Vec<Range<u64>>,
    pub others: Vec<DroppedReference>,
}

impl PendingFrees {
    pub fn is_long(&self) -> bool {
        self.emptied.len() + self.others.len() >= MAX_PENDING_FREES
    }
}

#[derive(Debug)]
pub struct Allocator {
    file: Arc<ImageFile>,
    /// Missing unless the image is ours to write.
    space: Mutex<Option<Space>>,
    /// A copy of [`Space::highest_offset`], which is read without the lock.
    highest_offset: AtomicU64,
    pub pending_frees: Mutex<PendingFrees>,
}

impl Allocator {
    pub fn new(file: &Arc<ImageFile>) -> Self {
        Self {
            file: Arc::clone(file),
            space: Mutex::default(),
            highest_offset: AtomicU64::new(0),
            pending_frees: Mutex::default(),
        }
    }

    /// Reads the refcount table. Until then, nothing can be allocated or freed.
    pub fn load(&self, header: &Header) -> io::Result<()> {
        *lock(&self.space) = Some(Space::new(Refcounts::load(&self.file, header)?)?);
        Ok(())
    }

    /// Zero until the space has been used.
    pub fn highest_offset(&self) -> u64 {
        self.highest_offset.load(Relaxed)
    }

    pub fn with_space<T>(&self, use_it: impl FnOnce(&mut Space) -> io::Result<T>) -> io::Result<T> {
        let mut space = lock(&self.space);
        let space = space.as_mut().ok_or(io::ErrorKind::ReadOnlyFilesystem)?;
        let result = use_it(space);
        self.highest_offset.store(space.highest_offset(), Relaxed);
        result
    }

    /// Where a table that lies at `old` can have `len` bytes: there, or in new clusters.
    pub fn place_for_table(&self, old: &Range<u64>, len: u64) -> io::Result<u64> {
        let cluster_size = self.file.geometry.cluster_size();
        if len <= (old.end - old.start).next_multiple_of(cluster_size) {
            return Ok(old.start);
        }
        self.with_space(|space| space.take_run(len.div_ceil(cluster_size)))
    }

    /// Has the next commit drop a reference to a `table` that the file no longer points to.
    pub fn free_table_later(&self, table: Range<u64>, users: Range<u64>) {
        self.file.metadata.remove(self.file.geometry.clusters(&table));
        lock(&self.pending_frees).others.push(DroppedReference { host: table, users });
    }

    /// Whether the bytes `host` of the data store may be written, as far as that can be told
    /// without waiting.
    #[inline]
    pub fn is_surely_data(&self, host: &Range<u64>) -> bool {
        let geometry = &self.file.geometry;
        self.file.is_sound()
            && (geometry.has_data_file
                || host.end <= self.highest_offset.load(Relaxed)
                    && self.file.metadata.surely_misses(geometry.clusters(host)))
    }

    /// Fails unless the bytes `host` of the data store may be written, cleared or freed.
    pub fn check_data(&self, host: &Range<u64>) -> io::Result<()> {
        if self.file.geometry.has_data_file {
            return Ok(());
        }
        match self.file.metadata.first_in(self.file.geometry.clusters(host)) {
            Some(cluster) => Err(self.file.mark_corrupt("an L2 entry points at metadata", cluster)),
            None => self.check_counted(host),
        }
    }

    /// The same for what `entry` points to.
    pub fn check_entry(&self, entry: Entry) -> io::Result<()> {
        if entry.is_misaligned(&self.file.geometry) {
            return Err(damaged("an L2 table"));
        }
        entry.referenced_bytes(&self.file.geometry).map_or(Ok(()), |host| self.check_data(&host))
    }

    /// Fails if the bytes `host` lie past the last count, where they would be given away or cut off.
    pub fn check_counted(&self, host: &Range<u64>) -> io::Result<()> {
        if host.end > self.highest_offset.load(Relaxed) {
            let last = (host.end - 1) >> self.file.geometry.cluster_bits;
            return Err(self.file.mark_corrupt("a cluster in use has no reference count", last));
        }
        Ok(())
    }
}
