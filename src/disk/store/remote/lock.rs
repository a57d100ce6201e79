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

use super::Remote;
use super::flags::SharedFlags;
use super::wire::{LOCK_FILE, LOSS_OFFSET, Opcode, StoreInfo};
use crate::base::{Code, Context, fail, hash};
use crate::disk::layer::{Access, Setting};
use crate::disk::store::local::LocalFile;
use crate::disk::store::{Locking, NetworkOptions, Purpose, StoreOptions};

const MAX_ALIASES: usize = 16;

/// One of the files that carry the lock flags, and the image lock as far as this host goes.
#[derive(Debug)]
pub struct LockFile {
    locks: LocalFile,
    notes: File,
}

/// Opens a file for each identity of the store, and shares them with the `helper`.
pub fn open_files(
    info: &StoreInfo,
    options: &StoreOptions,
    helper: &UnixStream,
) -> io::Result<Vec<LockFile>> {
    let identities = [&info.identity].into_iter().chain(info.aliases.iter().take(MAX_ALIASES));
    // They are locked in sorted order, so that of two racing daemons one gets them all.
    let ids: BTreeSet<u64> = identities.map(|it| hash(it.as_bytes())).collect();
    ids.into_iter().filter_map(|id| open_file(id, options, helper).transpose()).collect()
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

impl Remote {
    /// Whether `call` gives `wanted` for any of the lock files. It stops at the first that does.
    fn any_file(
        &self,
        wanted: bool,
        call: impl Fn(&LocalFile) -> io::Result<bool>,
    ) -> io::Result<bool> {
        for file in &self.lock_files {
            if call(&file.locks)? == wanted {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn each_file(&self, call: impl Fn(&LocalFile) -> io::Result<()>) -> io::Result<()> {
        self.lock_files.iter().try_for_each(|file| call(&file.locks))
    }

    fn call_store_lock(&self, opcode: Opcode) -> io::Result<bool> {
        Ok(!(self.is_exclusive || self.info.is_watched) || self.call(opcode, 0, 0)? != 0)
    }

    /// An odd lock flag is a liveness lock, which only has a meaning on its own host.
    fn shared_flags(&self, flag: u64) -> Option<&SharedFlags> {
        self.flags.as_ref().filter(|_| flag.is_multiple_of(2))
    }

    fn change_shared_flag(&self, opcode: Opcode, flag: u64) {
        if let Some(flags) = self.shared_flags(flag) {
            flags.change(opcode, flag, self);
        }
    }

    /// Inherits a loss of writes that the previous daemon's helper recorded, and that no guest has
    /// been told of.
    fn adopt_loss(&self) {
        let has_loss = |file: &LockFile| {
            let mut note = [0];
            file.notes.read_at(&mut note, LOSS_OFFSET).is_ok() && note == [1]
        };
        if self.lock_files.iter().any(has_loss) {
            log::error!(
                "a flush of {self} failed before this daemon took over, so flushes still fail"
            );
            self.syncs.inherit_failure();
        }
    }

    /// Clears the lock files' record of lost writes after a failed sync, which `SyncHistory` now
    /// records. An inherited loss stays until its guest is back, since this daemon may end before
    /// that.
    pub(super) fn forget_loss(&self) {
        if self.syncs.owes_failure() {
            return;
        }
        for file in &self.lock_files {
            let _ = file.notes.write_at(&[0], LOSS_OFFSET);
        }
    }
}

impl Locking for Remote {
    fn try_lock(&self, access: Access) -> io::Result<bool> {
        let take = || {
            Ok(!self.any_file(false, |file| file.try_lock(access))?
                && self.call_store_lock(Opcode::Lock)?)
        };
        let locked = take();
        match locked {
            Ok(true) if access == Access::ReadWrite => self.adopt_loss(),
            Ok(true) => {}
            _ => self.each_file(LocalFile::unlock)?,
        }
        locked
    }

    fn is_vacant(&self, access: Access) -> io::Result<bool> {
        Ok(!self.any_file(false, |file| file.is_vacant(access))?
            && self.call_store_lock(Opcode::ProbeLock)?)
    }

    fn unlock(&self) -> io::Result<()> {
        self.call_store_lock(Opcode::Unlock).and(self.each_file(LocalFile::unlock))
    }

    fn has_other_writer(&self) -> io::Result<bool> {
        let is_vacant = |flags: &SharedFlags| flags.probe(Opcode::ProbeLock, 0);
        Ok(self.any_file(true, LocalFile::has_other_writer)?
            || !self.flags.as_ref().map_or(Ok(true), is_vacant)?)
    }

    fn raise_flag(&self, flag: u64) -> io::Result<()> {
        self.each_file(|file| file.raise_flag(flag))?;
        self.change_shared_flag(Opcode::RaiseFlag, flag);
        Ok(())
    }

    fn lower_flag(&self, flag: u64) -> io::Result<()> {
        self.each_file(|file| file.lower_flag(flag))?;
        self.change_shared_flag(Opcode::LowerFlag, flag);
        Ok(())
    }

    fn sees_flag(&self, flag: u64) -> io::Result<bool> {
        let probe = |flags: &SharedFlags| flags.probe(Opcode::ProbeFlag, flag);
        Ok(self.any_file(true, |file| file.sees_flag(flag))?
            || self.shared_flags(flag).map_or(Ok(false), probe)?)
    }

    /// A client that was there before us may be of a release that shows no lock flags.
    fn shares_locks(&self) -> bool {
        self.info.has_flags && self.info.is_alone
    }

    fn lock_refusal(&self) -> String {
        "it is locked by another process; stop that first, or if it has just died, try again \
         in a minute"
            .to_owned()
    }
}
