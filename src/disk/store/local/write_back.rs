//! Learns of every write that the kernel failed to write back.
//!
//! The kernel reports such an error once to each open file. NFS reports it to whichever call comes
//! first, and any filesystem to a write with `RWF_DSYNC`. After a write has taken it the next sync
//! succeeds. An open file that is used for nothing else misses none.

use std::fs::{File, OpenOptions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::sync::{Mutex, MutexGuard};

use crate::base::{Context, fail, lock};
use crate::disk::store::SyncHistory;

/// A second open file of an image.
#[derive(Debug)]
pub struct WriteBackWatch(Mutex<File>);

impl WriteBackWatch {
    /// Opens `path` again, which must still be `image`.
    pub fn open(path: &Path, image: &File) -> io::Result<Self> {
        let file = OpenOptions::new()
            .read(true)
            .custom_flags(libc::O_NONBLOCK)
            .open(path)
            .context("cannot open it a second time")?;
        let identity = |file: &File| file.metadata().map(|stat| (stat.dev(), stat.ino()));
        if identity(&file)? != identity(image)? {
            fail!("it was replaced while it was being opened; try again");
        }
        Ok(Self(Mutex::new(file)))
    }

    /// Fails if a write has been lost since the last call, which `history` then remembers.
    pub fn check(&self, history: &SyncHistory) -> io::Result<()> {
        Self::collect(&lock(&self.0), history)
    }

    /// Whether [`Self::check`] has passed, which it does not if that would mean waiting.
    pub fn passes_at_once(&self, history: &SyncHistory) -> bool {
        self.0.try_lock().is_ok_and(|file| Self::collect(&file, history).is_ok())
    }

    /// The lock is held until the failure is on record, or a sync could pass in between.
    fn collect(file: &MutexGuard<'_, File>, history: &SyncHistory) -> io::Result<()> {
        // Waiting for a range in which there are no pages does nothing but collect the error.
        // SAFETY: the call takes no pointer.
        let result = unsafe {
            libc::sync_file_range(file.as_raw_fd(), 1 << 62, 1, libc::SYNC_FILE_RANGE_WAIT_BEFORE)
        };
        if result == 0 {
            return Ok(());
        }
        let error = io::Error::last_os_error();
        history.mark_failed();
        Err(error)
    }
}
