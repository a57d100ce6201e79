//! Confines the process once its files are open. `docs/security.md` says what each layer stops.

mod device_opener;
mod helper;
mod network;
mod privileges;
mod ring_maker;
mod seccomp;

use std::io;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;
use std::sync::Arc;

use landlock::{
    ABI, Access, AccessFs, AccessNet, PathBeneath, PathFd, Ruleset, RulesetAttr,
    RulesetCreatedAttr, RulesetStatus, Scope, path_beneath_rules,
};

use rustix::thread::CapabilitySet;

use crate::base::Context;
use crate::disk::engine::{LocalRings, RingSource};
use crate::disk::{Claimant, DiskOptions, Needs};
use device_opener::DeviceOpener;
use privileges::Account;

/// Which of our processes is confined.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Profile<'p> {
    /// The one that serves the guest.
    Daemon {
        /// Whether it gets rings from [`Sandbox::ring_source`].
        uses_io_uring: bool,
        /// Whether it uses grants and event channels.
        uses_xen: bool,
    },
    /// The one that makes its io_urings.
    RingMaker,
    /// The one that opens its block device.
    DeviceOpener {
        /// The one file that it may open.
        device: &'p Path,
    },
    /// One that holds the connections of a network store.
    Network(&'p Needs),
}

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
        if self.is_on { ring_maker::start(self) } else { Ok(Box::new(LocalRings)) }
    }

    /// What will claim the disk once inside, if that is a block device which is written. The
    /// caller must be the only thread.
    pub fn claimant(&self, disk: &DiskOptions) -> io::Result<Option<Arc<dyn Claimant>>> {
        let is_device = disk.path.metadata().is_ok_and(|stat| stat.file_type().is_block_device());
        if !is_device || disk.read_only || disk.has_other_writers {
            return Ok(None);
        }
        Ok(Some(Arc::new(DeviceOpener::start(self, &disk.path, disk.direct)?)))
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
        if let Err(error) = close_filesystem(profile) {
            log::warn!("the sandbox lacks Landlock: {error}");
        }
        if let Err(error) = seccomp::install(profile) {
            log::warn!("the sandbox lacks seccomp: {error}");
        }
        Ok(())
    }
}

/// Denies all that this kernel's Landlock can, except what the `profile` is for.
fn close_filesystem(profile: Profile<'_>) -> Result<(), Box<dyn std::error::Error>> {
    let abi = ABI::V6;
    let mut network = AccessNet::from_all(abi);
    if matches!(profile, Profile::Network(Needs { uses_unix_sockets: false, .. })) {
        network.remove(AccessNet::ConnectTcp);
    }
    let ruleset = Ruleset::default()
        .handle_access(AccessFs::from_all(abi))?
        .handle_access(network)?
        .scope(Scope::from_all(abi))?;
    let mut ruleset = ruleset.create()?;
    match profile {
        Profile::DeviceOpener { device } => {
            let rights = AccessFs::ReadFile | AccessFs::WriteFile | AccessFs::IoctlDev;
            ruleset = ruleset.add_rule(PathBeneath::new(PathFd::new(device)?, rights))?;
        }
        Profile::Network(needs) => {
            let read = AccessFs::ReadFile | AccessFs::ReadDir;
            let write =
                AccessFs::WriteFile | AccessFs::Truncate | AccessFs::MakeReg | AccessFs::RemoveFile;
            ruleset = ruleset
                .add_rules(path_beneath_rules(network::SYSTEM_FILES, read))?
                .add_rules(path_beneath_rules(&needs.readable, read))?
                .add_rules(path_beneath_rules(&needs.writable, read | write))?;
        }
        Profile::Daemon { .. } | Profile::RingMaker => {}
    }
    match ruleset.restrict_self()?.ruleset {
        RulesetStatus::NotEnforced => Err("this kernel does not have it enabled".into()),
        RulesetStatus::FullyEnforced | RulesetStatus::PartiallyEnforced => Ok(()),
    }
}
