//! Locks on bytes of a file.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

use crate::base::retry_interrupted;

/// Makes an `fcntl` lock `command`, and returns the type of lock that the kernel left in it.
pub fn lock_bytes(file: &File, command: i32, kind: i32, start: i64, len: i64) -> io::Result<i32> {
    let mut lock = libc::flock {
        l_type: kind as i16,
        l_whence: libc::SEEK_SET as i16,
        l_start: start,
        l_len: len,
        l_pid: 0,
    };
    retry_interrupted(|| {
        // SAFETY: the lock commands take a pointer to a `flock`.
        match unsafe { libc::fcntl(file.as_raw_fd(), command, &raw mut lock) } {
            -1 => Err(io::Error::last_os_error()),
            _ => Ok(lock.l_type.into()),
        }
    })
}
