//! The small process that opens the daemon's block device.
//!
//! A device is claimed by opening it, and after a migration the daemon must claim it again, long
//! after it has lost the right to open anything. This process takes no argument from it.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::Mutex;

use vmm_sys_util::sock_ctrl_msg::ScmSocket;

use super::helper::{self, Stderr, errno_of};
use crate::base::{Context, fail, lock, retry_interrupted};
use crate::disk::{Claimant, open_exclusively};

/// The device opener ends when this closes.
#[derive(Debug)]
pub struct DeviceOpener(Mutex<UnixStream>);

impl DeviceOpener {
    /// The new process first calls `confine`. The caller must be the only thread.
    pub fn start(
        device: &Path,
        direct: bool,
        confine: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<Self> {
        let (_, socket) = helper::start(c"vblkd-claims", Stderr::Closed, |daemon| {
            confine()?;
            serve(daemon, device, direct)
        })?;
        Ok(Self(Mutex::new(socket)))
    }
}

/// Answers each byte with an `errno`, and with a zero the device.
fn serve(mut daemon: UnixStream, device: &Path, direct: bool) -> io::Result<()> {
    loop {
        daemon.read_exact(&mut [0])?;
        match open_exclusively(device, direct) {
            Ok(file) => drop(daemon.send_with_fd(&[0u8; 4][..], file.as_raw_fd())?),
            Err(error) => daemon.write_all(&errno_of(&error).to_ne_bytes())?,
        }
    }
}

impl Claimant for DeviceOpener {
    fn claim(&self) -> io::Result<File> {
        const GONE: &str = "the process that claims the device has ended; restart vblkd";
        let (mut device_opener, mut errno) = (lock(&self.0), [0; 4]);
        device_opener.write_all(&[0]).context(GONE)?;
        match retry_interrupted(|| Ok(device_opener.recv_with_fd(&mut errno)?)).context(GONE)? {
            (_, Some(device)) => Ok(device),
            (4, None) => Err(io::Error::from_raw_os_error(i32::from_ne_bytes(errno))),
            _ => fail!(Unreachable, "{GONE}"),
        }
    }
}
