//! The server of a URL and its mirrors: what their replies mean, and when to ask again. Section
//! numbers are those of RFC 9110.

use std::cell::Cell;
use std::ffi::{CStr, CString};
use std::io;
use std::ops::Range;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread::sleep;
use std::time::{Duration, Instant};

use super::cache::CHUNK;
use super::curl::{Api, Reply, Session};
use super::head::{Head, parse_date};
use super::pinned::{Comparison, Pinned, SeenFile, Source};
use super::version::{Validators, digest, place};
use crate::base::log_limit::log_limited;
use crate::base::{Code, lock};
use crate::disk::store::remote::helper::client::backoff;
use crate::disk::store::remote::helper::library::c_string;
use crate::disk::store::remote::url;

/// How often a start asks a host that never answers, and one that does.
const TRIES_IF_SILENT: usize = 4;
const TRIES_IF_BUSY: usize = 8;
/// Less than the daemon waits for its helper.
const START_TIMEOUT: Duration = Duration::from_secs(30);
/// How many refusals make a request fail. A redirect may lead to another mirror each time.
const REFUSALS: usize = 2;
const REFUSALS_OF_MIRRORS: usize = 32;
const PAUSE_AFTER_REFUSAL: Duration = Duration::from_millis(20);
/// After so many replies with the whole file in place of a range, the next one is read up to the
/// range.
const WHOLE_FILES: usize = 2;
const MAX_RETRY_AFTER: Duration = Duration::from_secs(300);

/// For how long to ask a server that is away.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Retries {
    /// One try, for a start-up that can do without the server.
    None,
    /// A few seconds, for a start-up that needs the server.
    Seconds,
    /// For ever, for a guest's request.
    Endless,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// Nothing has answered.
    Silent,
    /// The answer is of no use, and the next may be.
    Busy,
    Refused,
    Replaced,
}

/// Why there is no usable reply. It never holds the URL's secrets.
#[derive(Debug)]
pub struct Failure {
    pub cause: Cause,
    code: Code,
    why: String,
    is_redirected: bool,
}

impl Failure {
    fn new(cause: Cause, why: impl Into<String>) -> Self {
        let code = match cause {
            Cause::Silent | Cause::Busy => Code::Unreachable,
            Cause::Refused => Code::Unsupported,
            Cause::Replaced => Code::ChangedOutside,
        };
        Self { cause, code, why: why.into(), is_redirected: false }
    }

    fn refused(code: Code, why: impl Into<String>) -> Self {
        Self { code, ..Self::new(Cause::Refused, why) }
    }

    pub fn is_transient(&self) -> bool {
        matches!(self.cause, Cause::Silent | Cause::Busy)
    }
}

impl From<Failure> for io::Error {
    fn from(failure: Failure) -> Self {
        failure.code.error(failure.why)
    }
}

/// Some bytes from the start of a range.
pub struct Part {
    pub data: Vec<u8>,
    pub seen: SeenFile,
    /// Whether the file may yet change within the second of its date (8.8.2.2).
    pub is_fresh: bool,
    url: CString,
}

/// One range that is wanted, over all tries.
struct RangeRequest<'p> {
    bytes: Range<u64>,
    /// `None` while the version is still being found out.
    pinned: Option<&'p Pinned>,
    /// When a start gives up.
    deadline: Option<Instant>,
    whole_files: Cell<usize>,
}

pub struct Origin {
    api: &'static Api,
    url: CString,
    name: String,
    /// Where the redirects last led to the file. Going there at once saves their time.
    last_mirror: Mutex<Option<CString>>,
    idle: Mutex<Vec<Session>>,
    /// Until when a server has asked to be left alone.
    not_before: Mutex<Instant>,
    /// How many requests have ended, well or not.
    pub requests: AtomicU64,
}

impl Origin {
    pub fn new(url: &str, name: &str) -> io::Result<Self> {
        Ok(Self {
            api: Api::load()?,
            url: c_string(url)?,
            name: name.to_owned(),
            last_mirror: Mutex::default(),
            idle: Mutex::default(),
            not_before: Mutex::new(Instant::now()),
            requests: AtomicU64::new(0),
        })
    }

