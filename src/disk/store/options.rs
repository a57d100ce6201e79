//! The user's choices for a store, and what a sandboxed process needs in order to open one.

use std::fmt::Debug;
use std::fs::File;
use std::io;
use std::os::fd::BorrowedFd;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use nix::unistd::Pid;

/// How to open a store.
#[derive(Clone, Debug, Default)]
pub struct StoreOptions {
    /// Bypass the page cache.
    pub direct: bool,
    pub purpose: Purpose,
    pub sharing: Sharing,
    /// What claims the block device, if the store is one that is written.
    pub claimant: Option<Arc<dyn Claimant>>,
    pub network: NetworkOptions,
}

/// Why a disk is opened.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Purpose {
    /// To serve it now, under the image lock.
    #[default]
    Serve,
    /// To serve it once a migration's source gives up the lock.
    Receive,
    /// To see whether it could be served. Nothing is locked or written.
    Check,
}

/// Whom the image lock keeps out.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Sharing {
    /// A writer keeps out everyone, and a reader every writer.
    #[default]
    Exclusive,
    /// Only those who would not have a writer beside them.
    WithWriters,
    /// Nobody: the storage has no locks, and so no lock flags.
    Unlocked,
}

/// Opens one block device for a process that can open nothing itself.
pub trait Claimant: Debug + Send + Sync {
    /// Opens it with `O_EXCL`.
    fn claim(&self) -> io::Result<File>;
}

/// What a helper may do, beyond reading the system's own files.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Needs {
    /// Whether it connects to Unix sockets. If not, it connects to IP addresses.
    pub uses_unix_sockets: bool,
    /// Files and directories to read.
    pub readable: Vec<PathBuf>,
    /// A directory of its own, which may have to be made.
    pub writable: Option<PathBuf>,
}

/// Starts helpers. The caller must be the only thread.
pub trait Launcher: Debug + Send + Sync {
    /// Calls `serve` in a new process, with a socket to this one and the outcome of confining it.
    /// If it is only a check, that says whether the writable directory would do, and none is made.
    fn launch(
        &self,
        needs: &Needs,
        purpose: Purpose,
        serve: &dyn Fn(UnixStream, io::Result<()>),
    ) -> io::Result<(Pid, UnixStream)>;

    /// During the daemon's start, waits until the helper of the store `name` has answered on
    /// `socket`, for at most `timeout`, and fails if the daemon is told to stop. Later, it does
    /// nothing.
    fn wait_in_start(
        &self,
        socket: BorrowedFd<'_>,
        name: &str,
        timeout: Duration,
    ) -> io::Result<()>;

    /// Fails unless the daemon could make files in `directory`, after making that if it is missing.
    fn check_directory(&self, directory: &Path) -> io::Result<()>;
}

/// What network stores need of the host.
#[derive(Clone, Debug, Default)]
pub struct NetworkOptions {
    /// What starts their helpers. Without it, only local files can be opened.
    pub launcher: Option<Arc<dyn Launcher>>,
    /// Where the files go that keep two daemons of this host apart.
    pub lock_directory: Option<PathBuf>,
    /// Where the parts of URLs are kept.
    pub cache_directory: PathBuf,
    /// The most that may be kept there.
    pub cache_bytes: u64,
    /// The version that a URL had when its overlay was made.
    pub pinned: Option<String>,
    /// The SHA-256 that a URL's file must have, in lower-case hexadecimal.
    pub sha256: Option<String>,
}
