//! Users and capabilities.

use std::ffi::CString;
use std::io;

use nix::unistd::{
    Gid, Uid, User, getgrouplist, getgroups, setfsgid, setfsuid, setgroups, setresgid, setresuid,
};
use rustix::thread::{CapabilitySet, CapabilitySets};

use crate::base::fail;

/// A user to run as.
#[derive(Clone, Debug)]
pub struct Account {
    uid: Uid,
    gid: Gid,
}

impl Account {
    /// Finds a user by name or number. A number with no account is its own group.
    pub fn find(name: &str) -> io::Result<Self> {
        let number: Option<u32> = name.parse().ok().filter(|number| *number != u32::MAX);
        let by_number = || User::from_uid(number?.into()).ok()?;
        let account = match (User::from_name(name).ok().flatten().or_else(by_number), number) {
            (Some(user), _) => Self { uid: user.uid, gid: user.gid },
            (None, Some(number)) => Self { uid: number.into(), gid: number.into() },
            (None, None) => fail!(NotFound, "--user: there is no user {name:?}"),
        };
        let needed = CapabilitySet::SETUID | CapabilitySet::SETGID;
        if account.uid != Uid::effective()
            && !rustix::thread::capabilities(None)?.effective.contains(needed)
        {
            fail!(PermissionDenied, "--user {name} needs root; start as root, or leave it out");
        }
        Ok(account)
    }

    /// Calls `work` with this user's rights to files, those of their groups included.
    pub fn borrow_identity<T>(&self, work: impl FnOnce() -> T) -> io::Result<T> {
        if self.uid == Uid::effective() {
            return Ok(work());
        }
        let name = User::from_uid(self.uid)?.and_then(|user| CString::new(user.name).ok());
        let groups = name.map(|name| getgrouplist(&name, self.gid)).transpose()?;
        let ours = getgroups()?;
        setgroups(&groups.unwrap_or_default())?;
        let (gid, uid) = (setfsgid(self.gid), setfsuid(self.uid));
        let result = work();
        setfsuid(uid);
        setfsgid(gid);
        setgroups(&ours)?;
        Ok(result)
    }

    pub fn give(&self, path: &std::path::Path) -> io::Result<()> {
        std::os::unix::fs::lchown(path, Some(self.uid.as_raw()), Some(self.gid.as_raw()))
    }

    pub fn assume(&self) -> io::Result<()> {
        if self.uid != Uid::effective() {
            setgroups(&[])?;
            setresgid(self.gid, self.gid, self.gid)?;
            setresuid(self.uid, self.uid, self.uid)?;
        }
        Ok(())
    }
}

/// An ordinary user may not, and need not: with `no_new_privs` the set grants nothing.
pub fn empty_bounding_set() {
    for bit in 0..u64::BITS {
        let _ = rustix::thread::remove_capability_from_bounding_set(
            CapabilitySet::from_bits_retain(1 << bit),
        );
    }
}

/// Gives up every capability but those `wanted`, and every way to gain one.
pub fn drop_all_but(wanted: CapabilitySet) -> io::Result<()> {
    let kept = rustix::thread::capabilities(None)?.effective & wanted;
    rustix::thread::set_capabilities(
        None,
        CapabilitySets { effective: kept, permitted: kept, inheritable: CapabilitySet::empty() },
    )?;
    Ok(rustix::thread::set_no_new_privs(true)?)
}
