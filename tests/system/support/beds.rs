//! The test beds: what some tests need beyond the built programs. A script builds each one in the
//! target directory, when a test first asks for it.

use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;

use super::succeed;

/// A bed that takes minutes to build. A test that uses one is marked `#[ignore = "slow: ..."]`.
#[derive(Clone, Copy, Debug)]
pub enum Bed {
    /// A Debian host with systemd and libvirt.
    Host,
    Xen,
    Ceph,
    /// The programs of the earlier releases.
    Released,
    /// An arm64 guest, with the programs and these tests.
    Arm64,
}

impl Bed {
    fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }

    /// Where it is, or would be.
    pub fn directory(self) -> PathBuf {
        directory(&self.name())
    }

    /// Builds it, unless it is up to date, and returns its directory.
    pub fn build(self) -> PathBuf {
        static BUILT: [OnceLock<()>; 5] = [const { OnceLock::new() }; 5];
        assert!(
            std::env::var_os("NO_SLOW_BEDS").is_none(),
            "this test needs the {self:?} bed: mark it #[ignore], and run it with scripts/test --all"
        );
        BUILT[self as usize].get_or_init(|| {
            let mut builder = script(&format!("build-{}", self.name()));
            // The tests may run under sudo, and root must not come to own the user's cargo cache.
            let id = |name| std::env::var(name).ok()?.parse().ok();
            if let (Some(user), Some(group)) = (id("SUDO_UID"), id("SUDO_GID"))
                && !matches!(self, Self::Host)
            {
                builder.uid(user).gid(group);
            }
            succeed(builder.arg(self.directory()));
        });
        self.directory()
    }
}

pub fn directory(name: &str) -> PathBuf {
    Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name(name)
}

/// One of the repository's scripts.
pub fn script(name: &str) -> Command {
    Command::new(Path::new(env!("CARGO_MANIFEST_DIR")).join("scripts").join(name))
}
