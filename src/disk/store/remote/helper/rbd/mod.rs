//! An image in a Ceph cluster, and who may write it.

mod api;

use std::env;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::{Client, Job, LOCK_FILE, Mission, Opened};
use crate::base::{Context, directory_of, fail};
use crate::disk::Access;
use crate::disk::store::remote::address::RbdImage;
use crate::disk::store::remote::wire::{Facts, Verb};
use api::Image;

/// The room for a client's address in the file of the host's lock.
const NOTE_LEN: usize = 128;
/// librbd's default for the least that a discard frees.
const DISCARD_GRANULARITY: u64 = 64 << 10;

/// Where the configuration and the keys may be, outside `/etc`.
pub fn files(image: &RbdImage) -> Vec<PathBuf> {
    let stated = |option: &str, variable: &str| {
        image.option(option).map(PathBuf::from).or_else(|| env::var_os(variable).map(PathBuf::from))
    };
    [
        stated("conf", "CEPH_CONF").map(|file| directory_of(&file).to_owned()),
        stated("keyring", "CEPH_KEYRING"),
        image.option("keyfile").map(PathBuf::from),
        env::var_os("HOME").map(|home| Path::new(&home).join(".ceph")),
    ]
    .into_iter()
    .flatten()
    .collect()
}

pub fn is_missing(error: &io::Error) -> bool {
    error.get_ref().is_some_and(|cause| cause.is::<api::Missing>())
}

pub fn open(name: &RbdImage, mission: &Mission<'_>) -> io::Result<Opened> {
    if name.snapshot.is_some() && mission.access == Access::ReadWrite {
        fail!("a snapshot cannot be written; pass --read-only, or use it as a --backing-file");
    }
    let image = Image::open(name, mission)?;
    if mission.is_exclusive && !image.has_lock_feature()? {
        fail!(
            "nothing keeps a second writer from it; run `rbd feature enable IMAGE exclusive-lock`, \
             or pass --locking off"
        );
    }
    if mission.access == Access::ReadWrite
        && let Some(setting) = image.overridden_setting()?
    {
        fail!("the image or its pool sets {setting}, which could lose writes; see `rbd config`");
    }
    let snapshot = name.snapshot.as_deref().unwrap_or_default();
    let facts = Facts {
        identity: format!("{}/{}@{snapshot}", image.identity()?, name.pool),
        version: None,
        length: image.length()?,
        alignment: 1,
        preferred_block: DISCARD_GRANULARITY,
        max_transfer: u64::MAX,
        max_clear: 128 << 20,
        can_discard: true,
        can_zero: true,
        can_resize: true,
        is_concurrent: true,
    };
    Ok((Arc::new(image), facts))
}

/// How the last daemon of this host that took the lock was known to the cluster.
fn predecessor() -> Option<String> {
    let mut note = [0; NOTE_LEN];
    let len = LOCK_FILE.get()?.read_at(&mut note, 0).ok()?;
    Some(String::from_utf8_lossy(&note[..len]).trim_end().to_owned())
}

impl Image {
    /// The cluster takes half a minute to miss a client. But the daemon asks only once the host's
    /// lock is free, which shows at once that an owner on this host has died.
    fn is_dead(&self, owner: &str) -> io::Result<bool> {
        Ok(predecessor().as_deref() == Some(owner) || !self.is_watched_by(owner)?)
    }

    fn take_over(&self) -> io::Result<bool> {
        if self.holds_lock() {
            return Ok(true);
        }
        // Asking a live owner would make QEMU, for one, hand over the lock of a running guest.
        if let Some(owner) = self.lock_owner()? {
            if !self.is_dead(&owner)? {
                return Ok(false);
            }
            self.fence(&owner).context("cannot fence its last owner (see `mon 'profile rbd'`)")?;
            log::warn!("fenced {owner}, which died while it held the image's lock");
        }
        if !self.try_lock()? {
            return Ok(false);
        }
        // A lock that is not ours any more may be a live client's.
        let owner = self.lock_owner().ok().flatten().filter(|_| self.holds_lock());
        if let (Some(file), Some(owner)) = (LOCK_FILE.get(), owner) {
            let _ = file.write_all_at(format!("{owner:NOTE_LEN$}").as_bytes(), 0);
        }
        Ok(true)
    }

    fn is_vacant(&self) -> io::Result<bool> {
        self.lock_owner()?.map_or(Ok(true), |owner| self.is_dead(&owner))
    }
}

impl Client for Image {
    fn start(&self, jobs: &mut Vec<Job>) {
        for job in jobs.drain(..) {
            let outcome = match job.request.verb {
                Verb::Measure => self.length(),
                Verb::Grow => self.grow(job.request.offset).map(|()| 0),
                Verb::Lock => self.take_over().map(u64::from),
                Verb::ProbeLock => self.is_vacant().map(u64::from),
                Verb::Unlock if self.holds_lock() => self.unlock().map(|()| 0),
                Verb::Unlock => Ok(0),
                _ => {
                    Image::start(self, job);
                    continue;
                }
            };
            job.finish(outcome);
        }
    }

    /// If that is not enough, the successor fences us.
    fn patience(&self) -> Duration {
        Duration::from_secs(1)
    }

    fn close(&self) {
        // SAFETY: no job starts once the client is being closed.
        unsafe { Image::close(self) };
    }
}
