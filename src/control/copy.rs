//! The steps of a copy, on a control connection that has become the copy's own.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, Write};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use vm_memory::MmapRegion;
use vmm_sys_util::sock_ctrl_msg::ScmSocket;

use super::protocol::MAX_REPLY_BYTES;
use super::service::reply_line;
use crate::base::{fail, retry_interrupted, shared_memory};
use crate::disk::copy::{BitmapFiles, CopyKind, SnapshotReader};
use crate::disk::{Disk, FormatKind};

/// The length of the memory that data passes through.
pub const BUFFER_BYTES: usize = 4 << 20;
const MAX_FILES: usize = 8;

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

/// Lines of JSON, and the descriptors that come with them.
#[derive(Debug)]
pub struct Channel {
    stream: UnixStream,
    input: Vec<u8>,
    files: VecDeque<File>,
}

impl Channel {
    /// Takes over a connection that blocks.
    pub fn new(stream: UnixStream) -> Self {
        Self { stream, input: Vec::new(), files: VecDeque::new() }
    }

    /// Sends `message`, after its `files`.
    pub fn send(&mut self, message: &impl Serialize, files: &[&File]) -> io::Result<()> {
        for file in files {
            self.stream.send_with_fd(&b"\n"[..], file.as_raw_fd())?;
        }
        self.stream.write_all(&[serde_json::to_vec(message)?, vec![b'\n']].concat())
    }

    /// The next message. Fails with `UnexpectedEof` if the peer has gone.
    pub fn receive<T: DeserializeOwned>(&mut self) -> io::Result<T> {
        loop {
            match self.input.iter().position(|byte| *byte == b'\n') {
                Some(0) => drop(self.input.remove(0)),
                Some(end) => {
                    return Ok(serde_json::from_slice(self.input.drain(..=end).as_slice())?);
                }
                None if self.input.len() > MAX_REPLY_BYTES || self.files.len() > MAX_FILES => {
                    fail!("the message is too long")
                }
                None => {
                    let mut bytes = [0; 16384];
                    let (len, file) =
                        retry_interrupted(|| Ok(self.stream.recv_with_fd(&mut bytes)?))?;
                    if len == 0 {
                        return Err(io::ErrorKind::UnexpectedEof.into());
                    }
                    self.input.extend(&bytes[..len]);
                    self.files.extend(file);
                }
            }
        }
    }

    fn file(&mut self) -> io::Result<File> {
        self.files.pop_front().ok_or_else(|| io::Error::other("a descriptor is missing"))
    }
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
        self.channel.stream.set_nonblocking(false)?;
        let greeting = Greeting {
            image_id: self.disk.image_identity().id,
            is_tracked: self.disk.is_tracked(),
            is_raw: self.disk.format() == FormatKind::Raw,
            takes_scratch_socket: true,
        };
        let mut reply = reply_line(Ok(greeting));
        loop {
            self.channel.stream.write_all(&reply)?;
            let step = self.channel.receive()?;
            reply = reply_line(self.carry_out(step));
            self.channel.files.clear();
        }
    }

    fn carry_out(&mut self, step: Step) -> io::Result<Value> {
        let Some((copy, buffer)) = &mut self.copy else {
            let Step::Prepare { kind, scratch_limit } = step else {
                fail!("the copy is not prepared")
            };
            let buffer = shared_memory::map(self.channel.file()?, 0, BUFFER_BYTES as u64)?;
            let copy =
                SnapshotReader::prepare(&self.disk, kind, self.channel.file()?, scratch_limit)?;
            return Ok(json!(self.copy.insert((copy, buffer)).0.size()));
        };
        Ok(match step {
            Step::Prepare { .. } => fail!("the copy is prepared already"),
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
                    fail!("that is outside the buffer")
                };
                json!(copy.read(offset, part)?)
            }
            Step::Reflink { bytes, at } => match &self.target {
                Some(target) => json!(copy.reflink(bytes, target, at)?),
                None => fail!("there is no target"),
            },
            Step::Check => json!(copy.check()?),
            Step::Commit { token } => json!(copy.commit(token)?),
        })
    }
}
