//! Image locks that QEMU's tools understand, and marks that outlast a dead process's I/O.
//!
//! Both are open-file-description locks. The kernel keeps those until the last I/O on the file
//! has ended, even if the process died long before.

use std::io;
use std::os::fd::AsRawFd;

use super::LocalFile;
use crate::base::fail;
use crate::disk::store::{Access, Locking};

// QEMU read-locks byte `USES + p` for each permission `p` that it uses, and byte `DENIES + p`
// for each that it denies to others.
const USES: i64 = 100;
const DENIES: i64 = 200;
const READ: i64 = 0;
const WRITE: i64 = 1;
const RESIZE: i64 = 3;
const DENIED: [i64; 2] = [WRITE, RESIZE];

/// Marks are locks on single bytes from here on, far past the end of any disk.
const MARKS: i64 = 1 << 62;

impl Access {
    fn permissions(self) -> &'static [i64] {
        match self {
            Self::ReadOnly => &[READ],
            Self::ReadWrite => &[READ, WRITE, RESIZE],
        }
    }
}

impl Locking for LocalFile {
    fn try_lock(&self, access: Access) -> io::Result<bool> {
        let locked = self.announce_and_check(access);
        if !matches!(locked, Ok(true)) {
            self.unlock()?;
        }
        locked
    }

    fn unlock(&self) -> io::Result<()> {
        self.fcntl_lock(libc::F_OFD_SETLK, libc::F_UNLCK, USES, DENIES).map(drop)
    }

    fn raise_mark(&self, mark: u64) -> io::Result<()> {
        if !self.hold_byte(mark_byte(mark))? {
            fail!("{self} is locked by another process");
        }
        Ok(())
    }

    fn lower_mark(&self, mark: u64) -> io::Result<()> {
        self.fcntl_lock(libc::F_OFD_SETLK, libc::F_UNLCK, mark_byte(mark), 1).map(drop)
    }

    fn sees_mark(&self, mark: u64) -> io::Result<bool> {
        self.is_held_by_another(mark_byte(mark))
    }
}

impl LocalFile {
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

fn mark_byte(mark: u64) -> i64 {
    MARKS + (mark % (1 << 61)).cast_signed()
}
