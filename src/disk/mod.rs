//! Storage: opening, probing, locking, formats and engines.
//!
//! This layer speaks byte offsets and I/O vectors. [`Disk`] can do any [`Operation`] by blocking,
//! and [`engine::DiskQueue`] does them without blocking, the common ones on io_uring.

mod buffers;
pub mod engine;
mod format;
mod gate;
mod host;
mod open;
mod operation;
mod qcow2;

use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

pub use buffers::{Buffers, Segment};
pub use format::Format;
pub use host::{
    Access, BLKDISCARD, BLKSECDISCARD, HostFile, LOCK_PATIENCE, Reserve, SECTOR, SyncWitness,
    Topology, Wear, WearSource,
};
pub use open::{BackingOptions, CreateSize, DiskOptions, SecureErase, create_if_missing};
pub use operation::{Action, Completion, Operation, Span, is_out_of_space};

use crate::base::{fail, lock, size};
use gate::Pass;
use qcow2::Qcow2;

/// A disk image or block device, as its user sees it.
#[derive(Debug)]
pub struct Disk {
    file: Arc<HostFile>,
    qcow2: Option<Qcow2>,
    access: Access,
    /// A whole number of logical blocks. It never shrinks.
    size: AtomicU64,
    topology: Topology,
    can_erase: bool,
    wear: Option<WearSource>,
    holds_lock: AtomicBool,
    /// Held while the lock or the size changes.
    changing: Mutex<()>,
}

/// Where the next part of a read or write lies.
#[derive(Debug)]
enum Place<'d> {
    /// In a host file, for as long as the pass is held.
    Host { file: usize, offset: u64, len: usize, pass: Option<Pass<'d>> },
    /// Nowhere: so many bytes read as zeroes.
    Zeroes(usize),
    /// Nowhere yet: the write must allocate.
    Unallocated,
    /// Finding out would block.
    Unknown,
}

/// How far a blocking call got.
#[derive(Debug, PartialEq, Eq)]
enum Progress {
    Done,
    /// The rest of the write is for [`Disk::write_allocating`].
    NeedsAllocation,
}

impl Disk {
    /// The size in bytes.
    #[inline]
    pub fn size(&self) -> u64 {
        self.size.load(Ordering::Acquire)
    }

    /// The file that holds the image, or the top of its chain.
    #[inline]
    pub fn file(&self) -> &HostFile {
        &self.file
    }

    /// The path of the image.
    pub fn path(&self) -> &Path {
        self.file.path()
    }

    /// The format of the image.
    pub fn format(&self) -> Format {
        if self.qcow2.is_some() { Format::Qcow2 } else { Format::Raw }
    }

    /// Whether the disk refuses changes.
    pub fn is_read_only(&self) -> bool {
        self.access == Access::ReadOnly
    }

    /// Whether I/O bypasses the host's page cache.
    pub fn is_direct(&self) -> bool {
        self.file.properties.cache == host::Cache::Bypassed
    }

    /// The block sizes to tell the disk's user.
    pub fn topology(&self) -> Topology {
        self.topology
    }

    /// Whether [`Action::Erase`] is available.
    pub fn can_erase(&self) -> bool {
        self.can_erase
    }

    /// Whether [`Action::Zero`] can give space back.
    pub fn zeroing_may_unmap(&self) -> bool {
        self.qcow2.is_some() || self.file.properties.zeroing_may_unmap
    }

    /// The source of wear data, if the device has one.
    pub fn wear(&self) -> Option<&WearSource> {
        self.wear.as_ref()
    }

    /// Whether we hold the image lock. Without it, no operation may start.
    pub fn holds_lock(&self) -> bool {
        self.holds_lock.load(Ordering::Acquire)
    }

    /// Takes the image lock if it is free, and forgets what was cached without it.
    pub fn try_take_over(&self) -> io::Result<bool> {
        if self.holds_lock() {
            return Ok(true);
        }
        let _changing = lock(&self.changing);
        if !self.holds_lock() && self.file.try_lock(self.access)? {
            self.file.forget_cached_state()?;
            if let Some(qcow2) = &self.qcow2 {
                qcow2.reload(self.access)?;
            }
            self.adopt_image_size();
            self.holds_lock.store(true, Ordering::Release);
        }
        Ok(self.holds_lock())
    }

    /// Makes everything stable, and leaves the image tidy for another program.
    pub fn settle(&self) -> io::Result<()> {
        if !self.holds_lock() {
            return Ok(());
        }
        let tidied = self.qcow2.as_ref().map_or(Ok(()), Qcow2::tidy);
        self.flush().and(tidied)
    }

    /// Gives up the image lock. No operation may be in flight, and [`Self::settle`] comes first.
    pub fn let_go(&self) -> io::Result<()> {
        let _changing = lock(&self.changing);
        self.holds_lock.store(false, Ordering::Release);
        self.file.unlock()
    }

