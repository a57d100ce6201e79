//! The steps of a copy, on a control connection that has become the copy's own.

use std::fs::File;
use std::io::{self, Write};
use std::ops::Range;

use std::os::unix::net::UnixStream;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use vm_memory::MmapRegion;

use super::channel::Channel;
use super::protocol::reply_line;
use crate::base::{fail, shared_memory};
use crate::disk::copy::{BitmapFiles, CopyKind, SnapshotReader};
use crate::disk::{Disk, FormatKind};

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
    disk: Arc<Disk>,
    boot: u64,
    channel: Channel,
    copy: Option<(SnapshotReader, MmapRegion)>,
    target: Option<File>,
}

/// Serves a copy on a thread of its own, until `stream` closes.
pub(super) fn start(stream: &UnixStream, disk: &Arc<Disk>, boot: u64) -> io::Result<()> {
    let channel = Channel::new(stream.try_clone()?);
    let mut session = Session { disk: Arc::clone(disk), boot, channel, copy: None, target: None };
    std::thread::Builder::new().name("copy".into()).spawn(move || session.serve()).map(drop)
}

impl Session {
    fn serve(&mut self) -> io::Result<()> {
        self.channel.stream().set_nonblocking(false)?;
        let greeting = Greeting {
            image_id: self.disk.image_identity().id,
            is_tracked: self.disk.is_tracked(),
            is_raw: self.disk.format() == FormatKind::Raw,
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

    fn carry_out(&mut self, step: Step) -> io::Result<Value> {
        let Some((copy, buffer)) = &mut self.copy else {
            let Step::Prepare { kind, scratch_limit } = step else {
                fail!(Protocol, "the copy is not prepared")
            };
            let buffer = shared_memory::map(self.channel.file()?, 0, BUFFER_BYTES as u64)?;
            let copy =
                SnapshotReader::prepare(&self.disk, kind, self.channel.file()?, scratch_limit)?;
            return Ok(json!(self.copy.insert((copy, buffer)).0.size()));
        };
        Ok(match step {
            Step::Prepare { .. } => fail!(Protocol, "the copy is prepared already"),
            Step::Track if self.disk.is_tracked() => Value::Null,
            Step::Track => {
                let files =
                    BitmapFiles { live: self.channel.file()?, stored: self.channel.file().ok() };
                json!(self.disk.track(files, self.boot, false)?)
            }
            Step::Target => {
                self.target = Some(self.channel.file()?);
                Value::Null
            }
            Step::Hold => json!(copy.hold()?),
            Step::Take { after } => json!(copy.take(after)?),
            Step::BlockStatus { bytes } => json!(copy.block_status(bytes)?),
            Step::Read { offset, len, at } => {
                // SAFETY: the mapping is that long, and its other user reads a part only between
                // our reply and its next request for that part.
                let all = unsafe { std::slice::from_raw_parts_mut(buffer.as_ptr(), BUFFER_BYTES) };
                let Some(part) = all.get_mut(at..at.saturating_add(len)) else {
                    fail!(Protocol, "that is outside the buffer")
                };
                json!(copy.read(offset, part)?)
            }
            Step::Reflink { bytes, at } => match &self.target {
                Some(target) => json!(copy.reflink(bytes, target, at)?),
                None => fail!(Protocol, "there is no target"),
            },
            Step::Check => json!(copy.check()?),
            Step::Commit { token } => json!(copy.commit(token)?),
        })
    }
}
