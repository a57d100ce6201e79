//! Takes the instant between the operator's commands, which a supervisor process runs.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command};
use std::sync::atomic::{AtomicI32, Ordering::SeqCst};

use nix::errno::Errno;
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};

use super::supervisor::{Commands, Report, STOP_SIGNALS};
use crate::base::error::reworded;
use crate::base::{Context, fail};
use crate::control::channel::Channel;

/// For the signal handler: the supervisor's process id, and our end of the socket to it.
static SUPERVISOR: AtomicI32 = AtomicI32::new(0);
static SOCKET: AtomicI32 = AtomicI32::new(-1);

pub fn around(
    commands: &Commands,
    take_instant: impl FnOnce() -> io::Result<()>,
) -> io::Result<()> {
    let Some(arguments) = commands.arguments() else { return take_instant() };
    let (ours, theirs) = UnixStream::pair()?;
    // It has its own process group and name, so that Ctrl-C and `pkill vblkctl` miss it.
    let mut supervisor = Command::new("/proc/self/exe")
        .arg0("vblk-freeze")
        .arg("supervise")
        .args(arguments)
        .stdin(OwnedFd::from(theirs))
        .stdout(io::stderr())
        .process_group(0)
        .spawn()
        .context("cannot run --freeze or --thaw")?;
    let _handlers = ThawBeforeExit::install(&supervisor, &ours)?;
    let mut channel = Channel::new(ours.try_clone()?);
    let mut next_report = || {
        let report = channel.receive::<Report>().ok()?;
        Some(report.map_or(Ok(()), |(code, message)| Err(code.error(message))))
    };

    let taken = next_report().map(|frozen| frozen.and_then(|()| take_instant()));
    let _ = ours.shutdown(std::net::Shutdown::Write);
    let thawed = taken.as_ref().and_then(|_| next_report()).unwrap_or_else(|| {
        fail!(
            ProgramFailed,
            "the process that runs --freeze and --thaw has gone; the guest may still be frozen"
        )
    });
    // The reports say all that its status could, and with SIGCHLD ignored there is no status.
    let _ = supervisor.wait();
    match (taken.unwrap_or(Ok(())), thawed) {
        (Err(first), Err(second)) => Err(reworded(&first, format_args!("{first}; {second}"))),
        (taken, thawed) => taken.and(thawed),
    }
}

/// While it lives, a signal ends us only after the thaw: whoever waits for us, such as a container's
/// runtime, may kill the supervisor as soon as we have gone.
struct ThawBeforeExit(Vec<(Signal, SigAction)>);

impl ThawBeforeExit {
    fn install(supervisor: &Child, socket: &UnixStream) -> io::Result<Self> {
        extern "C" fn end(signal: libc::c_int) {
            // SAFETY: the calls are async-signal-safe, and a null status is allowed.
            unsafe {
                // With both ways shut, the supervisor prints what it would have reported.
                libc::shutdown(SOCKET.load(SeqCst), libc::SHUT_RDWR);
                let wait = || libc::waitpid(SUPERVISOR.load(SeqCst), std::ptr::null_mut(), 0);
                while wait() < 0 && Errno::last() == Errno::EINTR {}
                libc::signal(signal, libc::SIG_DFL);
                libc::raise(signal);
            }
        }
        SUPERVISOR.store(supervisor.id().cast_signed(), SeqCst);
        SOCKET.store(socket.as_raw_fd(), SeqCst);
        let action = SigAction::new(
            SigHandler::Handler(end),
            SaFlags::empty(),
            SigSet::from_iter(STOP_SIGNALS),
        );
        let mut replaced = Self(Vec::new());
        for signal in STOP_SIGNALS {
            // SAFETY: the handler is async-signal-safe, and the old action was there before.
            unsafe {
                let old = sigaction(signal, &action)?;
                match old.handler() {
                    // As under `nohup`.
                    SigHandler::SigIgn => _ = sigaction(signal, &old)?,
                    _ => replaced.0.push((signal, old)),
                }
            }
        }
        Ok(replaced)
    }
}

impl Drop for ThawBeforeExit {
    fn drop(&mut self) {
        for (signal, old) in &self.0 {
            // SAFETY: that action was there before.
            let _ = unsafe { sigaction(*signal, old) };
        }
    }
}
