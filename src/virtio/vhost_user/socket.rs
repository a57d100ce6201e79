//! Waits for whole messages on a frontend's socket.
//!
//! The `vhost` crate blocks for as long as a frontend stalls, so it is called only when the whole
//! message has arrived and the reply will fit. A shutdown of the socket ends every wait here.

use std::fs::File;
use std::io::{self, IoSliceMut, Read, Write};
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags};
use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, ReturnFlags};
use vhost::vhost_user::message::{FrontendReq, MAX_ATTACHED_FD_ENTRIES, MAX_MSG_SIZE};
use vmm_sys_util::epoll::{ControlOperation, Epoll, EpollEvent, EventSet};
use zerocopy::IntoBytes;

use super::header::Header;
use crate::base::{Context, fail, socket};

const HEADER_LEN: usize = size_of::<Header>();
/// A frontend may be silent between messages for ever, but not within one.
const MESSAGE_TIMEOUT: Duration = Duration::from_secs(10);

/// What follows a header.
pub struct Message {
    pub body: Vec<u8>,
    pub files: Vec<File>,
}

pub struct Socket {
    pub stream: UnixStream,
    /// Edge-triggered, so that it can wait for more bytes while some are unread.
    arrivals: Epoll,
}

impl Socket {
    pub fn new(stream: UnixStream) -> io::Result<Self> {
        let arrivals = Epoll::new()?;
        let events = EventSet::IN | EventSet::READ_HANG_UP | EventSet::EDGE_TRIGGERED;
        arrivals.ctl(ControlOperation::Add, stream.as_raw_fd(), EpollEvent::new(events, 0))?;
        Ok(Self { stream, arrivals })
    }

    /// Waits for a whole message, and returns its header unread. `None` means that no more come.
    pub fn next_header(&self) -> io::Result<Option<(FrontendReq, Header)>> {
        if self.poll(PollFlags::IN, None)?.contains(PollFlags::RDHUP) && self.unread()? == 0 {
            return Ok(None);
        }
        let deadline = Instant::now() + MESSAGE_TIMEOUT;
        self.wait_for_bytes(HEADER_LEN, deadline)?;
        let (header, _) = self.receive_header(RecvFlags::PEEK)?;
        let Ok(request) = FrontendReq::try_from(header.request) else {
            fail!(Protocol, "the message type {} is unknown", header.request)
        };
        let body_len = header.size as usize;
        if body_len > MAX_MSG_SIZE {
            fail!(Protocol, "{request:?}: the message of {body_len} bytes is oversized");
        }
        self.wait_for_bytes(HEADER_LEN + body_len, deadline)
            .context(format_args!("{request:?}"))?;
        Ok(self.poll(PollFlags::OUT, None)?.contains(PollFlags::OUT).then_some((request, header)))
    }

    fn unread(&self) -> io::Result<usize> {
        Ok(rustix::io::ioctl_fionread(&self.stream)? as usize)
    }

    fn wait_for_bytes(&self, len: usize, deadline: Instant) -> io::Result<()> {
        while self.unread()? < len {
            let has_ended =
                self.poll(PollFlags::empty(), Some(Duration::ZERO))?.contains(PollFlags::RDHUP);
            let left = deadline.saturating_duration_since(Instant::now());
            if (has_ended || left.is_zero()) && self.unread()? < len {
                fail!(Protocol, "the message is truncated");
            }
            let _ = self.arrivals.wait(left.as_millis() as i32 + 1, &mut [EpollEvent::default()]);
        }
        Ok(())
    }

    /// Waits for `events`, or for the end of the frontend's messages.
    fn poll(&self, events: PollFlags, timeout: Option<Duration>) -> io::Result<PollFlags> {
        let mut fds = [PollFd::new(&self.stream, events | PollFlags::RDHUP)];
        socket::poll(&mut fds, timeout)?;
        Ok(fds[0].revents())
    }

    /// Receives a header that has arrived, and the descriptors that came with it.
    fn receive_header(&self, flags: RecvFlags) -> io::Result<(Header, Vec<OwnedFd>)> {
        let mut space =
            [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(MAX_ATTACHED_FD_ENTRIES + 1))];
        let mut ancillary = RecvAncillaryBuffer::new(&mut space);
        let mut header = Header::default();
        let buffers = &mut [IoSliceMut::new(header.as_mut_bytes())];
        let received = rustix::net::recvmsg(
            &self.stream,
            buffers,
            &mut ancillary,
            flags | RecvFlags::CMSG_CLOEXEC,
        )?;
        let mut fds = Vec::new();
        for message in ancillary.drain() {
            if let RecvAncillaryMessage::ScmRights(rights) = message {
                fds.extend(rights);
            }
        }
        // The crate would drop such a header, and wait for ever for another.
        if fds.len() > MAX_ATTACHED_FD_ENTRIES || received.flags.contains(ReturnFlags::CTRUNC) {
            fail!(
                Protocol,
                "a message has more descriptors than the protocol or the open-file limit allows"
            );
        }
        if received.bytes != HEADER_LEN {
            fail!(Protocol, "a message has descriptors in the middle of its header");
        }
        Ok((header, fds))
    }

    /// Reads the message whose `header` has been seen.
    pub fn take(&self, header: Header) -> io::Result<Message> {
        let files =
            self.receive_header(RecvFlags::empty())?.1.into_iter().map(File::from).collect();
        let mut body = vec![0; header.size as usize];
        (&self.stream).read_exact(&mut body)?;
        Ok(Message { body, files })
    }

    /// Tells the frontend how its message went, if it has asked.
    pub fn acknowledge(&self, header: Header, succeeded: bool) -> io::Result<()> {
        if !header.needs_reply() {
            return Ok(());
        }
        (&self.stream).write_all(&header.reply((!succeeded).into()))
    }
}
