//! The programs of earlier releases, built from the repository's history.

use std::path::PathBuf;

use super::{Bed, Daemon, Site};

/// A release, by its commit. `scripts/build-released` has the same list.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Release(pub &'static str);

pub const V0_1: Release = Release("627805e");
pub const V0_2: Release = Release("c46e0b4");
pub const ALL: [Release; 2] = [V0_1, V0_2];

impl Release {
    pub fn program(self, name: &str) -> PathBuf {
        Bed::Released.build().join(self.0).join(name)
    }

    /// As [`Site::start`].
    #[track_caller]
    pub fn start(self, site: &Site, flags: &str) -> Daemon {
        let mut command = site.command(self.program("vblkd"));
        command.args(site.vblkd(flags).get_args());
        site.spawn(command).ready()
    }
}
