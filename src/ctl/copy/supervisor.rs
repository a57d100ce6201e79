//! The process that runs `--freeze` and `--thaw`, and outlives a `vblkctl` that is killed.
//!
//! Its standard input is a socket to that `vblkctl`. It runs the freeze and reports, waits until
//! the other end is shut or closed, and then runs the thaw and reports again.

use std::io;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::time::Duration;

use clap::Args;
use nix::sys::signal::{SigHandler, Signal, signal};
use rustix::event::{PollFd, PollFlags};
use rustix::process::{self, Pid, WaitOptions};

use crate::base::error::reworded;
use crate::base::{Code, Context, clock, fail, socket, words};
use crate::control::channel::Channel;
use crate::ctl::output::warn;

/// A heading in `--help`.
pub const INSTANT: &str = "The instant";
/// What terminals and service managers send to end a process.
pub const STOP_SIGNALS: [Signal; 4] =
    [Signal::SIGHUP, Signal::SIGINT, Signal::SIGQUIT, Signal::SIGTERM];
/// How long a command has between SIGTERM and SIGKILL.
const GRACE: Duration = Duration::from_secs(2);
/// The least time for the instant, which may hold the guest's writes for 3 s.
const MIN_INSTANT_TIMEOUT: Duration = Duration::from_secs(10);

/// What went wrong in a step, if anything.
pub type Report = Option<(Code, String)>;

/// The operator's commands.
#[derive(Debug, Args)]
pub struct Commands {
    /// Run this shell command before the instant, such as to freeze the guest's filesystems
    #[arg(long, value_name = "CMD", help_heading = INSTANT)]
    freeze: Option<String>,
    /// Run this one after the instant, whatever happens
    #[arg(long, value_name = "CMD", help_heading = INSTANT)]
    thaw: Option<String>,
    /// How long each of the two may take before it is killed; 0 or off lifts the limit
    #[arg(long, value_name = "SECONDS", help_heading = INSTANT, default_value = "60", value_parser = seconds)]
    freeze_timeout: u64,
}

fn seconds(text: &str) -> Result<u64, &'static str> {
    words::count_or_off(text.strip_suffix('s').unwrap_or(text))
        .or(Err("expected whole seconds, or off"))
}

impl Commands {
    /// The flags that pass them on, unless there is nothing to run.
    pub(super) fn arguments(&self) -> Option<Vec<String>> {
        let Self { freeze, thaw, freeze_timeout } = self;
        let flags = [
            freeze.as_ref().map(|it| format!("--freeze={it}")),
            thaw.as_ref().map(|it| format!("--thaw={it}")),
            Some(format!("--freeze-timeout={freeze_timeout}")),
        ];
        (freeze.is_some() || thaw.is_some()).then(|| flags.into_iter().flatten().collect())
    }

    fn timeout(&self) -> Duration {
        if self.freeze_timeout == 0 {
            Duration::MAX
        } else {
            Duration::from_secs(self.freeze_timeout)
        }
    }

    /// Runs `script` in a process group of its own, with `handler` for the signals that would end
    /// it. Unless it succeeds, nothing is left of that group afterwards.
    fn run(
        &self,
        flag: &str,
        script: &str,
        handler: SigHandler,
        is_unwanted: impl Fn() -> bool,
    ) -> io::Result<()> {
        let mut command = Command::new("sh");
        command.args(["-c", script]).stdin(Stdio::null()).process_group(0);
        // SAFETY: setting a signal's action is async-signal-safe.
        unsafe { command.pre_exec(move || handle_signals(handler)) };
        let mut child = command.spawn().context(format_args!("cannot run {flag}"))?;
        let (group, mut status) = (Pid::from_child(&child), None);
        let is_in_time = clock::retry(self.timeout(), || {
            status = child.try_wait()?;
            Ok(status.is_some() || is_unwanted())
        });
        if status.is_some_and(|it| it.success()) {
            return Ok(());
        }
        end_group(flag, group);
        match (status, is_in_time?) {
            (Some(status), _) => fail!(ProgramFailed, "{flag} ended with {status}"),
            (None, true) => fail!(Cancelled, "{flag} was interrupted"),
            (None, false) => {
                fail!(
                    TimedOut,
                    "{flag} did not end within {} s, and was killed; see --freeze-timeout",
                    self.freeze_timeout
                )
            }
        }
    }
}

/// A reader of our output may have been ended along with `vblkctl`, hence SIGPIPE.
fn handle_signals(handler: SigHandler) -> io::Result<()> {
    for it in STOP_SIGNALS.into_iter().chain([Signal::SIGPIPE]) {
        // SAFETY: our callers give no function, only "ignore" or "default".
        unsafe { signal(it, handler) }?;
    }
    Ok(())
}

/// Returns only when the whole group has gone: `fsfreeze` finishes its call even if it is killed.
fn end_group(flag: &str, group: Pid) {
    let is_empty = || loop {
        match process::waitpgid(group, WaitOptions::NOHANG) {
            Ok(Some(_)) => {}
            Ok(None) => return Ok(false),
            Err(_) => return Ok(true),
        }
    };
    for signal in [process::Signal::TERM, process::Signal::KILL] {
        // The id of an empty group may have been reused, so that one gets no signal.
        if !matches!(is_empty(), Ok(true)) {
            let _ = process::kill_process_group(group, signal);
            let _ = clock::retry(GRACE, is_empty);
        }
    }
    if !matches!(is_empty(), Ok(true)) {
        warn(format_args!(
            "{flag} cannot be killed, as under sudo or on hung storage, and the guest may be \
             frozen until it ends; end the process group {}",
            group.as_raw_nonzero()
        ));
        let _ = clock::retry(Duration::MAX, is_empty);
    }
}

/// The supervisor's main function.
pub fn supervise(commands: &Commands) -> io::Result<()> {
    handle_signals(SigHandler::SigIgn)?;
    // SAFETY: the default action runs no code. If it were ignored, no child would leave a status.
    unsafe { signal(Signal::SIGCHLD, SigHandler::SigDfl) }?;
    // What a command leaves behind becomes our child, so that we can wait for it.
    process::set_child_subreaper(Some(process::getpid()))?;
    let stream = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
    let mut channel = Channel::new(stream.try_clone()?);
    let is_released = |timeout: Duration| {
        let mut input = [PollFd::new(&stream, PollFlags::IN)];
        socket::poll(&mut input, Some(timeout)).is_ok() && !input[0].revents().is_empty()
    };
    let mut report = |result: io::Result<()>| {
        let report: Report = result.err().map(|error| (Code::of(&error), error.to_string()));
        if let (Err(_), Some((_, error))) = (channel.send(&report, &[]), report) {
            warn(error);
        }
    };

    report(commands.freeze.as_ref().map_or(Ok(()), |script| {
        commands.run("--freeze", script, SigHandler::SigDfl, || is_released(Duration::ZERO))
    }));
    let is_in_time = is_released(commands.timeout().max(MIN_INSTANT_TIMEOUT));
    // A unit that stops sends SIGTERM to all its processes, and this one must finish.
    let thawed = commands
        .thaw
        .as_ref()
        .map_or(Ok(()), |script| commands.run("--thaw", script, SigHandler::SigIgn, || false));
    report(match thawed {
        Err(error) => Err(reworded(&error, format_args!("{error}; the guest may still be frozen"))),
        Ok(()) if is_in_time => Ok(()),
        Ok(()) => Err(Code::TimedOut
            .error("the instant took so long that --thaw ran first; see --freeze-timeout")),
    });
    Ok(())
}
