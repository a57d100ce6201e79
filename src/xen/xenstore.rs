//! A client of xenstored.

use std::collections::BTreeSet;
use std::fs::{File, OpenOptions};
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::Domain;
use crate::base::{Code, Context, fail, socket};

const DIRECTORY: u32 = 1;
const READ: u32 = 2;
const WATCH: u32 = 4;
const UNWATCH: u32 = 5;
const TRANSACTION_START: u32 = 6;
const TRANSACTION_END: u32 = 7;
const WRITE: u32 = 11;
const REMOVE: u32 = 13;
const SET_PERMISSIONS: u32 = 14;
const WATCH_EVENT: u32 = 15;
const ERROR: u32 = 16;
const DIRECTORY_PART: u32 = 22;

const MAX_PAYLOAD: usize = 4096;
/// Past this many changed paths, only the root is reported.
const MAX_CHANGES: usize = 1024;
const MAX_TRIES: usize = 100;
const TIMEOUT: Duration = Duration::from_secs(60);

/// `struct xsd_sockmsg`, in the host's byte order.
#[derive(Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Header {
    kind: u32,
    request_id: u32,
    transaction: u32,
    len: u32,
}
const _: () = assert!(size_of::<Header>() == 16);

/// A directory that is yet to be made.
#[derive(Debug)]
pub struct NewDirectory {
    /// Where.
    pub path: String,
    /// The domain that may change it.
    pub owner: Domain,
    /// The one other that may read it.
    pub reader: Domain,
    /// Its nodes.
    pub children: Vec<(&'static str, String)>,
}

/// xenstore's tree of nodes. An error means that xenstored cannot be reached.
pub trait Nodes {
    /// The value of a node, unless it is missing or not readable.
    fn read(&mut self, path: &str) -> io::Result<Option<String>>;

    /// The names of a node's children.
    fn list(&mut self, path: &str) -> io::Result<Vec<String>>;

    /// Sets children of `directory` in one transaction, unless the directory has been removed.
    fn write(&mut self, directory: &str, children: &[(&str, String)]) -> io::Result<()>;

    /// Makes the `directories` at once, unless one exists or the node `required` does not. Returns
    /// whether it did.
    fn create(&mut self, required: &str, directories: &[NewDirectory]) -> io::Result<bool>;

    /// Removes a node and all below it, if it exists.
    fn remove(&mut self, path: &str) -> io::Result<()>;

    /// Starts or stops reporting changes at and below `path`. A start counts as one.
    fn watch(&mut self, path: &str, is_on: bool) -> io::Result<()>;

    /// The paths that have changed since the last call. This does not wait.
    fn take_changes(&mut self) -> io::Result<BTreeSet<String>>;

    /// What becomes readable at the next change, or `None` if one is known already.
    fn doorbell(&self) -> Option<BorrowedFd<'_>>;
}

/// A connection.
#[derive(Debug)]
pub struct Xenstore {
    stream: File,
    transaction: u32,
    changes: BTreeSet<String>,
}

/// A payload, or the name of an error.
type Reply = Result<String, String>;

impl Xenstore {
    /// Connects to the socket, or else through the kernel, as Xen's own tools do.
    pub fn connect() -> io::Result<Self> {
        let chosen = std::env::var_os("XENSTORED_PATH").map(PathBuf::from);
        let path = chosen.clone().unwrap_or("/run/xenstored/socket".into());
        let stream = UnixStream::connect(&path).map(|stream| OwnedFd::from(stream).into());
        let through_kernel = |error: io::Error| match chosen {
            Some(_) => Err(error),
            None => {
                OpenOptions::new().read(true).write(true).open("/dev/xen/xenbus").or(Err(error))
            }
        };
        let stream = stream.or_else(through_kernel).context(format_args!(
            "cannot reach xenstored at {} (that needs root in dom0)",
            path.display()
        ))?;
        Ok(Self { stream, transaction: 0, changes: BTreeSet::new() })
    }

    fn is_readable(&self, timeout: Duration) -> io::Result<bool> {
        let mut fds = [PollFd::new(&self.stream, PollFlags::IN)];
        socket::poll(&mut fds, Some(timeout))?;
        Ok(!fds[0].revents().is_empty())
    }

    /// Reads the next message. A watch event is noted, and gives `None`.
    fn receive(&mut self) -> io::Result<Option<Reply>> {
        let mut header = Header::default();
        self.stream.read_exact(header.as_mut_bytes()).context("xenstored has gone")?;
        let Header { kind, len, .. } = header;
        if len as usize > MAX_PAYLOAD {
            fail!(Protocol, "xenstored has sent a message of {len} bytes");
        }
        let mut payload = vec![0; len as usize];
        self.stream.read_exact(&mut payload).context("xenstored has gone")?;
        let text = String::from_utf8_lossy(&payload).into_owned();
        let first = || text.split('\0').next().unwrap_or_default().to_owned();
        Ok(match kind {
            WATCH_EVENT => {
                self.changes.insert(if self.changes.len() < MAX_CHANGES {
                    first()
                } else {
                    String::new()
                });
                None
            }
            ERROR => Some(Err(first())),
            _ => Some(Ok(text)),
        })
    }

