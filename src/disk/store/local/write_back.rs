//! Learns of every write that the kernel failed to write back.
//!
//! The kernel reports such an error once to each open file. NFS reports it to whichever call comes
//! first, and any filesystem to a write that syncs: one with `RWF_DSYNC`, or any on a `sync` mount.
//! After a write has taken it the next sync succeeds. An open file that is never written misses none.

use std::fs::{File, OpenOptions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard};

use crate::base::{Context, fail, lock};
use crate::disk::store::SyncHistory;

/// A second open file of an image.
#[derive(Debug)]
pub struct WriteBackWatch {
    file: Mutex<File>,
    /// On overlayfs the errors belong to the upper file, and only a sync reaches that.
    needs_sync: bool,
    /// Whether a write has failed since the last check. It may have consumed a write-back error.
    has_failed_write: AtomicBool,
}

impl WriteBackWatch {
    /// Opens `path` again, which must still be `image`.
    pub fn open(path: &Path, image: &File, needs_sync: bool) -> io::Result<Self> {
        let file = OpenOptions::new()
            .read(true)
            .custom_flags(libc::O_NONBLOCK)
            .open(path)
            .context("cannot open it a second time")?;
        let identity = |file: &File| file.metadata().map(|stat| (stat.dev(), stat.ino()));
        if identity(&file)? != identity(image)? {
            fail!(ChangedOutside, "it was replaced while it was being opened; try again");
        }
        Ok(Self { file: Mutex::new(file), needs_sync, has_failed_write: AtomicBool::new(false) })
    }

    /// Whether a loss can be learnt of without a sync.
    #[inline]
    pub fn reports_without_sync(&self) -> bool {
        !self.needs_sync
    }

    /// Syncs `image`, and fails if a write has been lost, whichever call was told of it.
    pub fn sync(&self, image: &File, history: &SyncHistory) -> io::Result<()> {
        if !self.needs_sync {
            image.sync_data()?;
        }
        self.collect(&lock(&self.file), history)
    }

    /// Has the next [`Self::check_after_failure`] look for a loss.
    pub fn note_failed_write(&self) {
        self.has_failed_write.store(true, Ordering::Release);
    }

    /// Fails if a write has failed and one has been lost, which `history` then remembers.
    pub fn check_after_failure(&self, history: &SyncHistory) -> io::Result<()> {
        if !self.has_failed_write.load(Ordering::Acquire) {
            return Ok(());
        }
        let file = lock(&self.file);
        self.has_failed_write.store(false, Ordering::Release);
        self.collect(&file, history)
    }

    /// Whether no write has been lost. It is `false` too if finding out would mean waiting.
    pub fn is_known_sound(&self, history: &SyncHistory) -> bool {
        self.reports_without_sync()
            && self.file.try_lock().is_ok_and(|file| self.collect(&file, history).is_ok())
    }

    /// The lock is held until the failure is on record, or a sync could pass in between.
    fn collect(&self, file: &MutexGuard<'_, File>, history: &SyncHistory) -> io::Result<()> {
        let result = if self.needs_sync { file.sync_data() } else { take_error(file) };
        result.inspect_err(|_| history.mark_failed())
    }
}

/// Waiting for a range in which there are no pages does nothing but collect the error.
fn take_error(file: &File) -> io::Result<()> {
    // SAFETY: the call takes no pointer.
    let result = unsafe {
        libc::sync_file_range(file.as_raw_fd(), 1 << 62, 1, libc::SYNC_FILE_RANGE_WAIT_BEFORE)
    };
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}
