//! The image's exclusive lock: who has it, and breaking it when its owner has died.

use std::io;

use super::header::{Header, IMAGE_LOCK, Locker};
use super::image::Image;
use crate::base::Context;
use crate::disk::store::remote::helper::host;

/// Who has the lock, as the cluster says now.
pub enum Owner {
    Nobody,
    Us,
    Other(Locker),
}

pub struct ImageLock<'a> {
    pub image: &'a Image,
    pub header: &'a Header,
}

/// Whether `owner` was a daemon of this host. The daemon asks only once the host's lock is free, so
/// that owner has died. The cluster would take half a minute to notice.
fn has_died_here(owner: &Locker) -> bool {
    host::last_owner().as_deref() == Some(&*owner.address)
}

impl ImageLock<'_> {
    fn locker(&self) -> io::Result<Option<Locker>> {
        Ok(self.header.lockers(IMAGE_LOCK)?.pop())
    }

    pub fn owner(&self) -> io::Result<Owner> {
        Ok(match self.locker()? {
            None => Owner::Nobody,
            Some(locker) if self.is_us(&locker) => Owner::Us,
            Some(locker) => Owner::Other(locker),
        })
    }

    fn is_us(&self, locker: &Locker) -> bool {
        locker.client_id() == Some(self.header.pool.client_id())
    }

    /// A lock from `rbd lock add` has no watch behind it, and lasts until a person removes it.
    fn is_alive(&self, owner: &Locker) -> io::Result<bool> {
        let is_watching =
            || Ok(self.image.watchers()?.iter().any(|id| Some(*id) == owner.client_id()));
        if !owner.is_librbd() {
            return Ok(true);
        }
        if has_died_here(owner) { Ok(false) } else { is_watching() }
    }

    /// Whether another client that is alive has it.
    pub fn is_taken(&self) -> io::Result<bool> {
        match self.owner()? {
            Owner::Other(owner) => self.is_alive(&owner),
            Owner::Nobody | Owner::Us => Ok(false),
        }
    }

    /// Takes it, if it is free or its owner is dead.
    pub fn take_over(&self) -> io::Result<bool> {
        // Asking a live owner would make QEMU, for one, hand over the lock of a running guest.
        if let Owner::Other(owner) = self.owner()? {
            if self.is_alive(&owner)? {
                return Ok(false);
            }
            self.fence(&owner).context("cannot fence its last owner (see `mon 'profile rbd'`)")?;
            log::warn!("fenced {}, which died while it held the image's lock", owner.address);
        }
        self.acquire()
    }

    /// Blocklists `owner`, so that nothing which it has sent can still land, and takes its lock away.
    fn fence(&self, owner: &Locker) -> io::Result<()> {
        self.header.pool.blocklist(&owner.address, !has_died_here(owner))?;
        self.header.break_lock(owner)
    }

    /// Takes it, if it is free.
    pub fn acquire(&self) -> io::Result<bool> {
        if !self.image.try_lock()? {
            return Ok(false);
        }
        // A lock that is not ours any more may be a live client's.
        if let Some(owner) = self.locker().ok().flatten().filter(|it| self.is_us(it)) {
            host::note_owner(&owner.address);
        }
        Ok(true)
    }
}
