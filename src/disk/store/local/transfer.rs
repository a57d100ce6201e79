//! Reads and writes, bounced through aligned memory where `O_DIRECT` needs it.

use std::io::{self, IoSliceMut};
use std::os::fd::{AsFd, AsRawFd};
use std::sync::atomic::Ordering;

use rustix::io::{ReadWriteFlags, preadv2};

use super::LocalFile;
use crate::base::zeroed::AlignedBytes;
use crate::base::{fail, lock, outlast_shortage};
use crate::disk::channel::KernelFile;
use crate::disk::layer::Buffers;
use crate::disk::layer::stripe_lock::{self, StripeGuard};
use crate::disk::store::Store;

/// The most that one thread bounces at a time.
const BOUNCE_BYTES: usize = 128 << 10;

impl LocalFile {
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
        let moved = outlast_shortage(|| buffers.read_at(self.as_fd(), offset, len, 0))
            .map_err(|error| self.explain(error, offset, Some(len)))?;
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
        let error = match outlast_shortage(|| buffers.write_at(self.as_fd(), offset, len)) {
            Ok(0) => io::ErrorKind::WriteZero.into(),
            Ok(moved) => return Ok(moved),
            Err(error) => self.explain(error, offset, None),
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

    pub(super) fn aligned_memory(&self, len: usize) -> AlignedBytes {
        AlignedBytes::new(len, self.properties.memory_alignment)
    }

    /// Aligned memory for the whole blocks around the first part of a transfer.
    fn bounce(&self, offset: u64, len: usize) -> Bounce {
        let block = self.properties.offset_alignment as usize;
        let skip = (offset % block as u64) as usize;
        let len = len.min(BOUNCE_BYTES.max(block) - skip);
        let memory = self.aligned_memory((skip + len).next_multiple_of(block));
        Bounce { memory, start: offset - skip as u64, skip, len }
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
