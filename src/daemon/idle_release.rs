//! Gives up the image when its guest has gone and a migration's destination waits for it.
//!
//! A guest with no running ring migrates without a word to its backend.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use rustix::fs::inotify::{self, CreateFlags, WatchFlags};

use crate::base::log_limit::log_limited;
use crate::disk::{Disk, HandOver, LockFlag};

/// Nothing tells of a destination that starts on another host.
const REMOTE_INTERVAL: Duration = Duration::from_secs(5);
/// Nor does anything tell of a source that asks for its image again, and its guest waits meanwhile.
const RETURN_INTERVAL: Duration = Duration::from_secs(1);

pub struct IdleRelease {
    disk: Arc<Disk>,
    /// Readable once a reader has closed the image, as a destination does when it starts.
    inotify_fd: Option<OwnedFd>,
}

impl IdleRelease {
    /// Must come before the sandbox.
    pub fn new(disk: &Arc<Disk>) -> Self {
        let watch = || {
            let inotify_fd = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK).ok()?;
            inotify::add_watch(&inotify_fd, disk.path(), WatchFlags::CLOSE_NOWRITE)
                .ok()
                .map(|_| inotify_fd)
        };
        Self { disk: Arc::clone(disk), inotify_fd: (!disk.is_read_only()).then(watch).flatten() }
    }

    /// Lets go if a destination waits. If not, returns what to wait for before the next look.
    /// No frontend may be connected.
    pub fn poll(&self) -> (Option<BorrowedFd<'_>>, Option<Duration>) {
        let (disk, inotify_fd) = (&self.disk, self.inotify_fd.as_ref().map(AsFd::as_fd));
        // The destination could not know of a failed flush.
        if !disk.holds_lock() || disk.is_read_only() || disk.syncs().has_failed() {
            return (None, None);
        }
        while inotify_fd
            .is_some_and(|inotify_fd| rustix::io::read(inotify_fd, &mut [0; 1024]).is_ok())
        {
        }
        if !disk.sees(LockFlag::Successor) {
            let interval = match () {
                () if disk.sees(LockFlag::Source) => Some(RETURN_INTERVAL),
                () => (inotify_fd.is_none() || disk.may_be_remote()).then_some(REMOTE_INTERVAL),
            };
            return (inotify_fd, interval);
        }
        match disk.release(HandOver::Migration) {
            Ok(()) => log::info!("released {disk}: its frontend has gone, and a destination waits"),
            Err(error) => log_limited!(Error, "{error}"),
        }
        (None, None)
    }
}
