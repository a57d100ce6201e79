//! A file on a web server, read in chunks that are fetched once and read ahead.

mod cache;
mod curl;
mod head;
mod origin;

use std::collections::{HashMap, HashSet, VecDeque};
use std::io;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, OnceLock, Weak};
use std::time::Duration;

pub use head::Head;

use super::{Client, Job, Mission, Opened};
use crate::base::log_limit::log_limited;
use crate::base::{fail, lock};
use crate::disk::Access;
use crate::disk::store::remote::Needs;
use crate::disk::store::remote::wire::{Facts, Verb};
use cache::Cache;
use origin::Origin;

const CHUNK: u64 = 1 << 20;
/// How many chunks are fetched ahead of a reader that has come from the one before.
const READ_AHEAD: u64 = 4;
/// Reading ahead stops while so many chunks are on their way.
const MAX_FETCHES: usize = 8;
/// So many chunks stay in memory if the cache does not take them.
const MAX_UNCACHED: usize = 16;

/// A chunk that one thread gets while others wait for it.
type Fetch = Arc<OnceLock<Result<Vec<u8>, String>>>;

#[derive(Default)]
struct Chunks {
    /// Those that the daemon has read from.
    used: HashSet<u64>,
    /// Those whose file in the cache was found sound.
    sound: HashSet<u64>,
    in_memory: HashMap<u64, Fetch>,
    uncached: VecDeque<u64>,
}

struct Http {
    this: Weak<Self>,
    origin: Origin,
    cache: Option<Cache>,
    chunks: Mutex<Chunks>,
}

pub fn needs(mission: &Mission<'_>) -> Needs {
    Needs {
        uses_unix_sockets: false,
        readable: curl::certificate_file().into_iter().collect(),
        writable: mission.cache.as_ref().map(|(directory, _)| cache::folder(directory)),
    }
}

pub fn open(url: &str, mission: &Mission<'_>) -> io::Result<Opened> {
    if mission.access == Access::ReadWrite {
        fail!("a URL cannot be written; pass --read-only, or use it as a --backing-file");
    }
    let name = &mission.address.shown;
    let origin = Origin::open(url, name)?;
    let open_cache = |(directory, limit): &(PathBuf, u64)| {
        Cache::open(directory, *limit, [name, url, &origin.version])
    };
    let cache = mission.cache.as_ref().map(open_cache).transpose()?;
    let facts = Facts {
        identity: format!("{name} {}", origin.version),
        version: Some(origin.version.clone()),
        length: origin.length,
        alignment: 1,
        max_transfer: u64::MAX,
        max_clear: u64::MAX,
        ..Facts::default()
    };
    let http = Arc::new_cyclic(|this| Http {
        this: this.clone(),
        origin,
        cache,
        chunks: Mutex::default(),
    });
    Ok((http, facts))
}

impl Http {
    fn bytes_of(&self, index: u64) -> Range<u64> {
        index * CHUNK..self.origin.length.min((index * CHUNK).saturating_add(CHUNK))
    }

    fn read(&self, mut offset: u64, mut target: &mut [u8]) -> io::Result<()> {
        if offset.saturating_add(target.len() as u64) > self.origin.length {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        while !target.is_empty() {
            let (index, within) = (offset / CHUNK, offset % CHUNK);
            let (part, rest) = target.split_at_mut(target.len().min((CHUNK - within) as usize));
            self.read_ahead_of(index);
            let is_sound = lock(&self.chunks).sound.contains(&index);
            if !(is_sound
                && self.cache.as_ref().is_some_and(|cache| cache.read(index, within, part)))
            {
                let fetch = Arc::clone(lock(&self.chunks).in_memory.entry(index).or_default());
                let data = self.complete(index, &fetch).map_err(io::Error::other)?;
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
        for next in (index + 1..=last).filter(|next| *next < self.origin.length.div_ceil(CHUNK)) {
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
    fn complete<'f>(&self, index: u64, fetch: &'f Fetch) -> Result<&'f [u8], &'f str> {
        let outcome = fetch.get_or_init(|| {
            let outcome = self.obtain(index);
            let mut chunks = lock(&self.chunks);
            let done_with = match outcome {
                Ok((_, false)) => {
                    chunks.sound.remove(&index);
                    chunks.uncached.push_back(index);
                    let is_full = chunks.uncached.len() > MAX_UNCACHED;
                    chunks.uncached.pop_front_if(|_| is_full)
                }
                Ok((_, true)) => {
                    chunks.sound.insert(index);
                    Some(index)
                }
                Err(_) => Some(index),
            };
            done_with.and_then(|index| chunks.in_memory.remove(&index));
            outcome.map(|(data, _)| data).map_err(|error| error.to_string())
        });
        outcome.as_deref().map_err(String::as_str)
    }

    /// The chunk, and whether the cache has it now.
    fn obtain(&self, index: u64) -> io::Result<(Vec<u8>, bool)> {
        let bytes = self.bytes_of(index);
        let Some(cache) = &self.cache else { return Ok((self.origin.fetch(&bytes)?, false)) };
        if let Some(data) = cache.load(index, (bytes.end - bytes.start) as usize) {
            return Ok((data, true));
        }
        let data = self.origin.fetch(&bytes)?;
        let stored = cache.store(index, &data);
        if let Err(error) = &stored {
            log_limited!(Warn, "cannot add to the cache, so data will be fetched again: {error}");
        }
        Ok((data, stored.is_ok()))
    }
}

impl Client for Http {
    fn start(&self, jobs: &mut Vec<Job>) {
        for mut job in jobs.drain(..) {
            let outcome = match job.request.verb {
                Verb::Read => self.read(job.request.offset, job.data()).map(|()| 0),
                Verb::Measure => Ok(self.origin.length),
                _ => Err(io::ErrorKind::ReadOnlyFilesystem.into()),
            };
            job.finish(outcome);
        }
    }

    fn patience(&self) -> Duration {
        Duration::ZERO
    }

    fn close(&self) {}
}
