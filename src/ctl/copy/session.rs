//! One disk's copy, as its daemon serves it.

use std::fs::File;
use std::io;
use std::net::Shutdown;
use std::ops::Range;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use vm_memory::MmapRegion;

use super::filesystem::Filesystem;
use super::options::Common;
use super::owner::Owner;
use super::scratch;
use super::space::{GuardedFile, Space};
use crate::base::points::point;
use crate::base::{Context, fail, shared_memory};
use crate::control::channel::Channel;
use crate::control::client;
use crate::control::copy::{BUFFER_BYTES, Greeting, Step};
use crate::control::protocol::{Command, Reply, Request, VERSION};
use crate::ctl::host::{Host, Target};
use crate::ctl::output;
use crate::disk::copy::{BitmapFiles, CopyKind, Run};

/// The most that is read at once.
pub const CHUNK: u64 = 1 << 20;
/// How many reads may be under way.
pub const SLOTS: usize = BUFFER_BYTES / CHUNK as usize;
/// A step may wait for the disk's storage.
const TIMEOUT: Duration = Duration::from_secs(600);

pub struct Session {
    pub name: String,
    pub size: u64,
    /// Why the changes since the last backup are not known, once the instant is taken.
    pub why_not_incremental: Option<String>,
    pub owner: Owner,
    pub space: Space,
    /// That of the image, if it is a file.
    filesystem: Option<Filesystem>,
    scratch: Arc<GuardedFile>,
    stream: UnixStream,
    channel: Channel,
    buffer: MmapRegion,
}

impl Session {
    pub fn prepare(
        host: &Host,
        name: &str,
        kind: CopyKind,
        common: &Common,
        space: &Space,
    ) -> io::Result<Self> {
        let disk = host.find(&Target { name: name.to_owned(), pid: None })?;
        let stream = client::reach(&disk, TIMEOUT).map_err(io::Error::other).context(name)?;
        let memory = shared_memory::create("vblkd-copy", BUFFER_BYTES as u64)?;
        let image = Path::new(&disk.info.image);
        let scratch = scratch::create(common.scratch.as_deref(), image)?;
        let mut session = Self {
            name: disk.info.name.clone(),
            size: 0,
            why_not_incremental: None,
            owner: Owner::default(),
            space: space.clone(),
            filesystem: Filesystem::of_image(image),
            scratch: space.guard(scratch, "give --scratch a folder on another filesystem"),
            channel: Channel::new(stream.try_clone()?),
            buffer: shared_memory::map(memory.try_clone()?, 0, BUFFER_BYTES as u64)?,
            stream,
        };
        point("backup.connected");
        session.send(&Request { version: VERSION, command: Command::Copy }, &[])?;
        let greeting: Greeting = session.reply().map_err(|error| {
            match error.to_string().contains("unknown variant") {
                true => io::Error::other(format!(
                    "{name}: its daemon is too old to be copied; upgrade it"
                )),
                false => error,
            }
        })?;
        session.owner = Owner::of(&disk.info, greeting.image_id);
        let scratch = match greeting.takes_scratch_socket {
            true => scratch::serve(Arc::clone(&session.scratch))?,
            false => session.scratch.try_clone()?,
        };
        session.size = session.ask(
            &Step::Prepare { kind, scratch_limit: common.scratch_limit },
            &[&memory, &scratch],
        )?;
        if let Some(filesystem) = session.filesystem {
            space.reserve(image, filesystem, session.size, greeting.is_raw);
        }
        if let Some(runtime) =
            disk.directory().filter(|_| kind == CopyKind::Backup && !greeting.is_tracked)
        {
            let warn = |error: io::Error| {
                output::warn(format_args!("{name}: a restart may cost a full backup: {error}"))
            };
            let BitmapFiles { live, stored } =
                BitmapFiles::create(runtime, image, greeting.image_id, warn)?;
            session.ask::<()>(&Step::Track, &Vec::from_iter([&live].into_iter().chain(&stored)))?;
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

    fn send(&mut self, message: &impl Serialize, files: &[&File]) -> io::Result<()> {
        self.channel.send(message, files).map_err(|error| self.explain(error))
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
            .try_for_each(|(session, _)| session.reply().map(|it| session.why_not_incremental = it))
    }

    /// Ends the copy now.
    pub fn abandon(&self) {
        let _ = self.stream.shutdown(Shutdown::Both);
    }

    /// The runs in the first part of `bytes`, and where that part ends.
    pub fn block_status(&mut self, bytes: Range<u64>) -> io::Result<(Vec<Run>, u64)> {
        self.ask(&Step::BlockStatus { bytes }, &[])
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

    /// Names `file` as the target of reflinks, if there can be any. Returns whether it did.
    ///
    /// The daemon gets no file from another filesystem. If that hung, it could not even close it.
    pub fn offer_target(&mut self, file: &File) -> io::Result<bool> {
        if self.filesystem != Some(Filesystem::of(file)?) {
            return Ok(false);
        }
        self.ask(&Step::Target, &[file]).map(|()| true)
    }

    /// Whether the target now shares `bytes` at its offset `at`, or `None` if it never will.
    pub fn reflink(&mut self, bytes: Range<u64>, at: u64) -> io::Result<Option<bool>> {
        self.ask(&Step::Reflink { bytes, at }, &[])
    }

    pub fn check(&mut self) -> io::Result<()> {
        self.scratch.check().context(&self.name)?;
        self.ask(&Step::Check, &[])
    }

    pub fn commit(&mut self, token: u64) -> io::Result<()> {
        self.ask(&Step::Commit { token }, &[])
    }
}
