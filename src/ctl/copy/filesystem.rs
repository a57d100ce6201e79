//! Which filesystem a file is on, and what can be expected of that.

use std::fs::File;
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;

const EXT4: u32 = 0xef53;
const TMPFS: u32 = 0x0102_1994;
const XFS: u32 = 0x5846_5342;
const BTRFS: u32 = 0x9123_683e;
const ZFS: u32 = 0x2fc1_2fc1;
const OVERLAYFS: u32 = 0x794c_7630;

/// Two are equal if their files may share their space.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Filesystem {
    kind: u32,
    id: u64,
}

impl Filesystem {
    pub fn of(file: &File) -> io::Result<Self> {
        let stat = rustix::fs::fstatfs(file)?;
        let kind = stat.f_type as u32;
        let id = match kind {
            // Each subvolume or layer has a device number of its own. They report the same size.
            BTRFS | OVERLAYFS => stat.f_blocks,
            // Nothing here tells the pool of a dataset.
            ZFS => 0,
            _ => file.metadata()?.dev(),
        };
        Ok(Self { kind, id })
    }

    /// Nothing for a device or a network store.
    pub fn of_image(image: &Path) -> Option<Self> {
        let file = File::options().read(true).custom_flags(libc::O_PATH).open(image).ok()?;
        Self::of(&file).ok().filter(|_| image.is_file())
    }

    /// Whether only a write moves a file's modification time. Others may do so on a close.
    pub fn is_local(self) -> bool {
        [EXT4, TMPFS, XFS, BTRFS, ZFS].contains(&self.kind)
    }

    /// Whether a block that a file has is never shared, so that writing it takes no space.
    pub fn overwrites_in_place(self) -> bool {
        [EXT4, TMPFS].contains(&self.kind)
    }
}
