//! A file on a web server, read in chunks that are fetched once and read ahead.

mod cache;
mod checksum;
mod curl;
mod head;
mod origin;
mod pinned;
mod start;
mod version;

use std::collections::{HashMap, HashSet, VecDeque};
use std::io;
use std::ops::Range;
use std::sync::{Arc, Mutex, OnceLock, Weak};
use std::time::Duration;

pub use head::Head;

use crate::base::error::duplicate;
use crate::base::log_limit::log_limited;
use crate::base::{fail, lock};
use crate::disk::layer::{Access, Setting};
use crate::disk::store::Needs;
use crate::disk::store::remote::helper::client::{Client, HelperConfig, Opened};
use crate::disk::store::remote::helper::pending::PendingRequest;
use crate::disk::store::remote::wire::{Opcode, StoreInfo};
use cache::{CHUNK, Cache};
use checksum::{Checksum, Progress};
use origin::{Origin, Retries};
use pinned::{Pinned, Source};

/// How many chunks are fetched ahead of a reader that has come from the one before.
const READ_AHEAD: u64 = 4;
/// Reading ahead stops while so many chunks are on their way.
const MAX_FETCHES: usize = 8;
/// So many chunks stay in memory if the cache does not take them.
const MAX_UNCACHED: usize = 16;

/// A chunk that one thread gets while others wait for it.
type Fetch = Arc<OnceLock<io::Result<Vec<u8>>>>;

#[derive(Default)]
struct Chunks {
    /// Those that the daemon has read from.
    used: HashSet<u64>,
    /// Those whose file in the cache was found sound.
    verified: HashMap<u64, Source>,
    in_memory: HashMap<u64, Fetch>,
    /// Those that stay in memory, the least recently used first.
    uncached: VecDeque<u64>,
}

impl Chunks {
    /// Returns where the cache has the chunk, if it was found sound there.
    fn note_use(&mut self, index: u64) -> Option<Source> {
        if let Some(at) = self.uncached.iter().position(|it| *it == index) {
            self.uncached.remove(at);
            self.uncached.push_back(index);
        }
        self.verified.get(&index).copied()
    }
}

struct Http {
    this: Weak<Self>,
    origin: Arc<Origin>,
    pinned: Pinned,
    checksum: Option<Checksum>,
    cache: Option<Cache>,
    chunks: Mutex<Chunks>,
}

pub fn needs(config: &HelperConfig<'_>) -> Needs {
    Needs {
        uses_unix_sockets: false,
        readable: curl::certificate_file().into_iter().collect(),
        writable: config.cache.as_ref().map(|(directory, _)| cache::folder(directory)),
    }
}

pub fn open(url: &str, config: &HelperConfig<'_>) -> io::Result<Opened> {
    if config.access == Access::ReadWrite {
        fail!(
            ReadOnly,
            "a URL cannot be written; pass {}, or use it as a {}",
            Setting::ReadOnly,
            Setting::BackingFile
        );
    }
    let name = &config.address.shown;
    let origin = Arc::new(Origin::new(url, name)?);
    let version = start::version(&origin, url, config)?;
    let cache = Cache::open(config, url, &version)?;
    let info = StoreInfo {
        identity: format!("{name} {}", version.summary()),
        version: Some(version.to_string()),
        length: version.length,
        alignment: 1,
        max_transfer: u64::MAX,
        max_clear: u64::MAX,
        ..StoreInfo::default()
    };
    let http = Arc::new_cyclic(|this| Http {
        this: this.clone(),
        origin,
        checksum: version.sha256.clone().map(Checksum::new),
        pinned: Pinned::new(version),
        cache,
        chunks: Mutex::default(),
    });
    Ok((http, info))
}

impl Http {
    fn length(&self) -> u64 {
        self.pinned.version.length
    }

    fn bytes_of(&self, index: u64) -> Range<u64> {
        index * CHUNK..self.length().min((index * CHUNK).saturating_add(CHUNK))
    }

