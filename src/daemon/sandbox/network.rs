//! Starts the processes that hold the connections of network stores.

use std::fs::DirBuilder;
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::os::unix::net::UnixStream;
use std::path::Path;

use nix::unistd::Pid;

use super::helper::{self, Voice};
use super::{Profile, Sandbox};
use crate::base::Context;
use crate::disk::{Launcher, Needs};

/// What libraries, name lookups and certificates need.
pub const SYSTEM_FILES: [&str; 10] = [
    "/etc",
    "/usr",
    "/lib",
    "/lib64",
    "/dev/urandom",
    "/proc/self",
    "/sys/devices/system/cpu",
    "/run/systemd/resolve",
    "/run/resolvconf",
    "/run/NetworkManager",
];

impl Launcher for Sandbox {
    fn launch(
        &self,
        needs: &Needs,
        serve: &dyn Fn(UnixStream, io::Result<()>),
    ) -> io::Result<(Pid, UnixStream)> {
        if let Some(directory) = &needs.writable {
            self.make_directory(directory)
                .context(format_args!("cannot make {} (see --cache-dir)", directory.display()))?;
        }
        helper::start(c"vblkd-net", Voice::Logs, |daemon| {
            serve(daemon, self.enter(Profile::Network(needs)));
            Ok(())
        })
    }
}

impl Sandbox {
    /// What is missing of `path` will belong to the user that we become.
    fn make_directory(&self, path: &Path) -> io::Result<()> {
        let missing = path.ancestors().take_while(|it| !it.as_os_str().is_empty() && !it.exists());
        for directory in Vec::from_iter(missing).into_iter().rev() {
            DirBuilder::new().recursive(true).mode(0o700).create(directory)?;
            self.account.as_ref().map_or(Ok(()), |account| account.give(directory))?;
        }
        Ok(())
    }
}
