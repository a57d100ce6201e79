//! Image locks that QEMU's tools understand, and lock flags that outlast a dead process's I/O.
//!
//! Both are open-file-description locks. The kernel keeps those until the last I/O on the file
//! has ended, even if the process died long before.

use std::fs::File;
use std::io;

use super::claim::open_exclusively;
use super::file::LocalFile;
use crate::base::byte_lock::lock_bytes;
use crate::base::fail;
use crate::disk::layer::{Access, Setting};
use crate::disk::store::{Locking, Sharing};

// QEMU read-locks byte `USES + p` for each permission `p` that it uses, and byte `DENIES + p`
// for each that it denies to others.
const USES: i64 = 100;
const DENIES: i64 = 200;
const READ: i64 = 0;
const WRITE: i64 = 1;
const RESIZE: i64 = 3;
const DENIED: [i64; 2] = [WRITE, RESIZE];

/// Lock flags are locks on single bytes from here on, far past the end of any disk.
const FLAGS: i64 = 1 << 62;

fn permissions(access: Access) -> &'static [i64] {
    match access {
        Access::ReadOnly => &[READ],
        Access::ReadWrite => &[READ, WRITE, RESIZE],
    }
}

impl Locking for LocalFile {
    fn try_lock(&self, access: Access) -> io::Result<bool> {
        if let Some(claim) = &self.claim {
            // Check for conflicts first: even a brief claim would make another writer's discards
            // fail.
            if has_conflict(self, access)? || !claim.try_take(&self.file)? {
                return Ok(false);
            }
        }
        if self.claim.is_none() && is_used_by_host(self, access)? {
            return Ok(false);
        }
        let locked = take_and_check(self, access);
        if !matches!(locked, Ok(true)) {
            self.unlock()?;
        }
        locked
    }

    fn is_vacant(&self, access: Access) -> io::Result<bool> {
        Ok(!has_conflict(self, access)? && !is_used_by_host(self, access)?)
    }

    fn unlock(&self) -> io::Result<()> {
        fcntl_lock(self, &self.file, libc::F_OFD_SETLK, libc::F_UNLCK, USES, DENIES)?;
        self.claim.as_ref().map_or(Ok(()), |claim| claim.release(&self.file))
    }

    fn has_other_writer(&self) -> io::Result<bool> {
        is_held_by_another(self, &self.file, USES + WRITE)
    }

    fn raise_flag(&self, flag: u64) -> io::Result<()> {
        if !hold_byte(self, flag_file(self), flag_byte(flag))? {
            fail!(ImageLocked, "{self} is locked by another process");
        }
        Ok(())
    }

    fn lower_flag(&self, flag: u64) -> io::Result<()> {
        fcntl_lock(self, flag_file(self), libc::F_OFD_SETLK, libc::F_UNLCK, flag_byte(flag), 1)
            .map(drop)
    }

    fn sees_flag(&self, flag: u64) -> io::Result<bool> {
        is_held_by_another(self, flag_file(self), flag_byte(flag))
    }

    /// The locks of a device belong to one node on one host.
    fn shares_locks(&self) -> bool {
        self.sharing != Sharing::Unlocked
            && !self.properties.is_block_device
            && !may_keep_locks_local(&self.file)
    }

    fn lock_refusal(&self) -> String {
        if self.properties.is_block_device && !has_conflict(self, Access::ReadWrite).unwrap_or(true)
        {
            "the host or a container is using this device; unmount it, or stop what holds it"
                .to_owned()
        } else {
            format!(
                "it is locked by another process, such as QEMU or vblkd; stop that process first, \
             or give both {} if two guests are meant to share a raw disk",
                Setting::OtherWriters
            )
        }
    }
}

/// Lock flags outlast the image lock, so they are held on the open file that a claim never
/// replaces.
fn flag_file(local: &LocalFile) -> &File {
    local.claim.as_ref().map_or(&local.file, |claim| &claim.unclaimed)
}

/// Whether a device that is to be written is mounted, or claimed by someone who takes no lock.
fn is_used_by_host(local: &LocalFile, access: Access) -> io::Result<bool> {
    // Even so brief a claim could fail another writer's discard.
    if !local.properties.is_block_device
        || access == Access::ReadOnly
        || local.has_other_writer()?
    {
        return Ok(false);
    }
    let claim = open_exclusively(&local.path, false);
    Ok(claim.is_err_and(|error| error.kind() == io::ErrorKind::ResourceBusy))
}

/// The lock bytes of the permissions that `access` uses, counted from `used`, and of those that
/// we deny to others, counted from `denied`.
fn bytes(local: &LocalFile, access: Access, used: i64, denied: i64) -> impl Iterator<Item = i64> {
    let used = permissions(access).iter().map(move |permission| used + permission);
    let denies = local.sharing == Sharing::Exclusive;
    used.chain(DENIED.map(|permission| denied + permission).into_iter().filter(move |_| denies))
}

/// Takes our bytes before it checks for conflicts, so that of two racing openers at least one
/// sees the other.
fn take_and_check(local: &LocalFile, access: Access) -> io::Result<bool> {
    for byte in bytes(local, access, USES, DENIES) {
        if !hold_byte(local, &local.file, byte)? {
            return Ok(false);
        }
    }
    Ok(!has_conflict(local, access)?)
}

fn has_conflict(local: &LocalFile, access: Access) -> io::Result<bool> {
    for byte in bytes(local, access, DENIES, USES) {
        if is_held_by_another(local, &local.file, byte)? {
            return Ok(true);
        }
    }
    Ok(false)
}

fn hold_byte(local: &LocalFile, file: &File, byte: i64) -> io::Result<bool> {
    match fcntl_lock(local, file, libc::F_OFD_SETLK, libc::F_RDLCK, byte, 1) {
        Err(error) if matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::EACCES)) => {
            Ok(false)
        }
        result => result.map(|_| true),
    }
}

fn is_held_by_another(local: &LocalFile, file: &File, byte: i64) -> io::Result<bool> {
    Ok(fcntl_lock(local, file, libc::F_OFD_GETLK, libc::F_WRLCK, byte, 1)? != libc::F_UNLCK)
}

fn fcntl_lock(
    local: &LocalFile,
    file: &File,
    command: i32,
    kind: i32,
    start: i64,
    len: i64,
) -> io::Result<i32> {
    if local.sharing == Sharing::Unlocked {
        return Ok(libc::F_UNLCK);
    }
    lock_bytes(file, command, kind, start, len)
}

/// Whether the file's filesystem may be shared with other hosts that do not see our locks.
fn may_keep_locks_local(file: &File) -> bool {
    const V9FS_MAGIC: libc::c_long = 0x0102_1997;
    let has_nfs_locks = || {
        let device = rustix::fs::fstat(file).ok()?.st_dev;
        let device = format!("{}:{}", libc::major(device), libc::minor(device));
        let mounts = std::fs::read_to_string("/proc/self/mountinfo").ok()?;
        let mount = mounts.lines().find(|line| line.split(' ').nth(2) == Some(&device))?;
        Some(mount.contains("local_lock=none") || mount.contains("local_lock=flock"))
    };
    match rustix::fs::fstatfs(file).map(|filesystem| filesystem.f_type) {
        Ok(libc::NFS_SUPER_MAGIC) => has_nfs_locks() != Some(true),
        Ok(libc::FUSE_SUPER_MAGIC | V9FS_MAGIC) | Err(_) => true,
        Ok(_) => false,
    }
}

fn flag_byte(flag: u64) -> i64 {
    FLAGS + (flag % (1 << 61)).cast_signed()
}
