//! Unix sockets in the filesystem, and waiting on descriptors.

use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::net::{UnixDatagram, UnixListener};
use std::path::Path;
use std::time::Duration;

use rustix::event::{PollFd, Timespec};
use rustix::fs::{Mode, OFlags};
use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType};

/// The longest path that a socket's address holds.
pub const MAX_PATH_LEN: usize = 107;

/// Calls `use_it` with a name for `path` that fits an address, however deep its directory lies.
pub fn with_short_path<T>(
    path: &Path,
    use_it: impl FnOnce(&Path) -> io::Result<T>,
) -> io::Result<T> {
    let Some(name) = path.file_name().filter(|_| path.as_os_str().len() > MAX_PATH_LEN) else {
        return use_it(path);
    };
    let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
    let directory = rustix::fs::open(super::directory_of(path), flags, Mode::empty())?;
    use_it(&Path::new(&format!("/proc/self/fd/{}", directory.as_raw_fd())).join(name))
}

/// Listens at `path`, without blocking, on a socket that has mode 0600 from the start.
pub fn listen_privately(path: &Path) -> io::Result<UnixListener> {
    let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
    let socket = rustix::net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None)?;
    // Linux gives the file the mode that the socket had before it was bound.
    rustix::fs::fchmod(&socket, Mode::RUSR | Mode::WUSR)?;
    rustix::net::bind(&socket, &SocketAddrUnix::new(path)?)?;
    rustix::net::listen(&socket, 64)?;
    Ok(socket.into())
}

/// Whether a process has the socket at `path` open.
///
/// It connects with the wrong socket type, so that the listener sees no connection.
pub fn is_live(path: &Path) -> io::Result<bool> {
    match UnixDatagram::unbound()?.connect(path) {
        Err(error)
            if matches!(
                error.kind(),
                io::ErrorKind::ConnectionRefused | io::ErrorKind::NotFound
            ) =>
        {
            Ok(false)
        }
        Err(error) if error.raw_os_error() != Some(libc::EPROTOTYPE) => Err(error),
        _ => Ok(true),
    }
}

/// Waits until one of `fds` is ready or `timeout` passes. A signal starts the wait again.
pub fn poll(fds: &mut [PollFd<'_>], timeout: Option<Duration>) -> io::Result<()> {
    let timeout = timeout.and_then(|time| Timespec::try_from(time).ok());
    super::retry_interrupted(|| Ok(rustix::event::poll(fds, timeout.as_ref())?)).map(drop)
}
