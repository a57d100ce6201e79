//! The kernel's exclusive claim on a block device.
//!
//! A byte-range lock belongs to a device node, and each container has a node of its own. The claim
//! belongs to the device. It can only be had by opening, and lasts until that open file is closed
//! and its I/O has ended, so the descriptor that does the I/O is swapped as the lock comes and goes.

use std::fs::{File, OpenOptions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::Arc;

use crate::base::fail;
use crate::disk::store::Claimant;

/// Opens a device for writing, unless it is mounted or someone else has claimed it.
pub fn open_exclusively(path: &Path, direct: bool) -> io::Result<File> {
    let flags = libc::O_EXCL | if direct { libc::O_DIRECT } else { 0 };
    OpenOptions::new().read(true).write(true).custom_flags(flags).open(path)
}

#[derive(Debug)]
pub struct Claim {
    /// An open file that claims nothing, and stays the same throughout.
    pub unclaimed: File,
    claimant: Arc<dyn Claimant>,
}

impl Claim {
    pub fn new(device: &File, claimant: Arc<dyn Claimant>) -> io::Result<Self> {
        Ok(Self { unclaimed: device.try_clone()?, claimant })
    }

    /// Makes `device` hold the claim, if that is free.
    pub fn try_take(&self, device: &File) -> io::Result<bool> {
        let claimed = match self.claimant.claim() {
            Err(error) if error.kind() == io::ErrorKind::ResourceBusy => return Ok(false),
            claimed => claimed?,
        };
        if rustix::fs::fstat(&claimed)?.st_rdev != rustix::fs::fstat(device)?.st_rdev {
            fail!(ChangedOutside, "its path now names another device; restart vblkd");
        }
        redirect(device, &claimed).map(|()| true)
    }

    pub fn release(&self, device: &File) -> io::Result<()> {
        redirect(device, &self.unclaimed)
    }
}

/// Makes `descriptor` stand for the open file of `source`.
fn redirect(descriptor: &File, source: &File) -> io::Result<()> {
    // SAFETY: both are open, and `descriptor` stays open, on the same device, at every instant.
    match unsafe { libc::dup3(source.as_raw_fd(), descriptor.as_raw_fd(), libc::O_CLOEXEC) } {
        -1 => Err(io::Error::last_os_error()),
        _ => Ok(()),
    }
}