    /// Grows the disk to `wanted` bytes, or with `None` to what its file has become.
    pub fn resize(&self, wanted: Option<u64>) -> io::Result<()> {
        let _changing = lock(&self.changing);
        if !self.holds_lock() {
            fail!("the disk is being migrated; resize it afterwards");
        }
        let length = self.file.refresh_length()?;
        if let Some(cut) = self.file.truncated_at() {
            fail!(
                "{} was truncated to {}, and a disk never shrinks",
                self.file,
                size::display(cut)
            );
        }
        let wanted = wanted.map_or(self.size(), |bytes| self.in_whole_blocks(bytes));
        if wanted < self.size() {
            fail!(
                "the disk has {} bytes, more than {wanted}, and a disk never shrinks",
                self.size()
            );
        }
        let must_grow = wanted > self.in_whole_blocks(self.image_size());
        match &self.qcow2 {
            _ if must_grow && self.is_read_only() => fail!("the disk is read-only"),
            Some(qcow2) if !self.is_read_only() => qcow2.grow(self.size(), wanted)?,
            None if must_grow && self.file.properties.is_block_device => {
                fail!("{} has only {}; grow the device first", self.file, size::display(length))
            }
            None if must_grow => self.file.grow(wanted)?,
            _ => {}
        }
        self.flush()?;
        self.adopt_image_size();
        Ok(())
    }

    fn image_size(&self) -> u64 {
        self.qcow2.as_ref().map_or(self.file.length(), Qcow2::size)
    }

    fn in_whole_blocks(&self, bytes: u64) -> u64 {
        let block = u64::from(self.topology.logical_block);
        bytes.div_ceil(block).saturating_mul(block)
    }

    fn adopt_image_size(&self) {
        self.size.fetch_max(self.in_whole_blocks(self.image_size()), Ordering::AcqRel);
    }

    /// Every host file, in the order that [`Place::Host`] counts them.
    #[inline]
    fn files(&self) -> &[Arc<HostFile>] {
        self.qcow2.as_ref().map_or(std::slice::from_ref(&self.file), Qcow2::files)
    }

    /// Finds the next part of a read or write, without blocking.
    #[inline]
    fn locate(&self, operation: &Operation) -> Place<'_> {
        let (offset, len) = (operation.position(), operation.buffers.remaining());
        match &self.qcow2 {
            None => Place::Host { file: 0, offset, len, pass: None },
            Some(qcow2) => qcow2.locate(offset, len, operation.action == Action::Write),
        }
    }

    fn flush(&self) -> io::Result<()> {
        if self.is_read_only() { Ok(()) } else { self.file.sync() }
    }

    /// Does what is left of `operation`, blocking, but does not make it stable.
    fn execute(&self, operation: &mut Operation) -> io::Result<Progress> {
        let (offset, len) = (operation.position(), operation.buffers.remaining());
        match (operation.action, &self.qcow2) {
            (Action::Read, None) => self.file.read(&mut operation.buffers, offset, len)?,
            (Action::Write, None) => self.file.write(&mut operation.buffers, offset, len)?,
            (Action::Read | Action::Write, Some(qcow2)) => return qcow2.transfer(operation),
            (Action::Flush, _) => self.flush()?,
            (Action::ReadWear, _) => {
                operation.wear = self.wear.as_ref().map(WearSource::read).transpose()?
            }
            (Action::Discard | Action::Zero | Action::Erase, _) => {
                operation.trim_overlaps();
                operation.spans.iter().try_for_each(|span| self.clear(operation.action, span))?;
            }
        }
        Ok(Progress::Done)
    }

    fn clear(&self, action: Action, span: &Span) -> io::Result<()> {
        match (action, &self.qcow2) {
            (Action::Discard, None) => self.file.discard(span.range()),
            (Action::Discard, Some(qcow2)) => qcow2.discard(span.range()),
            (Action::Erase, None) => self.file.erase(span.range()),
            (Action::Erase, Some(qcow2)) => qcow2.erase(span.range()),
            (_, None) => self.file.zero(span.range(), span.unmap),
            (_, Some(qcow2)) => qcow2.zero(span.range(), span.unmap),
        }
    }

    /// Finishes writes that must allocate, together, and returns a result for each.
    fn write_allocating(&self, writes: &mut [&mut Operation]) -> Vec<io::Result<()>> {
        match &self.qcow2 {
            Some(qcow2) => qcow2.write_allocating(writes),
            None => writes.iter_mut().map(|write| self.execute(write).map(drop)).collect(),
        }
    }
}

/// The largest part of `range` that starts and ends on a multiple of `unit`. It may be empty.
fn whole_units(range: &Range<u64>, unit: u64) -> Range<u64> {
    let start = range.start.next_multiple_of(unit).min(range.end);
    start..(range.end - range.end % unit).max(start)
}
