//! The vhost-user socket: inherited, or made at a path.

use std::fs::{self, File, Permissions};
use std::os::fd::{FromRawFd, OwnedFd, RawFd};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::{fmt, io};

use nix::unistd::{Gid, Group};
use rustix::net::{AddressFamily, SocketType, sockopt};

use super::options::Options;
use crate::base::instance::SET_ASIDE;
use crate::base::new_file::NewFile;
use crate::base::{Context, clock, directory_of, fail, socket};
use crate::disk::LOCK_TIMEOUT;

pub enum Endpoint {
    /// Frontends come and go.
    Listening(UnixListener),
    /// There is one frontend, and the daemon ends with it.
    Connected(UnixStream),
}

impl Endpoint {
    /// The socket named by `--fd`, or else passed by socket activation.
    pub fn inherited(fd: Option<RawFd>) -> io::Result<Option<Self>> {
        match fd {
            Some(fd) => Self::from_fd(fd).context(format_args!("cannot use --fd {fd}")).map(Some),
            None => {
                let activated = listenfd::ListenFd::from_env().take_raw_fd(0)?;
                activated
                    .map(Self::from_fd)
                    .transpose()
                    .context("cannot use the socket from LISTEN_FDS")
            }
        }
    }

    fn from_fd(fd: RawFd) -> io::Result<Self> {
        // SAFETY: the call takes no pointer, and fails cleanly if `fd` is not open.
        if unsafe { libc::fcntl(fd, libc::F_SETFD, libc::FD_CLOEXEC) } == -1 {
            fail!(InvalidArgument, "it is not open");
        }
        // SAFETY: `fd` is open, and was passed for us to own. Nothing has been opened yet.
        let socket = std::mem::ManuallyDrop::new(unsafe { OwnedFd::from_raw_fd(fd) });
        // Until it is known to be a socket it must stay open: it might be standard error.
        if (sockopt::socket_domain(&*socket), sockopt::socket_type(&*socket))
            != (Ok(AddressFamily::UNIX), Ok(SocketType::STREAM))
        {
            fail!(InvalidArgument, "it is not a Unix stream socket");
        }
        let socket = std::mem::ManuallyDrop::into_inner(socket);
        if sockopt::socket_acceptconn(&socket)? {
            rustix::io::ioctl_fionbio(&socket, true)?;
            return Ok(Self::Listening(socket.into()));
        }
        let stream = UnixStream::from(socket);
        stream.peer_addr().context("it is neither listening nor connected")?;
        Ok(Self::Connected(stream))
    }

    /// Moves a listener to a descriptor above any connection's, because the kernel releases a killed
    /// process's files from the highest down. cloud-hypervisor reconnects the moment its connection
    /// ends, and gives up for good if it gets through to a listener that then goes away.
    ///
    /// Call it before any thread starts: growing a shared table of descriptors takes 10 ms or more.
    pub fn closing_first(self) -> Self {
        let Self::Listening(listener) = self else { return self };
        // The second is for a process that may not open more than the usual 1,024.
        let moved = [4095, 1023]
            .into_iter()
            .find_map(|number| rustix::io::fcntl_dupfd_cloexec(&listener, number).ok());
        Self::Listening(moved.map_or(listener, UnixListener::from))
    }

    pub fn try_clone(&self) -> io::Result<Self> {
        match self {
            Self::Listening(listener) => listener.try_clone().map(Self::Listening),
            Self::Connected(stream) => stream.try_clone().map(Self::Connected),
        }
    }

    pub fn path(&self) -> Option<PathBuf> {
        let address = match self {
            Self::Listening(listener) => listener.local_addr(),
            Self::Connected(stream) => stream.local_addr(),
        };
        Some(address.ok()?.as_pathname()?.to_owned())
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.path() {
            Some(path) => path.display().fmt(f),
            None => f.write_str("an inherited socket"),
        }
    }
}

/// Where the socket will be. It is checked early and made late, so that a mistake in between
/// changes nothing.
pub enum SocketSetup {
    Inherited { endpoint: Endpoint, mode: Option<u32>, group: Option<Gid> },
    Path { path: PathBuf, mode: Option<u32>, group: Option<Gid> },
}

/// Checks the settings of a socket that a running daemon may have.
pub fn check_settings(options: &Options) -> io::Result<()> {
    options.socket_group.as_deref().map(find_group).transpose()?;
    let Some(path) = &options.socket_path else { return Ok(()) };
    holds_socket(path).map(drop).context(format_args!("cannot listen on {}", path.display()))
}

