//! Forks a small process that does one thing which the daemon may not.

use std::ffi::CStr;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;

use nix::unistd::{ForkResult, Pid, fork};

/// Runs `serve` in a child that has no descriptor but its end of the socket that is returned.
/// The caller must be the only thread.
pub fn start(
    name: &CStr,
    serve: impl FnOnce(UnixStream) -> io::Result<()>,
) -> io::Result<(Pid, UnixStream)> {
    let (ours, theirs) = UnixStream::pair()?;
    // SAFETY: with a single thread, the child may do whatever the parent could.
    if let ForkResult::Parent { child } = unsafe { fork() }? {
        return Ok((child, ours));
    }
    // The daemon meets the same kernel, and reports what it lacks.
    log::set_max_level(log::LevelFilter::Off);
    let _ = rustix::thread::set_name(name);
    let _ = close_all_but(&theirs).and_then(|()| serve(theirs));
    // SAFETY: this leaves without the destructors, which belong to the parent.
    unsafe { libc::_exit(0) }
}

fn close_all_but(kept: &UnixStream) -> io::Result<()> {
    let kept = kept.as_raw_fd().cast_unsigned();
    let below = kept.checked_sub(1).map(|last| (0, last));
    for (first, last) in below.into_iter().chain([(kept + 1, u32::MAX)]) {
        // SAFETY: the owners of these descriptors are never used or dropped in this process.
        if unsafe { libc::syscall(libc::SYS_close_range, first, last, 0) } < 0 {
            return Err(io::Error::last_os_error());
        }
    }
    Ok(())
}

/// The number by which a helper reports `error`.
pub fn errno_of(error: &io::Error) -> i32 {
    error.raw_os_error().unwrap_or(libc::EIO)
}