    /// Finds out which file the URL stands for, and that it is the `pinned` one.
    pub fn probe(&self, pinned: Option<&Pinned>, retries: Retries) -> Result<Part, Failure> {
        // Not HEAD: a signature is for one method. Nor one byte: BusyBox takes "0-0" for all.
        self.retrying(0..2, pinned, retries)
    }

    pub fn fetch(
        &self,
        bytes: &Range<u64>,
        pinned: &Pinned,
        retries: Retries,
    ) -> Result<(Vec<u8>, Source), Failure> {
        let (version, mut source) = (&pinned.version, Source::Pinned);
        let data = gather(bytes, |rest| {
            let Part { data, seen, .. } = self.retrying(rest, Some(pinned), retries)?;
            if seen.validators.summary(version.length) != version.summary() {
                source = Source::Mirror;
            }
            Ok(data)
        })?;
        Ok((data, source))
    }

    fn retrying(
        &self,
        bytes: Range<u64>,
        pinned: Option<&Pinned>,
        retries: Retries,
    ) -> Result<Part, Failure> {
        let deadline = (retries != Retries::Endless).then(|| Instant::now() + START_TIMEOUT);
        let request = RangeRequest { bytes, pinned, deadline, whole_files: Cell::new(0) };
        let (mut backoff, mut tries) = (backoff(), 0);
        loop {
            let failure = match self.try_everywhere(&request) {
                Err(failure) if failure.is_transient() => failure,
                outcome => return outcome,
            };
            tries += 1;
            let pause = backoff.next().unwrap_or_default();
            let next = (Instant::now() + pause).max(*lock(&self.not_before));
            let most = match (retries, failure.cause) {
                (Retries::None, _) => 1,
                (Retries::Seconds, Cause::Silent) => TRIES_IF_SILENT,
                (Retries::Seconds, _) => TRIES_IF_BUSY,
                (Retries::Endless, _) => usize::MAX,
            };
            if tries >= most || deadline.is_some_and(|deadline| next > deadline) {
                return Err(failure);
            }
            if retries == Retries::Endless {
                log_limited!(Warn, "cannot read {}, so requests wait: {}", self.name, failure.why);
            }
            sleep(pause);
        }
    }

    /// Asks the mirror that last had the file, and then wherever the URL leads.
    fn try_everywhere(&self, request: &RangeRequest<'_>) -> Result<Part, Failure> {
        let last_mirror = lock(&self.last_mirror).clone();
        let try_last_mirror = || self.ask(last_mirror.as_ref()?, request).ok();
        if let Some(part) = try_last_mirror() {
            return Ok(part);
        }
        let mut refusals = 0;
        let mut failure = loop {
            let failure = match self.ask(&self.url, request) {
                Ok(part) => {
                    *lock(&self.last_mirror) =
                        Some(part.url.clone()).filter(|url| *url != self.url);
                    return Ok(part);
                }
                Err(failure) if failure.is_transient() => return Err(failure),
                Err(failure) => failure,
            };
            refusals += 1;
            let most = if failure.is_redirected { REFUSALS_OF_MIRRORS } else { REFUSALS };
            if refusals >= most || request.deadline.is_some_and(|time| time < Instant::now()) {
                break failure;
            }
            sleep(PAUSE_AFTER_REFUSAL);
        };
        // A mirror that lacks the file will get it, or be taken off the list.
        if failure.is_redirected && failure.cause == Cause::Refused && request.pinned.is_some() {
            failure.cause = Cause::Busy;
        }
        try_last_mirror().ok_or(failure)
    }

    /// One request, whose reply is checked to be of the pinned file.
    fn ask(&self, url: &CStr, request: &RangeRequest<'_>) -> Result<Part, Failure> {
        let reply = self.get(url, &request.bytes, request)?;
        let is_redirected = reply.is_redirected;
        self.accept(reply, request).map_err(|mut failure| {
            if is_redirected && failure.cause != Cause::Replaced {
                failure.why = format!("after a redirect: {}", failure.why);
            }
            Failure { is_redirected, ..failure }
        })
    }

