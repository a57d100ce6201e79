//! The files and ports that each process may open, as Landlock rules.

use landlock::{
    ABI, Access, AccessFs, AccessNet, PathBeneath, PathFd, Ruleset, RulesetAttr,
    RulesetCreatedAttr, RulesetStatus, Scope, path_beneath_rules,
};

use super::profile::Profile;
use crate::disk::Needs;

/// What libraries, name lookups and certificates need.
const SYSTEM_FILES: [&str; 10] = [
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

/// Denies all that this kernel's Landlock can, except what the `profile` is for.
pub fn restrict(profile: Profile<'_>) -> Result<(), Box<dyn std::error::Error>> {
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
                .add_rules(path_beneath_rules(SYSTEM_FILES, read))?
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
