//! qcow2 images, from the specification. `docs/qcow2.md` explains the design.
//!
//! A thread that needs several locks takes them in this order:
//!
//! 1. the bitmaps,
//! 2. `cluster_locks`, and then `table_locks`,
//! 3. `committing`,
//! 4. `stripes`,
//! 5. the space, or a slice of an L2 table,
//! 6. the backlog, the pending frees or the set of metadata clusters.

mod allocate;
mod allocator;
mod audit;
mod backlog;
mod bitmaps;
mod chain;
mod channel;
mod clear;
mod commit;
mod compressed;

mod create;
mod entry;
mod flatten;
mod grow;
mod header;
mod image_file;
mod journal;
mod layout;
mod level;
mod lookup;
mod metadata;
mod names;
mod pin;
mod refcounts;
mod references;
mod repair;
mod replay;
mod slices;
mod source;
mod space;
mod tables;
#[cfg(test)]
mod tests;
mod tracking;
mod writer;

use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

pub use create::create;
pub use writer::{Lineage, Qcow2Writer};

use super::{AsOwner, Format, FormatKind, FormatOptions, JournalMemory, Metadata, Place};
use crate::base::points::point;
use crate::base::{fail, lock};
use crate::disk::channel::{Channel, Reactor};
use crate::disk::layer::range_lock::RangeLock;
use crate::disk::layer::stripe_lock::{self, StripeLock};
use crate::disk::layer::{
    Access, Buffers, Capabilities, Clear, Extent, Layer, SECTOR, Setting, Topology, is_zero,
};
use crate::disk::store::{Purpose, Store};
use allocator::{Allocator, PendingFrees};
use chain::Chain;
use channel::Qcow2Channel;

use compressed::DecompressionCache;
use header::{CORRUPT, DIRTY, Geometry, Header};
use image_file::ImageFile;
use journal::{JOURNAL_WORDS, Journal};
use source::Source;

use space::Space;
use tables::{Tables, Wait};
use tracking::BitmapTracker;

/// An open qcow2 image.
#[derive(Debug)]
pub struct Qcow2 {
    tables: Tables,
    decompressed: DecompressionCache,
    file: Arc<ImageFile>,
    /// The size of the disk, as the header states it.
    size: AtomicU64,
    access: Access,
    keeps_space: bool,
    /// Every transfer holds a guard on its part of the disk, so that its cluster is not freed.
    stripes: StripeLock,
    /// Held on the clusters whose entries are changing.
    cluster_locks: RangeLock,
    /// Held on the bytes whose L2 table is being made.
    table_locks: RangeLock,
    committing: Mutex<()>,
    allocator: Allocator,
    /// A journal whose changes are yet to be replayed.
    inherited: Mutex<Option<Journal>>,
    /// Whether a flatten of a version 2 image has begun.
    is_flattening: AtomicBool,
    bitmaps: BitmapTracker,
}

impl Qcow2 {
    /// Opens the image and its chain. This writes nothing.
    pub fn open(file: Arc<dyn Store>, access: Access, options: &FormatOptions) -> io::Result<Self> {
        let chain = Chain::open(file, access, options)?;
        let top = &chain.levels[0];
        let file =
            Arc::new(ImageFile::new(&chain.stores[0], &chain.stores[top.data_store], top.geometry));
        let qcow2 = Self {
            decompressed: DecompressionCache::new(&chain),
            tables: Tables::new(chain),
            size: AtomicU64::new(0),
            access,
            keeps_space: options.keeps_space,
            stripes: StripeLock::default(),
            cluster_locks: RangeLock::default(),
            table_locks: RangeLock::default(),
            committing: Mutex::default(),
            allocator: Allocator::new(&file),
            inherited: Mutex::default(),
            is_flattening: AtomicBool::new(false),
            bitmaps: BitmapTracker::new(&file),
            file,
        };
        // While another process writes the image, its refcounts may not fit the header that we read.
        qcow2.load(options.store.purpose == Purpose::Serve)?;
        Ok(qcow2)
    }

    fn load(&self, holds_lock: bool) -> io::Result<()> {
        let store = &*self.file.store;
        let header = Header::read(store)?;
        self.tables.chain.check_unchanged(&header)?;
        if self.access == Access::ReadWrite {
            if header.incompatible & CORRUPT != 0 {
                fail!(
                    Corrupt,
                    "it is marked corrupt; rescue its data with {}, \
                     or repair it with `qemu-img check -r all IMAGE`",
                    Setting::ReadOnly
                );
            }
            bitmaps::read_directory(store, &header)?;
            if holds_lock {
                self.load_space(&header)?;
            }
        }
        self.tables.forget();
        self.decompressed.clear();
        *lock(&self.allocator.pending_frees) = PendingFrees::default();
        self.bitmaps.reset(&header);
        if let Some(journal) = lock(&self.tables.backlog).journal.take() {
            *lock(&self.inherited) = Some(journal);
        }
        self.tables.top().load(&header, store)?;
        self.size.store(header.size, Ordering::Release);
        Ok(())
    }

