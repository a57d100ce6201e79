//! A file or block device on the host, with blocking I/O at any offset and alignment.

mod channel;
mod claim;
mod clear;
mod identity;
mod ioctl;
mod lock;
mod mounts;
mod probe;
mod protection;
mod transfer;
mod wear;
mod write_back;

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use rustix::fs::{Advice, AtFlags, StatxFlags};

pub use claim::open_exclusively;
pub use ioctl::{BLKDISCARD, BLKSECDISCARD};
pub use mounts::check_mounted;
pub use probe::Properties;
pub use protection::ProtectionFailure;
pub use wear::WearSource;

use super::{Claimant, Health, Sharing, Store, SyncHistory};
use crate::base::log_limit::log_limited;
use crate::base::{fail, lock};
use crate::disk::channel::{Cache, Channel, ClearLock, KernelFile, Reactor};
use crate::disk::layer::stripe_lock::StripeLock;
use crate::disk::layer::{Access, Buffers, Capabilities, Clear, Extent, Layer, SECTOR};
use channel::FileChannel;
use claim::Claim;
use identity::FileIdentity;
use write_back::WriteBackWatch;

/// An open file or block device.
#[derive(Debug)]
pub struct LocalFile {
    file: File,
    path: PathBuf,
    file_identity: FileIdentity,
    sharing: Sharing,
    /// Present for a block device that is written.
    claim: Option<Claim>,
    /// Present where a lost write may be reported to a call on `file` that is no sync.
    write_back: Option<WriteBackWatch>,
    /// What probing found.
    pub properties: Properties,
    /// How long we know the file to be. Bytes past this read as zeroes.
    length: AtomicU64,
    /// Where someone else truncated the file. Bytes from here on are lost for good.
    truncated_at: AtomicU64,
    /// Held by whoever may change the file's length.
    growth: Mutex<()>,
    /// Keeps writes away from a read-modify-write. Only needed if blocks hold several sectors.
    rmw_lock: Option<StripeLock>,
    syncs: SyncHistory,
    /// Syncs and discards under way, behind which a write could block.
    slow_calls: AtomicU32,
    /// The discards among them.
    clears: ClearLock,
}

impl LocalFile {
    /// Opens `path`, which must be a regular file or a block device.
    pub fn open(path: &Path, access: Access, direct: bool) -> io::Result<Self> {
        Self::from_file(probe::open(path, access)?, path, access, direct)
    }

    /// Takes over a file that is already open.
    pub fn from_file(file: File, path: &Path, access: Access, direct: bool) -> io::Result<Self> {
        let properties = probe::prepare(&file, access, direct)?;
        // Direct I/O is watched too: the page cache may hold what another program has written.
        let is_watched = access == Access::ReadWrite && properties.cache != Cache::Resident;
        let watch = || WriteBackWatch::open(path, &file, properties.is_overlay);
        let host = Self {
            file_identity: FileIdentity::of(&file)?,
            sharing: Sharing::Exclusive,
            claim: None,
            write_back: is_watched.then(watch).transpose()?,
            file,
            path: path.to_owned(),
            length: AtomicU64::new(0),
            truncated_at: AtomicU64::new(u64::MAX),
            growth: Mutex::default(),
            rmw_lock: (properties.offset_alignment > SECTOR).then(StripeLock::default),
            syncs: SyncHistory::default(),
            slow_calls: AtomicU32::new(0),
            clears: ClearLock::default(),
            properties,
        };
        host.refresh_length()?;
        Ok(host)
    }

    /// Sets whom its lock keeps out.
    pub fn shared(self, sharing: Sharing) -> Self {
        Self { sharing, ..self }
    }

    /// Makes the kernel's claim on a block device a part of the image lock.
    pub fn claimed_through(self, claimant: Arc<dyn Claimant>) -> io::Result<Self> {
        Ok(Self { claim: Some(Claim::new(&self.file, claimant)?), ..self })
    }

    /// The length in bytes now. With `cached`, a network filesystem does not ask its server.
    fn measure(&self, cached: bool) -> io::Result<u64> {
        if self.properties.is_block_device {
            // The kernel cannot transfer a last block that is incomplete.
            let end = rustix::fs::seek(&self.file, rustix::fs::SeekFrom::End(0))?;
            return Ok(end - end % u64::from(self.properties.topology.logical_block));
        }
        let freshness = if cached { AtFlags::STATX_DONT_SYNC } else { AtFlags::STATX_FORCE_SYNC };
        Ok(rustix::fs::statx(&self.file, c"", AtFlags::EMPTY_PATH | freshness, StatxFlags::SIZE)?
            .stx_size)
    }

    /// Looks for truncation from outside, unless that could block. Call it before writing: a write
    /// past the new end would extend the file, and the lost data would read as zeroes. A block
    /// device refuses such a write by itself.
    #[inline]
    pub fn check_length_if_quick(&self) {
        if self.properties.measures_at_once {
            self.notice_truncation();
        }
    }

    fn notice_truncation(&self) {
        // We grow the file before we raise `length`, and shrink it after we lower `length`, so
        // neither is taken for a truncation.
        let before = self.length();
        if let Ok(actual) = self.measure(true) {
            self.note_if_truncated(actual, before.min(self.length()));
        }
    }

    fn note_if_truncated(&self, actual: u64, expected: u64) {
        if actual < expected && self.truncated_at.fetch_min(actual, Ordering::AcqRel) > actual {
            log_limited!(
                Error,
                "{self} was truncated from {expected} to {actual} bytes; restore it and restart"
            );
        }
    }

    fn check_intact(&self, end: u64) -> io::Result<()> {
        match self.truncated_at() {
            Some(cut) if end > cut => {
                fail!(ChangedOutside, "the file was truncated to {cut} bytes from outside")
            }
            _ => Ok(()),
        }
    }

