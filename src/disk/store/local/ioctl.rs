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
const NVME_IOCTL_ADMIN_CMD: libc::Ioctl = libc::_IOWR::<NvmeCommand>(b'N' as u32, 0x41);

/// The kernel's `struct nvme_passthru_cmd`.
#[repr(C)]
#[derive(Default)]
struct NvmeCommand {
    opcode: u8,
    flags: u8,
    reserved: u16,
    namespace: u32,
    dwords_2_and_3: [u32; 2],
    metadata: u64,
    data: u64,
    metadata_len: u32,
    data_len: u32,
    dwords_10_to_15: [u32; 6],
    timeout_ms: u32,
    result: u32,
}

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

/// The 512 bytes of an NVMe controller's SMART / Health Information log.
pub fn nvme_health_log(device: &File) -> io::Result<[u8; 512]> {
    const GET_LOG_PAGE: u8 = 0x02;
    const HEALTH_LOG: u32 = 0x02;
    // Reading must not clear a warning that the host's own monitoring has yet to see.
    const RETAIN_EVENT: u32 = 1 << 15;
    let mut log = [0u8; 512];
    let last_dword = log.len() as u32 / 4 - 1;
    let mut command = NvmeCommand {
        opcode: GET_LOG_PAGE,
        namespace: u32::MAX,
        data: log.as_mut_ptr().expose_provenance() as u64,
        data_len: log.len() as u32,
        dwords_10_to_15: [HEALTH_LOG | RETAIN_EVENT | last_dword << 16, 0, 0, 0, 0, 0],
        ..NvmeCommand::default()
    };
    // SAFETY: the command has the kernel's layout, and points at `data_len` bytes that outlive it.
    match unsafe { call(device, NVME_IOCTL_ADMIN_CMD, &mut command) }? {
        0 => Ok(log),
        status => Err(io::Error::other(format!("NVMe status {status:#x}"))),
    }
}
