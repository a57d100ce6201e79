//! Storage: opening, probing, locking, formats and engines.
//!
//! This layer speaks byte offsets and I/O vectors. [`Disk`] can do any [`Operation`] by blocking,
//! and [`engine::DiskQueue`] does them without blocking, the common ones on io_uring.

mod bits;
mod block_status;
mod buffers;
pub mod copy;
mod create;
pub mod engine;
mod flatten;
mod format;
mod open;
mod operation;
mod ownership;
mod partitions;
mod range_lock;
mod setting;
mod store;
mod stripe_lock;

use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, OnceLock};

pub use block_status::MAX_RUNS;
pub use buffers::{Buffers, Segment};
pub use create::{CreateSize, Created, create_if_missing, rehearse_creation, would_create};
pub use format::{FormatKind, Lineage, Qcow2Writer};
pub use open::{BackingOptions, DiskOptions, Purpose, SecureErase};
pub use operation::{Action, Completion, Operation, Span, is_out_of_space};
pub use ownership::{
    Guest, GuestRecord, HandOver, ImageIdentity, JournalMemory, LockFlag, Ownership,
};
pub use setting::Setting;
pub use store::local::{
    BLKDISCARD, BLKSECDISCARD, Claimant, ProtectionFailure, Reserve, Wear, WearSource,
    open_exclusively,
};
pub use store::remote::{
    Address, Head, Launcher, Needs, NetworkOptions, as_file_path, is_remote, shown,
};
pub use store::{
    Access, LOCK_TIMEOUT, Presence, SECTOR, Sharing, SyncHistory, SyncWitness, Topology,
};

use crate::base::{fail, size};
use format::{Format, Place, Progress};
use store::Store;

/// A disk image or block device, as its user sees it. It displays as its name.
#[derive(Debug)]
pub struct Disk {
    format: Box<dyn Format>,
    access: Access,
    /// A whole number of logical blocks. It never shrinks.
    size: AtomicU64,
    topology: Topology,
    can_erase: bool,
    keeps_space: bool,
    sharing: Sharing,
    watch: copy::Watch,
    wear: Option<WearSource>,
    mapping: OnceLock<Arc<engine::Mapping>>,
    owner: ownership::Owner,
    /// Whether this process made the image.
    is_new: bool,
    /// Held while the ownership or the size changes, and for each step of a job.
    changing: Mutex<()>,
}

impl Disk {
    /// The size in bytes.
    #[inline]
    pub fn size(&self) -> u64 {
        self.size.load(Ordering::Acquire)
    }

    /// The store that holds the image, or the top of its chain.
    fn store(&self) -> &dyn Store {
        &*self.stores()[0]
    }

    /// The record of failed syncs.
    pub fn syncs(&self) -> &SyncHistory {
        self.store().syncs()
    }

    /// Where the image was truncated from outside, if it was.
    pub fn truncated_at(&self) -> Option<u64> {
        self.format.own_stores().iter().find_map(|store| store.truncated_at())
    }

    /// How far into its file or device a qcow2 image that we write reaches.
    pub fn highest_offset(&self) -> Option<u64> {
        self.format.highest_offset()
    }

    /// Whether the path still names the image. This may block.
    pub fn presence(&self) -> Presence {
        self.store().presence()
    }

    /// Whether other hosts may share the image.
    pub fn may_be_remote(&self) -> bool {
        self.store().local().is_none_or(|file| file.properties.blocks_io_uring)
    }

    /// Whether a network store has left a request unanswered for long.
    pub fn is_stalled(&self) -> bool {
        self.stores().iter().filter_map(|store| store.remote()).any(|store| store.is_stalled())
    }

    /// Whether a network store says that writes wait for space.
    pub fn is_full(&self) -> bool {
        self.stores().iter().filter_map(|store| store.remote()).any(|store| store.is_full())
    }

    /// The path of the image, or its network name without secrets.
    pub fn path(&self) -> &Path {
        self.store().path()
    }

    /// The paths of the image and of every file below it.
    pub fn paths(&self) -> impl Iterator<Item = &Path> {
        self.stores().iter().map(|store| store.path())
    }

    /// The format of the image.
    pub fn format(&self) -> FormatKind {
        self.format.kind()
    }

    /// Whether the disk refuses changes.
    pub fn is_read_only(&self) -> bool {
        self.access == Access::ReadOnly
    }

    /// Whether other guests may write to it too.
    pub fn has_other_writers(&self) -> bool {
        self.sharing == Sharing::WithWriters
    }

    /// Whether I/O bypasses the host's page cache.
    pub fn is_direct(&self) -> bool {
        self.format.capabilities().is_direct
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
        self.format.capabilities().zeroing_may_unmap && !self.keeps_space
    }

    /// Whether [`Action::Discard`] is meant to give space back. If not, it does nothing.
    pub fn discards(&self) -> bool {
        !self.is_read_only() && !self.keeps_space
    }

