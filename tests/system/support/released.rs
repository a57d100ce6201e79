//! The daemon of the first release, built from the repository's history.

use std::path::{Path, PathBuf};
use std::process::Command;

use super::{Daemon, Site};

pub const COMMIT: &str = "627805e";

pub fn program() -> PathBuf {
    Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name("released").join(COMMIT).join("vblkd")
}

/// Builds it, unless that has been done.
pub fn is_built() -> bool {
    Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/build-released"))
        .arg(program().parent().unwrap())
        .arg(COMMIT)
        .status()
        .is_ok_and(|status| status.success())
}

/// As [`Site::start`].
#[track_caller]
pub fn start(site: &Site, flags: &str) -> Daemon {
    let mut command = site.shell("exec \"$0\" \"$@\"");
    command.arg(program()).args(site.vblkd(flags).get_args());
    site.spawn(command).ready()
}
