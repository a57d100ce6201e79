//! Starts the processes that hold the connections of network stores.

use std::fs::DirBuilder;
use std::io;
use std::os::fd::BorrowedFd;
use std::os::unix::fs::DirBuilderExt;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use nix::unistd::Pid;
use rustix::fs::{Access, access};
use rustix::io::Errno;

use super::helper::{self, Stderr};
use super::{Profile, Sandbox};
use crate::base::Context;
use crate::daemon::process::slow_start;
use crate::disk::{Launcher, Needs, Purpose};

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
        purpose: Purpose,
        serve: &dyn Fn(UnixStream, io::Result<()>),
    ) -> io::Result<(Pid, UnixStream)> {
        let is_check = purpose == Purpose::Check;
        if let Some(directory) = &needs.writable {
            match is_check {
                true if directory.is_dir() => Ok(()),
                true => self.check_directory(directory),
                false => self.make_directory(directory),
            }
            .context(format_args!("cannot make {} (see --cache-dir)", directory.display()))?;
        }
        let granted =
            Needs { writable: needs.writable.clone().filter(|_| !is_check), ..needs.clone() };
        let tried = needs.writable.as_deref().filter(|_| is_check);
        helper::start(c"vblkd-net", Stderr::Kept, |daemon| {
            let confined = self.enter(Profile::Network(&granted));
            serve(daemon, confined.and_then(|()| tried.map_or(Ok(()), check_as_helper)));
            Ok(())
        })
    }

    fn wait_in_start(
        &self,
        socket: BorrowedFd<'_>,
        name: &str,
        timeout: Duration,
    ) -> io::Result<()> {
        slow_start::wait_for(socket, name, timeout)
    }

    fn check_directory(&self, directory: &Path) -> io::Result<()> {
        for path in directory.ancestors() {
            // The dot makes a file fail, and stands for the empty end of a relative path.
            match access(path.join("."), Access::WRITE_OK | Access::EXEC_OK) {
                Err(Errno::NOENT) => {}
                outcome => return Ok(outcome?),
            }
        }
        Ok(())
    }
}

/// Fails if `directory` is closed to this process. One that is missing would be made for it.
fn check_as_helper(directory: &Path) -> io::Result<()> {
    match access(directory, Access::WRITE_OK | Access::EXEC_OK) {
        Ok(()) | Err(Errno::NOENT) => Ok(()),
        Err(error) => Err(error).context(format_args!(
            "cannot write to the cache {} (give each --user a --cache-dir of its own)",
            directory.display()
        )),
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