impl SocketSetup {
    pub fn check(options: &Options, inherited: Option<Endpoint>) -> io::Result<Self> {
        let group = options.socket_group.as_deref().map(find_group).transpose()?;
        let mode = options.socket_mode.or(group.map(|_| 0o660));
        match (inherited, &options.socket_path) {
            (Some(endpoint), unused) => {
                if let Some(path) =
                    unused.as_ref().filter(|it| Some(*it) != endpoint.path().as_ref())
                {
                    log::warn!(
                        "--socket-path {} is not used: systemd listens on {endpoint}",
                        path.display()
                    );
                }
                Ok(Self::Inherited { endpoint, mode, group })
            }
            (None, Some(path)) => {
                check_unused(path).context(format_args!("cannot listen on {}", path.display()))?;
                Ok(Self::Path { path: path.clone(), mode, group })
            }
            (None, None) => {
                fail!(InvalidArgument, "there is no socket to serve on; pass --socket-path or --fd")
            }
        }
    }

    pub fn listen(self, new_files: &mut Vec<NewFile>) -> io::Result<Endpoint> {
        match self {
            Self::Inherited { endpoint, mode, group } => {
                let adopt =
                    |path: PathBuf| put_back(&path).and_then(|()| set_access(&path, mode, group));
                // The socket still works for those who have access, so this is only a warning.
                if let Some(Err(error)) = endpoint.path().map(adopt) {
                    log::warn!("cannot change {endpoint}: {error}");
                }
                Ok(endpoint)
            }
            Self::Path { path, mode, group } => {
                let failed = format!("cannot listen on {}", path.display());
                let listener = replace_dead_socket(&path).context(&failed)?;
                new_files.push(NewFile::new(&path));
                set_access(&path, mode, group).context(&failed)?;
                Ok(Endpoint::Listening(listener))
            }
        }
    }
}

/// Puts back the socket at `path`, if a start that failed has set it aside.
fn put_back(path: &Path) -> io::Result<()> {
    let aside = path.with_extension(SET_ASIDE);
    if !aside.exists() {
        return Ok(());
    }
    // It is dead if the socket unit has been restarted since.
    if socket::is_live(&aside)? { fs::rename(aside, path) } else { fs::remove_file(aside) }
}

fn set_access(socket: &Path, mode: Option<u32>, group: Option<Gid>) -> io::Result<()> {
    if let Some(group) = group {
        std::os::unix::fs::lchown(socket, None, Some(group.as_raw()))
            .context("cannot apply --socket-group")?;
    }
    mode.map_or(Ok(()), |mode| fs::set_permissions(socket, Permissions::from_mode(mode)))
}

fn find_group(name: &str) -> io::Result<Gid> {
    match (Group::from_name(name).ok().flatten(), name.parse()) {
        (Some(group), _) => Ok(group.gid),
        (None, Ok(number)) => Ok(Gid::from_raw(number)),
        (None, Err(_)) => fail!(NotFound, "--socket-group: there is no group {name:?}"),
    }
}

/// Checks that nothing is at `path` but, at most, a socket. Returns whether one is.
fn holds_socket(path: &Path) -> io::Result<bool> {
    if path.as_os_str().len() > 107 {
        fail!(
            InvalidArgument,
            "the path is too long for a socket, which takes 107 bytes; choose a shorter one"
        );
    }
    match fs::symlink_metadata(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound && directory_of(path).is_dir() => {
            Ok(false)
        }
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            fail!(NotFound, "its directory does not exist; create it")
        }
        Err(error) => Err(error),
        Ok(metadata) if metadata.file_type().is_socket() => Ok(true),
        Ok(_) => {
            fail!(AlreadyExists, "it exists and is not a socket; remove it, or choose another path")
        }
    }
}

/// As [`holds_socket`], and the socket must be dead.
fn check_unused(path: &Path) -> io::Result<bool> {
    let is_there = holds_socket(path)?;
    if is_there && !clock::retry(LOCK_TIMEOUT, || Ok(!socket::is_live(path)?))? {
        fail!(InUse, "it is in use by another process; stop that, or choose another path");
    }
    Ok(is_there)
}

fn replace_dead_socket(path: &Path) -> io::Result<UnixListener> {
    // Of two daemons that both find it dead, the second must not remove the first one's.
    let lock = File::open(directory_of(path));
    if let Ok(directory) = &lock {
        clock::retry(LOCK_TIMEOUT, || {
            Ok(!matches!(directory.try_lock(), Err(fs::TryLockError::WouldBlock)))
        })?;
    }
    if check_unused(path)? {
        fs::remove_file(path)?;
    }
    socket::listen_privately(path)
}
