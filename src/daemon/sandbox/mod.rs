//! Confines the process once its files are open. `docs/security.md` says what each layer stops.

mod cache_directory;
mod device_opener;
mod filesystem;
mod helper;

mod privileges;
mod profile;
mod ring_maker;
mod seccomp;

use std::io;
use std::os::fd::BorrowedFd;
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use nix::unistd::Pid;
use rustix::thread::CapabilitySet;

pub use profile::Profile;

use super::process::slow_start;
use crate::base::Context;
use crate::disk::engine::{LocalRings, RingSource};
use crate::disk::{Claimant, DiskOptions, Launcher, Needs, Purpose};
use device_opener::DeviceOpener;
use helper::Stderr;
use privileges::Account;

/// A sandbox that has been checked and not yet entered.
#[derive(Clone, Debug)]
pub struct Sandbox {
    is_on: bool,
    account: Option<Account>,
}

impl Sandbox {
    /// A sandbox in which the process runs as `user`. One that is off only changes the user.
    pub fn new(is_on: bool, user: Option<&str>) -> io::Result<Self> {
        Ok(Self { is_on, account: user.map(Account::find).transpose()? })
    }

    /// Whether it confines.
    pub fn is_on(&self) -> bool {
        self.is_on
    }

    /// Where io_urings will come from once inside. The caller must be the only thread.
    pub fn ring_source(&self) -> io::Result<Box<dyn RingSource>> {
        if self.is_on {
            ring_maker::start(|| self.enter(Profile::RingMaker))
        } else {
            Ok(Box::new(LocalRings))
        }
    }

    /// What will claim the disk once inside, if that is a block device which is written. The
    /// caller must be the only thread.
    pub fn claimant(&self, disk: &DiskOptions) -> io::Result<Option<Arc<dyn Claimant>>> {
        let is_device = disk.path.metadata().is_ok_and(|stat| stat.file_type().is_block_device());
        if !is_device || disk.read_only || disk.has_other_writers {
            return Ok(None);
        }
        let confine = || self.enter(Profile::DeviceOpener { device: &disk.path });
        Ok(Some(Arc::new(DeviceOpener::start(&disk.path, disk.direct, confine)?)))
    }

    /// Calls `open`, and again as the user if root is denied, as NFS with `root_squash` denies it.
    /// The caller must be the only thread.
    pub fn or_as_user<T>(&self, open: impl Fn() -> io::Result<T>) -> io::Result<T> {
        match (open(), &self.account) {
            (Err(error), Some(account)) if error.kind() == io::ErrorKind::PermissionDenied => {
                account.borrow_identity(open)?
            }
            (result, _) => result,
        }
    }

    /// Confines the calling thread and those that it starts later, so it must be the only one.
    pub fn enter(&self, profile: Profile<'_>) -> io::Result<()> {
        // The device opener must go on opening what the daemon could open at its start.
        let (device, kept) = match profile {
            Profile::DeviceOpener { device } => (Some(device), CapabilitySet::DAC_OVERRIDE),
            _ => (None, CapabilitySet::empty()),
        };
        if self.is_on {
            // Needs a capability that a change of user takes away.
            privileges::empty_bounding_set();
        }
        if let Some(account) = self.account.as_ref().filter(|_| device.is_none()) {
            account.assume().context("cannot change to the --user")?;
        }
        if !self.is_on {
            return Ok(());
        }
        privileges::drop_all_but(kept).context("cannot drop privileges")?;
        if let Err(error) = filesystem::restrict(profile) {
            log::warn!("the sandbox lacks Landlock: {error}");
        }
        if let Err(error) = seccomp::install(profile) {
            log::warn!("the sandbox lacks seccomp: {error}");
        }
        Ok(())
    }
}

/// Starts the processes that hold the connections of network stores.
impl Launcher for Sandbox {
    fn launch(
        &self,
        needs: &Needs,
        purpose: Purpose,
        serve: &dyn Fn(UnixStream, io::Result<()>),
    ) -> io::Result<(Pid, UnixStream)> {
        let is_check = purpose == Purpose::Check;
        if let Some(directory) = &needs.writable {
            let made = if !is_check {
                cache_directory::make(directory, self.account.as_ref())
            } else if directory.is_dir() {
                Ok(())
            } else {
                self.check_directory(directory)
            };
            made.context(format_args!("cannot make {} (see --cache-dir)", directory.display()))?;
        }
        let granted =
            Needs { writable: needs.writable.clone().filter(|_| !is_check), ..needs.clone() };
        let tried = needs.writable.as_deref().filter(|_| is_check);
        helper::start(c"vblkd-net", Stderr::Kept, |daemon| {
            let confined = self.enter(Profile::Network(&granted));
            serve(
                daemon,
                confined.and_then(|()| tried.map_or(Ok(()), cache_directory::check_writable)),
            );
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
        cache_directory::check_creatable(directory)
    }
}
