//! The chunks of URLs that a host keeps, one file each. `docs/formats.md` has the layout.
//!
//! A chunk gets its name only when it is whole, and ends with a checksum, so a kill or a power cut
//! can cost chunks but never change one. The least recently used go first.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use libdeflater::Crc;

use super::pinned::Source;
use super::version::{Version, digest, place};
use crate::base::{Context, clock, fail};
use crate::disk::layer::Setting;
use crate::disk::store::remote::helper::client::HelperConfig;
use crate::disk::store::remote::url;

/// The version of the layout is in the name of its folder.
const FOLDER: &str = "v1";
pub const CHUNK: u64 = 1 << 20;
const SUFFIX: &str = "chunk";
const CHECKSUM_LEN: usize = 4;
/// A daemon that is stopped while it adds a chunk must not hold up the others.
const LOCK_TIMEOUT: Duration = Duration::from_secs(1);

pub fn folder(directory: &Path) -> PathBuf {
    directory.join(FOLDER)
}

/// One file's part of the cache.
pub struct Cache {
    folder: PathBuf,
    limit: u64,
    /// The key of the chunks that came with the pinned validator, which every overlay with that
    /// validator may use.
    key: String,
    /// The key of the chunks from mirrors, which only an overlay with the very same pin may use.
    mirrors_key: String,
    /// The `usage` file may be wrong after a power cut, so each process counts the chunks once.
    has_counted: AtomicBool,
}

/// The same for one version of one file, however its URL is signed.
fn key(name: &str, url: &str, version: &str) -> String {
    digest(format!("{name}\n{}\n{version}", url::unsigned_query(url)))
}

impl Cache {
    /// Returns `None` if the helper is to use no cache.
    pub fn open(
        config: &HelperConfig<'_>,
        url: &str,
        version: &Version,
    ) -> io::Result<Option<Self>> {
        let Some((directory, limit)) = &config.cache else { return Ok(None) };
        let (name, pin) = (&config.address.shown, Version { sha256: None, ..version.clone() });
        // Files that one URL has led to may have the same length and validator.
        let summary = match version.place.as_ref().filter(|it| **it != place(url, url)) {
            Some(place) => format!("{}\nplace {place}", version.summary()),
            None => version.summary(),
        };
        let cache = Self {
            folder: folder(directory),
            limit: *limit,
            key: key(name, url, &summary),
            mirrors_key: key(name, url, &pin.to_string()),
            has_counted: AtomicBool::new(false),
        };
        cache.writable("usage").context(format_args!(
            "cannot write to the cache {} (give each {} a {} of its own)",
            cache.folder.display(),
            Setting::User,
            Setting::CacheDirectory
        ))?;
        Ok(Some(cache))
    }

    fn writable(&self, name: &str) -> io::Result<File> {
        let mut how = OpenOptions::new();
        how.read(true).write(true).create(true).mode(0o600).custom_flags(libc::O_NOFOLLOW);
        how.open(self.folder.join(name))
    }

    fn path(&self, key: &str, index: u64) -> PathBuf {
        self.folder.join(format!("{key}-{index:x}.{SUFFIX}"))
    }

    fn keys(&self) -> impl Iterator<Item = &str> {
        [&*self.key, &*self.mirrors_key].into_iter()
    }

    /// Opens a chunk, which counts as a use.
    fn use_chunk(&self, key: &str, index: u64) -> Option<File> {
        let file = File::open(self.path(key, index)).ok()?;
        let _ = file.set_modified(SystemTime::now());
        Some(file)
    }

    pub fn has(&self, index: u64) -> bool {
        self.keys().any(|key| self.path(key, index).exists())
    }

    pub fn remove(&self, index: u64) {
        self.keys().for_each(|key| drop(fs::remove_file(self.path(key, index))));
    }

