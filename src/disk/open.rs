//! Opening a disk.

use std::fs::File;
use std::io;
use std::path::PathBuf;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Mutex};

use super::ownership::Owner;
use super::store::local::{Claimant, LocalFile, WearSource};
use super::store::remote::{Address, NetworkOptions, Remote, shown};
use super::{Access, Disk, FormatKind, LockFlag, Sharing, Store, Topology, format};
use crate::base::{Context, fail};

/// When to offer secure erase.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum SecureErase {
    /// Only on a device that has secure discard
    #[default]
    Auto,
    /// Elsewhere too, as stable zeroes written in place
    Overwrite,
    /// Never
    #[value(aliases = crate::base::words::NO)]
    Off,
}

/// Which files a qcow2 image may name as its backing.
#[derive(Clone, Debug, Default)]
pub struct BackingOptions {
    /// One allowed file, which is also the base of a new overlay.
    pub file: Option<PathBuf>,
    /// The format of the image's own backing file, where the image does not record it.
    pub format: Option<FormatKind>,
    /// Directories whose files are all allowed.
    pub directories: Vec<PathBuf>,
}

/// Why a disk is opened.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Purpose {
    /// To serve it now, under the image lock.
    #[default]
    Serve,
    /// To serve it once a migration's source gives up the lock.
    Receive,
    /// To see whether it could be served. Nothing is locked or written.
    Check,
}

/// What to open, and how.
#[derive(Clone, Debug, Default)]
pub struct DiskOptions {
    /// The image file or block device, or the name of a network store.
    pub path: PathBuf,
    /// Its format, if the user stated one.
    pub format: Option<FormatKind>,
    /// Refuse changes, and share the image with other readers.
    pub read_only: bool,
    /// Bypass the page cache.
    pub direct: bool,
    /// Why it is opened.
    pub purpose: Purpose,
    /// Whom the image lock keeps out.
    pub sharing: Sharing,
    /// Whether other guests may write to it at the same time.
    pub has_other_writers: bool,
    /// Never give space back.
    pub keeps_space: bool,
    /// The block size to report, in place of the storage's own.
    pub logical_block: Option<u32>,
    /// When to offer secure erase.
    pub secure_erase: SecureErase,
    /// The allowed backing files.
    pub backing: BackingOptions,
    /// Whether this process has just made the image.
    pub is_new: bool,
    /// What claims the block device, if the image is one that is written.
    pub claimant: Option<Arc<dyn Claimant>>,
    /// What network stores need.
    pub network: NetworkOptions,
}

fn open_store(options: &DiskOptions, access: Access) -> io::Result<Arc<dyn Store>> {
    if let Some(address) = Address::of(&options.path)? {
        return Ok(Arc::new(Remote::open(&address, access, options)?));
    }
    let file = LocalFile::open(&options.path, access, options.direct)?.shared(options.sharing);
    Ok(Arc::new(match &options.claimant {
        Some(claimant) => file.claimed_through(Arc::clone(claimant))?,
        None => file,
    }))
}

impl Disk {
    /// Opens, locks and checks an existing image.
    pub fn open(options: &DiskOptions) -> io::Result<Self> {
        Self::open_unnamed(options)
            .context(format_args!("cannot serve {}", shown(&options.path).display()))
    }

    fn open_unnamed(options: &DiskOptions) -> io::Result<Self> {
        let access = if options.read_only { Access::ReadOnly } else { Access::ReadWrite };
        let store = open_store(options, access)?;
        if options.purpose == Purpose::Serve {
            store.lock(access)?;
            // The last holder may have changed the length while we waited.
            store.adopt_length()?;
        }
        let device = store.local().and_then(|file| file.properties.device_directory.as_deref());
        let wear = device.and_then(WearSource::find);
        let format = format::open(store, access, options)?;
        let can_erase = match options.secure_erase {
            SecureErase::Auto => format.capabilities().has_secure_discard,
            SecureErase::Overwrite => true,
            SecureErase::Off => false,
        };
        let disk = Self {
            topology: with_logical_block(format.capabilities().topology, options.logical_block),
            can_erase: can_erase && !options.read_only,
            wear,
            mapping: Default::default(),
            size: AtomicU64::new(0),
            owner: Owner::new(options, &*format.stores()[0], format.journal_words() > 0),
            keeps_space: options.keeps_space,
            sharing: if options.has_other_writers { Sharing::WithWriters } else { options.sharing },
            watch: Default::default(),
            is_new: options.is_new,
            changing: Mutex::default(),
            format,
            access,
        };
        disk.adopt_image_size();
        if disk.size() == 0 {
            fail!("it is empty; give it a size, or remove it and pass --create SIZE");
        }
        if let Some(lost @ 1..) = disk.format.size().checked_sub(disk.size()) {
            log::warn!("the last {lost} bytes of {disk} are no whole block, and are not served");
        }
        disk.check_sharing(options)?;
        disk.warn_of_foreign_partitions();
        disk.show(LockFlag::Idle, options.purpose == Purpose::Serve);
        if options.purpose == Purpose::Receive {
            disk.look_for_source();
            disk.show(LockFlag::Successor, true);
            // An idle source on this host looks for the lock flag whenever a reader closes the image.
            drop(File::open(&options.path));
        }
        Ok(disk)
    }

    /// A read-modify-write would undo what another guest has written beside it.
    fn check_sharing(&self, options: &DiskOptions) -> io::Result<()> {
        let local = self.store().local().map(|file| file.properties.offset_alignment);
        let block = local.or(self.store().remote().map(Remote::alignment)).unwrap_or(1);
        if options.has_other_writers && block > self.topology.logical_block.into() {
            fail!(
                "its storage has blocks of {block} bytes; share it with --logical-block-size {block}"
            );
        }
        Ok(())
    }

    /// Fails if a daemon that starts now would find the image locked.
    pub fn check_vacant(&self) -> io::Result<()> {
        if !self.store().is_vacant(self.access)? {
            fail!("cannot serve {self}: {}", self.store().lock_refusal());
        }
        Ok(())
    }
}

fn with_logical_block(topology: Topology, logical_block: Option<u32>) -> Topology {
    let block = logical_block.unwrap_or(topology.logical_block);
    Topology {
        logical_block: block,
        physical_block: topology.physical_block.max(block),
        minimum_io: topology.minimum_io.max(block),
        discard_granularity: topology.discard_granularity.max(block),
        ..topology
    }
}