    fn get(
        &self,
        url: &CStr,
        bytes: &Range<u64>,
        request: &RangeRequest<'_>,
    ) -> Result<Reply, Failure> {
        let not_before = *lock(&self.not_before);
        if request.deadline.is_some_and(|deadline| not_before > deadline) {
            return Err(Failure::new(Cause::Busy, "its server asks to be tried again later"));
        }
        sleep(not_before.saturating_duration_since(Instant::now()));
        let idle = lock(&self.idle).pop();
        let session =
            idle.map_or_else(|| Session::new(self.api, self.name.starts_with("http:")), Ok);
        let mut session = session.map_err(|error| Failure::new(Cause::Busy, error.to_string()))?;
        let reply = session.get(url, bytes, request.whole_files.get() >= WHOLE_FILES);
        self.requests.fetch_add(1, Relaxed);
        // The next try of a failure gets a new connection, as 421 demands (15.5.20).
        if reply.head.bytes().is_some() {
            lock(&self.idle).push(session);
        } else if let Some(pause) = self.retry_after(&reply.head) {
            let mut not_before = lock(&self.not_before);
            *not_before = (Instant::now() + pause.min(MAX_RETRY_AFTER)).max(*not_before);
        }
        Ok(reply)
    }

    /// Either seconds or a date, which is by the server's clock (10.2.3).
    fn retry_after(&self, head: &Head) -> Option<Duration> {
        let text = head.retry_after.as_ref()?;
        let until_date = || {
            let ours = || std::time::UNIX_EPOCH.elapsed().ok().map(|time| time.as_secs());
            let now = head.date.as_ref().and_then(|date| parse_date(date)).or_else(ours)?;
            Some(parse_date(text)?.saturating_sub(now))
        };
        text.parse().ok().or_else(until_date).map(Duration::from_secs)
    }

    fn accept(&self, reply: Reply, request: &RangeRequest<'_>) -> Result<Part, Failure> {
        let seen = self.identify(&reply, request)?;
        if let Some(pinned) = request.pinned {
            self.compare(&seen, &reply.url, pinned, request)?;
        }
        // The range may be the whole file. A server may ignore any range (14.2), but one that has
        // never served any is no place for a disk.
        let is_whole_file = reply.head.status == 200 && seen.length != Some(request.bytes.end);
        if is_whole_file && (request.pinned.is_none() || reply.body.is_empty()) {
            request.whole_files.update(|count| count + 1);
            let why = "its server ignores ranges; download it, and name the file";
            let is_unfit = request.pinned.is_none() && request.whole_files.get() > WHOLE_FILES;
            return Err(Failure::new(if is_unfit { Cause::Refused } else { Cause::Busy }, why));
        }
        let Reply { head, url, .. } = &reply;
        let is_fresh = head.date.is_some() && head.date == head.last_modified;
        Ok(Part { seen, is_fresh, url: url.clone(), data: data_of(reply)? })
    }

    /// Which file a reply is of, if it is of any.
    fn identify(&self, reply: &Reply, request: &RangeRequest<'_>) -> Result<SeenFile, Failure> {
        let head = &reply.head;
        // Once the version is known, a malformed reply counts as a transient failure.
        let malformed = if request.pinned.is_some() { Cause::Busy } else { Cause::Refused };
        match (head.status, request.pinned) {
            (status, _) if !head.is_whole || status < 400 && head.bytes().is_none() => {
                if let Some(error) = &reply.error {
                    let is_heard = status != 0 || reply.is_redirected;
                    let transient = if is_heard { Cause::Busy } else { Cause::Silent };
                    return Err(if error.is_permanent {
                        Failure::refused(Code::Protocol, &error.why)
                    } else {
                        Failure::new(transient, &error.why)
                    });
                }
                if !head.is_whole {
                    return Err(Failure::new(Cause::Busy, "its server has broken off a reply"));
                }
            }
            (416, Some(pinned)) if head.length() != Some(pinned.version.length) => {
                return Err(self.replaced(pinned, "shorter"));
            }
            _ => {}
        }
        check_status(head, malformed)?;
        if head.bytes().is_none() || head.is_encoded {
            return Err(other_bytes(malformed));
        }
        let Some(validators) = Validators::of(head) else {
            let why = "its server sends neither ETag nor Last-Modified, so a change would go \
                       unseen; download it";
            return Err(Failure::new(malformed, why));
        };
        let last = reply.url.to_string_lossy();
        Ok(SeenFile {
            length: head.length(),
            validators,
            place: place(&self.url.to_string_lossy(), &last),
            name: digest(url::file_name(&last)),
        })
    }

