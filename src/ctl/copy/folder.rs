//! A folder of backups: qcow2 files named by time, each increment backed by the one before.

use std::fs::{self, DirBuilder};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use crate::disk::Lineage;

/// A restore opens every file of a chain, and reads through them all.
const MAX_CHAIN: usize = 100;
/// In which each 0 stands for any digit.
const NAME_SHAPE: &str = "0000-00-00T000000.000Z.qcow2";

/// The backup that an increment builds on.
#[derive(Debug)]
pub struct Parent {
    pub name: PathBuf,
    pub token: u64,
    pub size: u64,
}

pub struct Folder {
    /// The newest backup, or why no increment can build on it.
    pub last: Result<Parent, String>,
    /// The path of the next one.
    pub next: PathBuf,
}

impl Folder {
    pub fn open(path: &Path) -> io::Result<Self> {
        // Not its parents: they may be a mount that is missing.
        match DirBuilder::new().mode(0o700).create(path) {
            Err(error) if error.kind() != io::ErrorKind::AlreadyExists => return Err(error),
            _ => {}
        }
        let is_backup = |name: &String| {
            name.replace(|c: char| c.is_ascii_digit(), "0") == NAME_SHAPE.replace('2', "0")
        };
        let names =
            fs::read_dir(path)?.flatten().filter_map(|file| file.file_name().into_string().ok());
        let newest = names.filter(is_backup).max();
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Ok(Self { last: last_of(path, newest), next: path.join(name_at(now)) })
    }
}

fn last_of(folder: &Path, newest: Option<String>) -> Result<Parent, String> {
    let name = PathBuf::from(newest.ok_or("the folder has no backup yet")?);
    let read = |name: &Path| {
        Lineage::of(&folder.join(name))
            .map_err(|error| format!("{} cannot be built on: {error}", name.display()))
    };
    let Lineage { size, mut parent, token } = read(&name)?;
    for _ in 1..MAX_CHAIN {
        match parent {
            Some(name) => parent = read(&name)?.parent,
            None => {
                return Ok(Parent {
                    token: token.ok_or("the folder's last file is not ours")?,
                    name,
                    size,
                });
            }
        }
    }
    Err(format!("the chain has reached {MAX_CHAIN} files"))
}

/// In UTC, so that names sort by time.
fn name_at(time: Duration) -> String {
    let (seconds, milliseconds) = (time.as_secs() as i64, time.subsec_millis());
    // SAFETY: the structure is plain data, which the call fills.
    let parts = unsafe {
        let mut parts: libc::tm = std::mem::zeroed();
        libc::gmtime_r(&raw const seconds, &raw mut parts);
        parts
    };
    let libc::tm { tm_year, tm_mon, tm_mday, tm_hour, tm_min, tm_sec, .. } = parts;
    let (year, month) = (tm_year + 1900, tm_mon + 1);
    format!(
        "{year:04}-{month:02}-{tm_mday:02}T{tm_hour:02}{tm_min:02}{tm_sec:02}.{milliseconds:03}Z.qcow2"
    )
}

/// A number that no other backup has.
pub fn new_token() -> io::Result<u64> {
    Ok(crate::base::random_word()? | 1)
}
