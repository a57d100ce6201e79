//! The file on the server: each range is checked to be of the same file as the first.

use std::ffi::{CStr, CString};
use std::io;
use std::ops::Range;
use std::sync::Mutex;

use super::super::library::c_string;
use super::super::pauses;
use super::curl::{Api, Failure, Reply, Session};
use crate::base::log_limit::log_limited;
use crate::base::{fail, lock};

const TRIES_AT_START: usize = 4;

pub struct Origin {
    api: &'static Api,
    url: CString,
    name: String,
    /// Where the redirects last led. Going there at once saves their time.
    shortcut: Mutex<Option<CString>>,
    idle: Mutex<Vec<Session>>,
    pub version: String,
    pub length: u64,
}

fn lasting(why: impl Into<String>) -> Failure {
    Failure { why: why.into(), may_pass: false }
}

impl Origin {
    pub fn open(url: &str, name: &str) -> io::Result<Self> {
        let mut origin = Self {
            api: Api::load()?,
            url: c_string(url)?,
            name: name.to_owned(),
            shortcut: Mutex::default(),
            idle: Mutex::default(),
            version: String::new(),
            length: 0,
        };
        // Not HEAD: a signature is for one method. Nor one byte: BusyBox takes "0-0" for all.
        let head = origin.retrying(&(0..2), TRIES_AT_START)?.head;
        let (Some(version), Some((_, length))) = (head.version(), head.range) else {
            fail!(
                "its server sends neither ETag nor Last-Modified, so a change would go unseen; download it"
            )
        };
        (origin.version, origin.length) = (version, length);
        Ok(origin)
    }

    /// Waits for as long as the server is away.
    pub fn fetch(&self, bytes: &Range<u64>) -> io::Result<Vec<u8>> {
        Ok(self.retrying(bytes, usize::MAX)?.body)
    }

    fn retrying(&self, bytes: &Range<u64>, tries: usize) -> io::Result<Reply> {
        let mut pauses = pauses().take(tries - 1);
        loop {
            let shortcut = lock(&self.shortcut).clone();
            if let Some(reply) = shortcut.and_then(|url| self.get(&url, bytes).ok()) {
                return Ok(reply);
            }
            *lock(&self.shortcut) = None;
            let failure = match self.get(&self.url, bytes) {
                Ok(reply) => {
                    *lock(&self.shortcut) = Some(reply.url.clone()).filter(|url| *url != self.url);
                    return Ok(reply);
                }
                Err(failure) => failure,
            };
            let Some(pause) = pauses.next().filter(|_| failure.may_pass) else {
                fail!("{}", failure.why)
            };
            if !self.version.is_empty() {
                log_limited!(Warn, "cannot read {}, so requests wait: {}", self.name, failure.why);
            }
            std::thread::sleep(pause);
        }
    }

    fn get(&self, url: &CStr, bytes: &Range<u64>) -> Result<Reply, Failure> {
        let idle = lock(&self.idle).pop();
        let session =
            idle.map_or_else(|| Session::new(self.api, self.name.starts_with("http:")), Ok);
        let mut session =
            session.map_err(|error| Failure { why: error.to_string(), may_pass: true })?;
        let reply = session.get(url, bytes);
        lock(&self.idle).push(session);
        self.check(reply?, bytes)
    }

    fn check(&self, mut reply: Reply, bytes: &Range<u64>) -> Result<Reply, Failure> {
        let received = reply.body.len() as u64;
        match reply.status {
            206 => {}
            // The range may be the whole file.
            200 if !reply.is_too_long => reply.head.range = Some((0..received, received)),
            200 => {
                return Err(lasting("its server ignores ranges; download it, and name the file"));
            }
            401 | 403 => {
                return Err(lasting("its server denies access; a signed URL may have expired"));
            }
            416 if !self.version.is_empty() => return Err(self.replaced("shorter")),
            status => {
                let may_pass = matches!(status, 408 | 429 | 500..);
                return Err(Failure {
                    why: format!("its server answers with status {status}"),
                    may_pass,
                });
            }
        }
        let version = reply.head.version().unwrap_or_else(|| "unknown".to_owned());
        if !self.version.is_empty() && version != self.version {
            return Err(self.replaced(&version));
        }
        let is_as_asked = reply.head.range.as_ref().is_some_and(|(range, _)| range == bytes);
        if !is_as_asked
            || received != bytes.end - bytes.start
            || reply.is_too_long
            || reply.head.is_encoded
        {
            return Err(lasting("its server sends other bytes than were asked for; download it"));
        }
        Ok(reply)
    }

    fn replaced(&self, now: &str) -> Failure {
        lasting(format!("{} has been replaced: it was {}, and is {now}", self.name, self.version))
    }
}
