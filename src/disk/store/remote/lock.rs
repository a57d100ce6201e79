//! Locks a network store in two places: in a file of this host, and in the store if it has a lock.
//!
//! The helper shares the open file, so the host's lock and the marks outlast a daemon that is
//! killed for just as long as its I/O does.

use std::fs::OpenOptions;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::net::UnixStream;

use vmm_sys_util::sock_ctrl_msg::ScmSocket;

use super::Remote;
use super::wire::{LOCK_FILE, Verb};
use crate::base::{Context, fail};
use crate::disk::store::Locking;
use crate::disk::store::local::LocalFile;
use crate::disk::{Access, DiskOptions, Purpose};

/// Opens the file for the store `id`, and shares it with the `helper`. A check makes none.
pub fn open_file(
    id: u64,
    options: &DiskOptions,
    helper: &UnixStream,
) -> io::Result<Option<LocalFile>> {
    const FIX: &str = "see --runtime-dir, or pass --locking off";
    let is_check = options.purpose == Purpose::Check;
    let path = match &options.network.lock_directory {
        Some(directory) => directory.join(format!("{id:016x}.lock")),
        None if is_check => return Ok(None),
        None => fail!("there is no directory for its lock; {FIX}"),
    };
    let mut how = OpenOptions::new();
    how.read(true).write(true).create(!is_check).mode(0o600).custom_flags(libc::O_NOFOLLOW);
    let file = match how.open(&path) {
        Err(_) if is_check => return Ok(None),
        Err(error) => fail!("cannot open its lock {}: {error}; {FIX}", path.display()),
        Ok(file) => file,
    };
    helper.send_with_fd(&[LOCK_FILE][..], file.as_raw_fd())?;
    let file =
        LocalFile::from_file(file, &path, Access::ReadOnly, false).context(path.display())?;
    Ok(Some(file.shared(options.sharing)))
}

impl Remote {
    fn on_host<T>(&self, unlocked: T, call: impl Fn(&LocalFile) -> io::Result<T>) -> io::Result<T> {
        self.lock_file.as_ref().map_or(Ok(unlocked), call)
    }

    fn in_store(&self, verb: Verb) -> io::Result<bool> {
        Ok(!self.is_exclusive || self.call(verb, 0, 0)? != 0)
    }
}

impl Locking for Remote {
    fn try_lock(&self, access: Access) -> io::Result<bool> {
        if !self.on_host(true, |file| file.try_lock(access))? {
            return Ok(false);
        }
        let locked = self.in_store(Verb::Lock);
        if !matches!(locked, Ok(true)) {
            self.on_host((), LocalFile::unlock)?;
        }
        locked
    }

    fn is_vacant(&self, access: Access) -> io::Result<bool> {
        Ok(self.on_host(true, |file| file.is_vacant(access))? && self.in_store(Verb::ProbeLock)?)
    }

    fn unlock(&self) -> io::Result<()> {
        self.in_store(Verb::Unlock).and(self.on_host((), LocalFile::unlock))
    }

    fn has_other_writer(&self) -> io::Result<bool> {
        self.on_host(false, LocalFile::has_other_writer)
    }

    fn raise_mark(&self, mark: u64) -> io::Result<()> {
        self.on_host((), |file| file.raise_mark(mark))
    }

    fn lower_mark(&self, mark: u64) -> io::Result<()> {
        self.on_host((), |file| file.lower_mark(mark))
    }

    fn sees_mark(&self, mark: u64) -> io::Result<bool> {
        self.on_host(false, |file| file.sees_mark(mark))
    }

    fn lock_refusal(&self) -> &'static str {
        "it is locked by another process; stop that first, or if it has just died, try again \
         in a minute"
    }
}
