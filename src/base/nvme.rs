//! The NVMe admin commands that only read. Most take `CAP_SYS_ADMIN`.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

use super::fail;

const NVME_IOCTL_ADMIN_CMD: libc::Ioctl = libc::_IOWR::<Command>(b'N' as u32, 0x41);
const GET_LOG_PAGE: u8 = 0x02;
const IDENTIFY: u8 = 0x06;

/// The kernel's `struct nvme_passthru_cmd`.
#[repr(C)]
#[derive(Default)]
struct Command {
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
const _: () = assert!(size_of::<Command>() == 72);

fn admin_command(
    device: &File,
    opcode: u8,
    namespace: u32,
    dword_10: u32,
    len: usize,
) -> io::Result<Vec<u8>> {
    let mut data = vec![0u8; len];
    let mut command = Command {
        opcode,
        namespace,
        data: data.as_mut_ptr().expose_provenance() as u64,
        data_len: len as u32,
        dwords_10_to_15: [dword_10, 0, 0, 0, 0, 0],
        ..Command::default()
    };
    // SAFETY: the command has the kernel's layout, and points at `data_len` bytes that outlive it.
    match unsafe { libc::ioctl(device.as_raw_fd(), NVME_IOCTL_ADMIN_CMD, &raw mut command) } {
        -1 => Err(io::Error::last_os_error()),
        0 => Ok(data),
        status => fail!(Io, "NVMe status {status:#x}"),
    }
}

fn log_page(device: &File, page: u32, len: usize) -> io::Result<Vec<u8>> {
    // Reading must not clear a warning that the host's own monitoring has yet to see.
    const RETAIN_EVENT: u32 = 1 << 15;
    admin_command(
        device,
        GET_LOG_PAGE,
        u32::MAX,
        page | RETAIN_EVENT | (len as u32 / 4 - 1) << 16,
        len,
    )
}

/// The 512 bytes of the SMART / Health Information log.
pub fn health_log(device: &File) -> io::Result<Vec<u8>> {
    log_page(device, 0x02, 512)
}

/// The newest `entries` of the Error Information log, of 64 bytes each.
pub fn error_log(device: &File, entries: usize) -> io::Result<Vec<u8>> {
    log_page(device, 0x01, entries * 64)
}

/// The 4,096 bytes of the Identify Controller structure.
pub fn identify_controller(device: &File) -> io::Result<Vec<u8>> {
    admin_command(device, IDENTIFY, 0, 1, 4096)
}

/// The 4,096 bytes of the Identify Namespace structure.
pub fn identify_namespace(device: &File, namespace: u32) -> io::Result<Vec<u8>> {
    admin_command(device, IDENTIFY, namespace, 0, 4096)
}
