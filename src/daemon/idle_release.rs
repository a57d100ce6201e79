//! Gives up the image when its guest has gone and a migration's destination waits for it.
//!
//! A guest with no running ring migrates without any message to its backend.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use rustix::fs::inotify::{self, CreateFlags, WatchFlags};

use crate::base::log_limit::log_limited;
use crate::disk::{HandOver, LockFlag, Owner};

/// No event announces a destination on another host, so the locks are polled.
const REMOTE_INTERVAL: Duration = Duration::from_secs(5);
/// A source that wants its image back is polled for more often, since its guest waits meanwhile.
const RETURN_INTERVAL: Duration = Duration::from_secs(1);

pub struct IdleRelease {
    owner: Arc<Owner>,
    /// Readable once a reader has closed the image, as a destination does when it starts.
    inotify: Option<OwnedFd>,
}

impl IdleRelease {
    /// Must come before the sandbox.
    pub fn new(owner: &Arc<Owner>) -> Self {
        let disk = owner.disk();
        let watch = || {
            let fd = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK).ok()?;
            inotify::add_watch(&fd, disk.path(), WatchFlags::CLOSE_NOWRITE).ok().map(|_| fd)
        };
        Self { owner: Arc::clone(owner), inotify: (!disk.is_read_only()).then(watch).flatten() }
    }

    /// Releases the image if a destination waits. If not, returns the descriptor and the timeout to
    /// wait for before the next call. No frontend may be connected.
    pub fn poll(&self) -> (Option<BorrowedFd<'_>>, Option<Duration>) {
        let (owner, disk) = (&self.owner, self.owner.disk());
        let inotify = self.inotify.as_ref().map(AsFd::as_fd);
        // After a failed flush the image is kept: the destination would not know that it lacks
        // writes.
        if !owner.holds_lock() || disk.is_read_only() || disk.syncs().has_failed() {
            return (None, None);
        }
        while inotify.is_some_and(|fd| rustix::io::read(fd, &mut [0; 1024]).is_ok()) {}
        if !owner.flags.sees(LockFlag::Successor) {
            let interval = if owner.flags.sees(LockFlag::Source) {
                Some(RETURN_INTERVAL)
            } else {
                (inotify.is_none() || disk.may_be_remote()).then_some(REMOTE_INTERVAL)
            };
            return (inotify, interval);
        }
        match owner.release(HandOver::Migration) {
            Ok(()) => log::info!("released {disk}: its frontend has gone, and a destination waits"),
            Err(error) => log_limited!(Error, "{error}"),
        }
        (None, None)
    }
}
