//! The block-device ioctls that no crate of ours wraps.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;

const BLKROGET: libc::Ioctl = libc::_IO(0x12, 94);
/// Discards a byte range of a block device.
pub const BLKDISCARD: libc::Ioctl = libc::_IO(0x12, 119);
/// Discards a byte range of a block device, and every copy of it.
pub const BLKSECDISCARD: libc::Ioctl = libc::_IO(0x12, 125);

/// # Safety
/// `argument` must be what `request` reads and writes.
unsafe fn call<T>(file: &File, request: libc::Ioctl, argument: &mut T) -> io::Result<i32> {
    // SAFETY: the caller vouches for the argument.
    match unsafe { libc::ioctl(file.as_raw_fd(), request, std::ptr::from_mut(argument)) } {
        -1 => Err(io::Error::last_os_error()),
        status => Ok(status),
    }
}

pub fn is_read_only(device: &File) -> io::Result<bool> {
    let mut read_only: libc::c_int = 0;
    // SAFETY: BLKROGET writes one `int`.
    unsafe { call(device, BLKROGET, &mut read_only) }?;
    Ok(read_only != 0)
}

pub fn discard(device: &File, range: &Range<u64>) -> io::Result<()> {
    // SAFETY: BLKDISCARD reads a start and a length.
    unsafe { call(device, BLKDISCARD, &mut [range.start, range.end - range.start]) }.map(drop)
}

pub fn secure_discard(device: &File, range: &Range<u64>) -> io::Result<()> {
    // SAFETY: BLKSECDISCARD reads a start and a length.
    unsafe { call(device, BLKSECDISCARD, &mut [range.start, range.end - range.start]) }.map(drop)
}

/// Makes `target` share the blocks of `range` with `source`, from its offset `at` on.
pub fn clone_range(source: &File, range: Range<u64>, target: &File, at: u64) -> io::Result<()> {
    let range = libc::file_clone_range {
        src_fd: source.as_raw_fd().into(),
        src_offset: range.start,
        src_length: range.end - range.start,
        dest_offset: at,
    };
    // SAFETY: the call reads the structure, which holds no pointer.
    match unsafe { libc::ioctl(target.as_raw_fd(), libc::FICLONERANGE, &raw const range) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}
