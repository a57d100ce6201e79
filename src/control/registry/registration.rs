//! The daemon's side of the runtime directory.

use std::fs::{self, File, OpenOptions, Permissions};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};

use super::entries::{
    self, CONTROL, Entry, FAILED, INFO, LOCK_TIMEOUT, MONITOR, lock_directory, scan,
};
use super::info::DaemonInfo;
use crate::base::new_file::NewFile;
use crate::base::socket;

/// A runtime directory that we have locked for a change.
struct Directory<'p> {
    path: &'p Path,
    /// A set-group-ID directory hands its group to our files, and that group may watch.
    is_monitored: bool,
    _lock: Option<File>,
}

impl<'p> Directory<'p> {
    fn open(path: &'p Path) -> io::Result<Self> {
        entries::make_directory(path)?;
        let is_monitored = fs::metadata(path)?.mode() & libc::S_ISGID != 0;
        // A scan removes the files of clean exits, which it cannot do once we hold the lock.
        scan(path)?;
        // Whoever may read the directory can hold its lock, and must not keep a disk from starting.
        Ok(Self { path, is_monitored, _lock: lock_directory(path, LOCK_TIMEOUT)? })
    }

    fn namesakes(&self, name: &str) -> io::Result<Vec<Entry>> {
        Ok(scan(self.path)?.into_iter().filter(|entry| entry.info.name == name).collect())
    }

    /// The first free name for a control socket.
    fn unused_socket_path(&self, name: &str) -> PathBuf {
        let stem = format!("{}.{}", plain(name), std::process::id());
        let mut control = self.path.join(format!("{stem}.{CONTROL}"));
        for number in 2.. {
            let has_info = fs::metadata(control.with_extension(INFO)).is_ok_and(|c| c.len() > 0);
            let is_there = control.symlink_metadata().is_ok();
            if !is_there || (!has_info && entries::is_dead(&control)) {
                break;
            }
            control = self.path.join(format!("{stem}.{number}.{CONTROL}"));
        }
        let _ = entries::remove(&control);
        control
    }

    fn write(&self, path: &Path, info: &DaemonInfo) -> io::Result<(File, NewFile)> {
        let file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(path)?;
        let new_file = NewFile::new(path);
        if self.is_monitored {
            file.set_permissions(Permissions::from_mode(0o640))?;
        }
        file.write_all_at(&serde_json::to_vec(info)?, 0)?;
        Ok((file, new_file))
    }
}

fn plain(name: &str) -> String {
    name.chars().filter(|c| c.is_ascii_alphanumeric() || matches!(c, '-' | '_')).take(24).collect()
}

/// A daemon's listeners. Neither may block.
#[derive(Debug)]
pub struct Sockets {
    pub(crate) control: UnixListener,
    /// For those who may watch, and change nothing.
    pub(crate) monitor: Option<UnixListener>,
}

/// This daemon's entry. Dropping it marks a clean exit.
#[derive(Debug)]
pub struct Registration(File);

impl Registration {
    /// Enters a daemon in `directory`, in place of dead and failed ones of its name, and adds its
    /// files to `new_files`.
    pub fn create(
        directory: &Path,
        info: DaemonInfo,
        new_files: &mut Vec<NewFile>,
    ) -> io::Result<(Self, Sockets)> {
        let directory = Directory::open(directory)?;
        directory.namesakes(&info.name)?.iter().for_each(|entry| drop(entry.remove_if_dead()));
        let info = DaemonInfo {
            runtime_dir: Some(fs::canonicalize(directory.path)?.display().to_string()),
            socket_inode: info
                .socket
                .as_ref()
                .and_then(|path| Some(fs::metadata(path).ok()?.ino())),
            ..info
        };

        let mut made = Vec::new();
        let mut listen = |path: &Path, mode: u32| -> io::Result<UnixListener> {
            let listener = socket::with_short_path(path, socket::listen_privately)?;
            made.push(NewFile::new(path));
            if mode != 0o600 {
                fs::set_permissions(path, Permissions::from_mode(mode))?;
            }
            Ok(listener)
        };
        // The sockets come first, so that an info file with no live socket always means death.
        let path = directory.unused_socket_path(&info.name);
        let control = listen(&path, 0o600)?;
        let monitor = directory.is_monitored.then(|| listen(&path.with_extension(MONITOR), 0o660));
        let sockets = Sockets { control, monitor: monitor.transpose()? };
        let (file, info_file) = directory.write(&path.with_extension(INFO), &info)?;
        new_files.extend(made.into_iter().chain([info_file]));
        Ok((Self(file), sockets))
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        let _ = self.0.set_len(0);
    }
}

/// Notes in `directory` why the disk `name` could not start, unless another daemon serves it.
pub fn report_failure(
    directory: &Path,
    name: &str,
    image: Option<&Path>,
    socket: Option<&Path>,
    reason: &str,
) -> io::Result<()> {
    let directory = Directory::open(directory)?;
    let absolute =
        |path: &Path| std::path::absolute(path).as_deref().unwrap_or(path).display().to_string();
    let mut others = directory.namesakes(name)?;
    let info = DaemonInfo {
        reason: Some(reason.to_owned()),
        killed_version: others.iter().find_map(Entry::killed_version).map(str::to_owned),
        ..DaemonInfo::ours(name, image.map(absolute).unwrap_or_default(), socket.map(absolute))
    };
    let mut hasher = DefaultHasher::new();
    name.hash(&mut hasher);
    let note =
        directory.path.join(format!("{}.x{:08x}.{FAILED}", plain(name), hasher.finish() as u32));

    // An earlier note is replaced in one step, so that a disk that keeps failing is never missed.
    let draft = note.with_extension("new");
    let _ = fs::remove_file(&draft);
    let (_, _draft_file) = directory.write(&draft, &info)?;
    others.retain(|entry| entry.file() != Some(&note));
    if others.iter().all(Entry::is_dead) {
        fs::rename(&draft, &note)?;
        others.iter().try_for_each(Entry::remove_if_dead)?;
    }
    Ok(())
}
