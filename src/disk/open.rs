//! Creating and opening a disk.

use std::fs::{self, File, OpenOptions};
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex};

use super::qcow2::{self, Qcow2};
use super::{Access, Disk, Format, HostFile, SECTOR, Topology, WearSource};
use crate::base::new_file::NewFile;
use crate::base::{Context, directory_of, fail};

/// When to offer secure erase.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum SecureErase {
    /// Only on a device that has secure discard
    #[default]
    Auto,
    /// Elsewhere too, as stable zeroes written in place
    Overwrite,
    /// Never
    Off,
}

/// The size of an image to create.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CreateSize {
    /// So many bytes, rounded up to whole blocks.
    Bytes(u64),
    /// The size of the backing file's disk.
    OfBackingFile,
}

/// Which files a qcow2 image may name as its backing.
#[derive(Clone, Debug, Default)]
pub struct BackingOptions {
    /// One allowed file, which is also the base of a new overlay.
    pub file: Option<PathBuf>,
    /// The format of the image's own backing file, where the image does not record it.
    pub format: Option<Format>,
    /// Directories whose files are all allowed.
    pub directories: Vec<PathBuf>,
}

/// What to open, and how.
#[derive(Clone, Debug, Default)]
pub struct DiskOptions {
    /// The image file or block device.
    pub path: PathBuf,
    /// Its format, if the user stated one.
    pub format: Option<Format>,
    /// Refuse changes, and share the image with other readers.
    pub read_only: bool,
    /// Bypass the page cache.
    pub direct: bool,
    /// Start without the image lock, which a migration's source still holds.
    pub incoming: bool,
    /// The block size to report, in place of the storage's own.
    pub logical_block: Option<u32>,
    /// When to offer secure erase.
    pub secure_erase: SecureErase,
    /// The allowed backing files.
    pub backing: BackingOptions,
}

/// Creates a sparse image, unless something is at the path already.
pub fn create_if_missing(options: &DiskOptions, size: CreateSize) -> io::Result<Option<NewFile>> {
    let path = &options.path;
    if fs::symlink_metadata(path).is_ok() {
        return Ok(None);
    }
    let create = || {
        if fs::canonicalize(directory_of(path))
            .is_ok_and(|directory| is_device_directory(&directory))
        {
            fail!("there is no such device, and an image does not belong in /dev");
        }
        let file =
            OpenOptions::new().read(true).write(true).create_new(true).mode(0o600).open(path)?;
        let image = NewFile::new(path);
        let host = Arc::new(HostFile::from_file(file, path, Access::ReadWrite, false)?);
        host.lock(Access::ReadWrite)?;
        initialise(&host, options, size)?;
        host.sync()?;
        File::open(directory_of(path))?.sync_all()?;
        Ok(Some(image))
    };
    create().context(format_args!("cannot create {}", path.display()))
}

/// A mistyped device name must not become a disk in RAM that vanishes at the next boot.
fn is_device_directory(directory: &Path) -> bool {
    directory.starts_with("/dev") && !directory.starts_with("/dev/shm")
}

fn initialise(host: &Arc<HostFile>, options: &DiskOptions, size: CreateSize) -> io::Result<()> {
    let block = options.logical_block.map_or(SECTOR, u64::from);
    let bytes = match size {
        CreateSize::Bytes(bytes) => Some(bytes.next_multiple_of(block)),
        CreateSize::OfBackingFile => None,
    };
    match (options.format, bytes) {
        (Some(Format::Qcow2), _) => qcow2::create(host, bytes, &options.backing),
        (_, Some(bytes)) => host.grow(bytes),
        (_, None) => fail!("--create needs a size"),
    }
}

impl Disk {
    /// Opens, locks and checks an existing image.
    pub fn open(options: &DiskOptions) -> io::Result<Self> {
        Self::open_unnamed(options).context(format_args!("cannot serve {}", options.path.display()))
    }

    fn open_unnamed(options: &DiskOptions) -> io::Result<Self> {
        let access = if options.read_only { Access::ReadOnly } else { Access::ReadWrite };
        let file = Arc::new(HostFile::open(&options.path, access, options.direct)?);
        if !options.incoming {
            file.lock(access)?;
            // The last holder may have changed the length while we waited.
            file.refresh_length()?;
        }
        let qcow2 = match Format::stated_or_raw(options.format, &file, "--format")? {
            Format::Raw => None,
            Format::Qcow2 => Some(Qcow2::open(Arc::clone(&file), access, options)?),
        };
        let can_erase = match options.secure_erase {
            SecureErase::Auto => file.properties.has_secure_discard && qcow2.is_none(),
            SecureErase::Overwrite => true,
            SecureErase::Off => false,
        };
        let disk = Self {
            topology: topology(&file, qcow2.as_ref(), options.logical_block),
            can_erase: can_erase && !options.read_only,
            wear: file.properties.device_directory.as_deref().and_then(WearSource::find),
            size: AtomicU64::new(0),
            holds_lock: AtomicBool::new(!options.incoming),
            changing: Mutex::default(),
            file,
            qcow2,
            access,
        };
        disk.adopt_image_size();
        if disk.size() == 0 {
            fail!("it is empty; give it a size, or remove it and pass --create SIZE");
        }
        Ok(disk)
    }
}

fn topology(file: &HostFile, qcow2: Option<&Qcow2>, logical_block: Option<u32>) -> Topology {
    let mut topology = file.properties.topology;
    if let Some(qcow2) = qcow2 {
        // An image must look the same on whatever storage it is copied to.
        topology.logical_block = SECTOR as u32;
        topology.alignment_offset = 0;
        topology.discard_granularity = qcow2.cluster_size() as u32;
    }
    let block = logical_block.unwrap_or(topology.logical_block);
    Topology {
        logical_block: block,
        physical_block: topology.physical_block.max(block),
        minimum_io: topology.minimum_io.max(block),
        discard_granularity: topology.discard_granularity.max(block),
        ..topology
    }
}
