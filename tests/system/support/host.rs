//! Loop devices and mounts that a test makes for itself, and what the kernel says of a file.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use super::Site;

/// A loop device on a file of the site.
pub struct LoopDevice(pub String);

impl LoopDevice {
    pub fn new(site: &Site, file: &str, len: u64, sector_size: u32) -> Self {
        site.set_len(file, len);
        Self(
            site.run(&format!("losetup --find --show --sector-size {sector_size} {file}"))
                .trim()
                .to_owned(),
        )
    }
}

impl Drop for LoopDevice {
    fn drop(&mut self) {
        let _ = Command::new("losetup").args(["--detach", &self.0]).status();
    }
}

/// A filesystem mounted in the site, by default at `mnt`.
pub struct Mount(PathBuf);

impl Mount {
    pub fn new(site: &Site, arguments: &str) -> Self {
        Self::at(site, "mnt", arguments)
    }

    /// A new ext4 of `len` bytes, in the site's file `ext4`.
    pub fn ext4(site: &Site, len: u64) -> Self {
        site.set_len("ext4", len);
        site.run("PATH=$PATH:/sbin mkfs.ext4 -q ext4");
        Self::new(site, "-o loop ext4")
    }

    pub fn at(site: &Site, directory: &str, arguments: &str) -> Self {
        site.run(&format!("mkdir -p {directory} && mount {arguments} {directory}"));
        Self(site.path(directory))
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg("--lazy").arg(&self.0).status();
    }
}

/// Keeps the filesystem at `mnt` frozen.
pub struct Freeze(PathBuf);

impl Freeze {
    pub fn new(site: &Site) -> Self {
        site.run("fsfreeze --freeze mnt");
        Self(site.path("mnt"))
    }
}

impl Drop for Freeze {
    fn drop(&mut self) {
        let _ = Command::new("fsfreeze").arg("--unfreeze").arg(&self.0).status();
    }
}

pub fn allocated_bytes(path: &Path) -> u64 {
    fs::metadata(path).unwrap().blocks() * 512
}

/// How many of a file's pages have yet to reach the disk, if the kernel can tell (Linux 6.5).
pub fn unwritten_pages(path: &Path) -> Option<u64> {
    const SYS_CACHESTAT: libc::c_long = 451;
    let file = File::open(path).unwrap();
    let (whole_file, mut counts) = ([0u64; 2], [0u64; 5]);
    // SAFETY: the arrays have the layouts of `cachestat_range` and `cachestat`.
    let result =
        unsafe { libc::syscall(SYS_CACHESTAT, file.as_raw_fd(), &whole_file, &mut counts, 0) };
    let [_, dirty, in_writeback, ..] = counts;
    (result == 0).then_some(dirty + in_writeback)
}

/// Whether QEMU's tools may write a raw image, which they may not while a daemon has it locked.
pub fn is_locked(site: &Site, image: &str) -> bool {
    let output = site.shell(&format!("qemu-io -f raw -c quit {image}")).output().unwrap();
    let is_locked = String::from_utf8_lossy(&output.stderr).contains("lock");
    assert_eq!(output.status.success(), !is_locked, "{output:?}");
    is_locked
}
