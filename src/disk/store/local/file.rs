//! An open file or block device: its length, and its reads and writes, which are bounced through
//! aligned memory where `O_DIRECT` needs it.

use std::fs::File;
use std::io::{self, IoSliceMut};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use rustix::fs::{AtFlags, StatxFlags};
use rustix::io::{ReadWriteFlags, preadv2};

use super::claim::Claim;
use super::identity::FileIdentity;
use super::probe::{self, Properties};
use super::protection;
use super::write_back::WriteBackWatch;
use crate::base::log_limit::log_limited;
use crate::base::zeroed::AlignedBytes;
use crate::base::{fail, lock, retry_on_enomem};
use crate::disk::channel::{Cache, ClearLock, KernelFile};
use crate::disk::layer::stripe_lock::{self, StripeGuard, StripeLock};
use crate::disk::layer::{Access, Buffers, SECTOR};
use crate::disk::store::{Claimant, Sharing, Store, SyncHistory};

/// The most that one thread bounces at a time.
const BOUNCE_BYTES: usize = 128 << 10;

/// An open file or block device.
#[derive(Debug)]
pub struct LocalFile {
    pub(super) file: File,
    pub(super) path: PathBuf,
    pub(super) file_identity: FileIdentity,
    pub(super) sharing: Sharing,
    /// Present for a block device that is written.
    pub(super) claim: Option<Claim>,
    /// Present where a lost write may be reported to a call on `file` that is no sync.
    pub(super) write_back: Option<WriteBackWatch>,
    /// What probing found.
    pub properties: Properties,
    /// How long we know the file to be. Bytes past this read as zeroes.
    pub(super) length: AtomicU64,
    /// Where someone else truncated the file. Bytes from here on are lost for good.
    pub(super) truncated_at: AtomicU64,
    /// Held by whoever may change the file's length.
    pub(super) growth: Mutex<()>,
    /// Keeps writes away from a read-modify-write. Only needed if blocks hold several sectors.
    pub(super) rmw_lock: Option<StripeLock>,
    pub(super) syncs: SyncHistory,
    /// Syncs and discards under way, behind which a write could block.
    pub(super) slow_calls: AtomicU32,
    /// The discards among them.
    pub(super) clears: ClearLock,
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
        let opened = Self {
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
        opened.refresh_length()?;
        Ok(opened)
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
    pub(super) fn measure(&self, cached: bool) -> io::Result<u64> {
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

    pub(super) fn notice_truncation(&self) {
        // We grow the file before we raise `length`, and shrink it after we lower `length`, so
        // neither is taken for a truncation.
        let before = self.length();
        if let Ok(actual) = self.measure(true) {
            self.note_if_truncated(actual, before.min(self.length()));
        }
    }

    pub(super) fn note_if_truncated(&self, actual: u64, expected: u64) {
        if actual < expected && self.truncated_at.fetch_min(actual, Ordering::AcqRel) > actual {
            log_limited!(
                Error,
                "{self} was truncated from {expected} to {actual} bytes; restore it and restart"
            );
        }
    }

    pub(super) fn check_intact(&self, end: u64) -> io::Result<()> {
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

    pub(super) fn slow_call<T>(&self, call: impl FnOnce() -> T) -> T {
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

    pub(super) fn truncated_at(&self) -> Option<u64> {
        Some(self.truncated_at.load(Ordering::Acquire)).filter(|cut| *cut != u64::MAX)
    }

    pub(super) fn read_all(
        &self,
        buffers: &mut Buffers,
        mut offset: u64,
        len: usize,
    ) -> io::Result<()> {
        let end = offset + len as u64;
        self.check_intact(end)?;
        while offset < end {
            let len = (end - offset) as usize;
            let moved = if self.is_aligned(buffers, offset, len) {
                self.read_once(buffers, offset, len)?
            } else {
                self.read_bounced(buffers, offset, len)?
            };
            offset += moved as u64;
        }
        Ok(())
    }

    pub(super) fn write_all(
        &self,
        buffers: &mut Buffers,
        mut offset: u64,
        len: usize,
    ) -> io::Result<()> {
        let end = offset + len as u64;
        let _growth = (end.next_multiple_of(self.properties.offset_alignment) > self.length())
            .then(|| lock(&self.growth));
        // A failed attempt on the queue's thread may have consumed a write-back error.
        self.notice_lost_writes();
        if !self.properties.is_block_device {
            self.notice_truncation();
        }
        self.check_intact(end)?;
        while offset < end {
            let mut len = (end - offset) as usize;
            if self.rmw_lock.is_some() {
                len = len.min(stripe_lock::left_in_stripe(offset));
            }
            let moved = if !self.properties.copies_writes && self.is_aligned(buffers, offset, len) {
                let _guard = self.rmw_lock.as_ref().map(|stripes| stripes.share(offset));
                self.write_once(buffers, offset, len)?
            } else {
                self.write_bounced(buffers, offset, len)?
            };
            offset += moved as u64;
            self.length.fetch_max(offset, Ordering::AcqRel);
        }
        Ok(())
    }

    /// Decides, without blocking, whether the next `len` bytes of `buffers` can go straight to
    /// the kernel. If so, returns how many, and the guard to hold until the kernel has finished.
    #[inline]
    pub fn admit(
        &self,
        buffers: &mut Buffers,
        offset: u64,
        len: usize,
        write: bool,
    ) -> Option<(usize, Option<StripeGuard<'_>>)> {
        let end = offset + len as u64;
        if end > self.length() || end > self.truncated_at.load(Ordering::Acquire) {
            return None;
        }
        let (len, guard) = match &self.rmw_lock {
            _ if write && self.properties.copies_writes => return None,
            Some(stripes) if write => {
                (len.min(stripe_lock::left_in_stripe(offset)), Some(stripes.try_share(offset)?))
            }
            _ => (len, None),
        };
        self.is_aligned(buffers, offset, len).then_some((len, guard))
    }

    /// Fills `bytes` from `offset` if the page cache has them all. Where the kernel tells what it
    /// has, a miss does not reach the device.
    pub(super) fn read_from_page_cache(&self, offset: u64, bytes: &mut [u8]) -> bool {
        let len = bytes.len();
        let mut read =
            || preadv2(self, &mut [IoSliceMut::new(bytes)], offset, ReadWriteFlags::NOWAIT);
        self.has_quick_reads()
            && self.truncated_at().is_none()
            && !self.is_known_uncached(offset, len as u64)
            && self.guard_cache().is_some_and(|_guard| read() == Ok(len))
    }

    /// `cachestat` exists from Linux 6.5 on. Recent kernels answer only for files that we own or
    /// may write.
    fn is_known_uncached(&self, offset: u64, len: u64) -> bool {
        const SYS_CACHESTAT: libc::c_long = 451;
        let (range, mut counts) = ([offset, len], [0u64; 5]);
        // SAFETY: the arrays have the layouts of `cachestat_range` and `cachestat`.
        let result =
            unsafe { libc::syscall(SYS_CACHESTAT, self.file.as_raw_fd(), &range, &mut counts, 0) };
        let page = rustix::param::page_size() as u64;
        result == 0 && counts[0] < (offset + len).div_ceil(page) - offset / page
    }

    #[inline]
    fn is_aligned(&self, buffers: &mut Buffers, offset: u64, len: usize) -> bool {
        let block = self.properties.offset_alignment - 1;
        let memory = self.properties.memory_alignment - 1;
        block == 0
            || offset & block == 0
                && buffers
                    .front(len)
                    .iter()
                    .all(|s| s.start.addr() & memory == 0 && s.len as u64 & block == 0)
    }

    /// Makes some progress on an aligned read.
    fn read_once(&self, buffers: &mut Buffers, offset: u64, len: usize) -> io::Result<usize> {
        let expected = self.length();
        let moved =
            retry_on_enomem(|| buffers.read_at(self.as_fd(), offset, len, 0)).map_err(|error| {
                protection::explain(&self.file, &self.properties, error, offset, Some(len))
            })?;
        let reached = offset + moved as u64;
        // `O_DIRECT` cannot go on from the middle of a block, and stops there only at the end.
        let at_end = moved == 0 || !reached.is_multiple_of(self.properties.offset_alignment);
        if !at_end {
            return Ok(moved);
        }
        if reached < expected {
            self.notice_truncation();
            fail!(
                ChangedOutside,
                "the file ends at or before byte {reached}, but held {expected} bytes"
            );
        }
        buffers.fill_zeroes(len - moved);
        Ok(len)
    }

    fn read_bounced(&self, buffers: &mut Buffers, offset: u64, len: usize) -> io::Result<usize> {
        let mut bounce = self.bounce(offset, len);
        self.read_blocks(&mut bounce.memory, bounce.start)?;
        buffers.fill_from(bounce.payload());
        Ok(bounce.len)
    }

    fn read_blocks(&self, blocks: &mut [u8], offset: u64) -> io::Result<()> {
        Buffers::lend(blocks, |buffers| {
            while buffers.remaining() > 0 {
                self.read_once(buffers, offset + buffers.done() as u64, buffers.remaining())?;
            }
            Ok(())
        })
    }

    fn write_once(&self, buffers: &mut Buffers, offset: u64, len: usize) -> io::Result<usize> {
        let error = match retry_on_enomem(|| buffers.write_at(self.as_fd(), offset, len)) {
            Ok(0) => io::ErrorKind::WriteZero.into(),
            Ok(moved) => return Ok(moved),
            Err(error) => protection::explain(&self.file, &self.properties, error, offset, None),
        };
        self.note_failed_write();
        self.notice_lost_writes();
        // A write past the end of a device that has shrunk fails with ENOSPC.
        self.notice_truncation();
        self.check_intact(offset + len as u64).and(Err(error))
    }

    fn write_bounced(&self, buffers: &mut Buffers, offset: u64, len: usize) -> io::Result<usize> {
        let mut bounce = self.bounce(offset, len);
        let (start, total) = (bounce.start, bounce.memory.len());
        let is_partial = bounce.len < total;
        let _guard = self.rmw_lock.as_ref().map(|stripes| {
            if is_partial { stripes.exclude(offset) } else { stripes.share(offset) }
        });

        let block = self.properties.offset_alignment as usize;
        let (partial_head, partial_tail) = (bounce.skip > 0, bounce.skip + bounce.len < total);
        let blocks = &mut bounce.memory;
        if partial_head {
            self.read_blocks(&mut blocks[..block], start)?;
        }
        if partial_tail && !(partial_head && total == block) {
            self.read_blocks(&mut blocks[total - block..], start + (total - block) as u64)?;
        }
        buffers.copy_out(bounce.payload());

        // Padding must not make the file longer: the disk would have grown at the next start.
        let padded_end = start + total as u64;
        let wanted_length = if padded_end > self.length() {
            self.measure(false)?.max(offset + bounce.len as u64)
        } else {
            padded_end
        };
        Buffers::lend(&mut bounce.memory, |blocks| {
            while blocks.remaining() > 0 {
                self.write_once(blocks, start + blocks.done() as u64, blocks.remaining())?;
            }
            io::Result::Ok(())
        })?;
        if wanted_length < padded_end {
            self.file.set_len(wanted_length)?;
        }
        Ok(bounce.len)
    }

    /// Aligned memory for the whole blocks around the first part of a transfer.
    fn bounce(&self, offset: u64, len: usize) -> Bounce {
        let block = self.properties.offset_alignment as usize;
        let skip = (offset % block as u64) as usize;
        let len = len.min(BOUNCE_BYTES.max(block) - skip);
        let memory = AlignedBytes::new(
            (skip + len).next_multiple_of(block),
            self.properties.memory_alignment,
        );
        Bounce { memory, start: offset - skip as u64, skip, len }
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

struct Bounce {
    memory: AlignedBytes,
    /// The file offset of `memory`.
    start: u64,
    /// Where the caller's bytes lie in `memory`.
    skip: usize,
    len: usize,
}

impl Bounce {
    fn payload(&mut self) -> &mut [u8] {
        &mut self.memory[self.skip..][..self.len]
    }
}
