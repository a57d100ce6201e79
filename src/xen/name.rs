//! Keeps a name to one daemon of the host.
//!
//! xenstore knows a disk only by its name, whatever runtime directory its daemon has.

use std::io;

use super::Hypervisor;
use crate::base::byte_lock::lock_bytes;
use crate::base::{Context, clock, fail, hash};
use crate::disk::LOCK_TIMEOUT;

/// Locks the byte that stands for `name`, for as long as the `hypervisor` is open.
pub fn claim_name(hypervisor: &dyn Hypervisor, name: &str) -> io::Result<()> {
    let (file, byte) = (hypervisor.host_file(), (hash(name.as_bytes()) >> 2).cast_signed());
    let try_lock = || match lock_bytes(file, libc::F_OFD_SETLK, libc::F_WRLCK, byte, 1) {
        Err(error) if matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::EACCES)) => {
            Ok(false)
        }
        result => result.map(|_| true).context("cannot lock the name"),
    };
    if !clock::retry(LOCK_TIMEOUT, try_lock)? {
        fail!(
            InUse,
            "another daemon serves a Xen disk named {name}, perhaps with another runtime \
             directory; stop it, or pass another --name"
        );
    }
    Ok(())
}
