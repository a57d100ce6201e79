//! Confines the process once its files are open. `docs/security.md` says what each layer stops.

mod privileges;
mod ring_maker;
mod seccomp;

use std::io;

use landlock::{ABI, Access, AccessFs, AccessNet, Ruleset, RulesetAttr, RulesetStatus, Scope};

use crate::base::Context;
use crate::disk::engine::{LocalRings, RingSource};
use privileges::Account;

/// Which of our processes is confined.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Profile {
    /// The one that serves the guest.
    Daemon {
        /// Whether it gets rings from [`Sandbox::ring_source`].
        uses_io_uring: bool,
    },
    /// The one that makes its io_urings.
    RingMaker,
}

/// A sandbox that has been checked and not yet entered.
#[derive(Debug)]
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

    /// Confines the calling thread and those that it starts later, so it must be the only one.
    pub fn enter(&self, profile: Profile) -> io::Result<()> {
        if self.is_on {
            // Needs a capability that a change of user takes away.
            privileges::empty_bounding_set();
        }
        if let Some(account) = &self.account {
            account.assume().context("cannot change to the --user")?;
        }
        if !self.is_on {
            return Ok(());
        }
        privileges::drop_all().context("cannot drop privileges")?;
        if let Err(error) = close_filesystem() {
            log::warn!("the sandbox lacks Landlock: {error}");
        }
        if let Err(error) = seccomp::install(profile) {
            log::warn!("the sandbox lacks seccomp: {error}");
        }
        Ok(())
    }
}

/// Denies all that this kernel's Landlock can: a ruleset with no rules allows nothing.
fn close_filesystem() -> Result<(), Box<dyn std::error::Error>> {
    let abi = ABI::V6;
    let ruleset = Ruleset::default()
        .handle_access(AccessFs::from_all(abi))?
        .handle_access(AccessNet::from_all(abi))?
        .scope(Scope::from_all(abi))?;
    match ruleset.create()?.restrict_self()?.ruleset {
        RulesetStatus::NotEnforced => Err("this kernel does not have it enabled".into()),
        RulesetStatus::FullyEnforced | RulesetStatus::PartiallyEnforced => Ok(()),
    }
}
