//! A socket that carries lines of JSON, and descriptors with them.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;

use serde::Serialize;
use serde::de::DeserializeOwned;
use vmm_sys_util::sock_ctrl_msg::ScmSocket;

use super::protocol::MAX_REPLY_BYTES;
use crate::base::{Code, fail, retry_interrupted};

const MAX_FILES: usize = 8;

/// One end of such a socket.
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
                    fail!(Protocol, "the message is too long")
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

    /// The socket itself.
    pub fn stream(&self) -> &UnixStream {
        &self.stream
    }

    /// Closes the descriptors that came and were not taken.
    pub(super) fn close_files(&mut self) {
        self.files.clear();
    }

    /// Takes the oldest descriptor that came.
    pub(super) fn file(&mut self) -> io::Result<File> {
        self.files.pop_front().ok_or_else(|| Code::Protocol.error("a descriptor is missing"))
    }
}
