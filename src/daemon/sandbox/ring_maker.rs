//! The small process that makes the daemon's io_urings.
//!
//! seccomp cannot see into a ring, so a process that can make its own could make an unrestricted
//! one and escape its filter. The daemon's `io_uring_setup` is therefore diverted to this process,
//! which ignores the arguments and answers with a restricted ring. A seccomp notification is the
//! only way to deliver one: the kernel refuses to pass a ring over a socket.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixStream;

use io_uring::{IoUring, Parameters};
use nix::sys::signal::{SigSet, SigmaskHow};
use rustix::event::{PollFd, PollFlags};
use vmm_sys_util::sock_ctrl_msg::ScmSocket;

use super::helper::{self, Stderr, errno_of};
use crate::base::{Context, retry_interrupted, socket};
use crate::disk::engine::{LocalRings, RingSource};

/// The maker's greeting is an `errno`, and after a zero the parameters that all its rings have.
type ParameterBytes = [u8; size_of::<Parameters>()];

#[derive(Debug)]
struct DivertedRings {
    parameters: ParameterBytes,
    /// The maker ends when this closes.
    _socket: UnixStream,
}

impl RingSource for DivertedRings {
    fn make(&self) -> io::Result<IoUring> {
        // A signal between the maker's two steps would leave a ring open that nobody knows of.
        let signals = SigSet::all().thread_swap_mask(SigmaskHow::SIG_BLOCK)?;
        // SAFETY: the call never reaches the kernel's io_uring, and would fail if it did.
        let ring =
            retry_interrupted(|| check(unsafe { libc::syscall(libc::SYS_io_uring_setup, 0, 0) }));
        signals.thread_set_mask()?;
        // SAFETY: the ring is new, and the maker, which is this same program, sent the bytes of
        // the parameters of one made in the same way.
        unsafe {
            IoUring::from_fd(
                ring?,
                std::mem::transmute::<ParameterBytes, Parameters>(self.parameters),
            )
        }
    }
}

fn check(result: libc::c_long) -> io::Result<RawFd> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result as RawFd) }
}

/// Starts the maker, which first calls `confine`, and diverts this process's calls to it.
/// The caller must be the only thread.
pub fn start(confine: impl FnOnce() -> io::Result<()>) -> io::Result<Box<dyn RingSource>> {
    let (child, ours) = helper::start(c"vblkd-rings", Stderr::Closed, |daemon| {
        confine().and_then(|()| serve(daemon))
    })?;
    let rings = connect(ours);
    if !matches!(rings, Ok(Some(_))) {
        nix::sys::wait::waitpid(child, None)?;
    }
    Ok(match rings? {
        Some(diverted) => Box::new(diverted),
        None => Box::new(LocalRings),
    })
}

/// Gives `None` if rings can be made but calls cannot be diverted.
fn connect(mut maker: UnixStream) -> io::Result<Option<DivertedRings>> {
    let (mut errno, mut parameters) = ([0; 4], [0; _]);
    maker.read_exact(&mut errno).context("the process that makes io_urings has failed")?;
    if errno != [0; 4] {
        return Err(io::Error::from_raw_os_error(i32::from_ne_bytes(errno)));
    }
    maker.read_exact(&mut parameters)?;
    let listener = match divert_setup_calls() {
        Ok(listener) => listener,
        Err(error) => {
            // Any other error means that there is no seccomp, which gets its own warning.
            if error.kind() == io::ErrorKind::ResourceBusy {
                log::warn!(
                    "the sandbox lacks its guard on new io_urings: a container already uses seccomp notification"
                );
            }
            return Ok(None);
        }
    };
    maker.send_with_fd(&[0u8][..], listener.as_raw_fd())?;
    Ok(Some(DivertedRings { parameters, _socket: maker }))
}

