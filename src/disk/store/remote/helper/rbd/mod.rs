//! An image in a Ceph cluster.

mod api;
mod base;
mod flags;
mod header;
mod image;
mod lock;
mod pool;
mod space;
mod watch;
mod writer;

use std::env;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::{Mission, Opened};
use crate::base::{directory_of, fail};
use crate::disk::layer::Access;
use crate::disk::store::Purpose;
use crate::disk::store::remote::address::RbdImage;
use crate::disk::store::remote::wire::Facts;
use base::Base;
use header::Header;
use image::{Image, Opening};
use pool::Pool;
use watch::Watch;
use writer::Writer;

/// If that is not enough, the successor fences us.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);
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
    let (pool, snapshot) = (Pool::connect(name)?, name.snapshot.as_deref());
    if mission.creates {
        pool.create_image(&name.image)?;
    }
    let image = match mission.access {
        Access::ReadOnly => Image::open(pool, Opening::ReadOnly(&name.image, snapshot))?,
        Access::ReadWrite => Image::open(pool, Opening::Watched(&name.image))?,
    };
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
    let objects = format!("{}/{}", pool.cluster_id()?, image.prefix()?);
    let snapshot_id = snapshot.map(|name| image.snapshot_id(name)).transpose()?;
    let facts = Facts {
        identity: format!("{objects}/{}@{}", name.pool, snapshot.unwrap_or_default()),
        snapshot: snapshot_id.map(|id| format!("{objects}/{}@{id}", pool.id())),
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
        has_flags: mission.is_exclusive,
        is_alone: mission.is_exclusive
            && image.watchers()?.iter().all(|id| *id == pool.client_id()),
        // A watch protects no snapshot, and an image that has one cannot be removed.
        is_watched: mission.access == Access::ReadOnly
            && snapshot.is_none()
            && mission.purpose != Purpose::Check,
        aliases: Vec::new(),
    };
    let header = image.id().map(|id| Header::new(pool, id)).transpose()?;
    if mission.access == Access::ReadWrite {
        return Ok((Writer::new(pool, image, header, facts.length, mission)?, facts));
    }
    let watch = Watch::new(pool, &name.image);
    if facts.is_watched {
        watch.begin()?;
    }
    let base = Base::new(image, header, snapshot_id, watch, &mission.address.shown)?;
    Ok((Arc::new(base), facts))
}