    fn call(&mut self, kind: u32, payload: &str) -> io::Result<Reply> {
        // xenstored would hang up.
        if payload.len() > MAX_PAYLOAD {
            return Ok(Err("E2BIG".to_owned()));
        }
        let header = Header {
            kind,
            request_id: 0,
            transaction: self.transaction,
            len: payload.len() as u32,
        };
        let message = [header.as_bytes(), payload.as_bytes()].concat();
        self.stream.write_all(&message).context("xenstored has gone")?;
        while self.is_readable(TIMEOUT)? {
            if let Some(reply) = self.receive()? {
                return Ok(reply);
            }
        }
        fail!(TimedOut, "xenstored does not answer")
    }

    fn call_checked(&mut self, kind: u32, payload: &str) -> io::Result<String> {
        self.call(kind, payload)?
            .or_else(|error| fail!(Io, "xenstored refuses {payload:?}: {error}"))
    }

    fn set_all(&mut self, directory: &str, children: &[(&str, String)]) -> io::Result<()> {
        let mut payloads =
            children.iter().map(|(name, value)| format!("{directory}/{name}\0{value}"));
        payloads.try_for_each(|payload| self.call_checked(WRITE, &payload).map(drop))
    }

    /// Runs `body` in a transaction, and retries on a conflict. `subject` is for the error message.
    fn transact<T>(
        &mut self,
        subject: &str,
        body: impl Fn(&mut Self) -> io::Result<T>,
    ) -> io::Result<T> {
        for _ in 0..MAX_TRIES {
            let number = self.call_checked(TRANSACTION_START, "\0")?;
            self.transaction = number
                .trim_end_matches('\0')
                .parse()
                .map_err(|error| Code::Protocol.error(error))?;
            let result = body(self)?;
            let outcome = self.call(TRANSACTION_END, "T\0")?;
            self.transaction = 0;
            if outcome.is_ok() {
                return Ok(result);
            }
        }
        fail!(TimedOut, "xenstored takes no change of {subject}")
    }
}

impl Nodes for Xenstore {
    fn read(&mut self, path: &str) -> io::Result<Option<String>> {
        Ok(self.call(READ, &format!("{path}\0"))?.ok())
    }

    fn list(&mut self, path: &str) -> io::Result<Vec<String>> {
        let mut names = match self.call(DIRECTORY, &format!("{path}\0"))? {
            Err(error) if error == "E2BIG" => String::new(),
            reply => reply.unwrap_or_default() + "\0\0",
        };
        // Each part starts with a generation, and the last ends with an empty name.
        while !names.ends_with("\0\0") {
            let part = self.call(DIRECTORY_PART, &format!("{path}\0{}\0", names.len()))?;
            let part = part.unwrap_or_default();
            names +=
                part.split_once('\0').map(|it| it.1).filter(|it| !it.is_empty()).unwrap_or("\0\0");
        }
        Ok(names.split('\0').filter(|name| !name.is_empty()).map(str::to_owned).collect())
    }

    fn write(&mut self, directory: &str, children: &[(&str, String)]) -> io::Result<()> {
        self.transact(directory, |this| match this.read(directory)? {
            Some(_) => this.set_all(directory, children),
            None => Ok(()),
        })
    }

    fn create(&mut self, required: &str, directories: &[NewDirectory]) -> io::Result<bool> {
        self.transact(required, |this| {
            let mut is_wanted = this.read(required)?.is_some();
            for directory in directories {
                is_wanted &= this.read(&directory.path)?.is_none();
            }
            for NewDirectory { path, owner, reader, children } in
                directories.iter().filter(|_| is_wanted)
            {
                this.call_checked(WRITE, &format!("{path}\0"))?;
                this.call_checked(SET_PERMISSIONS, &format!("{path}\0n{owner}\0r{reader}\0"))?;
                this.set_all(path, children)?;
            }
            Ok(is_wanted)
        })
    }

    fn remove(&mut self, path: &str) -> io::Result<()> {
        self.call(REMOVE, &format!("{path}\0")).map(drop)
    }

    fn watch(&mut self, path: &str, is_on: bool) -> io::Result<()> {
        self.call_checked(if is_on { WATCH } else { UNWATCH }, &format!("{path}\0vblkd\0"))
            .map(drop)
    }

    fn take_changes(&mut self) -> io::Result<BTreeSet<String>> {
        for _ in 0..MAX_CHANGES {
            if !self.is_readable(Duration::ZERO)? {
                break;
            }
            self.receive()?;
        }
        Ok(std::mem::take(&mut self.changes))
    }

    fn doorbell(&self) -> Option<BorrowedFd<'_>> {
        self.changes.is_empty().then(|| self.stream.as_fd())
    }
}
