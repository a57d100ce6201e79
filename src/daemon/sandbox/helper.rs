//! Forks a small process that does one thing which the daemon may not.

use std::ffi::CStr;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;

use nix::unistd::{ForkResult, Pid, fork};

/// Whether a helper keeps the standard error.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stderr {
    /// Its warnings about the kernel would repeat those of the daemon.
    Closed,
    Kept,
}

/// Runs `serve` in a child that has no descriptor but its end of the socket that is returned.
/// The caller must be the only thread.
pub fn start(
    name: &CStr,
    stderr: Stderr,
    serve: impl FnOnce(UnixStream) -> io::Result<()>,
) -> io::Result<(Pid, UnixStream)> {
    let (ours, theirs) = UnixStream::pair()?;
    // SAFETY: with a single thread, the child may do whatever the parent could.
    if let ForkResult::Parent { child } = unsafe { fork() }? {
        return Ok((child, ours));
    }
    if stderr == Stderr::Closed {
        log::set_max_level(log::LevelFilter::Off);
    }
    let _ = rustix::thread::set_name(name);
    let _ = close_all_but(&theirs, stderr).and_then(|()| serve(theirs));
    // SAFETY: this leaves without the destructors, which belong to the parent.
    unsafe { libc::_exit(0) }
}

fn close_all_but(kept: &UnixStream, stderr: Stderr) -> io::Result<()> {
    let (kept, mut lowest) = (kept.as_raw_fd().cast_unsigned(), 0);
    if stderr == Stderr::Kept {
        // A library may print, and must not hit a connection that has taken such a number.
        let nothing = std::fs::File::options().read(true).write(true).open("/dev/null")?;
        rustix::stdio::dup2_stdin(&nothing)?;
        rustix::stdio::dup2_stdout(&nothing)?;
        lowest = 3;
    }
    let below = (kept > lowest).then(|| (lowest, kept - 1));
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
