//! The connection to a daemon on which a job runs. The job ends when it closes.

use std::fs::File;
use std::io;
use std::net::Shutdown;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::base::{Code, Context};
use crate::control::channel::Channel;
use crate::control::client::{self, TIMEOUT};
use crate::control::protocol::Reply;
use crate::control::registry::Entry;

/// Its errors begin with the disk's name, and keep the code that the daemon gave them.
pub struct Connection {
    name: String,
    channel: Channel,
    if_gone: &'static str,
}

impl Connection {
    /// Each call waits up to `timeout`, if there is one. `if_gone` is the error's text for a daemon
    /// that hangs up.
    pub fn open(
        disk: &Entry,
        timeout: Option<Duration>,
        if_gone: &'static str,
    ) -> io::Result<Self> {
        let name = disk.info.name.clone();
        let stream = client::reach(disk, timeout.unwrap_or(TIMEOUT)).context(&name)?;
        stream.set_read_timeout(timeout)?;
        Ok(Self { name, channel: Channel::new(stream), if_gone })
    }

    pub fn send(&mut self, message: &impl Serialize, files: &[&File]) -> io::Result<()> {
        self.channel.send(message, files).map_err(|error| self.explain(error))
    }

    pub fn reply<T: DeserializeOwned>(&mut self) -> io::Result<T> {
        self.channel.receive().and_then(Reply::result).map_err(|error| self.explain(error))
    }

    pub fn ask<T: DeserializeOwned>(
        &mut self,
        message: &impl Serialize,
        files: &[&File],
    ) -> io::Result<T> {
        self.send(message, files)?;
        self.reply()
    }

    /// Ends the job now.
    pub fn hang_up(&self) {
        let _ = self.channel.stream().shutdown(Shutdown::Both);
    }

    fn explain(&self, error: io::Error) -> io::Error {
        use io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof, WouldBlock};
        let name = &self.name;
        match error.kind() {
            BrokenPipe | ConnectionReset | UnexpectedEof => {
                Code::Unreachable.error(format_args!("{name}: {}", self.if_gone))
            }
            WouldBlock => Code::TimedOut.error(format_args!("{name}: {error}")),
            _ => Code::of(&error).error(format_args!("{name}: {error}")),
        }
    }
}
