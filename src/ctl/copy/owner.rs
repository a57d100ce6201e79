//! Which disk a folder of backups belongs to.
//!
//! A restore, a move or a migration keeps only the name of a disk, and renaming it keeps only its
//! image. So a disk is the same one if either matches.

use std::fs::File;
use std::io;
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::time::Duration;

use nix::fcntl::{FcntlArg, fcntl};
use serde::{Deserialize, Serialize};

use crate::base::fail;
use crate::control::registry::DaemonInfo;

/// The former image may be on storage that hangs, which may be why the disk was restored.
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(3);
/// The byte of an image that QEMU and we lock for as long as we may write it.
const WRITERS_BYTE: i64 = 101;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Owner {
    name: String,
    host: String,
    image: String,
    /// A block device has none, since its number passes from one volume to another.
    image_id: Option<String>,
}

impl Owner {
    pub fn of(info: &DaemonInfo, image_id: u64) -> Self {
        let metadata = std::fs::metadata(&info.image);
        let is_device = metadata.is_ok_and(|it| it.file_type().is_block_device());
        Self {
            name: info.name.clone(),
            host: rustix::system::uname().nodename().to_string_lossy().into_owned(),
            image: info.image.clone(),
            image_id: (!is_device).then(|| format!("{image_id:016x}")),
        }
    }

    /// Fails unless `disk` is this owner.
    pub fn check_is(&self, disk: &Self) -> io::Result<()> {
        let is_same_host = self.host == disk.host;
        let has_same_image =
            is_same_host && self.image_id.is_some() && self.image_id == disk.image_id;
        let is_namesake = || is_same_host && self.image != disk.image && self.runs_beside(disk);
        if has_same_image || self.name == disk.name && !is_namesake() {
            return Ok(());
        }
        let Self { name, host, image, .. } = self;
        fail!(
            WrongImage,
            "it holds the backups of {name} ({image} on {host}); give {} ({}) a folder of its own, \
             or add --adopt if that is the same disk",
            disk.name,
            disk.image
        )
    }

    /// Whether its image is being written, and is not that of `disk` under another path.
    fn runs_beside(&self, disk: &Self) -> bool {
        let [old, new] = [self, disk].map(|it| PathBuf::from(&it.image));
        let (sender, answer) = mpsc::channel();
        let look = move || {
            let real = |path: &Path| path.canonicalize().ok();
            sender.send(real(&old) != real(&new) && has_writer(&old))
        };
        let _ = std::thread::Builder::new().spawn(look);
        answer.recv_timeout(LOOKUP_TIMEOUT).unwrap_or(false)
    }
}

fn has_writer(image: &Path) -> bool {
    let mut lock = libc::flock {
        l_type: libc::F_WRLCK as i16,
        l_whence: libc::SEEK_SET as i16,
        l_start: WRITERS_BYTE,
        l_len: 1,
        l_pid: 0,
    };
    let file = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(image);
    file.is_ok_and(|file| fcntl(file, FcntlArg::F_OFD_GETLK(&mut lock)).is_ok())
        && lock.l_type != libc::F_UNLCK as i16
}
