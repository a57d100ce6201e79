//! A folder of backups: qcow2 files named by time, each increment backed by the one before.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use jiff::Timestamp;

use super::label::Label;
use super::owner::Owner;
use crate::base::error::reworded;
use crate::base::{Context, fail};

/// A restore opens every file of a chain, and reads through them all.
const MAX_CHAIN: usize = 100;
/// A backup's name, in which each 0 stands for any digit.
const NAME_SHAPE: &str = "0000-00-00T000000.000Z.qcow2";
const BUSY: &str =
    "another backup is being made there; give each disk a folder of its own, or wait";

/// The backup that an increment builds on.
#[derive(Debug)]
pub struct Parent {
    pub name: PathBuf,
    pub token: u64,
    pub size: u64,
}

/// A folder that is locked for one backup.
pub struct Folder {
    path: PathBuf,
    /// The names of its backups, oldest first.
    names: Vec<PathBuf>,
    _lock: File,
}

impl Folder {
    pub fn open(path: &Path) -> io::Result<Self> {
        // Its parents are not made: a missing parent may be a filesystem that is not mounted.
        match DirBuilder::new().mode(0o700).create(path) {
            Err(error) if error.kind() != io::ErrorKind::AlreadyExists => return Err(error),
            _ => {}
        }
        let lock = File::open(path)?;
        // Where there are no locks, `check_unchanged` notices a second backup.
        if let Err(TryLockError::WouldBlock) = lock.try_lock() {
            fail!(InUse, "{BUSY}");
        }
        Ok(Self { path: path.to_owned(), names: names_in(path)?, _lock: lock })
    }

    /// The disk of the newest backup that names one.
    pub fn owner(&self) -> Option<Owner> {
        self.names.iter().rev().find_map(|name| Label::owner_of(&self.path.join(name)))
    }

    /// The path of the next backup.
    pub fn next(&self) -> PathBuf {
        self.path.join(name_at(Timestamp::now()))
    }

    /// The newest backup, or why no increment can build on it.
    pub fn last(&self) -> io::Result<Parent> {
        let Some(name) = self.names.last() else { fail!(NotFound, "the folder has no backup yet") };
        let check = |name: &Path| {
            Label::check(&self.path.join(name))
                .context(format_args!("{} cannot be built on", name.display()))
        };
        let mut link = check(name)?;
        let last = Parent { name: name.clone(), token: link.token, size: link.size };
        for _ in 1..MAX_CHAIN {
            let Some((name, token)) = link.parent else { return Ok(last) };
            link = check(&name)?;
            if link.token != token {
                fail!(ChangedOutside, "{} has been replaced by another backup", name.display());
            }
        }
        fail!(LimitExceeded, "the chain has reached {MAX_CHAIN} files")
    }

    /// Fails if a backup has arrived since it was opened, as from another host, or if the chain of
    /// `parent` has been spoiled.
    pub fn check_unchanged(&self, parent: Option<&Parent>) -> io::Result<()> {
        if names_in(&self.path)?.iter().any(|name| self.names.binary_search(name).is_err()) {
            fail!(InUse, "{BUSY}");
        }
        match parent.map(|parent| self.last().map(|last| last.token == parent.token)) {
            Some(Err(error)) => Err(reworded(&error, format_args!("{error}; back up again"))),
            Some(Ok(false)) => {
                fail!(ChangedOutside, "the last backup has been replaced; back up again")
            }
            Some(Ok(true)) | None => Ok(()),
        }
    }
}

fn names_in(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let mut names = Vec::new();
    for file in fs::read_dir(folder)? {
        let name = file?.file_name();
        let shape = name.to_string_lossy().replace(|c: char| c.is_ascii_digit(), "0");
        if shape == NAME_SHAPE.replace('2', "0") {
            names.push(name.into());
        }
    }
    names.sort();
    Ok(names)
}

/// In UTC, so that names sort by time.
fn name_at(time: Timestamp) -> String {
    time.strftime("%Y-%m-%dT%H%M%S%.3fZ.qcow2").to_string()
}

/// A number that no other backup has.
pub fn new_token() -> io::Result<u64> {
    Ok(crate::base::random_word()? | 1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_the_time_in_whole_milliseconds() {
        let name = |seconds, nanoseconds| name_at(Timestamp::new(seconds, nanoseconds).unwrap());
        assert_eq!(name(0, 0), "1970-01-01T000000.000Z.qcow2");
        assert_eq!(name(1_709_251_199, 999_999_999), "2024-02-29T235959.999Z.qcow2");
    }
}
