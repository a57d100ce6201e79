//! One disk's copy, as its daemon serves it.

use std::fs::File;
use std::io;
use std::net::Shutdown;
use std::ops::Range;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use serde::de::DeserializeOwned;
use vm_memory::MmapRegion;

use super::Common;
use super::destination::nameless_file;
use crate::base::{Context, directory_of, fail, shared_memory};
use crate::control::client;
use crate::control::copy::{BUFFER_BYTES, Channel, Greeting, Step};
use crate::control::protocol::{Command, Reply, Request, VERSION};
use crate::ctl::host::Host;
use crate::ctl::options::Target;
use crate::disk::copy::{CopyKind, Run, TrackerFiles};

/// The most that is read at once.
pub const CHUNK: u64 = 1 << 20;
/// How many reads may be under way.
pub const SLOTS: usize = BUFFER_BYTES / CHUNK as usize;
/// A step may wait for the disk's storage.
const PATIENCE: Duration = Duration::from_secs(600);

pub struct Session {
    pub name: String,
    pub size: u64,
    /// Why the changes since the last backup are not known, once the instant is taken.
    pub objection: Option<String>,
    stream: UnixStream,
    channel: Channel,
    buffer: MmapRegion,
}

impl Session {
    pub fn prepare(host: &Host, name: &str, kind: CopyKind, common: &Common) -> io::Result<Self> {
        let disk = host.find(&Target { name: name.to_owned(), pid: None })?;
        let stream = client::reach(&disk, PATIENCE).map_err(io::Error::other).context(name)?;
        let memory = shared_memory::create("vblkd-copy", BUFFER_BYTES as u64)?;
        let mut session = Self {
            name: disk.card.name.clone(),
            size: 0,
            objection: None,
            channel: Channel::new(stream.try_clone()?),
            buffer: shared_memory::map(memory.try_clone()?, 0, BUFFER_BYTES as u64)?,
            stream,
        };
        session.channel.send(&Request { version: VERSION, command: Command::Copy }, &[])?;
        let greeting: Greeting = session.reply().map_err(|error| {
            match error.to_string().contains("unknown variant") {
                true => io::Error::other(format!(
                    "{name}: its daemon is too old to be copied; upgrade it"
                )),
                false => error,
            }
        })?;
        let image = Path::new(&disk.card.image);
        let scratch = match &common.scratch {
            Some(chosen) => {
                nameless_file(chosen).context(format_args!("--scratch {}", chosen.display()))?
            }
            None => {
                let beside =
                    image.is_file().then(|| nameless_file(directory_of(image)).ok()).flatten();
                beside
                    .map_or_else(|| nameless_file(Path::new("/var/tmp")), Ok)
                    .context("no scratch file; see --scratch")?
            }
        };
        session.size = session.ask(
            &Step::Prepare { kind, scratch_limit: common.scratch_limit },
            &[&memory, &scratch],
        )?;
        if let Some(runtime) =
            disk.directory().filter(|_| kind == CopyKind::Backup && !greeting.is_tracked)
        {
            let warn = |error: io::Error| {
                crate::ctl::warn(format_args!("{name}: a restart may cost a full backup: {error}"))
            };
            let TrackerFiles { live, resting } =
                TrackerFiles::create(runtime, image, greeting.image_id, warn)?;
            session
                .ask::<()>(&Step::Track, &Vec::from_iter([&live].into_iter().chain(&resting)))?;
        }
        Ok(session)
    }

    fn explain(&self, error: io::Error) -> io::Error {
        use io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
        io::Error::other(match error.kind() {
            BrokenPipe | ConnectionReset | UnexpectedEof => {
                format!("{}: the daemon has gone", self.name)
            }
            _ => format!("{}: {error}", self.name),
        })
    }

    fn send(&mut self, step: &Step, files: &[&File]) -> io::Result<()> {
        self.channel.send(step, files).map_err(|error| self.explain(error))
    }

    fn reply<T: DeserializeOwned>(&mut self) -> io::Result<T> {
        let reply = self.channel.receive::<Reply<T>>();
        reply
            .and_then(|reply| reply.result().map_err(io::Error::other))
            .map_err(|error| self.explain(error))
    }

    fn ask<T: DeserializeOwned>(&mut self, step: &Step, files: &[&File]) -> io::Result<T> {
        self.send(step, files).and_then(|()| self.reply())
    }

    /// No disk goes on until all are held.
    pub fn take_together(sessions: &mut [(&mut Self, Option<u64>)]) -> io::Result<()> {
        sessions.iter_mut().try_for_each(|(session, _)| session.send(&Step::Hold, &[]))?;
        sessions.iter_mut().try_for_each(|(session, _)| session.reply::<()>())?;
        sessions
            .iter_mut()
            .try_for_each(|(session, after)| session.send(&Step::Take { after: *after }, &[]))?;
        sessions
            .iter_mut()
            .try_for_each(|(session, _)| session.reply().map(|it| session.objection = it))
    }

    /// Ends the copy now.
    pub fn abandon(&self) {
        let _ = self.stream.shutdown(Shutdown::Both);
    }

    /// The runs in the first part of `bytes`, and where that part ends.
    pub fn survey(&mut self, bytes: Range<u64>) -> io::Result<(Vec<Run>, u64)> {
        self.ask(&Step::Survey { bytes }, &[])
    }

    /// Starts to read whole granules, at most [`CHUNK`] bytes, into a slot that is not in use.
    pub fn start_read(&mut self, bytes: &Range<u64>, slot: usize) -> io::Result<()> {
        let (offset, len) = (bytes.start, (bytes.end - bytes.start) as usize);
        self.send(&Step::Read { offset, len, at: slot * CHUNK as usize }, &[])
    }

    /// The data of the oldest read that was started.
    pub fn finish_read(&mut self, bytes: &Range<u64>, slot: usize) -> io::Result<&[u8]> {
        self.reply::<()>()?;
        if slot >= SLOTS || bytes.end - bytes.start > CHUNK {
            fail!("that is outside the buffer");
        }
        // SAFETY: the bytes are in the mapping, and the daemon writes them only when asked to.
        Ok(unsafe {
            std::slice::from_raw_parts(
                self.buffer.as_ptr().add(slot * CHUNK as usize),
                (bytes.end - bytes.start) as usize,
            )
        })
    }

    pub fn set_target(&mut self, file: &File) -> io::Result<()> {
        self.ask(&Step::Target, &[file])
    }

    /// Whether the target now shares `bytes` at its offset `at`, or `None` if it never will.
    pub fn reflink(&mut self, bytes: Range<u64>, at: u64) -> io::Result<Option<bool>> {
        self.ask(&Step::Reflink { bytes, at }, &[])
    }

    pub fn check(&mut self) -> io::Result<()> {
        self.ask(&Step::Check, &[])
    }

    pub fn commit(&mut self, token: u64) -> io::Result<()> {
        self.ask(&Step::Commit { token }, &[])
    }
}
