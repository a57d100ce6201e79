//! The jobs that copy the disk: snapshot, backup and export.
//!
//! The client sends each step over a control connection, which serves nothing else from then on.

use std::fs::File;
use std::io::{self, Write};
use std::ops::Range;
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use vm_memory::MmapRegion;

use super::channel::Channel;
use super::job::{Job, Jobs, Kind, State};
use super::protocol::reply_line;
use crate::base::{fail, shared_memory};
use crate::disk::{BitmapFiles, CopyKind, FormatKind, Owner, SnapshotReader};

/// The length of the memory that data passes through.
pub const BUFFER_BYTES: usize = 4 << 20;

/// The result of the command `copy`.
#[derive(Debug, Serialize, Deserialize)]
#[expect(missing_docs, reason = "documented in docs/control.md")]
pub struct Greeting {
    pub image_id: u64,
    pub is_tracked: bool,
    #[serde(default)]
    pub is_raw: bool,
    #[serde(default)]
    pub takes_scratch_socket: bool,
}

/// A request. Its descriptors are sent before it, each with an empty line.
#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "step", rename_all = "snake_case")]
#[expect(missing_docs, reason = "documented in docs/control.md")]
pub enum Step {
    Prepare {
        kind: CopyKind,
        scratch_limit: u64,
    },
    Track,
    Target,
    Hold,
    Take {
        after: Option<u64>,
    },
    #[serde(rename = "survey")]
    BlockStatus {
        bytes: Range<u64>,
    },
    Read {
        offset: u64,
        len: usize,
        at: usize,
    },
    Reflink {
        bytes: Range<u64>,
        at: u64,
    },
    Check,
    Commit {
        token: u64,
    },
}

struct Session {
    jobs: Jobs,
    owner: Arc<Owner>,
    boot: u64,
    channel: Channel,
    copy: Option<PreparedCopy>,
    target: Option<File>,
}

struct PreparedCopy {
    reader: SnapshotReader,
    buffer: MmapRegion,
    /// It comes last, so that the job is listed until the reader has released the disk.
    job: Job,
}

impl Drop for PreparedCopy {
    fn drop(&mut self) {
        let _ = self.job.enter(State::Concluded);
    }
}

/// Serves a copy on a thread of its own, until `stream` closes.
pub(super) fn start(
    jobs: &Jobs,
    owner: &Arc<Owner>,
    stream: &UnixStream,
    boot: u64,
) -> io::Result<()> {
    let (jobs, owner, channel) =
        (jobs.clone(), Arc::clone(owner), Channel::new(stream.try_clone()?));
    let mut session = Session { jobs, owner, boot, channel, copy: None, target: None };
    std::thread::Builder::new().name("copy".into()).spawn(move || session.serve()).map(drop)
}

impl Session {
    fn serve(&mut self) -> io::Result<()> {
        self.channel.stream().set_nonblocking(false)?;
        let greeting = Greeting {
            image_id: self.owner.disk().id(),
            is_tracked: self.owner.disk().is_tracked(),
            is_raw: self.owner.disk().format() == FormatKind::Raw,
            takes_scratch_socket: true,
        };
        let mut reply = reply_line(Ok(greeting));
        loop {
            self.channel.stream().write_all(&reply)?;
            let step = self.channel.receive()?;
            reply = reply_line(self.carry_out(step));
            self.channel.close_files();
        }
    }

    fn prepare(&mut self, kind: CopyKind, scratch_limit: u64) -> io::Result<PreparedCopy> {
        let buffer = shared_memory::map(self.channel.file()?, 0, BUFFER_BYTES as u64)?;
        let scratch = self.channel.file()?;
        let job_kind = match kind {
            CopyKind::Snapshot => Kind::Snapshot,
            CopyKind::Backup => Kind::Backup,
            CopyKind::Export => Kind::Export,
        };
        let job = self.jobs.create(job_kind, self.owner.disk(), Some(self.channel.stream()))?;
        job.wait_for_turn()?;
        let reader = SnapshotReader::prepare(&self.owner, kind, scratch, scratch_limit)?;
        job.enter(State::Prepared)?;
        job.set_progress(0, reader.size())?;
        Ok(PreparedCopy { reader, buffer, job })
    }

    fn carry_out(&mut self, step: Step) -> io::Result<Value> {
        let Some(PreparedCopy { reader, buffer, job }) = &mut self.copy else {
            let Step::Prepare { kind, scratch_limit } = step else {
                fail!(Protocol, "the copy is not prepared")
            };
            let copy = self.prepare(kind, scratch_limit)?;
            return Ok(json!(self.copy.insert(copy).reader.size()));
        };
        let result = match step {
            Step::Prepare { .. } => fail!(Protocol, "the copy is prepared already"),
            Step::Track if self.owner.disk().is_tracked() => Value::Null,
            Step::Track => {
                let files =
                    BitmapFiles { live: self.channel.file()?, stored: self.channel.file().ok() };
                json!(self.owner.disk().track(files, self.boot, false)?)
            }
            Step::Target => {
                self.target = Some(self.channel.file()?);
                Value::Null
            }
            Step::Hold => json!(reader.hold()?),
            Step::Take { after } => {
                let why_not_incremental = reader.take(after)?;
                job.enter(State::Running)?;
                json!(why_not_incremental)
            }
            Step::BlockStatus { bytes } => json!(reader.block_status(bytes)?),
            Step::Read { offset, len, at } => {
                // SAFETY: the mapping is that long, and its other user reads a part only between
                // our reply and its next request for that part.
                let all = unsafe { std::slice::from_raw_parts_mut(buffer.as_ptr(), BUFFER_BYTES) };
                let Some(part) = all.get_mut(at..at.saturating_add(len)) else {
                    fail!(Protocol, "that is outside the buffer")
                };
                json!(reader.read(offset, part)?)
            }
            Step::Reflink { bytes, at } => match &self.target {
                Some(target) => json!(reader.reflink(bytes, target, at)?),
                None => fail!(Protocol, "there is no target"),
            },
            Step::Check => json!(reader.check()?),
            Step::Commit { token } => json!(reader.commit(token)?),
        };
        job.set_progress(
            self.owner.disk().copy_progress().map_or(0, |it| it.bytes),
            reader.size(),
        )?;
        Ok(result)
    }
}
