//! Sends commands to daemons. One that is dead or hung does not hold up the rest.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType, sockopt};
use serde::de::DeserializeOwned;

use super::protocol::{Command, MAX_REPLY_BYTES, Reply, Request, VERSION};
use super::registry::{self, Entry, Source};
use crate::base::Code;

/// How long to wait for a daemon that was asked by name.
pub const TIMEOUT: Duration = Duration::from_secs(3);
/// How long to wait for each daemon when all are asked.
const ASK_ALL_TIMEOUT: Duration = Duration::from_millis(500);

/// Why a daemon gave no result.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    /// Nothing listens on its socket.
    #[error("the daemon is dead: it ended without a clean exit; start it again")]
    Dead,
    /// It does not run, and we know why.
    #[error("{reason}")]
    Down {
        /// One word for it.
        state: &'static str,
        /// The cause.
        reason: String,
    },
    /// It did not answer in time.
    #[error("the daemon is hung: it does not answer")]
    Hung,
    /// It answered with an error.
    #[error("{0}")]
    Refused(io::Error),
    /// Talking to it failed in some other way.
    #[error("cannot talk to the daemon: {0}")]
    Unreachable(io::Error),
}

impl Failure {
    /// The word that stands for the daemon's state.
    pub fn state(&self) -> &'static str {
        match self {
            Self::Dead => "dead",
            Self::Down { state, .. } => state,
            Self::Hung => "hung",
            Self::Refused(_) | Self::Unreachable(_) => "unreachable",
        }
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::ConnectionRefused | io::ErrorKind::NotFound => Self::Dead,
            io::ErrorKind::WouldBlock | io::ErrorKind::TimedOut => Self::Hung,
            _ => Self::Unreachable(error),
        }
    }
}

impl From<Failure> for io::Error {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Refused(error) => error,
            Failure::Hung => Code::TimedOut.error(failure),
            _ => Code::Unreachable.error(failure),
        }
    }
}

/// Sends one command, and waits up to `timeout` for its result.
pub fn ask<T: DeserializeOwned>(
    daemon: &Entry,
    command: Command,
    timeout: Duration,
) -> Result<T, Failure> {
    exchange(reach(daemon, timeout)?, command)?.result().map_err(Failure::Refused)
}

/// A connection on which each call waits up to `timeout`.
pub fn reach(daemon: &Entry, timeout: Duration) -> Result<UnixStream, Failure> {
    let down = |state| Failure::Down {
        state,
        reason: daemon.info.reason.clone().unwrap_or_else(|| "its note is closed to you".into()),
    };
    let control = match &daemon.source {
        Source::Socket(control) => control,
        Source::FailedStart(_) => return Err(down("failed")),
        Source::Unit(state) => return Err(down(state)),
    };
    Ok(registry::with_open_socket(control, |path| connect(path, timeout))?)
}

fn connect(path: &Path, timeout: Duration) -> io::Result<UnixStream> {
    let socket = rustix::net::socket_with(
        AddressFamily::UNIX,
        SocketType::STREAM,
        SocketFlags::CLOEXEC,
        None,
    )?;
    // The send timeout also bounds `connect`, which blocks once a hung daemon's backlog is full.
    sockopt::set_socket_timeout(&socket, sockopt::Timeout::Send, Some(timeout))?;
    sockopt::set_socket_timeout(&socket, sockopt::Timeout::Recv, Some(timeout))?;
    rustix::net::connect(&socket, &SocketAddrUnix::new(path)?)?;
    Ok(socket.into())
}

fn exchange<T: DeserializeOwned>(mut stream: UnixStream, command: Command) -> io::Result<Reply<T>> {
    let mut line = serde_json::to_vec(&Request { version: VERSION, command })?;
    line.push(b'\n');
    stream.write_all(&line)?;
    line.clear();
    BufReader::new(stream.take(MAX_REPLY_BYTES as u64)).read_until(b'\n', &mut line)?;
    Ok(serde_json::from_slice(&line)?)
}

/// A daemon, and what came of asking it.
pub type Answer<T> = (Entry, Result<T, Failure>);

/// Sends `command` to all `daemons` at once.
pub fn ask_all<T: DeserializeOwned + Send>(
    daemons: Vec<Entry>,
    command: &Command,
) -> Vec<Answer<T>> {
    std::thread::scope(|scope| {
        let start = |daemon: Entry| {
            scope.spawn(move || {
                let answer = ask(&daemon, command.clone(), ASK_ALL_TIMEOUT);
                (daemon, answer)
            })
        };
        let threads: Vec<_> = daemons.into_iter().map(start).collect();
        threads.into_iter().filter_map(|thread| thread.join().ok()).collect()
    })
}
