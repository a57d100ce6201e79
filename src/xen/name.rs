//! Keeps a name to one daemon of the host.
//!
//! xenstore knows a disk only by its name, whatever runtime directory its daemon has.

use std::io;

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};

use super::Hypervisor;
use crate::base::{Context, clock, fail, hash};
use crate::disk::LOCK_TIMEOUT;

/// Locks the byte that stands for `name`, for as long as the `hypervisor` is open.
pub fn claim_name(hypervisor: &dyn Hypervisor, name: &str) -> io::Result<()> {
    let byte = libc::flock {
        l_type: libc::F_WRLCK as i16,
        l_whence: libc::SEEK_SET as i16,
        l_start: (hash(name.as_bytes()) >> 2).cast_signed(),
        l_len: 1,
        l_pid: 0,
    };
    let try_lock = || match fcntl(hypervisor.host_file(), FcntlArg::F_OFD_SETLK(&byte)) {
        Err(Errno::EAGAIN | Errno::EACCES) => Ok(false),
        result => result.map(|_| true).map_err(io::Error::from).context("cannot lock the name"),
    };
    if !clock::retry(LOCK_TIMEOUT, try_lock)? {
        fail!(
            "another daemon serves a Xen disk named {name}, perhaps with another runtime \
             directory; stop it, or pass another --name"
        );
    }
    Ok(())
}
