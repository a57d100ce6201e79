//! The device or filesystem that an image is on, named so that it is the same in every mount
//! namespace.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;

use serde::{Deserialize, Serialize};
use zerocopy::FromZeros;

/// The top of the stack of block devices below a file.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Placement {
    /// A device number, as `MAJOR:MINOR`. A filesystem with no device has the major number 0.
    Device(String),
    /// The UUID of a btrfs, which may span several devices and reports the number of none.
    Btrfs(String),
}

impl Placement {
    /// Where the file or block device at `path` lies.
    pub fn of(path: &Path) -> io::Result<Self> {
        let metadata = fs::metadata(path)?;
        if metadata.is_file() && rustix::fs::statfs(path)?.f_type == libc::BTRFS_SUPER_MAGIC {
            return btrfs_uuid(&File::open(path)?).map(Self::Btrfs);
        }
        let is_device = metadata.file_type().is_block_device();
        let number = if is_device { metadata.rdev() } else { metadata.dev() };
        Ok(Self::Device(format!("{}:{}", libc::major(number), libc::minor(number))))
    }
}

/// The kernel's `btrfs_ioctl_fs_info_args`.
#[repr(C)]
#[derive(FromZeros)]
struct BtrfsInfo {
    max_id: u64,
    device_count: u64,
    uuid: [u8; 16],
    rest: [u8; 992],
}
const _: () = assert!(size_of::<BtrfsInfo>() == 1024);

fn btrfs_uuid(file: &File) -> io::Result<String> {
    const BTRFS_IOC_FS_INFO: libc::Ioctl = libc::_IOR::<BtrfsInfo>(0x94, 31);
    let mut info = BtrfsInfo::new_zeroed();
    // SAFETY: the call reads and writes this structure, which holds no pointer.
    if unsafe { libc::ioctl(file.as_raw_fd(), BTRFS_IOC_FS_INFO, &raw mut info) } == -1 {
        return Err(io::Error::last_os_error());
    }
    let hex = |bytes: &[u8]| bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>();
    Ok([0..4, 4..6, 6..8, 8..10, 10..16].map(|part| hex(&info.uuid[part])).join("-"))
}
