//! The daemon's handle on a helper process.

use std::io::{self, BufRead, BufReader, Read};
use std::net::Shutdown;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::wire::{MAX_OPEN_REPLY, OpenReply};
use crate::base::{Code, fail};
use crate::disk::store::Launcher;

const OPEN_TIMEOUT: Duration = Duration::from_secs(45);

/// The helper, which ends when its socket closes.
#[derive(Debug)]
pub struct Helper {
    pub pid: Pid,
    pub socket: UnixStream,
    pub launcher: Arc<dyn Launcher>,
    /// The name of its store.
    pub name: String,
}

impl Helper {
    pub fn open_reply(&self) -> io::Result<OpenReply> {
        let line = self.read_line().inspect_err(|_| {
            let _ = kill(self.pid, Signal::SIGKILL);
        })?;
        serde_json::from_slice(&line).map_err(|error| {
            Code::ProgramFailed
                .error(format_args!("the process that connects to it has failed: {error}"))
        })
    }

    fn read_line(&self) -> io::Result<Vec<u8>> {
        let (mut line, start) = (Vec::new(), Instant::now());
        self.launcher.wait_in_start(self.socket.as_fd(), &self.name, OPEN_TIMEOUT)?;
        let left = OPEN_TIMEOUT.saturating_sub(start.elapsed()).max(Duration::from_millis(1));
        self.socket.set_read_timeout(Some(left))?;
        if BufReader::new((&self.socket).take(MAX_OPEN_REPLY)).read_until(b'\n', &mut line).is_err()
        {
            fail!(
                TimedOut,
                "it has not answered for {OPEN_TIMEOUT:?}; check the server and the network"
            );
        }
        self.socket.set_read_timeout(None)?;
        Ok(line)
    }
}

impl Drop for Helper {
    fn drop(&mut self) {
        let _ = self.socket.shutdown(Shutdown::Write);
        // If the wait is interrupted, the host's lock still keeps the next daemon out until the
        // helper's I/O has ended.
        if self.launcher.wait_in_start(self.socket.as_fd(), &self.name, Duration::MAX).is_ok() {
            let _ = self.socket.read(&mut [0]);
            let _ = nix::sys::wait::waitpid(self.pid, None);
        }
    }
}
