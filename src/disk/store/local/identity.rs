//! Identifies a file, so that a copy or a replacement of it is not taken for it.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::path::Path;

use rustix::fs::{AtFlags, CWD, FileType, Statx, StatxFlags};
use rustix::io::Errno;

use crate::base::hash;
use crate::disk::store::Presence;

/// What a file was like when it was opened.
#[derive(Debug)]
pub struct FileIdentity {
    pub id: u64,
    pub modified: u64,
    address: [u64; 3],
    has_name: bool,
}

impl FileIdentity {
    pub fn of(file: &File) -> io::Result<Self> {
        let wanted = StatxFlags::BASIC_STATS | StatxFlags::BTIME;
        let stat = rustix::fs::statx(file, c"", AtFlags::EMPTY_PATH, wanted)?;
        let hash_of = |numbers: [u64; 3]| hash(numbers.map(u64::to_le_bytes).as_flattened());
        // A deleted file's inode number is soon reused, but its file handle is not.
        let id = if is_device(&stat) {
            hash_of(address(&stat))
        } else if let Some(handle) = handle_of(file) {
            hash(&handle)
        } else {
            hash_of([stat.stx_ino, stat.stx_btime.tv_sec as u64, stat.stx_btime.tv_nsec.into()])
        };
        Ok(Self {
            id,
            modified: stat.stx_mtime.tv_sec.max(0).cast_unsigned(),
            address: address(&stat),
            has_name: stat.stx_nlink > 0,
        })
    }

    /// Looks `path` up again, by which `file` was opened.
    pub fn presence(&self, file: &File, path: &Path) -> Presence {
        if !self.has_name {
            return Presence::InPlace;
        }
        // Asking for a size or a time would make NFS write all that is cached.
        let wanted = StatxFlags::TYPE | StatxFlags::INO | StatxFlags::NLINK;
        let is_deleted = match rustix::fs::statx(file, c"", AtFlags::EMPTY_PATH, wanted) {
            Ok(stat) => stat.stx_nlink == 0 && !is_device(&stat),
            Err(error) => error == Errno::STALE,
        };
        match rustix::fs::statx(CWD, path, AtFlags::empty(), wanted) {
            Ok(named) if address(&named) != self.address => Presence::Replaced,
            _ if is_deleted => Presence::Deleted,
            Err(Errno::NOENT | Errno::NOTDIR) => Presence::Moved,
            // After dropping privileges, the daemon may not be allowed to look.
            _ => Presence::InPlace,
        }
    }
}

fn is_device(stat: &Statx) -> bool {
    FileType::from_raw_mode(stat.stx_mode.into()) == FileType::BlockDevice
}

/// What all names of one open file or device have in common.
fn address(stat: &Statx) -> [u64; 3] {
    if is_device(stat) {
        [stat.stx_rdev_major.into(), stat.stx_rdev_minor.into(), 0]
    } else {
        [stat.stx_dev_major.into(), stat.stx_dev_minor.into(), stat.stx_ino]
    }
}

fn handle_of(file: &File) -> Option<Vec<u8>> {
    /// The kernel's `struct file_handle`, with the most room that it takes.
    #[repr(C)]
    struct Handle {
        len: u32,
        kind: i32,
        bytes: [u8; 128],
    }
    const _: () = assert!(size_of::<Handle>() == 136);
    let (mut handle, mut mount) = (Handle { len: 128, kind: 0, bytes: [0; 128] }, 0i32);
    // SAFETY: the call writes one `int`, and a handle of at most `len` bytes.
    let result = unsafe {
        libc::syscall(
            libc::SYS_name_to_handle_at,
            file.as_raw_fd(),
            c"".as_ptr(),
            &raw mut handle,
            &raw mut mount,
            libc::AT_EMPTY_PATH,
        )
    };
    handle.bytes.get(..handle.len as usize).filter(|_| result == 0).map(<[u8]>::to_vec)
}
