//! The programs of earlier releases, built from the repository's history.

use std::path::{Path, PathBuf};
use std::process::Command;

use super::{Daemon, Site};

/// A release, by its commit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Release(pub &'static str);

pub const COMMIT: &str = "627805e";
pub const V0_1: Release = Release(COMMIT);
pub const V0_2: Release = Release("c46e0b4");
pub const ALL: [Release; 2] = [V0_1, V0_2];

/// The daemon of the first release.
pub fn program() -> PathBuf {
    V0_1.program("vblkd")
}

/// Builds every release, unless that has been done.
pub fn is_built() -> bool {
    ALL.iter().all(|release| {
        Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/build-released"))
            .arg(release.program(""))
            .arg(release.0)
            .status()
            .is_ok_and(|status| status.success())
    })
}

impl Release {
    pub fn program(self, name: &str) -> PathBuf {
        Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name("released").join(self.0).join(name)
    }

    /// As [`Site::start`].
    #[track_caller]
    pub fn start(self, site: &Site, flags: &str) -> Daemon {
        let mut command = site.command(self.program("vblkd"));
        command.args(site.vblkd(flags).get_args());
        site.spawn(command).ready()
    }
}