    /// Records a write-back error that a failed write may have consumed, so that the next daemon
    /// knows of it even if no flush comes.
    fn notice_lost_writes(&self) {
        let Some(watch) = &self.write_back else { return };
        if let Err(error) = watch.check_after_failure(&self.syncs) {
            log_limited!(
                Error,
                "{self} has lost written data, so flushes fail from now on: {error}"
            );
        }
    }

    fn slow_call<T>(&self, call: impl FnOnce() -> T) -> T {
        self.slow_calls.fetch_add(1, Ordering::Relaxed);
        let result = call();
        self.slow_calls.fetch_sub(1, Ordering::Relaxed);
        result
    }

    /// Whether a write can be made stable by itself, with `RWF_DSYNC`. Such a write can consume a
    /// write-back error that a sync would have reported, so the errors must be watched separately.
    #[inline]
    pub fn can_write_through(&self) -> bool {
        let reports_without_sync =
            self.write_back.as_ref().is_some_and(WriteBackWatch::reports_without_sync);
        (reports_without_sync || self.properties.cache == Cache::Bypassed)
            && !self.properties.blocks_io_uring
            && !self.syncs.has_failed()
    }

    fn truncated_at(&self) -> Option<u64> {
        Some(self.truncated_at.load(Ordering::Acquire)).filter(|cut| *cut != u64::MAX)
    }
}

impl Layer for LocalFile {
    fn read(&self, buffers: &mut Buffers, offset: u64, len: usize) -> io::Result<()> {
        self.read_all(buffers, offset, len)
    }

    fn write(&self, buffers: &mut Buffers, offset: u64, len: usize) -> io::Result<()> {
        self.write_all(buffers, offset, len)
    }

    fn clear(&self, range: Range<u64>, how: Clear) -> io::Result<()> {
        match how {
            Clear::Discard => self.discard(range),
            Clear::Zero { unmap } => self.zero(range, unmap),
            Clear::Erase => self.erase(range),
        }
    }

    fn flush(&self) -> io::Result<()> {
        self.syncs.run(|| {
            self.slow_call(|| match &self.write_back {
                Some(watch) => watch.sync(&self.file, &self.syncs),
                None => self.file.sync_data(),
            })
        })
    }

    fn block_status(&self, range: Range<u64>) -> io::Result<Extent> {
        Ok(self.extent(range))
    }
}

impl Store for LocalFile {
    fn path(&self) -> &Path {
        &self.path
    }

    #[inline]
    fn length(&self) -> u64 {
        self.length.load(Ordering::Acquire)
    }

    fn refresh_length(&self) -> io::Result<u64> {
        let _growth = lock(&self.growth);
        let actual = self.measure(false)?;
        self.note_if_truncated(actual, self.length.fetch_max(actual, Ordering::AcqRel));
        Ok(actual)
    }

    fn adopt_length(&self) -> io::Result<()> {
        let _growth = lock(&self.growth);
        self.length.store(self.measure(false)?, Ordering::Release);
        self.truncated_at.store(u64::MAX, Ordering::Release);
        Ok(())
    }

    fn drop_cache(&self) -> io::Result<()> {
        Ok(rustix::fs::fadvise(&self.file, 0, None, Advice::DontNeed)?)
    }

    fn grow(&self, length: u64) -> io::Result<()> {
        if length <= self.length() {
            return Ok(());
        }
        if self.properties.is_block_device {
            return Err(io::ErrorKind::StorageFull.into());
        }
        self.notice_truncation();
        self.check_intact(length)?;
        let _growth = lock(&self.growth);
        if self.measure(false)? < length {
            self.file.set_len(length)?;
        }
        self.length.fetch_max(length, Ordering::AcqRel);
        Ok(())
    }

    fn shrink(&self, length: u64) -> io::Result<()> {
        let _growth = lock(&self.growth);
        self.length.store(length, Ordering::Release);
        self.file.set_len(length)
    }

    fn health(&self) -> Health {
        Health { truncated_at: self.truncated_at(), ..Health::default() }
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities {
            topology: self.properties.topology,
            can_grow: !self.properties.is_block_device,
            alignment: self.properties.offset_alignment,
            may_be_remote: self.properties.blocks_io_uring,
            can_resize: false,
            is_direct: self.properties.cache == Cache::Bypassed,
            zeroing_may_unmap: self.properties.zeroing_may_unmap,
            has_secure_discard: self.properties.has_secure_discard,
        }
    }

    fn syncs(&self) -> &SyncHistory {
        &self.syncs
    }

    fn channel<'d>(&'d self, reactor: &mut Reactor<'d>) -> io::Result<Box<dyn Channel<'d> + 'd>> {
        Ok(Box::new(FileChannel { file: self, id: reactor.add_file(self) }))
    }

    fn is_hole(&self, range: Range<u64>) -> bool {
        self.has_no_data_in(range)
    }

    fn read_cached(&self, offset: u64, bytes: &mut [u8]) -> bool {
        self.read_from_page_cache(offset, bytes)
    }

    fn list_mappable_files(self: Arc<Self>, files: &mut Vec<Arc<dyn KernelFile>>) {
        if self.is_mappable() {
            files.push(self);
        }
    }

    fn reflink(&self, range: Range<u64>, target: &File, at: u64) -> io::Result<()> {
        ioctl::clone_range(&self.file, range, target, at)
    }

    fn device_directory(&self) -> Option<&Path> {
        self.properties.device_directory.as_deref()
    }
}

impl AsFd for LocalFile {
    #[inline]
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
}

impl std::fmt::Display for LocalFile {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.path.display().fmt(f)
    }
}