    fn compare(
        &self,
        seen: &SeenFile,
        url: &CStr,
        pinned: &Pinned,
        request: &RangeRequest<'_>,
    ) -> Result<(), Failure> {
        let now = || seen.validators.summary(seen.length.unwrap_or(pinned.version.length));
        let comparison = match pinned.compare(seen) {
            Comparison::Same => return Ok(()),
            Comparison::Other => return Err(self.replaced(pinned, &now())),
            comparison => comparison,
        };
        if let Some(start) = &pinned.version.start {
            let first_chunk = gather(&(0..CHUNK.min(pinned.version.length)), |rest| {
                let reply = self.get(url, &rest, request)?;
                if self.identify(&reply, request)?.validators != seen.validators {
                    return Err(Failure::new(Cause::Busy, "its file is changing"));
                }
                data_of(reply)
            });
            match first_chunk {
                Ok(data) if digest(&data) == *start => {}
                Ok(_) => return Err(self.replaced(pinned, &(now() + ", with other contents"))),
                // A redirect may lead to a URL that is good for one request.
                Err(failure) if comparison == Comparison::SameTag && !failure.is_transient() => {}
                Err(failure) => return Err(failure),
            }
        }
        pinned.admit(seen);
        Ok(())
    }

    fn replaced(&self, pinned: &Pinned, now: &str) -> Failure {
        let (name, before) = (&self.name, pinned.version.summary());
        let why = format!("{name} has been replaced: it was {before}, and is {now}");
        Failure::new(Cause::Replaced, why)
    }
}

/// Asks for the rest until all is there: a server may send less than it was asked for (15.3.7).
fn gather(
    bytes: &Range<u64>,
    mut get: impl FnMut(Range<u64>) -> Result<Vec<u8>, Failure>,
) -> Result<Vec<u8>, Failure> {
    let mut data = get(bytes.clone())?;
    while let next = bytes.start + data.len() as u64
        && next < bytes.end
    {
        data.extend(get(next..bytes.end)?);
    }
    Ok(data)
}

/// At least one byte. Those that came before a connection was lost are good.
fn data_of(reply: Reply) -> Result<Vec<u8>, Failure> {
    match reply.error {
        Some(error) if reply.body.is_empty() => Err(Failure::new(Cause::Busy, error.why)),
        _ if reply.body.is_empty() || reply.is_too_long => Err(other_bytes(Cause::Busy)),
        _ => Ok(reply.body),
    }
}

fn other_bytes(cause: Cause) -> Failure {
    Failure::new(cause, "its server sends other bytes than were asked for; download it")
}

/// Only a client error (4xx) is permanent, and not even that if the reply has Retry-After.
fn check_status(head: &Head, malformed: Cause) -> Result<(), Failure> {
    let status = head.status;
    let why = || format!("its server answers with status {status}");
    let cause = match status {
        200 | 206 => return Ok(()),
        _ if head.retry_after.is_some() => Cause::Busy,
        401 | 403 => {
            let why = "its server denies access; a signed URL may have expired";
            return Err(Failure::refused(Code::PermissionDenied, why));
        }
        404 | 410 => return Err(Failure::refused(Code::NotFound, why())),
        416 if head.length() == Some(0) => return Err(Failure::new(malformed, "it is empty")),
        416 => malformed,
        408 | 409 | 421 | 423 | 425 | 429 => Cause::Busy,
        400..500 => Cause::Refused,
        _ => Cause::Busy,
    };
    Err(Failure::new(cause, why()))
}
