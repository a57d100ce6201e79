//! Finds the runtime directory, and reads and prunes its entries.

use std::fs::{self, File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::info::DaemonInfo;
use crate::base::{Code, Context, clock, directory_of, fail, home, socket};

/// Where root's daemons register.
pub const SYSTEM_DIRECTORY: &str = "/run/vblkd";

pub(super) const CONTROL: &str = "ctl";
pub(super) const MONITOR: &str = "mon";
pub(super) const INFO: &str = "json";
/// The extension of the note that a failed start leaves. It has no socket.
pub(super) const FAILED: &str = "failed";

/// Makes the runtime directory, if it is missing.
pub fn make_directory(path: &Path) -> io::Result<()> {
    use std::os::unix::fs::DirBuilderExt;
    fs::DirBuilder::new().recursive(true).mode(0o700).create(path)
}

/// The runtime directory: the `chosen` one, or else the user's default.
pub fn directory(chosen: Option<&Path>) -> io::Result<PathBuf> {
    match (chosen, std::env::var_os("XDG_RUNTIME_DIR").filter(|base| !base.is_empty())) {
        (Some(chosen), _) => home::expand(chosen.to_owned())
            .map_err(|why| Code::InvalidArgument.error(why))
            .context("--runtime-dir"),
        _ if rustix::process::geteuid().is_root() => Ok(SYSTEM_DIRECTORY.into()),
        (_, Some(base)) => Ok(Path::new(&base).join("vblkd")),
        (_, None) => {
            fail!(InvalidArgument, "XDG_RUNTIME_DIR is not set; set it, or pass --runtime-dir")
        }
    }
}

/// A disk whose daemon runs, or should.
#[derive(Clone, Debug)]
pub struct Entry {
    /// What tells it from every other entry of its directory.
    pub id: String,
    /// What is known without asking its daemon.
    pub info: DaemonInfo,
    /// How we know of it.
    pub source: Source,
}

/// How a disk is known.
#[derive(Clone, Debug)]
pub enum Source {
    /// A daemon registered this control socket, and has not exited cleanly.
    Socket(PathBuf),
    /// A start that failed left this note.
    FailedStart(PathBuf),
    /// Its systemd unit is enabled and has no daemon. This is its state.
    Unit(&'static str),
}

impl Entry {
    /// Whether no process serves it.
    pub fn is_dead(&self) -> bool {
        match &self.source {
            Source::Socket(control) => is_dead(control),
            Source::FailedStart(_) | Source::Unit(_) => true,
        }
    }

    /// The version of its last daemon, if that one was killed.
    pub fn killed_version(&self) -> Option<&str> {
        match self.source {
            Source::Socket(_) if self.is_dead() => self.info.daemon_version.as_deref(),
            _ => self.info.killed_version.as_deref(),
        }
    }

    /// The runtime directory that it was found in.
    pub fn directory(&self) -> Option<&Path> {
        self.file().map(directory_of)
    }

    pub(super) fn file(&self) -> Option<&Path> {
        match &self.source {
            Source::Socket(file) | Source::FailedStart(file) => Some(file),
            Source::Unit(_) => None,
        }
    }

    /// Removes its files, unless its daemon lives.
    pub fn prune(&self) -> io::Result<()> {
        let Some(directory) = self.directory().filter(|_| self.is_dead()) else { return Ok(()) };
        let _lock = lock_directory(directory, LOCK_TIMEOUT)?;
        self.remove_if_dead().context(format_args!("cannot forget {}", self.info.name))
    }

    pub(super) fn remove_if_dead(&self) -> io::Result<()> {
        self.file().filter(|_| self.is_dead()).map_or(Ok(()), remove)
    }
}

/// Calls `use_it` on a control socket, or on the read-only socket beside it if we may not open the
/// first.
pub fn with_open_socket<T>(
    control: &Path,
    use_it: impl Fn(&Path) -> io::Result<T>,
) -> io::Result<T> {
    // Our path to the directory may be longer than the daemon's, and too long for an address.
    let reach = |path: &Path| socket::with_short_path(path, &use_it);
    let monitor = control.with_extension(MONITOR);
    match reach(control) {
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied && monitor.exists() => {
            reach(&monitor)
        }
        result => result,
    }
}

pub(super) fn is_dead(control: &Path) -> bool {
    match with_open_socket(control, socket::is_live) {
        Ok(is_live) => !is_live,
        Err(error) => error.kind() == io::ErrorKind::NotFound,
    }
}

/// Removes a note, or a control socket and the files beside it.
pub(super) fn remove(file: &Path) -> io::Result<()> {
    for extension in [INFO, MONITOR] {
        let _ = fs::remove_file(file.with_extension(extension));
    }
    match fs::remove_file(file) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        result => result,
    }
}

pub(super) const LOCK_TIMEOUT: Duration = Duration::from_secs(1);

/// Locks the directory for a change, if that can be done in time. In a container a successor has
/// the same pid, and so the same file names, and must not be removed in its predecessor's place.
pub(super) fn lock_directory(directory: &Path, timeout: Duration) -> io::Result<Option<File>> {
    let lock = File::open(directory)?;
    let is_ours =
        clock::retry(timeout, || Ok(!matches!(lock.try_lock(), Err(TryLockError::WouldBlock))))?;
    Ok(is_ours.then_some(lock))
}

/// The disks in `directory`, in no order.
pub fn scan(directory: &Path) -> io::Result<Vec<Entry>> {
    let listing = match fs::read_dir(directory) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
        listing => listing.context(format_args!("cannot read {}", directory.display()))?,
    };
    Ok(listing.flatten().filter_map(|file| read_entry(file.path())).collect())
}

/// Whether a daemon called `name` runs. Unlike [`scan`], this removes no file.
pub fn is_served(directory: &Path, name: &str) -> bool {
    let files = fs::read_dir(directory).into_iter().flatten().flatten().map(|file| file.path());
    files.filter(|file| file.extension().is_some_and(|it| it == CONTROL)).any(|control| {
        DaemonInfo::read(&control.with_extension(INFO)).is_ok_and(|info| info.name == name)
            && !is_dead(&control)
    })
}

fn read_entry(file: PathBuf) -> Option<Entry> {
    let id = file.file_stem()?.to_str()?.to_owned();
    let (info_file, source) = match file.extension()?.to_str()? {
        CONTROL => (file.with_extension(INFO), Source::Socket(file.clone())),
        FAILED => (file.clone(), Source::FailedStart(file.clone())),
        _ => return None,
    };
    let is_empty = || fs::metadata(&info_file).is_ok_and(|info| info.len() == 0);
    if is_empty() {
        if matches!(source, Source::Socket(_))
            && is_dead(&file)
            && let Ok(Some(_lock)) = lock_directory(directory_of(&file), Duration::ZERO)
            && is_dead(&file)
            && is_empty()
        {
            let _ = remove(&file);
        }
        return None;
    }
    let info = match DaemonInfo::read(&info_file) {
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
            DaemonInfo::guessed_from(&id)
        }
        info => info.ok()?,
    };
    Some(Entry { id, info, source })
}
