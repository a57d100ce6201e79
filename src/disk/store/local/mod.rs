//! A file or block device on the host, with blocking I/O at any offset and alignment.

mod channel;
mod claim;
mod clear;
mod file;
mod identity;
mod ioctl;
mod lock;
mod mounts;
mod probe;
mod protection;
mod wear;
mod write_back;

use std::fs::File;
use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use rustix::fs::{Advice, AtFlags, SeekFrom, StatxFlags};
use rustix::io::Errno;

pub use claim::open_exclusively;
pub use file::LocalFile;
pub use ioctl::{BLKDISCARD, BLKSECDISCARD};
pub use mounts::check_mounted;
pub use protection::ProtectionFailure;
pub use wear::WearSource;

use crate::base::clock::SECOND;
use crate::base::lock;
use crate::disk::channel::{Cache, Channel, KernelFile, Reactor};
use crate::disk::layer::{Buffers, Capabilities, Clear, Extent, Layer, is_zero};
use crate::disk::store::{Health, Identity, Presence, Store, SyncHistory};
use channel::FileChannel;

/// A file is searched for data in so many pieces of this length. Tools that make an empty image
/// allocate a block or two.
const SEARCHED_PIECES: usize = 16;
const PIECE_LEN: usize = 64 << 10;

impl Layer for LocalFile {
    fn read(&self, buffers: &mut Buffers, offset: u64, len: usize) -> io::Result<()> {
        self.read_all(buffers, offset, len)
    }

    fn write(&self, buffers: &mut Buffers, offset: u64, len: usize) -> io::Result<()> {
        self.write_all(buffers, offset, len)
    }

    fn clear(&self, range: Range<u64>, how: Clear) -> io::Result<()> {
        match how {
            Clear::Discard => clear::discard(self, range),
            Clear::Zero { unmap } => clear::zero(self, range, unmap),
            Clear::Erase => clear::erase(self, range),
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
        Ok(clear::extent(self, range))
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
        clear::has_no_data_in(self, range)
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

impl Identity for LocalFile {
    fn id(&self) -> u64 {
        self.file_identity.id
    }

    fn inode(&self) -> Option<(u64, u64)> {
        rustix::fs::fstat(&self.file).ok().map(|stat| (stat.st_dev, stat.st_ino))
    }

    fn modified(&self) -> Option<u64> {
        (!self.properties.is_block_device).then_some(self.file_identity.modified)
    }

    fn changed_at(&self) -> Option<u64> {
        let flags = AtFlags::EMPTY_PATH | AtFlags::STATX_FORCE_SYNC;
        let time = rustix::fs::statx(&self.file, c"", flags, StatxFlags::CTIME).ok()?.stx_ctime;
        let nanoseconds =
            time.tv_sec.cast_unsigned().wrapping_mul(SECOND).wrapping_add(time.tv_nsec.into());
        (!self.properties.is_block_device).then_some(nanoseconds)
    }

    fn is_blank(&self) -> bool {
        let mut offset = 0;
        for _ in 0..SEARCHED_PIECES {
            let is_empty = |at: u64| self.read_bytes(at, PIECE_LEN).is_ok_and(|b| is_zero(&b));
            match rustix::fs::seek(&self.file, SeekFrom::Data(offset)) {
                _ if self.properties.is_block_device => return false,
                Err(Errno::NXIO) => return true,
                Ok(data) if is_empty(data) => offset = data + PIECE_LEN as u64,
                _ => return false,
            }
        }
        // A filesystem that cannot tell where its holes are calls everything data.
        rustix::fs::fstat(&self.file).is_ok_and(|stat| stat.st_blocks == 0)
    }

    fn presence(&self) -> Presence {
        self.file_identity.presence(&self.file, &self.path)
    }
}
