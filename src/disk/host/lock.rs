//! Image locks that QEMU's tools understand, and fences that outlast a dead process's I/O.
//!
//! Both are open-file-description locks. The kernel keeps those until the last I/O on the file
//! has ended, even if the process died long before.

use std::io;
use std::os::fd::AsRawFd;
use std::time::Duration;

use super::HostFile;
use crate::base::{Context, clock, fail};

/// How long to wait at start-up for a predecessor to let go.
pub const LOCK_PATIENCE: Duration = Duration::from_secs(2);

// QEMU read-locks byte `USES + p` for each permission `p` that it uses, and byte `DENIES + p`
// for each that it denies to others.
const USES: i64 = 100;
const DENIES: i64 = 200;
const READ: i64 = 0;
const WRITE: i64 = 1;
const RESIZE: i64 = 3;
const DENIED: [i64; 2] = [WRITE, RESIZE];

/// Fences are locks on single bytes from here on, far past the end of any disk.
const FENCES: i64 = 1 << 62;

/// Whether a file is opened for writing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Other readers may share the file.
    ReadOnly,
    /// Nobody else may use the file.
    ReadWrite,
}

impl Access {
    fn permissions(self) -> &'static [i64] {
        match self {
            Self::ReadOnly => &[READ],
            Self::ReadWrite => &[READ, WRITE, RESIZE],
        }
    }
}

impl HostFile {
    /// Takes the image lock, waiting briefly for a holder that is on its way out.
    pub fn lock(&self, access: Access) -> io::Result<()> {
        if !clock::retry(LOCK_PATIENCE, || self.try_lock(access)).context("cannot lock it")? {
            fail!(
                "it is locked by another process, such as QEMU or vblkd; stop that process first"
            );
        }
        Ok(())
    }

    /// Takes the image lock if it is free.
    pub fn try_lock(&self, access: Access) -> io::Result<bool> {
        let locked = self.announce_and_check(access);
        if !matches!(locked, Ok(true)) {
            self.unlock()?;
        }
        locked
    }

    /// Announcing comes first, so that of two rivals at least one sees the other.
    fn announce_and_check(&self, access: Access) -> io::Result<bool> {
        let bytes = |used: i64, denied: i64| {
            let used = access.permissions().iter().map(move |permission| used + permission);
            used.chain(DENIED.map(|permission| denied + permission))
        };
        for byte in bytes(USES, DENIES) {
            if !self.hold_byte(byte)? {
                return Ok(false);
            }
        }
        for byte in bytes(DENIES, USES) {
            if self.is_held_by_another(byte)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Gives up the image lock.
    pub fn unlock(&self) -> io::Result<()> {
        self.fcntl_lock(libc::F_OFD_SETLK, libc::F_UNLCK, USES, DENIES).map(drop)
    }

    /// Raises a fence, which stands until it is lowered or this process and its I/O have ended.
    /// Returns its number, which is never zero.
    pub fn raise_fence(&self) -> io::Result<u64> {
        let mut random = [0; 8];
        rustix::rand::getrandom(&mut random, rustix::rand::GetRandomFlags::INSECURE)?;
        let fence = u64::from_ne_bytes(random) >> 3 | 1;
        if !self.hold_byte(fence_byte(fence))? {
            fail!("{self} is locked by another process");
        }
        Ok(fence)
    }

    /// Lowers a fence of our own.
    pub fn lower_fence(&self, fence: u64) -> io::Result<()> {
        self.fcntl_lock(libc::F_OFD_SETLK, libc::F_UNLCK, fence_byte(fence), 1).map(drop)
    }

    /// Whether another process's fence still stands.
    pub fn fence_stands(&self, fence: u64) -> io::Result<bool> {
        self.is_held_by_another(fence_byte(fence))
    }

    fn hold_byte(&self, byte: i64) -> io::Result<bool> {
        match self.fcntl_lock(libc::F_OFD_SETLK, libc::F_RDLCK, byte, 1) {
            Err(error) if matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::EACCES)) => {
                Ok(false)
            }
            result => result.map(|_| true),
        }
    }

    fn is_held_by_another(&self, byte: i64) -> io::Result<bool> {
        Ok(self.fcntl_lock(libc::F_OFD_GETLK, libc::F_WRLCK, byte, 1)? != libc::F_UNLCK)
    }

    /// Returns the type of lock that the kernel left in the argument.
    fn fcntl_lock(&self, command: i32, kind: i32, start: i64, len: i64) -> io::Result<i32> {
        let mut lock = libc::flock {
            l_type: kind as i16,
            l_whence: libc::SEEK_SET as i16,
            l_start: start,
            l_len: len,
            l_pid: 0,
        };
        // SAFETY: both lock commands take a pointer to a `flock`.
        match unsafe { libc::fcntl(self.file.as_raw_fd(), command, &raw mut lock) } {
            -1 => Err(io::Error::last_os_error()),
            _ => Ok(lock.l_type.into()),
        }
    }
}

fn fence_byte(fence: u64) -> i64 {
    FENCES + (fence % (1 << 61)).cast_signed()
}