    /// The source of wear data, if the device has one.
    pub fn wear(&self) -> Option<&WearSource> {
        self.wear.as_ref()
    }

    /// Grows the disk to `wanted` bytes, or with `None` to what its file has become.
    pub fn resize(&self, wanted: Option<u64>) -> io::Result<()> {
        let _changing = self.lock_for_change("resize")?;
        if self.copy_progress().is_some() {
            fail!("a copy of the disk is running; resize it afterwards");
        }
        self.store().refresh_length()?;
        if let Some(cut) = self.store().truncated_at() {
            fail!("{} was truncated to {}, and a disk never shrinks", self, size::display(cut));
        }
        let wanted = wanted.map_or(self.size(), |bytes| self.in_whole_blocks(bytes));
        if wanted < self.size() {
            fail!(
                "the disk has {} bytes, more than {wanted}, and a disk never shrinks",
                self.size()
            );
        }
        if !self.is_read_only() {
            self.watch.writing(|| self.format.grow(self.size(), wanted))?;
        } else if wanted > self.image_size() {
            fail!("the disk is read-only");
        }
        self.flush()?;
        self.adopt_image_size();
        Ok(())
    }

    fn in_whole_blocks(&self, bytes: u64) -> u64 {
        let block = u64::from(self.topology.logical_block);
        bytes.div_ceil(block).saturating_mul(block)
    }

    /// The whole blocks of the image. An incomplete one counts if writing can complete it.
    fn image_size(&self) -> u64 {
        let bytes = self.format.size();
        match self.format.capabilities().can_grow {
            true => self.in_whole_blocks(bytes),
            false => bytes - bytes % u64::from(self.topology.logical_block),
        }
    }

    fn adopt_image_size(&self) {
        let size = self.image_size().max(self.size());
        self.track_growth(self.size(), size);
        self.size.store(size, Ordering::Release);
    }

    #[inline]
    fn stores(&self) -> &[Arc<dyn Store>] {
        self.format.stores()
    }

    /// Finds the next part of a read or write, without blocking.
    #[inline]
    fn locate(&self, operation: &Operation) -> Place<'_> {
        let (offset, len) = (operation.position(), operation.buffers.remaining());
        self.format.locate(offset, len, operation.action == Action::Write)
    }

    /// Whether a transfer of `len` bytes that ends stable makes all of `operation` so, with no sync.
    #[inline]
    fn can_write_through(&self, operation: &Operation, len: usize) -> bool {
        operation.stable
            && operation.buffers.done() == 0
            && operation.buffers.remaining() == len
            && self.format.is_identity()
            && !self.syncs().has_failed()
    }

    fn flush(&self) -> io::Result<()> {
        if self.is_read_only() {
            return Ok(());
        }
        self.watch
            .writing(|| self.format.flush())
            .inspect_err(|_| self.invalidate_after_failed_sync())
    }

    fn read_into(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        let mut read = Operation { offset, ..Operation::default() };
        // SAFETY: `bytes` stays borrowed for as long as the operation lives.
        unsafe { read.buffers.push(Segment { start: bytes.as_mut_ptr(), len: bytes.len() }) };
        self.format.transfer(&mut read).map(drop)
    }

    /// Does what is left of `operation`, blocking, but does not make it stable.
    fn execute(&self, operation: &mut Operation) -> io::Result<Progress> {
        match operation.action {
            Action::Read | Action::Write => return self.format.transfer(operation),
            Action::Flush => self.flush()?,
            Action::ReadWear => {
                operation.wear = self.wear.as_ref().map(WearSource::read).transpose()?
            }
            Action::BlockStatus => self.block_status(&mut operation.spans)?,
            Action::Discard | Action::Zero | Action::Erase => {
                operation.trim_overlaps();
                operation.spans.iter().try_for_each(|span| self.clear(operation.action, span))?;
            }
        }
        Ok(Progress::Done)
    }

    fn clear(&self, action: Action, span: &Span) -> io::Result<()> {
        match action {
            Action::Discard if self.keeps_space => Ok(()),
            Action::Discard => self.format.discard(span.range()),
            Action::Erase => self.format.erase(span.range()),
            _ => self.format.zero(span.range(), span.unmap && !self.keeps_space),
        }
    }
}

impl std::fmt::Display for Disk {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        std::fmt::Display::fmt(self.store(), f)
    }
}

/// The largest part of `range` that starts and ends on a multiple of `unit`. It may be empty.
fn whole_units(range: &Range<u64>, unit: u64) -> Range<u64> {
    let start = range.start.next_multiple_of(unit).min(range.end);
    start..(range.end - range.end % unit).max(start)
}

/// Whether all of `bytes` are zero.
pub fn is_zero(bytes: &[u8]) -> bool {
    // With no early exit inside a chunk, this compiles to vector instructions.
    bytes.chunks(512).all(|chunk| chunk.iter().fold(0, |all, byte| all | byte) == 0)
}
