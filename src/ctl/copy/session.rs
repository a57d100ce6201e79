//! One disk's copy, as its daemon serves it.

use std::fs::File;
use std::io;

use std::ops::Range;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use vm_memory::MmapRegion;

use super::filesystem::Filesystem;
use super::options::Common;
use super::owner::Owner;
use super::scratch;
use super::space::{GuardedFile, Space};
use crate::base::points::point;
use crate::base::{Context, fail, shared_memory};
use crate::control::client;
use crate::control::copy::{BUFFER_BYTES, Greeting, Step};
use crate::control::protocol::{Command, Request, Status, VERSION};
use crate::control::registry::Entry;
use crate::ctl::connection::Connection;
use crate::ctl::host::{Host, Target};
use crate::ctl::output;
use crate::disk::{BitmapFiles, CopyKind, Reflink, Run};

/// The most that is read at once.
pub const CHUNK: u64 = 1 << 20;
/// How many reads may be under way.
pub const SLOTS: usize = BUFFER_BYTES / CHUNK as usize;
/// A step may wait for the disk's storage.
const STEP_TIMEOUT: Duration = Duration::from_secs(600);

pub struct Session {
    pub name: String,
    pub size: u64,
    /// Why the changes since the last backup are not known, once the instant is taken.
    pub why_not_incremental: Option<String>,
    pub owner: Owner,
    pub space: Space,
    /// The image's filesystem, if the image is a file.
    filesystem: Option<Filesystem>,
    scratch: Arc<GuardedFile>,
    connection: Connection,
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
        let connection = Connection::open(&disk, Some(STEP_TIMEOUT), "the daemon has gone")?;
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

            buffer: shared_memory::map(memory.try_clone()?, 0, BUFFER_BYTES as u64)?,
            connection,
        };
        point("backup.connected");
        let request = Request { version: VERSION, command: Command::Copy };
        let greeting: Greeting = match session.connection.ask(&request, &[]) {
            Err(_) if lacks_copy(&disk) => {
                fail!(UnknownCommand, "{name}: its daemon is too old to be copied; upgrade it")
            }
            greeting => greeting?,
        };
        session.owner = Owner::of(&disk.info, greeting.image_id);
        let scratch = if greeting.takes_scratch_socket {
            scratch::serve(Arc::clone(&session.scratch))?
        } else {
            session.scratch.try_clone()?
        };
        session.size = session.connection.ask(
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
            session
                .connection
                .ask::<()>(&Step::Track, &Vec::from_iter([&live].into_iter().chain(&stored)))?;
        }
        Ok(session)
    }

    /// Takes one instant of all disks: every disk's writes are held before any is released.
    pub fn take_together(sessions: &mut [(&mut Self, Option<u64>)]) -> io::Result<()> {
        sessions
            .iter_mut()
            .try_for_each(|(session, _)| session.connection.send(&Step::Hold, &[]))?;
        sessions.iter_mut().try_for_each(|(session, _)| session.connection.reply::<()>())?;
        sessions.iter_mut().try_for_each(|(session, after)| {
            session.connection.send(&Step::Take { after: *after }, &[])
        })?;
        sessions.iter_mut().try_for_each(|(session, _)| {
            session.connection.reply().map(|it| session.why_not_incremental = it)
        })
    }

    /// Ends the copy now.
    pub fn abandon(&self) {
        self.connection.hang_up();
    }

    /// The runs in the first part of `bytes`, and where that part ends.
    pub fn block_status(&mut self, bytes: Range<u64>) -> io::Result<(Vec<Run>, u64)> {
        self.connection.ask(&Step::BlockStatus { bytes }, &[])
    }

    /// Starts to read whole granules, at most [`CHUNK`] bytes, into a slot that is not in use.
    pub fn start_read(&mut self, bytes: &Range<u64>, slot: usize) -> io::Result<()> {
        let (offset, len) = (bytes.start, (bytes.end - bytes.start) as usize);
        self.connection.send(&Step::Read { offset, len, at: slot * CHUNK as usize }, &[])
    }

    /// The data of the oldest read that was started.
    pub fn finish_read(&mut self, bytes: &Range<u64>, slot: usize) -> io::Result<&[u8]> {
        self.connection.reply::<()>()?;
        if slot >= SLOTS || bytes.end - bytes.start > CHUNK {
            fail!(Protocol, "that is outside the buffer");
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
        self.connection.ask(&Step::Target, &[file]).map(|()| true)
    }

    /// Tries to make the target share `bytes`, from its offset `at` on.
    pub fn reflink(&mut self, bytes: Range<u64>, at: u64) -> io::Result<Reflink> {
        self.connection.ask(&Step::Reflink { bytes, at }, &[])
    }

    pub fn check(&mut self) -> io::Result<()> {
        self.scratch.check().context(&self.name)?;
        self.connection.ask(&Step::Check, &[])
    }

    pub fn commit(&mut self, token: u64) -> io::Result<()> {
        self.connection.ask(&Step::Commit { token }, &[])
    }
}

/// Whether the daemon is of version 0.1, whose errors have no code that would tell.
fn lacks_copy(disk: &Entry) -> bool {
    client::ask::<Status>(disk, Command::Status, client::TIMEOUT)
        .is_ok_and(|status| status.daemon_version.starts_with("0.1."))
}
