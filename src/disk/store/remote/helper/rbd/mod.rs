//! An image in a Ceph cluster.

mod api;
mod flags;
mod header;
mod image;
mod lock;
mod pool;
mod reader;
mod space;
mod watch;
mod writer;

use std::env;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::base::{directory_of, fail};
use crate::disk::layer::{Access, Setting};
use crate::disk::store::Purpose;
use crate::disk::store::remote::address::RbdImage;
use crate::disk::store::remote::helper::client::{HelperConfig, Opened};
use crate::disk::store::remote::wire::StoreInfo;
use header::Header;
use image::{Image, OpenMode};
use pool::Pool;
use reader::Reader;
use watch::Watch;
use writer::Writer;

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

pub fn open(name: &RbdImage, config: &HelperConfig<'_>) -> io::Result<Opened> {
    if name.snapshot.is_some() && config.access == Access::ReadWrite {
        fail!(
            ReadOnly,
            "a snapshot cannot be written; pass {}, or use it as a {}",
            Setting::ReadOnly,
            Setting::BackingFile
        );
    }
    let (pool, snapshot) = (Pool::connect(name)?, name.snapshot.as_deref());
    if config.creates {
        pool.create_image(&name.image)?;
    }
    let image = match config.access {
        Access::ReadOnly => Image::open(pool, OpenMode::ReadOnly(&name.image, snapshot))?,
        Access::ReadWrite => Image::open(pool, OpenMode::Watched(&name.image))?,
    };
    if config.is_exclusive && !image.has_lock_feature()? {
        fail!(
            Unsupported,
            "nothing keeps a second writer from it; run `rbd feature enable IMAGE exclusive-lock`, \
             or pass {} off",
            Setting::Locking
        );
    }
    if config.access == Access::ReadWrite
        && let Some(setting) = image.overridden_setting()?
    {
        fail!(
            Unsupported,
            "the image or its pool sets {setting}, which could lose writes; see `rbd config`"
        );
    }
    let objects = format!("{}/{}", pool.cluster_id()?, image.prefix()?);
    let snapshot_id = snapshot.map(|name| image.snapshot_id(name)).transpose()?;
    let info = StoreInfo {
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
        has_flags: config.is_exclusive,
        is_alone: config.is_exclusive && image.watchers()?.iter().all(|id| *id == pool.client_id()),
        // A watch protects no snapshot, and an image that has one cannot be removed.
        is_watched: config.access == Access::ReadOnly
            && snapshot.is_none()
            && config.purpose != Purpose::Check,
        aliases: Vec::new(),
    };
    let header = image.id().map(|id| Header::new(pool, id)).transpose()?;
    if config.access == Access::ReadWrite {
        return Ok((Writer::new(pool, image, header, info.length, config)?, info));
    }
    let watch = Watch::new(pool, &name.image);
    if info.is_watched {
        watch.begin()?;
    }
    let reader = Reader::new(image, header, snapshot_id, watch, &config.address.shown)?;
    Ok((Arc::new(reader), info))
}