    fn load_space(&self, header: &Header) -> io::Result<()> {
        self.allocator.load(header)?;
        self.file.metadata.load(&*self.file.store, header)?;
        self.file.reset_corruption();
        if header.incompatible & DIRTY != 0 && !self.file.is_sound() {
            fail!(Corrupt, "{}", repair::TOO_DAMAGED);
        }
        self.allocator.with_space(|space| {
            if header.incompatible & DIRTY == 0 { space.check(header) } else { Ok(()) }
        })
    }

    #[inline]
    fn geometry(&self) -> &Geometry {
        &self.tables.top().geometry
    }

    /// Comes before each change of the disk, for its persistent bitmaps.
    fn note_change(&self, range: &Range<u64>) -> io::Result<()> {
        self.bitmaps.note_change(range, &self.size)
    }

    /// Passes `transfer` each part of `bytes` that is left, under the guard of its stripe, until
    /// that returns `false`. It must move the cursor of `buffers`.
    fn in_stripes(
        &self,
        buffers: &mut Buffers,
        mut bytes: Range<u64>,
        transfer: impl Fn(&mut Buffers, Range<u64>) -> io::Result<bool>,
    ) -> io::Result<()> {
        while !bytes.is_empty() {
            let end = bytes.end.min(bytes.start + stripe_lock::left_in_stripe(bytes.start) as u64);
            let (_guard, before) = (self.stripes.share(bytes.start), buffers.done());
            if !transfer(buffers, bytes.start..end)? {
                break;
            }
            bytes.start += (buffers.done() - before) as u64;
        }
        Ok(())
    }
}

impl Layer for Qcow2 {
    fn read(&self, buffers: &mut Buffers, offset: u64, len: usize) -> io::Result<()> {
        self.in_stripes(buffers, offset..offset + len as u64, |buffers, part| {
            self.read_part(buffers, part).map(|()| true)
        })
    }

    fn write(&self, buffers: &mut Buffers, offset: u64, len: usize) -> io::Result<()> {
        let before = buffers.done();
        self.write_allocated(buffers, offset, len)?;
        let rest = offset + (buffers.done() - before) as u64..offset + len as u64;
        if rest.is_empty() {
            return Ok(());
        }
        self.unless_corrupt(|| self.write_allocating(buffers, rest))
    }

    fn clear(&self, range: Range<u64>, how: Clear) -> io::Result<()> {
        self.unless_corrupt(|| {
            self.note_change(&range)?;
            self.clear_range(range, how)
        })
    }

    fn flush(&self) -> io::Result<()> {
        self.commit()
    }

    fn block_status(&self, range: Range<u64>) -> io::Result<Extent> {
        let _guard = self.stripes.share(range.start);
        let end = range.end.min((range.start + 1).next_multiple_of(self.geometry().table_span()));
        let (source, len) = self.find(range.start, end - range.start, Wait::IfNeeded)?;
        self.extent_at(source, len)
    }
}

impl Format for Qcow2 {
    fn kind(&self) -> FormatKind {
        FormatKind::Qcow2
    }

    fn stores(&self) -> &[Arc<dyn Store>] {
        &self.tables.chain.stores
    }

    fn own_stores(&self) -> &[Arc<dyn Store>] {
        &self.stores()[..=self.tables.top().data_store]
    }

    fn capabilities(&self) -> Capabilities {
        let store = self.file.data.capabilities();
        // An image must look the same on whatever storage it is copied to.
        let topology = Topology {
            logical_block: SECTOR as u32,
            alignment_offset: 0,
            discard_granularity: self.geometry().cluster_size() as u32,
            ..store.topology
        };
        Capabilities {
            topology,
            can_grow: true,
            zeroing_may_unmap: true,
            has_secure_discard: false,
            ..store
        }
    }

    fn size(&self) -> u64 {
        self.size.load(Ordering::Acquire)
    }

    fn is_blank(&self) -> bool {
        let file = &*self.file.store;
        let tables = Header::read(file).and_then(|Header { l1_table, .. }| {
            file.read_bytes(l1_table.start, (l1_table.end - l1_table.start) as usize)
        });
        tables.is_ok_and(|pointers| is_zero(&pointers))
    }

