//! Locks a network store in two places: in a file of this host, and in the store if it has a lock.
//!
//! The helper shares the open file, so the host's lock and the lock flags outlast a daemon that is
//! killed for just as long as its I/O does.

use std::collections::BTreeSet;
use std::fs::{File, OpenOptions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::os::unix::net::UnixStream;

use vmm_sys_util::sock_ctrl_msg::ScmSocket;

use super::wire::{LOCK_FILE, LOSS_OFFSET, StoreInfo};
use crate::base::{Code, Context, fail, hash};
use crate::disk::layer::{Access, Setting};
use crate::disk::store::local::LocalFile;
use crate::disk::store::{NetworkOptions, Purpose, StoreOptions};

const MAX_ALIASES: usize = 16;

/// One of the files that carry the lock flags, and the image lock as far as this host goes.
#[derive(Debug)]
struct LockFile {
    locks: LocalFile,
    notes: File,
}

/// Opens or creates a lock file. A check creates none, and returns `None` if it is missing.
fn open_file(id: u64, options: &StoreOptions, helper: &UnixStream) -> io::Result<Option<LockFile>> {
    let fix = format!("see {}, or pass {} off", Setting::RuntimeDirectory, Setting::Locking);
    let is_check = options.purpose == Purpose::Check;
    let NetworkOptions { lock_directory: Some(directory), launcher: Some(launcher), .. } =
        &options.network
    else {
        fail!(NotFound, "there is no directory for its lock; {fix}")
    };
    let path = directory.join(format!("{id:016x}.lock"));
    let mut how = OpenOptions::new();
    how.read(true).write(true).create(!is_check).mode(0o600).custom_flags(libc::O_NOFOLLOW);
    let opened = match how.open(&path) {
        Err(error) if is_check && error.kind() == io::ErrorKind::NotFound => {
            launcher.check_directory(directory).map(|()| None)
        }
        opened => opened.map(Some),
    };
    let file = match opened {
        Ok(Some(file)) => file,
        Ok(None) => return Ok(None),
        // The error's kind is dropped, since `NotFound` would mean that the image is missing.
        Err(error) => {
            let why = format_args!("cannot open its lock {}: {error}; {fix}", path.display());
            return Err(Code::of(&error).error(why));
        }
    };
    helper.send_with_fd(&[LOCK_FILE][..], file.as_raw_fd())?;
    let notes = file.try_clone()?;
    let locks =
        LocalFile::from_file(file, &path, Access::ReadOnly, false).context(path.display())?;
    Ok(Some(LockFile { locks: locks.shared(options.sharing), notes }))
}

/// A lock file for each identity of a store.
#[derive(Debug, Default)]
pub struct LockFiles(Vec<LockFile>);

impl LockFiles {
    /// Opens the files, and shares them with the `helper`.
    pub fn open(info: &StoreInfo, options: &StoreOptions, helper: &UnixStream) -> io::Result<Self> {
        let identities = [&info.identity].into_iter().chain(info.aliases.iter().take(MAX_ALIASES));
        // They are locked in sorted order, so that of two racing daemons one gets them all.
        let ids: BTreeSet<u64> = identities.map(|it| hash(it.as_bytes())).collect();
        let files = ids.into_iter().filter_map(|id| open_file(id, options, helper).transpose());
        files.collect::<io::Result<_>>().map(Self)
    }

    /// Whether `call` gives `wanted` for any of the lock files. It stops at the first that does.
    pub fn any(
        &self,
        wanted: bool,
        call: impl Fn(&LocalFile) -> io::Result<bool>,
    ) -> io::Result<bool> {
        for file in &self.0 {
            if call(&file.locks)? == wanted {
                return Ok(true);
            }
        }
        Ok(false)
    }

    pub fn each(&self, call: impl Fn(&LocalFile) -> io::Result<()>) -> io::Result<()> {
        self.0.iter().try_for_each(|file| call(&file.locks))
    }

    /// Whether a helper has recorded a loss of writes that no guest has been told of.
    pub fn has_lost_writes(&self) -> bool {
        self.0.iter().any(|file| {
            let mut note = [0];
            file.notes.read_at(&mut note, LOSS_OFFSET).is_ok() && note == [1]
        })
    }

    pub fn clear_lost_writes(&self) {
        for file in &self.0 {
            let _ = file.notes.write_at(&[0], LOSS_OFFSET);
        }
    }
}