fn divert_setup_calls() -> io::Result<OwnedFd> {
    let instruction = |code: u32, skip_if_not: u8, k: u32| libc::sock_filter {
        code: code as u16,
        jt: 0,
        jf: skip_if_not,
        k,
    };
    let mut filter = [
        instruction(
            libc::BPF_LD | libc::BPF_W | libc::BPF_ABS,
            0,
            std::mem::offset_of!(libc::seccomp_data, nr) as u32,
        ),
        instruction(
            libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K,
            1,
            libc::SYS_io_uring_setup as u32,
        ),
        instruction(libc::BPF_RET | libc::BPF_K, 0, libc::SECCOMP_RET_USER_NOTIF),
        instruction(libc::BPF_RET | libc::BPF_K, 0, libc::SECCOMP_RET_ALLOW),
    ];
    let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
    rustix::thread::set_no_new_privs(true)?;
    // SAFETY: `program` points to its instructions, and the result is a new descriptor.
    unsafe {
        let flags = libc::SECCOMP_FILTER_FLAG_NEW_LISTENER;
        let listener = check(libc::syscall(
            libc::SYS_seccomp,
            libc::SECCOMP_SET_MODE_FILTER,
            flags,
            &raw const program,
        ))?;
        Ok(OwnedFd::from_raw_fd(listener))
    }
}

fn serve(mut daemon: UnixStream) -> io::Result<()> {
    let parameters = match LocalRings.make() {
        // SAFETY: `Parameters` wraps the kernel's `io_uring_params`: integers, with no padding.
        Ok(trial) => unsafe {
            std::mem::transmute::<Parameters, ParameterBytes>(trial.params().clone())
        },
        Err(error) => return daemon.write_all(&errno_of(&error).to_ne_bytes()),
    };
    daemon.write_all(&[&[0; 4], &parameters[..]].concat())?;
    let Some(listener) = daemon.recv_with_fd(&mut [0])?.1 else { return Ok(()) };
    loop {
        let mut fds = [PollFd::new(&daemon, PollFlags::IN), PollFd::new(&listener, PollFlags::IN)];
        socket::poll(&mut fds, None)?;
        if !fds[0].revents().is_empty() || fds[1].revents() != PollFlags::IN {
            return Ok(());
        }
        // It fails if the caller was interrupted, and then the caller asks again.
        let _ = answer(&listener);
    }
}

fn answer(listener: &File) -> io::Result<()> {
    /// # Safety
    /// `argument` must be what `request` reads and writes.
    unsafe fn ioctl<T>(
        listener: &File,
        request: libc::Ioctl,
        argument: &mut T,
    ) -> io::Result<RawFd> {
        let argument = std::ptr::from_mut(argument);
        retry_interrupted(|| {
            // SAFETY: the caller vouches for the argument.
            check(unsafe { libc::ioctl(listener.as_raw_fd(), request, argument) }.into())
        })
    }

    // SAFETY: the structure holds only integers, and is the one that the request fills.
    let id = unsafe {
        let mut call: libc::seccomp_notif = std::mem::zeroed();
        ioctl(listener, libc::SECCOMP_IOCTL_NOTIF_RECV, &mut call).map(|_| call.id)?
    };
    // Two steps, not SECCOMP_ADDFD_FLAG_SEND: if that is interrupted, as each ring's teardown
    // does to this process, the caller gets descriptor 0 for an answer.
    let delivered = LocalRings.make().and_then(|ring| {
        let srcfd = ring.as_raw_fd().cast_unsigned();
        let mut add_fd = libc::seccomp_notif_addfd {
            id,
            flags: 0,
            srcfd,
            newfd: 0,
            newfd_flags: libc::O_CLOEXEC as u32,
        };
        // SAFETY: the structure is the one that the request reads.
        unsafe { ioctl(listener, libc::SECCOMP_IOCTL_NOTIF_ADDFD, &mut add_fd) }
    });
    let (val, error) = delivered.map_or_else(|error| (0, -errno_of(&error)), |fd| (fd.into(), 0));
    let mut reply = libc::seccomp_notif_resp { id, val, error, flags: 0 };
    // SAFETY: the structure is the one that the request reads.
    unsafe { ioctl(listener, libc::SECCOMP_IOCTL_NOTIF_SEND, &mut reply) }.map(drop)
}