    #[inline]
    fn locate(&self, offset: u64, len: usize, write: bool) -> Place<'_> {
        // The guard comes before the lookup: a cluster is unmapped first, and freed only once
        // the guards on it are gone.
        let guard @ Some(_) = self.stripes.try_share(offset) else { return Place::Unknown };
        let len = len.min(stripe_lock::left_in_stripe(offset)) as u64;
        if write {
            return match self.find_owned(offset, len, Wait::Never) {
                Ok(None) => Place::Unallocated,
                Ok(Some(host))
                    if self.allocator.is_surely_data(&host)
                        && self.bitmaps.try_note_change(&(offset..offset + len)) =>
                {
                    let (store, len) =
                        (self.tables.top().data_store, (host.end - host.start) as usize);
                    Place::Stored { store, offset: host.start, len, guard }
                }
                _ => Place::Unknown,
            };
        }
        match self.find(offset, len, Wait::Never) {
            Ok((Source::Stored { store, offset, .. }, len)) => {
                Place::Stored { store, offset, len: len as usize, guard }
            }
            Ok((Source::Zeroes, len)) => Place::Zeroes(len as usize),
            Ok((Source::Compressed(_), _)) | Err(_) => Place::Unknown,
        }
    }

    fn channel<'d>(&'d self, reactor: &mut Reactor<'d>) -> io::Result<Box<dyn Channel<'d> + 'd>> {
        Ok(Box::new(Qcow2Channel::new(self, reactor)?))
    }

    fn write_allocated(&self, buffers: &mut Buffers, offset: u64, len: usize) -> io::Result<()> {
        let bytes = offset..offset + len as u64;
        self.unless_corrupt(|| {
            self.note_change(&bytes)?;
            self.in_stripes(buffers, bytes, |buffers, part| {
                let found = self.find_owned(part.start, part.end - part.start, Wait::IfNeeded)?;
                let Some(host) = found else { return Ok(false) };
                self.allocator.check_data(&host)?;
                self.file.data.write(buffers, host.start, (host.end - host.start) as usize)?;
                Ok(true)
            })
        })
    }

    fn metadata(&self) -> Option<&dyn Metadata> {
        Some(self)
    }

    fn grow(&self, known: u64, wanted: u64) -> io::Result<()> {
        if wanted > known { self.unless_corrupt(|| self.grow_to(wanted)) } else { Ok(()) }
    }
}

impl Metadata for Qcow2 {
    fn highest_offset(&self) -> Option<u64> {
        Some(self.allocator.highest_offset()).filter(|offset| *offset != 0)
    }

    fn reload(&self) -> io::Result<()> {
        self.load(true)
    }

    fn recover(&self) -> io::Result<Vec<Range<u64>>> {
        let header = Header::read(&*self.file.store)?;
        if header.incompatible & DIRTY != 0 {
            let wrong =
                self.allocator.with_space(|space| repair::repair(&space.refcounts, &header))?;
            log::warn!("{} was marked dirty; repaired {wrong} reference counts", self.file.store);
            self.load_space(&Header::read(&*self.file.store)?)?;
        }
        if header.has_stray_name {
            self.end_extensions(&header)?;
        }
        self.tables.chain.pin().map_or(Ok(()), |pin| pin.write_to(&*self.file.store))?;
        let mut inherited = lock(&self.inherited);
        let Some(journal) = inherited.as_mut() else { return Ok(Vec::new()) };
        // Nothing that is read from the journal is trusted.
        let end = self.size().div_ceil(self.geometry().cluster_size());
        let clusters = journal.changes().map(|change| change.cluster).filter(|it| *it < end);
        let changed = clusters.map(|it| self.geometry().bytes(&(it..it + 1))).collect();
        point("recover.before_replay");
        self.replay(journal)?;
        point("recover.replayed");
        let _committing = lock(&self.committing);
        lock(&self.tables.backlog).journal = inherited.take();
        Ok(changed)
    }

    fn journal_words(&self) -> usize {
        JOURNAL_WORDS
    }

    fn set_journal_memory(&self, memory: Option<Arc<dyn JournalMemory>>) -> io::Result<()> {
        let journal = memory.map(Journal::open).transpose()?.flatten();
        let mut inherited = lock(&self.inherited);
        let _committing = lock(&self.committing);
        (*inherited, lock(&self.tables.backlog).journal) = (journal, None);
        Ok(())
    }

    fn commit_journal(&self) -> io::Result<()> {
        self.commit_backlog(0..u64::MAX)
    }

    fn has_base(&self) -> bool {
        self.tables.chain.has_backing_file()
    }

    fn stream(&self, range: Range<u64>, as_owner: AsOwner<'_>) -> io::Result<u64> {
        self.stream_first_part(range, as_owner)
    }

    fn drop_base(&self) -> io::Result<()> {
        self.unless_corrupt(|| self.forget_base())
    }

    fn tidy(&self) -> io::Result<()> {
        let tidy = || {
            self.bitmaps.store(&self.allocator, &self.size)?;
            self.commit()?;
            self.allocator.with_space(Space::tidy)
        };
        match self.file.is_sound().then(tidy) {
            Some(result) if self.file.is_sound() => result,
            // A corrupt image is left as it is, for whoever repairs it.
            _ => self.store_corrupt_flag().and_then(|()| self.commit()),
        }
    }
}
