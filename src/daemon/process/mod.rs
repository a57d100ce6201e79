//! The process's signals and resource limits, and its readiness notification to systemd.

pub mod slow_start;

use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// Each would otherwise end the process with no flush. SIGQUIT is left to dump core.
const STOP_SIGNALS: [Signal; 7] = [
    Signal::SIGTERM,
    Signal::SIGINT,
    Signal::SIGHUP,
    Signal::SIGUSR1,
    Signal::SIGUSR2,
    Signal::SIGALRM,
    Signal::SIGPWR,
];

fn is_ignored(signal: Signal) -> bool {
    // SAFETY: the structure is plain data, and with no new action the call only fills it.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(signal as i32, std::ptr::null(), &raw mut action);
        action.sa_sigaction == libc::SIG_IGN
    }
}

/// Returns a descriptor on which the signals to stop arrive. Threads started later inherit that.
pub fn prepare() -> io::Result<SignalFd> {
    // Each queue and each memory region takes descriptors, and each io_uring locked memory.
    for resource in [Resource::Nofile, Resource::Memlock] {
        let maximum = getrlimit(resource).maximum;
        let _ = setrlimit(resource, Rlimit { current: maximum, maximum });
    }
    // glibc would give each thread an arena, and would raise its thresholds until it kept large
    // freed blocks.
    #[cfg(target_env = "gnu")]
    // SAFETY: `mallopt` takes no pointer, and there is no other thread yet.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 2);
        libc::mallopt(libc::M_MMAP_THRESHOLD, 256 << 10);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 1 << 20);
    }
    // Blocked, so that a write past the file size limit fails instead of killing us.
    SigSet::from(Signal::SIGXFSZ).thread_block()?;
    let mut stop = SigSet::from_iter(STOP_SIGNALS);
    // As `nohup` has asked.
    if is_ignored(Signal::SIGHUP) {
        stop.remove(Signal::SIGHUP);
    }
    stop.thread_block()?;
    Ok(SignalFd::with_flags(&stop, SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC)?)
}

/// The connection to systemd's notification socket. It is opened before the sandbox closes and used
/// after, which the `sd-notify` crate cannot do.
pub struct Readiness(Option<UnixDatagram>);

impl Readiness {
    pub fn connect() -> Self {
        let Some(name) = std::env::var_os("NOTIFY_SOCKET") else { return Self(None) };
        let connect = || {
            let address = match name.as_encoded_bytes().strip_prefix(b"@") {
                Some(abstract_name) => SocketAddr::from_abstract_name(abstract_name)?,
                None => SocketAddr::from_pathname(&name)?,
            };
            let socket = UnixDatagram::unbound()?;
            socket.connect_addr(&address).map(|()| socket)
        };
        Self(
            connect()
                .inspect_err(|error| {
                    log::warn!("cannot reach NOTIFY_SOCKET {}: {error}", name.display())
                })
                .ok(),
        )
    }

    /// Closes the socket too, since a datagram socket could send to any address.
    pub fn notify(self) {
        if let Some(Err(error)) = self.0.map(|socket| socket.send(b"READY=1\n")) {
            log::warn!("cannot tell the service manager that we are ready: {error}");
        }
    }
}
