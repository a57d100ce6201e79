//! A file's channel. It submits aligned transfers to the kernel, and retries the rest as blocking
//! calls.

use super::file::LocalFile;
use crate::disk::channel::{
    Cache, CacheGuard, Channel, FileId, FileTransfer, KernelFile, Reactor, Request,
};
use crate::disk::store::Store;

pub struct FileChannel<'d> {
    pub file: &'d LocalFile,
    pub id: FileId,
}

impl<'d> Channel<'d> for FileChannel<'d> {
    fn submit(&mut self, request: Request<'d>, reactor: &mut Reactor<'d>) {
        let (file, is_write) = (self.file, request.is_write());
        let Request { mut operation, offset, len, guard, may_write_through } = request;
        if is_write && reactor.is_first_write_of_batch() {
            file.check_length_if_quick();
        }
        let Some((len, own_guard)) = file.admit(&mut operation.buffers, offset, len, is_write)
        else {
            return reactor.retry_blocking(operation);
        };
        let writes_through = is_write
            && may_write_through
            && len == operation.buffers.remaining()
            && file.can_write_through();
        let (id, _guards) = (self.id, [guard, own_guard]);
        reactor.start(FileTransfer { operation, file, id, offset, len, writes_through, _guards });
    }
}

impl KernelFile for LocalFile {
    fn cache(&self) -> Cache {
        self.properties.cache
    }

    fn cached_reads_may_block(&self) -> bool {
        !self.properties.blocks_io_uring && self.cache() != Cache::Bypassed
    }

    /// When the device's queue is full, direct I/O on a block device fails at once, but on a file
    /// it blocks.
    fn submissions_may_block(&self) -> bool {
        !self.properties.blocks_io_uring
            && self.cache() == Cache::Bypassed
            && !self.properties.is_block_device
    }

    /// Access to a block device's page cache blocks for as long as a discard runs.
    fn ignores_nowait(&self) -> bool {
        self.properties.blocks_io_uring
            || self.properties.is_block_device && self.clears.is_clearing()
    }

    /// A read that misses starts to read ahead, and sleeps if the device's queue is full.
    fn has_quick_reads(&self) -> bool {
        matches!(self.cache(), Cache::LocalWriteBack | Cache::Other) && !self.ignores_nowait()
    }

    fn is_in_slow_call(&self) -> bool {
        self.slow_calls.load(std::sync::atomic::Ordering::Relaxed) != 0
    }

    /// A page fault would wait for a discard.
    fn is_mappable(&self) -> bool {
        self.properties.maps_safely && !self.clears.is_clearing()
    }

    fn reaches(&self, end: u64) -> bool {
        end <= self.length()
    }

    fn guard_cache(&self) -> Option<CacheGuard<'_>> {
        self.clears.try_access()
    }

    /// A direct write reports its own failure, so no write-back error needs looking for.
    fn has_written_through(&self) -> bool {
        match self.cache() {
            Cache::Bypassed => !self.syncs.has_failed(),
            _ => self.is_known_sound(),
        }
    }

    fn is_known_sound(&self) -> bool {
        self.write_back.as_ref().is_none_or(|watch| watch.is_known_sound(&self.syncs))
            && !self.syncs.has_failed()
    }

    fn note_failed_write(&self) {
        if let Some(watch) = &self.write_back {
            watch.note_failed_write();
        }
    }

    fn note_failed_sync(&self) {
        self.syncs.mark_failed();
    }
}
