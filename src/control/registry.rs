//! The runtime directory, in which each daemon has a control socket and a record of who it is.
//!
//! A sandboxed daemon cannot delete files. It empties its record when it exits, which tells a
//! clean exit from a crash, and whoever looks next removes what is left.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, FileTypeExt, OpenOptionsExt};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::base::new_file::NewFile;
use crate::base::{Context, fail, socket};

const SOCKET_EXTENSION: &str = "ctl";
const RECORD_EXTENSION: &str = "json";

/// Who a daemon is, for when it cannot say so itself.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Record {
    /// Its `--name`.
    pub name: String,
    /// Its process id.
    pub pid: u32,
    /// The absolute path of its image.
    pub image: String,
}

/// The runtime directory: the `chosen` one, or else the user's default.
pub fn directory(chosen: Option<&Path>) -> io::Result<PathBuf> {
    match (chosen, std::env::var_os("XDG_RUNTIME_DIR").filter(|base| !base.is_empty())) {
        (Some(chosen), _) => Ok(chosen.to_owned()),
        _ if rustix::process::geteuid().is_root() => Ok("/run/vblkd".into()),
        (_, Some(base)) => Ok(Path::new(&base).join("vblkd")),
        (_, None) => fail!("XDG_RUNTIME_DIR is not set; set it, or pass --runtime-dir"),
    }
}

/// A daemon that runs, or did not exit cleanly.
#[derive(Clone, Debug)]
pub struct Entry {
    /// Who it is.
    pub record: Record,
    /// Its control socket.
    pub socket: PathBuf,
}

impl Entry {
    /// Whether its process has gone.
    pub fn is_dead(&self) -> bool {
        is_dead(&self.socket)
    }

    /// Removes its files.
    pub fn remove(&self) {
        remove(&self.socket);
    }
}

fn is_dead(socket: &Path) -> bool {
    socket::is_live(socket).is_ok_and(|is_live| !is_live)
}

fn remove(socket: &Path) {
    let _ = fs::remove_file(socket.with_extension(RECORD_EXTENSION));
    let _ = fs::remove_file(socket);
}

/// The daemons in `directory`, by name and process id.
pub fn scan(directory: &Path) -> io::Result<Vec<Entry>> {
    let listing = match fs::read_dir(directory) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
        listing => listing.context(format_args!("cannot read {}", directory.display()))?,
    };
    let mut entries = Vec::new();
    for file in listing.flatten().filter(|file| file.file_type().is_ok_and(|kind| kind.is_socket()))
    {
        let socket = file.path();
        if socket.extension().is_none_or(|extension| extension != SOCKET_EXTENSION) {
            continue;
        }
        match fs::read(socket.with_extension(RECORD_EXTENSION)) {
            Ok(text) if text.is_empty() && is_dead(&socket) => remove(&socket),
            Ok(text) => {
                entries.extend(serde_json::from_slice(&text).map(|record| Entry { record, socket }))
            }
            Err(_) => {}
        }
    }
    entries.sort_by(|a, b| (&a.record.name, a.record.pid).cmp(&(&b.record.name, b.record.pid)));
    Ok(entries)
}

/// This daemon's entry. Dropping it marks a clean exit.
#[derive(Debug)]
pub struct Registration(File);

impl Registration {
    /// Enters a daemon in `directory`, in place of dead ones of its name, and adds its files to `new_files`.
    pub fn create(
        directory: &Path,
        record: &Record,
        new_files: &mut Vec<NewFile>,
    ) -> io::Result<(Self, UnixListener)> {
        DirBuilder::new().recursive(true).mode(0o700).create(directory)?;
        let predecessors =
            scan(directory)?.into_iter().filter(|entry| entry.record.name == record.name);
        predecessors.filter(Entry::is_dead).for_each(|entry| entry.remove());

        let is_plain = |c: &char| c.is_ascii_alphanumeric() || matches!(c, '-' | '_');
        let stem: String = record.name.chars().filter(is_plain).take(24).collect();
        let socket = directory.join(format!("{stem}.{}.{SOCKET_EXTENSION}", record.pid));
        if is_dead(&socket) {
            remove(&socket);
        }
        // The socket comes first, so that a record with no live socket always means death.
        let listener = socket::listen_privately(&socket)?;
        let socket_file = NewFile::new(&socket);
        let record_path = socket.with_extension(RECORD_EXTENSION);
        let mut file =
            OpenOptions::new().write(true).create_new(true).mode(0o600).open(&record_path)?;
        let record_file = NewFile::new(&record_path);
        file.write_all(&serde_json::to_vec(record)?)?;
        new_files.extend([socket_file, record_file]);
        Ok((Self(file), listener))
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        let _ = self.0.set_len(0);
    }
}
