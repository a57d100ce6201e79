//! A start that waits for a network store says so, is listed, and can be stopped.

use std::cell::{Cell, RefCell};
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags};

use crate::base::{fail, socket};
use crate::control::registry::{self, Entry, Source};
use crate::daemon::options::Options;
use crate::disk::shown;

/// A wait is reported once it has lasted so long.
const SLOW: Duration = Duration::from_secs(3);

struct Start {
    signals: OwnedFd,
    name: String,
    image: PathBuf,
    socket: Option<PathBuf>,
    directory: Option<PathBuf>,
    is_reported: bool,
}

thread_local! {
    /// Only the main thread has one, and only until the daemon is ready.
    static START: RefCell<Option<Start>> = const { RefCell::new(None) };
    static WAS_STOPPED: Cell<bool> = const { Cell::new(false) };
}

/// The start lasts until this is dropped.
pub struct Starting(());

/// `signals` is readable once the daemon is told to stop.
pub fn begin(options: &Options, signals: impl AsFd) -> io::Result<Starting> {
    START.set(Some(Start {
        signals: signals.as_fd().try_clone_to_owned()?,
        name: options.disk_name(options.socket_path.as_deref()),
        image: shown(&options.disk().path),
        socket: options.socket_path.clone(),
        directory: registry::directory(options.runtime_dir.as_deref()).ok(),
        is_reported: false,
    }));
    Ok(Starting(()))
}

impl Drop for Starting {
    fn drop(&mut self) {
        // A daemon that has registered has replaced the note already.
        let Some(start) = START.take().filter(|it| it.is_reported) else { return };
        let entries = start.directory.as_deref().and_then(|it| registry::scan(it).ok());
        let is_note =
            |it: &Entry| it.info.name == start.name && matches!(it.source, Source::FailedStart(_));
        for note in entries.into_iter().flatten().filter(is_note) {
            match note.killed_version() {
                // The note has replaced the killed daemon's entry, and a successor needs it to know
                // that a guest may hold writes.
                Some(_) => {
                    start.leave_note("its last daemon was killed, and no start has finished")
                }
                None => drop(note.prune()),
            }
        }
    }
}

/// A start that was stopped has not failed, so nothing should try it again.
pub fn unless_stopped(error: io::Error) -> io::Result<()> {
    if !WAS_STOPPED.get() {
        return Err(error);
    }
    log::info!("stopped before the start was over");
    Ok(())
}

/// During the start, waits until `socket` is readable or `timeout` has passed.
pub fn wait_for(socket: BorrowedFd<'_>, store: &str, timeout: Duration) -> io::Result<()> {
    START.with_borrow_mut(|start| {
        let (Some(start), began) = (start, Instant::now()) else { return Ok(()) };
        // A store that answers at once is waited for even now, so that the daemon ends tidily.
        let mut answer = [PollFd::new(&socket, PollFlags::IN)];
        socket::poll(&mut answer, Some(SLOW.min(timeout) / 10))?;
        while let Some(left) = timeout.checked_sub(began.elapsed()) {
            let mut fds = [socket, start.signals.as_fd()]
                .map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN));
            socket::poll(&mut fds, Some(left.min(SLOW)))?;
            match fds.map(|fd| !fd.revents().is_empty()) {
                [true, _] => break,
                [_, true] => {
                    WAS_STOPPED.set(true);
                    fail!(Cancelled, "the daemon was told to stop");
                }
                _ => start.report(store),
            }
        }
        Ok(())
    })
}

impl Start {
    fn report(&mut self, store: &str) {
        if std::mem::replace(&mut self.is_reported, true) {
            return;
        }
        let reason = format!("the start waits for {store}; check the server and the network");
        log::warn!("{reason}");
        self.leave_note(&reason);
    }

    fn leave_note(&self, reason: &str) {
        if let Some(directory) = &self.directory {
            let (image, socket) = (Some(&*self.image), self.socket.as_deref());
            let _ = registry::report_failure(directory, &self.name, image, socket, reason);
        }
    }
}
