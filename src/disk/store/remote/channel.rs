//! The daemon's end of a channel to the helper. It checks every reply, since the helper faces the
//! network.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags};
use rustix::io::Errno;
use rustix::mm::{Advice, madvise};
use rustix::net::{RecvFlags, recv};
use vm_memory::MmapRegion;
use vmm_sys_util::sock_ctrl_msg::ScmSocket;
use zerocopy::IntoBytes;

use super::wire::{self, CHANNEL_BYTES, Failure, Frames, Opcode, Reply, Request, UNIT, UNITS};
use crate::base::clock::{self, Nanos};
use crate::base::text::printable;
use crate::base::{Code, logger, retry_interrupted, shared_memory, socket};

/// The exit status differs from those of a clean end and a failed start, so that a service manager
/// restarts the daemon at once.
const RESTART_WANTED: i32 = 70;

/// When a channel's oldest request was made, or zero.
pub type OldestRequest = Arc<AtomicU64>;

/// One thread's socket and shared memory to the helper.
#[derive(Debug)]
pub struct HelperChannel {
    socket: UnixStream,
    memory: MmapRegion,
    /// One bit for each unit of the memory.
    used: u128,
    /// For each request in flight: its units, and when it was made.
    requests: Vec<(u128, Nanos)>,
    unsent: Vec<u8>,
    replies: Frames,
    pub(super) oldest: OldestRequest,
}

/// Ends the daemon as a kill would. The next daemon resubmits the requests in flight.
fn exit_for_restart(cause: &str) -> ! {
    logger::log_before_exit(Some(&Code::ProgramFailed.error(format_args!(
        "the process that holds the network connections {cause}; start vblkd again"
    ))));
    // SAFETY: this only ends the process, as a kill would.
    unsafe { libc::_exit(RESTART_WANTED) }
}

/// Memory to share with one helper. Another store's helper, which is forked later, does not get it.
pub(super) fn memory_for_helper(len: u64) -> io::Result<(File, MmapRegion)> {
    let file = shared_memory::create("vblkd-channel", len)?;
    let memory = shared_memory::map(file.try_clone()?, 0, len)?;
    // SAFETY: the range is the mapping just made, and no child uses or drops what it inherits.
    unsafe { madvise(memory.as_ptr().cast(), memory.size(), Advice::LinuxDontFork) }?;
    Ok((file, memory))
}

impl HelperChannel {
    pub(super) fn open(helper: &UnixStream) -> io::Result<Self> {
        let (file, memory) = memory_for_helper(CHANNEL_BYTES as u64)?;
        let asked = retry_interrupted(|| {
            Ok(helper.send_with_fd(&[wire::NEW_CHANNEL][..], file.as_raw_fd())?)
        });
        if asked.is_err_and(|error| error.kind() == io::ErrorKind::BrokenPipe) {
            exit_for_restart("has ended");
        }
        let socket = match retry_interrupted(|| Ok(helper.recv_with_fd(&mut [0])?)) {
            Ok((_, Some(socket))) => OwnedFd::from(socket).into(),
            Ok((0, None)) => exit_for_restart("has ended"),
            _ => return Err(io::ErrorKind::OutOfMemory.into()),
        };
        Ok(Self {
            socket,
            memory,
            used: 0,
            requests: Vec::new(),
            unsent: Vec::new(),
            replies: Frames::default(),
            oldest: OldestRequest::default(),
        })
    }

    /// Queues a request, if the memory has room. Returns its unit, for its data and its reply.
    pub fn enqueue(&mut self, opcode: Opcode, offset: u64, len: u32) -> Option<u8> {
        let count = if opcode.has_data() { (len as usize).div_ceil(UNIT).max(1) } else { 1 };
        let units = |first: usize| ((1u128 << count) - 1) << first;
        let first = (self.used.trailing_ones() as usize..=UNITS - count)
            .find(|first| self.used & units(*first) == 0)?;
        self.used |= units(first);
        self.requests.push((units(first), clock::now()));
        self.unsent.extend(Request::new(opcode, first as u8, offset, len).as_bytes());
        Some(first as u8)
    }

    /// The memory of a request that has not been sent, or has just been answered.
    pub fn data(&mut self, unit: u8, len: usize) -> &mut [u8] {
        // SAFETY: the mapping is that long. Whatever the helper may write there is only copied.
        let all = unsafe { std::slice::from_raw_parts_mut(self.memory.as_ptr(), CHANNEL_BYTES) };
        &mut all[usize::from(unit) * UNIT..][..len]
    }

    /// Whether any request is in flight.
    pub fn is_busy(&self) -> bool {
        self.used != 0
    }

    /// Whether any request waits for [`Self::send`].
    pub fn has_unsent(&self) -> bool {
        !self.unsent.is_empty()
    }

    /// Sends the queued requests. This never blocks: the socket's buffer holds a request for every
    /// unit.
    pub fn send(&mut self) {
        if self.has_unsent() && self.socket.write_all(&self.unsent).is_err() {
            exit_for_restart("has ended");
        }
        self.unsent.clear();
        self.publish_oldest();
    }

    fn publish_oldest(&self) {
        self.oldest.store(self.requests.first().map_or(0, |(_, time)| *time), Relaxed);
    }

    /// Takes in the replies that have come, and with no flags waits for some.
    pub fn receive(&mut self, flags: RecvFlags) {
        match self.replies.fill(|bytes| recv(&self.socket, bytes, flags).map(|(len, _)| len)) {
            Ok(true) | Err(Errno::AGAIN | Errno::INTR) => {}
            _ => exit_for_restart("has ended"),
        }
    }

    /// Takes in the replies that have come, and waits for some for at most `timeout`.
    pub(super) fn receive_within(&mut self, timeout: Duration) {
        let _ = socket::poll(&mut [PollFd::new(&self.socket, PollFlags::IN)], Some(timeout));
        self.receive(RecvFlags::DONTWAIT);
    }

    /// The unit and the outcome of the next request that has been answered.
    pub fn next_reply(&mut self) -> Option<(u8, io::Result<u64>)> {
        let Reply { unit, has_failed, value, .. } = zerocopy::transmute!(self.replies.pop()?);
        let is_answered = |(units, _): &(u128, Nanos)| units.trailing_zeros() == u32::from(unit);
        let Some(index) = self.requests.iter().position(is_answered) else {
            exit_for_restart("has answered a request that was not made")
        };
        self.used &= !self.requests.remove(index).0;
        self.publish_oldest();
        if has_failed == 0 {
            return Some((unit, Ok(value)));
        }
        let json = self.data(unit, UNIT.min(value as usize)).to_vec();
        let Ok(failure) = serde_json::from_slice::<Failure>(&json) else {
            exit_for_restart("has sent a malformed reply")
        };
        Some((unit, Err(Failure { message: printable(&failure.message), ..failure }.into())))
    }
}

impl AsFd for HelperChannel {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl AsRawFd for HelperChannel {
    fn as_raw_fd(&self) -> RawFd {
        self.socket.as_raw_fd()
    }
}
