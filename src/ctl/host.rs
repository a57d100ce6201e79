//! Finds the disks that the user may see.

use std::fs;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use clap::Args;
use nix::unistd::Group;
use serde::de::DeserializeOwned;

use super::units;
use crate::base::fail;
use crate::control::client::{self, Answer};
use crate::control::protocol::{Command, Stats};
use crate::control::registry::{self, Entry, SYSTEM_DIRECTORY};

#[derive(Debug, Args)]
pub struct Target {
    /// The disk's name, or its daemon's pid or id
    pub name: String,
    /// Which daemon, if several share the name
    #[arg(long)]
    pub pid: Option<u32>,
}

/// The runtime directories in view.
pub struct Host {
    /// The user's own comes first.
    directories: Vec<PathBuf>,
    /// Whether root's directory exists and the user may not read it. False with `--runtime-dir`.
    hides_roots: bool,
}

impl Host {
    pub fn new(chosen: Option<&Path>) -> Self {
        let mut directories = Vec::from_iter(registry::directory(chosen).ok());
        let mut hides_roots = false;
        if chosen.is_none() && !rustix::process::geteuid().is_root() {
            match fs::read_dir(SYSTEM_DIRECTORY) {
                Err(error) if error.kind() == io::ErrorKind::PermissionDenied => hides_roots = true,
                _ => directories.push(SYSTEM_DIRECTORY.into()),
            }
        }
        Self { directories, hides_roots }
    }

    /// What to tell a user who sees their own disks only.
    pub fn warning(&self) -> Option<String> {
        (self.hides_roots && !self.sees_nothing()).then(how_to_see_roots)
    }

    /// For a user who has never served a disk, an empty list would be a wrong answer.
    fn sees_nothing(&self) -> bool {
        self.hides_roots && !self.directories.iter().any(|directory| directory.exists())
    }

    /// Every disk, by name and process id.
    pub fn disks(&self) -> io::Result<Vec<Entry>> {
        if self.sees_nothing() {
            fail!(PermissionDenied, "{}", how_to_see_roots());
        }
        let mut disks = Vec::new();
        for directory in &self.directories {
            let mut found = registry::scan(directory)?;
            if is_the_systems(directory) {
                units::complete(&mut found);
            }
            disks.append(&mut found);
        }
        disks.sort_by_cached_key(|entry| {
            (entry.info.name.clone(), entry.info.pid, entry.id.clone())
        });
        Ok(disks)
    }

    /// What every disk answers to `command`.
    pub fn ask_all<T: DeserializeOwned + Send>(
        &self,
        command: &Command,
    ) -> io::Result<Vec<Answer<T>>> {
        Ok(client::ask_all(self.disks()?, command))
    }

    /// The statistics of every disk.
    pub fn stats(&self) -> io::Result<Vec<Answer<Stats>>> {
        self.ask_all(&Command::Stats)
    }

    /// The one disk that `target` means.
    pub fn find(&self, Target { name, pid }: &Target) -> io::Result<Entry> {
        let mut disks = self.disks()?;
        prefer(&mut disks, |entry| entry.info.name == *name);
        disks.retain(|Entry { id, info, .. }| {
            let is_meant = info.name == *name
                || id == name
                || info.pid.is_some_and(|pid| pid.to_string() == *name);
            is_meant && (pid.is_none() || *pid == info.pid)
        });
        prefer(&mut disks, |entry| entry.directory() == self.directories.first().map(Path::new));
        prefer(&mut disks, |entry| !entry.is_dead());
        match disks.as_slice() {
            [] => {
                let places: Vec<_> =
                    self.directories.iter().map(|path| path.to_string_lossy()).collect();
                fail!(
                    NoSuchDisk,
                    "there is no such disk as {name:?} in {}; see `vblkctl list`",
                    places.join(" or ")
                )
            }
            [only] => Ok(only.clone()),
            several => {
                let ids: Vec<&str> = several.iter().map(|entry| entry.id.as_str()).collect();
                fail!(
                    AmbiguousName,
                    "{name:?} could be any of several daemons; add --pid, or give one of these in its place: {}",
                    ids.join(", ")
                )
            }
        }
    }
}

/// Keeps the disks that pass `test`, unless none does.
fn prefer(disks: &mut Vec<Entry>, test: impl Fn(&Entry) -> bool) {
    if disks.iter().any(&test) {
        disks.retain(test);
    }
}

fn is_the_systems(directory: &Path) -> bool {
    let system = Path::new(SYSTEM_DIRECTORY);
    directory == system || fs::canonicalize(directory).is_ok_and(|path| path == system)
}

fn how_to_see_roots() -> String {
    let monitored = fs::metadata(SYSTEM_DIRECTORY).ok().filter(|it| it.mode() & libc::S_ISGID != 0);
    let group = monitored.map(|directory| match Group::from_gid(directory.gid().into()) {
        Ok(Some(group)) => group.name,
        _ => directory.gid().to_string(),
    });
    let way_in = match group {
        Some(group) => format!("join the group {group}"),
        None => format!("have root make {SYSTEM_DIRECTORY} set-group-ID to a group of yours"),
    };
    format!("root's disks are hidden from you; use sudo, or for read-only access {way_in}")
}

/// What to call a disk where its name alone could be another's.
pub fn distinct_name<'e>(entry: &'e Entry, all: impl IntoIterator<Item = &'e Entry>) -> &'e str {
    let namesakes = all.into_iter().filter(|other| other.info.name == entry.info.name);
    if namesakes.count() > 1 { &entry.id } else { &entry.info.name }
}
