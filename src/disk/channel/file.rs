//! Files that the kernel reads and writes for a thread: through io_uring, inline, or by a mapping.

use std::fmt::{Debug, Display};
use std::os::fd::AsFd;

use super::clear_lock::CacheGuard;
use crate::disk::layer::Operation;
use crate::disk::layer::stripe_lock::StripeGuard;

/// How the page cache treats a file, which decides what may be done without a worker thread.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cache {
    /// `O_DIRECT` bypasses it.
    Bypassed,
    /// The file lives in it (tmpfs), so no transfer waits for a device.
    Resident,
    /// Writes of whole pages seldom block, yet io_uring gives each to a worker thread.
    LocalWriteBack,
    /// io_uring handles it well (XFS, btrfs), or any call may block (NFS, FUSE).
    Other,
}

/// What a thread must know of a file to choose the way for a transfer. No call blocks.
pub trait KernelFile: AsFd + Debug + Display + Send + Sync {
    fn cache(&self) -> Cache;

    /// Whether a read can put a thread to sleep in io_uring, as it submits or later.
    fn cached_reads_may_block(&self) -> bool;

    /// Whether submitting any transfer to io_uring can.
    fn submissions_may_block(&self) -> bool;

    /// Whether a transfer may wait now even if it is told not to.
    fn ignores_nowait(&self) -> bool;

    /// Whether a read with `RWF_NOWAIT` seldom waits, and may find something.
    fn has_quick_reads(&self) -> bool;

    /// Whether a call is under way that a plain write might have to wait for.
    fn is_in_slow_call(&self) -> bool;

    /// Whether to read it through a mapping now.
    fn is_mappable(&self) -> bool;

    /// Whether it is known to be at least so long.
    fn reaches(&self, end: u64) -> bool;

    /// Holds off discards, unless one runs. Its mappings may only be touched under this.
    fn guard_cache(&self) -> Option<CacheGuard<'_>>;

    /// Whether a write with `RWF_DSYNC` that has succeeded is known to be stable.
    fn has_written_through(&self) -> bool;

    /// Whether no write has been lost, as far as that can be told without waiting.
    fn is_known_sound(&self) -> bool;

    /// Learns that a write has failed, perhaps with the kernel's one report of an earlier loss.
    fn note_failed_write(&self);

    /// Learns that the sync of a write with `RWF_DSYNC` has failed.
    fn note_failed_sync(&self);
}

/// A file, as one thread knows it.
#[derive(Clone, Copy)]
pub struct FileId {
    /// Its place among the io_uring's registered files.
    pub(super) registered: u32,
    /// Its place among the disk's mapped files.
    pub(super) mapped: Option<u32>,
}

/// A part of an operation that the kernel can take as it is.
pub struct FileTransfer<'d> {
    pub operation: Box<Operation>,
    pub file: &'d dyn KernelFile,
    pub id: FileId,
    pub offset: u64,
    pub len: usize,
    /// Whether the kernel is to make it stable before it ends.
    pub writes_through: bool,
    /// The format's and the store's, held until the kernel has finished.
    pub _guards: [Option<StripeGuard<'d>>; 2],
}
