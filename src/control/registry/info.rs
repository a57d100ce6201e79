//! What a daemon writes down about itself, for when it cannot be asked.

use std::fs::{self, OpenOptions};
use std::io::{self, Read};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::control::placement::Placement;
use crate::control::protocol;

const MAX_INFO_BYTES: u64 = 1 << 20;

/// A daemon's file in the runtime directory. Version 0.1.0 wrote only `name`, `pid` and `image`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct DaemonInfo {
    /// The version of the control protocol, which covers this file.
    pub version: Option<u32>,
    /// The disk's name.
    pub name: String,
    /// The daemon's process id, in its own namespace.
    pub pid: Option<u32>,
    /// The absolute path of the image, or nothing if that is not known.
    pub image: String,
    /// The absolute path of the vhost-user socket.
    pub socket: Option<String>,
    /// The daemon's version.
    pub daemon_version: Option<String>,
    /// The most queues that its settings allow, for a disk with no daemon to ask.
    #[serde(skip)]
    pub max_queues: Option<u16>,
    /// Why it failed, if it did.
    pub reason: Option<String>,
    /// For a start that failed, the version of a daemon that had been killed before it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub killed_version: Option<String>,
    /// The runtime directory, as the daemon sees it.
    pub runtime_dir: Option<String>,
    /// The inode number of the vhost-user socket, by which it is known under another path.
    pub socket_inode: Option<u64>,
    /// What the disk's files lie on.
    pub placements: Option<Vec<Placement>>,
}

impl DaemonInfo {
    /// The info file of this process.
    pub fn ours(name: &str, image: String, socket: Option<String>) -> Self {
        Self {
            version: Some(protocol::VERSION),
            name: name.to_owned(),
            pid: Some(std::process::id()),
            image,
            socket,
            daemon_version: Some(env!("CARGO_PKG_VERSION").to_owned()),
            ..Self::default()
        }
    }

    /// Does not block or follow links: anyone who shares the directory could put a FIFO there.
    pub(super) fn read(path: &Path) -> io::Result<Self> {
        let flags = libc::O_NONBLOCK | libc::O_NOFOLLOW;
        let file = OpenOptions::new().read(true).custom_flags(flags).open(path)?;
        let mut text = Vec::new();
        file.take(MAX_INFO_BYTES).read_to_end(&mut text)?;
        Ok(serde_json::from_slice(&text)?)
    }

    /// The name and pid in the name of a file that we may not read.
    pub(super) fn guessed_from(id: &str) -> Self {
        let mut parts = id.split('.');
        let name = parts.next().unwrap_or_default().to_owned();
        Self { name, pid: parts.next().and_then(|pid| pid.parse().ok()), ..Self::default() }
    }

    /// Our path to the vhost-user socket, if it lies in a folder that we share with the daemon,
    /// and we see the daemon's runtime directory at `directory`.
    pub fn socket_as_seen_from(&self, directory: &Path) -> Option<PathBuf> {
        let (socket, inode) = (Path::new(self.socket.as_ref()?), self.socket_inode?);
        let directory = fs::canonicalize(directory).ok()?;
        let shared = Path::new(self.runtime_dir.as_ref()?).ancestors().zip(directory.ancestors());
        let translated =
            shared.filter_map(|(theirs, ours)| Some(ours.join(socket.strip_prefix(theirs).ok()?)));
        let mut candidates = [socket.to_owned()].into_iter().chain(translated);
        candidates.find(|path| fs::metadata(path).is_ok_and(|found| found.ino() == inode))
    }
}
