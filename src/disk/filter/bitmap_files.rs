//! Where the record of changes is kept.

use std::fs::{File, OpenOptions};
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use super::{GRANULE, MAX_SIZE};
use crate::base::{Context, clock, fail, shared_memory};
use crate::disk::store::LOCK_TIMEOUT;

pub const HEADER_WORDS: usize = 512;
pub const PLANE_WORDS: usize = (MAX_SIZE / GRANULE / 64) as usize;
/// The length of the live file, which is sparse.
pub const LIVE_BYTES: u64 = 8 * (HEADER_WORDS + 2 * PLANE_WORDS) as u64;

/// The files of a record of changes.
#[derive(Debug)]
pub struct BitmapFiles {
    /// In the runtime directory, or in memory.
    pub live: File,
    /// Beside the image.
    pub stored: Option<File>,
}

impl BitmapFiles {
    fn paths(runtime: &Path, image: &Path, image_id: u64) -> [PathBuf; 2] {
        [runtime.join(format!("{image_id:016x}.changes")), image.with_added_extension("changes")]
    }

    fn open_one(path: &Path, creates: bool) -> io::Result<File> {
        let mut options = OpenOptions::new();
        options.read(true).write(true).create(creates).mode(0o600);
        options.custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK).open(path).context(path.display())
    }

    fn open_live(path: &Path) -> io::Result<File> {
        let file = Self::open_one(path, true)?;
        if !clock::retry(LOCK_TIMEOUT, || Ok(file.try_lock().is_ok()))? {
            fail!(InUse, "another daemon tracks the changes of this image");
        }
        Ok(file)
    }

    /// Makes them for a first backup. Whatever cannot be made goes to `warn`.
    pub fn create(
        runtime: &Path,
        image: &Path,
        image_id: u64,
        warn: impl Fn(io::Error),
    ) -> io::Result<Self> {
        let [live, stored] = Self::paths(runtime, image, image_id);
        let stored = image.is_file().then(|| Self::open_one(&stored, true).map_err(&warn).ok());
        let in_memory = |error: io::Error| {
            warn(error);
            shared_memory::create("vblkd-changes", LIVE_BYTES)
        };
        Ok(Self { live: Self::open_live(&live).or_else(in_memory)?, stored: stored.flatten() })
    }

    /// Opens those of an image that has been backed up.
    pub fn find(runtime: &Path, image: &Path, image_id: u64) -> io::Result<Option<Self>> {
        let [live, stored] = Self::paths(runtime, image, image_id);
        let stored = stored.exists().then(|| Self::open_one(&stored, false)).transpose()?;
        if stored.is_none() && !live.exists() {
            return Ok(None);
        }
        Ok(Some(Self { live: Self::open_live(&live)?, stored }))
    }

    /// What tells this run of the host from others. It must be read before the sandbox closes.
    pub fn boot_id() -> u64 {
        let text = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
        u128::from_str_radix(&text.trim().replace('-', ""), 16).unwrap_or(0) as u64
    }
}