    fn read(&self, mut offset: u64, mut target: &mut [u8]) -> io::Result<()> {
        if offset.saturating_add(target.len() as u64) > self.length() {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        while !target.is_empty() {
            let (index, within) = (offset / CHUNK, offset % CHUNK);
            let (part, rest) = target.split_at_mut(target.len().min((CHUNK - within) as usize));
            self.read_ahead_of(index);
            let verified = lock(&self.chunks).note_use(index).zip(self.cache.as_ref());
            if !verified.is_some_and(|(source, cache)| cache.read(index, source, within, part)) {
                let fetch = Arc::clone(lock(&self.chunks).in_memory.entry(index).or_default());
                let data = self.complete(index, &fetch).map_err(duplicate)?;
                part.copy_from_slice(&data[within as usize..][..part.len()]);
            }
            (offset, target) = (offset + part.len() as u64, rest);
        }
        Ok(())
    }

    fn read_ahead_of(&self, index: u64) {
        let mut chunks = lock(&self.chunks);
        let (true, Some(cache)) = (chunks.used.insert(index), &self.cache) else { return };
        let is_sequential = chunks.used.contains(&index.wrapping_sub(1));
        let last = index + if is_sequential { READ_AHEAD } else { 1 };
        for next in (index + 1..=last).filter(|next| *next < self.length().div_ceil(CHUNK)) {
            let is_busy = chunks.in_memory.len() - chunks.uncached.len() >= MAX_FETCHES;
            if is_busy || chunks.in_memory.contains_key(&next) || cache.has(next) {
                continue;
            }
            let (this, fetch) = (self.this.clone(), Fetch::default());
            let ours = Arc::clone(&fetch);
            let work = move || this.upgrade().map(|this| this.complete(next, &fetch).is_ok());
            if std::thread::Builder::new().name("read-ahead".into()).spawn(work).is_ok() {
                chunks.in_memory.insert(next, ours);
            }
        }
    }

    /// Gets the chunk from the cache or the server, unless another thread is doing so.
    fn complete<'f>(&self, index: u64, fetch: &'f Fetch) -> Result<&'f [u8], &'f io::Error> {
        let outcome = fetch.get_or_init(|| {
            let outcome = self.obtain(index);
            let mut chunks = lock(&self.chunks);
            let done_with = match outcome {
                Ok((_, None)) => {
                    chunks.verified.remove(&index);
                    chunks.uncached.push_back(index);
                    let is_full = chunks.uncached.len() > MAX_UNCACHED;
                    chunks.uncached.pop_front_if(|_| is_full)
                }
                Ok((_, Some(source))) => {
                    chunks.verified.insert(index, source);
                    Some(index)
                }
                Err(_) => Some(index),
            };
            if let Some(index) = done_with {
                chunks.in_memory.remove(&index);
            }
            outcome.map(|(data, _)| data)
        });
        outcome.as_deref()
    }

    /// The chunk, and where the cache has it now.
    fn obtain(&self, index: u64) -> io::Result<(Vec<u8>, Option<Source>)> {
        let bytes = self.bytes_of(index);
        let note = |data: &[u8]| self.checksum.as_ref().map_or(Ok(()), |it| it.note(index, data));
        if let Some(cache) = &self.cache
            && let Some((data, source)) = cache.load(index, (bytes.end - bytes.start) as usize)
            && note(&data).is_ok()
        {
            return Ok((data, Some(source)));
        }
        // Only a check has no cache, and it must come to an end.
        let retries = if self.cache.is_some() { Retries::Endless } else { Retries::Seconds };
        let (data, source) = self.origin.fetch(&bytes, &self.pinned, retries)?;
        note(&data)?;
        let Some(cache) = &self.cache else { return Ok((data, None)) };
        let stored = cache.store(index, &data, source);
        if let Err(error) = &stored {
            log_limited!(Warn, "cannot add to the cache, so data will be fetched again: {error}");
        }
        Ok((data, stored.ok().map(|()| source)))
    }

    /// Hashes one more chunk. Returns whether nothing is left to check.
    fn verify_more(&self) -> io::Result<bool> {
        let Some(checksum) = &self.checksum else { return Ok(true) };
        let count = self.length().div_ceil(CHUNK);
        let read = |index| {
            let bytes = self.bytes_of(index);
            let mut data = vec![0; (bytes.end - bytes.start) as usize];
            self.read(bytes.start, &mut data)?;
            // Forget this use, so that a guest's first read of the chunk still starts read-ahead.
            lock(&self.chunks).used.remove(&index.wrapping_sub(1));
            Ok(data)
        };
        let found = match checksum.advance(count, read)? {
            Progress::Unfinished => return Ok(false),
            Progress::Right => return Ok(true),
            Progress::Wrong(found) => found,
        };
        // The fault may be one mirror's, and the next try must not find its chunks.
        if let Some(cache) = &self.cache {
            (0..count).for_each(|index| cache.remove(index));
        }
        let Chunks { verified, in_memory, uncached, .. } = &mut *lock(&self.chunks);
        verified.clear();
        uncached.drain(..).for_each(|index| drop(in_memory.remove(&index)));
        fail!(
            Corrupt,
            "its SHA-256 is {found}, and {} is {}; unless that is mistyped, the \
             guest has been reading another file",
            Setting::BackingSha256,
            checksum.expected
        )
    }
}

impl Client for Http {
    fn start(&self, batch: &mut Vec<PendingRequest>) {
        for mut pending in batch.drain(..) {
            let outcome = match pending.request.opcode {
                Opcode::Read => self.read(pending.request.offset, pending.data()).map(|()| 0),
                Opcode::Measure => Ok(self.length()),
                Opcode::Verify => self.verify_more().map(u64::from),
                _ => Err(io::ErrorKind::ReadOnlyFilesystem.into()),
            };
            pending.finish(outcome);
        }
    }

    fn timeout(&self) -> Duration {
        Duration::ZERO
    }

    fn close(&self) {}
}
