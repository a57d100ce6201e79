//! Decides which version of a URL a daemon serves.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use super::cache::{CHUNK, Cache};
use super::origin::{Cause, Origin, Part, Retries};
use super::pinned::Pinned;
use super::version::{Version, digest};
use crate::base::fail;
use crate::disk::layer::Setting;
use crate::disk::store::remote::helper::client::HelperConfig;
use crate::disk::store::remote::url;

/// With a pinned version, start-up goes on without a server that is silent for this long.
const SILENCE: Duration = Duration::from_secs(3);
const MOVE: &str = "or name its new place with `qemu-img rebase -u`";

pub fn version(origin: &Arc<Origin>, url: &str, config: &HelperConfig<'_>) -> io::Result<Version> {
    let mut version = match config.pinned.as_deref().map(Version::parse) {
        None => complete(origin, url, config, probe_version(origin)?, Retries::Seconds)?,
        Some(None) => {
            fail!(Corrupt, "its pin in the overlay is damaged; void it with `qemu-img rebase -u`")
        }
        Some(Some(pinned)) => confirm(origin, url, config, pinned)?,
    };
    if let Some(stated) = &config.sha256
        && let Some(old) = version.sha256.replace(stated.clone()).filter(|old| old != stated)
    {
        log::warn!(
            "{} takes the place of {old}, which the overlay had recorded",
            Setting::BackingSha256
        );
    }
    Ok(version)
}

fn probe_version(origin: &Origin) -> io::Result<Version> {
    let mut part = origin.probe(None, Retries::Seconds)?;
    if part.is_fresh {
        std::thread::sleep(Duration::from_secs(1));
        part = origin.probe(None, Retries::Seconds)?;
    }
    let Some(length) = part.seen.length else {
        fail!(Unsupported, "its server does not say how long it is; download it, and name the file")
    };
    Ok(as_seen(length, part))
}

fn as_seen(length: u64, Part { seen, .. }: Part) -> Version {
    let (place, name) = (Some(seen.place), Some(seen.name));
    Version { length, validators: seen.validators, place, name, ..Version::default() }
}

/// Adds the digests of the query and of the first chunk, which no header supplies.
fn complete(
    origin: &Origin,
    url: &str,
    config: &HelperConfig<'_>,
    version: Version,
    retries: Retries,
) -> io::Result<Version> {
    let bytes = 0..CHUNK.min(version.length);
    let open = |version: &Version| Cache::open(config, url, version);
    let cached = open(&version)?.and_then(|cache| cache.load(0, bytes.end as usize));
    let is_new = cached.is_none();
    let fetch = || origin.fetch(&bytes, &Pinned::new(version.clone()), retries);
    let (data, source) = cached.map_or_else(fetch, Ok)?;
    let (query, start) = (Some(digest(url::choosing_query(url))), Some(digest(&data)));
    let version = Version { query, start, ..version };
    if is_new && let Some(cache) = open(&version)? {
        // The next chunk that does not fit is reported.
        let _ = cache.store(0, &data, source);
    }
    Ok(version)
}

/// Fails if the server says that it no longer has the `pinned` file.
fn confirm(
    origin: &Arc<Origin>,
    url: &str,
    config: &HelperConfig<'_>,
    pinned: Version,
) -> io::Result<Version> {
    if pinned.query.as_ref().is_some_and(|query| *query != digest(url::choosing_query(url))) {
        fail!(
            InvalidArgument,
            "the overlay was made on this URL with another query, which may choose another file; \
             pass that one to {}, {MOVE}",
            Setting::BackingFile
        );
    }
    // A check has no cache, so without the server it could not even read the base's header.
    let retries = if config.cache.is_some() { Retries::None } else { Retries::Seconds };
    let (sender, receiver) = mpsc::channel();
    let (asked, expected) = (Arc::clone(origin), Pinned::new(pinned.clone()));
    let probe = move || drop(sender.send(asked.probe(Some(&expected), retries)));
    std::thread::Builder::new().name("probe".into()).spawn(probe)?;
    let why = loop {
        let requests = origin.requests.load(Relaxed);
        let is_heard = || retries != Retries::None || origin.requests.load(Relaxed) != requests;
        match receiver.recv_timeout(SILENCE) {
            Ok(Ok(_)) if pinned.start.is_some() => return Ok(pinned),
            Ok(Ok(part)) => {
                // This pin has only a length and one validator. Fill in the rest, and keep that
                // validator.
                let mut seen = as_seen(pinned.length, part);
                seen.validators.etag = pinned.validators.etag.clone();
                let date = &mut seen.validators.last_modified;
                *date = pinned.validators.last_modified.clone().or(date.take());
                seen.sha256 = pinned.sha256.clone();
                return Ok(complete(origin, url, config, seen, retries).unwrap_or(pinned));
            }
            Ok(Err(failure)) if failure.cause == Cause::Replaced => {
                fail!(
                    ChangedOutside,
                    "{}; serve the old file again, {MOVE}",
                    io::Error::from(failure)
                )
            }
            Ok(Err(failure)) if failure.is_transient() && retries == Retries::None => {
                break io::Error::from(failure).to_string();
            }
            Ok(Err(failure)) => return Err(failure.into()),
            Err(RecvTimeoutError::Timeout) if is_heard() => {}
            Err(_) => break "its server does not answer".to_owned(),
        }
    };
    let name = &config.address.shown;
    log::warn!("cannot reach {name}, so reads of what is not in the cache will wait: {why}");
    Ok(pinned)
}
