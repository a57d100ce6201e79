//! A shell that a test types into. A guest that runs in it takes the same input.

use std::io::{Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::Child;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process_group};

use crate::support::Site;

/// Emulation is slow, and other tests share the CPUs.
const TIMEOUT: Duration = Duration::from_secs(400);

/// Killed on drop, with all that it has started.
pub struct Terminal {
    shell: Child,
    stream: UnixStream,
}

impl Terminal {
    /// Starts bash, with the site as its home.
    pub fn open(site: &Site) -> Self {
        let (stream, theirs) = UnixStream::pair().unwrap();
        stream.set_read_timeout(Some(TIMEOUT)).unwrap();
        let end = || OwnedFd::from(theirs.try_clone().unwrap());
        let mut command = site.command("bash");
        command.arg("--norc").env("HOME", site.path("").canonicalize().unwrap());
        command.stdin(end()).stdout(end()).stderr(end()).process_group(0);
        let mut terminal = Self { shell: command.spawn().unwrap(), stream };
        terminal.run("PATH=~/.cargo/bin:$PATH");
        terminal
    }

    pub fn send(&mut self, line: &str) {
        writeln!(self.stream, "{line}").unwrap();
    }

    /// Types a command, whose output will be followed by `@@` and its exit status.
    pub fn start(&mut self, command: &str) {
        self.send(&format!("{{ {command}\n}}; echo @@$?"));
    }

    /// Returns what is printed before `end`.
    #[track_caller]
    pub fn read_until(&mut self, end: &str) -> String {
        let (mut printed, mut byte) = (Vec::new(), [0]);
        while !printed.ends_with(end.as_bytes()) {
            let is_open = self.stream.read_exact(&mut byte).is_ok();
            printed.push(byte[0]);
            // A command that ends early would otherwise be noticed only at the timeout.
            let has_ended = end != "@@" && printed.ends_with(b"@@");
            assert!(is_open && !has_ended, "no {end:?} in:\n{}", String::from_utf8_lossy(&printed));
        }
        String::from_utf8_lossy(&printed[..printed.len() - end.len()]).into_owned()
    }

    #[track_caller]
    fn outcome(&mut self) -> (bool, String) {
        let printed = self.read_until("@@");
        print!("{printed}");
        (self.read_until("\n").trim() == "0", printed)
    }

    #[track_caller]
    pub fn expect_success(&mut self) -> String {
        let (succeeded, printed) = self.outcome();
        assert!(succeeded, "the command failed");
        printed
    }

    /// Runs a command, and returns whether it succeeded and what it printed.
    #[track_caller]
    pub fn attempt(&mut self, command: &str) -> (bool, String) {
        self.start(command);
        self.outcome()
    }

    #[track_caller]
    pub fn run(&mut self, command: &str) -> String {
        self.start(command);
        self.expect_success()
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        let _ = kill_process_group(Pid::from_child(&self.shell), Signal::KILL);
        let _ = self.shell.wait();
    }
}
