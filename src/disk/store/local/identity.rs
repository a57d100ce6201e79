//! Identifies a file, so that a copy or a replacement of it is not taken for it.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

use rustix::fs::{AtFlags, CWD, FileType, SeekFrom, Statx, StatxFlags};
use rustix::io::Errno;

use super::LocalFile;
use crate::base::clock::SECOND;
use crate::base::hash;
use crate::disk::layer::{Layer, is_zero};
use crate::disk::store::{Identity, Presence};

/// A file is searched for data in so many pieces of this length. Tools that make an empty image
/// allocate a block or two.
const SEARCHED_PIECES: usize = 16;
const PIECE_LEN: usize = 64 << 10;

/// What a file was like when it was opened.
#[derive(Debug)]
pub struct FileIdentity {
    id: u64,
    modified: u64,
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

impl Identity for LocalFile {
    fn id(&self) -> u64 {
        self.file_identity.id
    }

    fn inode(&self) -> Option<(u64, u64)> {
        rustix::fs::fstat(&self.file).ok().map(|stat| (stat.st_dev, stat.st_ino))
    }

    fn modified(&self) -> Option<u64> {
        (!self.properties.is_block_device).then_some(self.file_identity.modified)
    }

    fn changed_at(&self) -> Option<u64> {
        let flags = AtFlags::EMPTY_PATH | AtFlags::STATX_FORCE_SYNC;
        let time = rustix::fs::statx(&self.file, c"", flags, StatxFlags::CTIME).ok()?.stx_ctime;
        let nanoseconds =
            time.tv_sec.cast_unsigned().wrapping_mul(SECOND).wrapping_add(time.tv_nsec.into());
        (!self.properties.is_block_device).then_some(nanoseconds)
    }

    fn is_blank(&self) -> bool {
        let mut offset = 0;
        for _ in 0..SEARCHED_PIECES {
            let is_empty = |at: u64| self.read_bytes(at, PIECE_LEN).is_ok_and(|b| is_zero(&b));
            match rustix::fs::seek(&self.file, SeekFrom::Data(offset)) {
                _ if self.properties.is_block_device => return false,
                Err(Errno::NXIO) => return true,
                Ok(data) if is_empty(data) => offset = data + PIECE_LEN as u64,
                _ => return false,
            }
        }
        // A filesystem that cannot tell where its holes are calls everything data.
        rustix::fs::fstat(&self.file).is_ok_and(|stat| stat.st_blocks == 0)
    }

    fn presence(&self) -> Presence {
        if !self.file_identity.has_name {
            return Presence::InPlace;
        }
        // Asking for a size or a time would make NFS write all that is cached.
        let wanted = StatxFlags::TYPE | StatxFlags::INO | StatxFlags::NLINK;
        let is_deleted = match rustix::fs::statx(&self.file, c"", AtFlags::EMPTY_PATH, wanted) {
            Ok(stat) => stat.stx_nlink == 0 && !is_device(&stat),
            Err(error) => error == Errno::STALE,
        };
        match rustix::fs::statx(CWD, &self.path, AtFlags::empty(), wanted) {
            Ok(named) if address(&named) != self.file_identity.address => Presence::Replaced,
            _ if is_deleted => Presence::Deleted,
            Err(Errno::NOENT | Errno::NOTDIR) => Presence::Moved,
            // After dropping privileges, the daemon may not be allowed to look.
            _ => Presence::InPlace,
        }
    }
}
