//! Creating an image.

use std::fs::{self, File, OpenOptions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::{MemfdFlags, Mode, OFlags};
use rustix::io::Errno;

use crate::base::new_file::NewFile;
use crate::base::{Context, directory_of, fail};
use crate::disk::format;
use crate::disk::layer::{Access, SECTOR};
use crate::disk::options::DiskOptions;
use crate::disk::store::local::{LocalFile, check_mounted};
use crate::disk::store::remote::{Address, Remote, Target, is_remote, shown};
use crate::disk::store::{Purpose, Store, StoreOptions};

/// The size of an image to create.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CreateSize {
    /// So many bytes, rounded up to whole blocks.
    Bytes(u64),
    /// The size of the backing file's disk.
    OfBackingFile,
}

impl CreateSize {
    fn in_blocks_of(self, logical_block: Option<u32>) -> Option<u64> {
        match self {
            Self::Bytes(bytes) => {
                Some(bytes.next_multiple_of(logical_block.map_or(SECTOR, u64::from)))
            }
            Self::OfBackingFile => None,
        }
    }
}

/// An image that has just been made, and its file if it has one.
pub struct Created(pub Option<NewFile>);

fn failure(options: &DiskOptions) -> String {
    format!("cannot create {}", shown(&options.path).display())
}

/// Whether [`create_if_missing`] would make an image. Fails if none belongs at its path.
pub fn would_create(options: &DiskOptions) -> io::Result<bool> {
    let look = || match Address::of(&options.path)? {
        Some(address @ Address { target: Target::Rbd(_), .. }) => {
            let options = StoreOptions { purpose: Purpose::Check, ..options.for_store() };
            match Remote::open(&address, Access::ReadOnly, &options) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(true),
                // A creation that failed leaves an image of no length.
                opened => Ok(opened?.length() == 0),
            }
        }
        Some(_) => Ok(false),
        None => lacks_file(&options.path),
    };
    look().context(failure(options))
}

fn lacks_file(path: &Path) -> io::Result<bool> {
    match fs::symlink_metadata(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => check_mounted(path)?,
        _ => return Ok(false),
    }
    if is_device_directory(&fs::canonicalize(directory_of(path))?) {
        fail!(NotFound, "there is no such device, and an image does not belong in /dev");
    }
    Ok(true)
}

/// Creates a sparse image, unless something is at the path already.
pub fn create_if_missing(options: &DiskOptions, size: CreateSize) -> io::Result<Option<Created>> {
    if !would_create(options)? {
        return Ok(None);
    }
    let path = &options.path;
    let fill = |store: Arc<dyn Store>| {
        store.lock(Access::ReadWrite)?;
        if store.refresh_length()? != 0 {
            fail!(AlreadyExists, "another process has just created it");
        }
        format::open::create(
            &*store,
            size.in_blocks_of(options.logical_block),
            &options.for_format(),
        )?;
        store.flush()?;
        store.unlock()
    };
    let create = || {
        if let Some(address) = Address::of(path)? {
            return fill(Arc::new(Remote::create(&address, &options.for_store())?)).map(|()| None);
        }
        let file =
            OpenOptions::new().read(true).write(true).create_new(true).mode(0o600).open(path)?;
        let image = NewFile::new(path);
        fill(Arc::new(
            LocalFile::from_file(file, path, Access::ReadWrite, false)?.shared(options.sharing),
        ))?;
        File::open(directory_of(path))?.sync_all()?;
        Ok(Some(image))
    };
    create().map(|file| Some(Created(file))).context(failure(options))
}

/// Tries [`create_if_missing`] on a file in memory, and looks whether its directory would take it.
pub fn rehearse_creation(options: &DiskOptions, size: CreateSize) -> io::Result<()> {
    let rehearse = || {
        // A file with no name tests the permissions, and leaves nothing behind.
        let flags = OFlags::TMPFILE | OFlags::WRONLY | OFlags::CLOEXEC;
        match rustix::fs::open(directory_of(&options.path), flags, Mode::empty()) {
            Ok(_) | Err(Errno::OPNOTSUPP) => {}
            Err(_) if is_remote(&options.path) => {}
            Err(error) => return Err(error.into()),
        }
        let file = File::from(rustix::fs::memfd_create("rehearsal", MemfdFlags::CLOEXEC)?);
        let path = PathBuf::from(format!("/proc/self/fd/{}", file.as_raw_fd()));
        let store: Arc<dyn Store> = Arc::new(LocalFile::open(&path, Access::ReadWrite, false)?);
        format::open::create(
            &*store,
            size.in_blocks_of(options.logical_block),
            &options.for_format(),
        )
    };
    rehearse().context(failure(options))
}

/// A mistyped device name must not become a disk in RAM that vanishes at the next boot.
fn is_device_directory(directory: &Path) -> bool {
    directory.starts_with("/dev") && !directory.starts_with("/dev/shm")
}