    /// The whole chunk, if it is there and sound, and where it came from.
    pub fn load(&self, index: u64, len: usize) -> Option<(Vec<u8>, Source)> {
        [Source::Pinned, Source::Mirror].into_iter().find_map(|source| {
            let key = self.key_of(source);
            let (file, mut bytes) = (self.use_chunk(key, index)?, vec![0; len + CHECKSUM_LEN]);
            let is_whole = file.read_exact_at(&mut bytes, 0).is_ok();
            if !is_whole || bytes.split_off(len) != checksum(key, index, &bytes) {
                let _ = fs::remove_file(self.path(key, index));
                return None;
            }
            Some((bytes, source))
        })
    }

    /// Fills `target` from a chunk that has been found sound since the host started.
    pub fn read(&self, index: u64, source: Source, within: u64, target: &mut [u8]) -> bool {
        let file = self.use_chunk(self.key_of(source), index);
        file.is_some_and(|file| file.read_exact_at(target, within).is_ok())
    }

    fn key_of(&self, source: Source) -> &str {
        match source {
            Source::Pinned => &self.key,
            Source::Mirror => &self.mirrors_key,
        }
    }

    pub fn store(&self, index: u64, data: &[u8], source: Source) -> io::Result<()> {
        let key = self.key_of(source);
        let cost = cost((data.len() + CHECKSUM_LEN) as u64);
        let Some(room) = self.limit.checked_sub(cost) else {
            fail!(LimitExceeded, "{} is too small", Setting::CacheSize)
        };
        let usage = self.writable("usage")?;
        if !clock::retry(LOCK_TIMEOUT, || Ok(usage.try_lock().is_ok()))? {
            fail!(InUse, "another daemon holds its lock");
        }
        let mut count = [0; 8];
        let is_known =
            self.has_counted.swap(true, Relaxed) && usage.read_exact_at(&mut count, 0).is_ok();
        let used = match u64::from_le_bytes(count) {
            used if is_known && used <= room => used,
            _ => self.shrink_to(room)?,
        };
        // Counted first, so that a kill can only make the count too high.
        usage.write_all_at(&(used + cost).to_le_bytes(), 0)?;
        let mut file = self.writable("incoming")?;
        file.set_len(0)?;
        file.write_all(data)?;
        file.write_all(&checksum(key, index, data))?;
        // Use the same clock as `use_chunk`: the kernel's own for files is coarser.
        file.set_modified(SystemTime::now())?;
        fs::rename(self.folder.join("incoming"), self.path(key, index))
    }

    /// Returns what the chunks take afterwards, which is at most `room`.
    fn shrink_to(&self, room: u64) -> io::Result<u64> {
        let paths = fs::read_dir(&self.folder)?.flatten().map(|entry| entry.path());
        let describe = |path: PathBuf| {
            let stat =
                path.metadata().ok().filter(|_| path.extension().is_some_and(|it| it == SUFFIX))?;
            Some(((stat.mtime(), stat.mtime_nsec()), cost(stat.len()), path))
        };
        let mut chunks: Vec<_> = paths.filter_map(describe).collect();
        chunks.sort_unstable();
        let mut used: u64 = chunks.iter().map(|(_, cost, _)| cost).sum();
        // With some to spare, so that the next chunk needs no search.
        let goal = if used > room { room - room / 16 } else { room };
        for (_, cost, path) in chunks {
            if used > goal && fs::remove_file(path).is_ok() {
                used -= cost;
            }
        }
        Ok(used)
    }
}

/// It covers the chunk's name too, since a power cut can leave another file's data behind.
fn checksum(key: &str, index: u64, data: &[u8]) -> [u8; CHECKSUM_LEN] {
    let mut crc = Crc::new();
    [key.as_bytes(), &index.to_le_bytes(), data].iter().for_each(|part| crc.update(part));
    crc.sum().to_le_bytes()
}

fn cost(len: u64) -> u64 {
    len.next_multiple_of(4096)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_signature_keeps_the_key_and_any_other_change_does_not() {
        let of = |query: &str, version| key("http://h/f", &format!("http://h/f{query}"), version);
        assert_eq!(of("?X-Amz-Signature=1&Expires=2", "a"), of("", "a"));
        assert_eq!(of("?id=1&sig=1", "a"), of("?sig=2&id=1", "a"));
        assert_ne!(of("?id=1", "a"), of("?id=2", "a"));
        assert_ne!(of("", "a"), of("", "b"));
    }
}
