//! A frontend and a guest driver in one, which can outlive its backends.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, IoSliceMut, Write};
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags};
use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, recvmsg};
use vhost::VhostBackend;
use vhost::vhost_user::message::{
    FrontendReq, VhostUserConfigFlags, VhostUserHeaderFlag, VhostUserInflight,
};
use vhost::vhost_user::{Frontend, VhostUserFrontend};
use vm_memory::ByteValued;
use vmm_sys_util::eventfd::EventFd;

use super::memory::Memory;
use super::request::Placed;
use super::virtqueue::{Descriptor, INDIRECT, Virtqueue};
use super::{MIB, OK, Req, TIMEOUT};

pub mod feature {
    pub const RO: u64 = 1 << 5;
    pub const FLUSH: u64 = 1 << 9;
    pub const CONFIG_WCE: u64 = 1 << 11;
    pub const DISCARD: u64 = 1 << 13;
    pub const WRITE_ZEROES: u64 = 1 << 14;
    pub const LIFETIME: u64 = 1 << 15;
    pub const SECURE_ERASE: u64 = 1 << 16;
    pub const LOG_ALL: u64 = 1 << 26;
    pub const INDIRECT_DESC: u64 = 1 << 28;
    pub const EVENT_IDX: u64 = 1 << 29;
}

/// The end of a writable qcow2 disk's inflight region.
pub const JOURNAL_BYTES: u64 = 32 + 32_768 * 40;

#[derive(Clone, Copy, Debug)]
pub struct Setup {
    pub queues: usize,
    pub ring_size: u16,
    /// The rings' first index.
    pub start: u16,
    /// Features not to accept.
    pub declined: u64,
    pub inflight: bool,
    /// The ring size to ask inflight room for, if not the real one.
    pub inflight_size: Option<u16>,
    /// Whether the inflight region has room for a qcow2 journal, which version 0.1.0 did not make.
    pub journal: bool,
    pub memory: u64,
    /// Memory is shared in so many equal, adjacent regions.
    pub regions: u64,
}

impl Default for Setup {
    fn default() -> Self {
        Self {
            queues: 1,
            ring_size: 256,
            start: 0,
            declined: 0,
            inflight: true,
            inflight_size: None,
            journal: true,
            memory: 64 * MIB,
            regions: 1,
        }
    }
}

/// What a frontend gives as a ring's base when it reconnects.
#[derive(Clone, Copy, Debug)]
pub enum Resume {
    /// As QEMU does.
    UsedIndex,
    /// As cloud-hypervisor does.
    AvailableIndex,
}

/// A queue and a head.
pub type Ticket = (usize, u16);

#[derive(Debug)]
pub struct Done {
    pub ticket: Ticket,
    pub status: u8,
    pub used_len: u32,
    pub data: Vec<u8>,
}

pub struct Driver {
    pub frontend: Frontend,
    /// The frontend's socket, for messages that it would never send.
    pub stream: UnixStream,
    pub memory: Memory,
    pub queues: Vec<Virtqueue>,
    pub features: u64,
    pub inflight: Option<(VhostUserInflight, File)>,
    setup: Setup,
    /// Each request in flight, with the address and length of its indirect table.
    pending: HashMap<Ticket, (Placed, Option<(u64, u64)>)>,
}

/// Waits up to `timeout` for any of `events`, and clears those that are set.
pub fn wait_for_any(events: &[&EventFd], timeout: Duration) -> bool {
    // SAFETY: the eventfds outlive the borrows.
    let fds = events.iter().map(|event| unsafe { BorrowedFd::borrow_raw(event.as_raw_fd()) });
    let mut fds: Vec<PollFd> = fds.map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN)).collect();
    vblkd::base::socket::poll(&mut fds, Some(timeout)).unwrap();
    let set = events.iter().zip(&fds).filter(|(_, fd)| !fd.revents().is_empty());
    set.fold(false, |_, (event, _)| event.read().unwrap() > 0)
}

/// A frontend that has agreed on the protocol features, and the device's features.
pub fn handshake(stream: &UnixStream) -> vhost::Result<(Frontend, u64)> {
    let mut frontend = Frontend::from_stream(stream.try_clone().unwrap(), 256);
    frontend.set_owner()?;
    let offered = frontend.get_features()?;
    let protocol = frontend.get_protocol_features()?;
    frontend.set_protocol_features(protocol)?;
    frontend.set_hdr_flags(VhostUserHeaderFlag::NEED_REPLY);
    Ok((frontend, offered))
}

/// GET_INFLIGHT_FD. The crate's own would leave the descriptor to every program that any test starts,
/// and a daemon counts the guest as alive while any process holds it.
fn get_inflight(
    mut stream: &UnixStream,
    mut shape: VhostUserInflight,
) -> io::Result<(VhostUserInflight, File)> {
    let len = size_of_val(&shape);
    let mut header = [FrontendReq::GET_INFLIGHT_FD.into(), 1, len as u32].map(u32::to_ne_bytes);
    stream.write_all(&[header.as_flattened(), shape.as_slice()].concat())?;
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut control = RecvAncillaryBuffer::new(&mut space);
    let mut reply = [header.as_flattened_mut(), shape.as_mut_slice()].map(IoSliceMut::new);
    recvmsg(stream, &mut reply, &mut control, RecvFlags::CMSG_CLOEXEC | RecvFlags::WAITALL)?;
    let fd = control.drain().find_map(|message| match message {
        RecvAncillaryMessage::ScmRights(mut fds) => fds.next(),
        _ => None,
    });
    Ok((shape, fd.ok_or(io::ErrorKind::UnexpectedEof)?.into()))
}

impl Driver {
    pub fn start(socket: &Path, setup: Setup) -> Self {
        Self::start_on(UnixStream::connect(socket).unwrap(), setup)
    }

    pub fn start_on(stream: UnixStream, setup: Setup) -> Self {
        let mut driver = Self::connect(stream, setup);
        driver.config();
        driver.share().unwrap();
        driver.start_rings(Resume::UsedIndex).unwrap();
        driver
    }

    /// Connects, and tells the backend nothing yet of features, memory or rings.
    pub fn connect(stream: UnixStream, setup: Setup) -> Self {
        Self::try_connect(stream, setup).unwrap()
    }

    pub fn try_connect(stream: UnixStream, setup: Setup) -> vhost::Result<Self> {
        let (frontend, offered) = handshake(&stream)?;
        let features = offered & !setup.declined & !feature::LOG_ALL;
        let mut memory = Memory::new(setup.memory);
        let new_queue = |_| {
            Virtqueue::new(
                &mut memory,
                setup.ring_size,
                setup.start,
                features & feature::EVENT_IDX != 0,
            )
        };
        let queues = (0..setup.queues).map(new_queue).collect();
        Ok(Self {
            frontend,
            stream,
            memory,
            queues,
            features,
            inflight: None,
            setup,
            pending: HashMap::new(),
        })
    }

    /// Sends the features, the inflight region and the memory.
    pub fn share(&mut self) -> vhost::Result<()> {
        self.frontend.set_features(self.features)?;
        if self.setup.inflight && self.inflight.is_none() {
            let size = self.setup.inflight_size.unwrap_or(self.setup.ring_size);
            let shape = VhostUserInflight::new(0, 0, self.setup.queues as u16, size);
            let (mut shape, file) =
                get_inflight(&self.stream, shape).map_err(vhost::Error::IOError)?;
            if !self.setup.journal {
                shape.mmap_size =
                    shape.mmap_size.checked_sub(JOURNAL_BYTES).unwrap_or(shape.mmap_size);
            }
            self.inflight = Some((shape, file));
        }
        if let Some((shape, file)) = &self.inflight {
            self.frontend.set_inflight_fd(shape, file.as_raw_fd())?;
        }
        let len = self.memory.len() / self.setup.regions;
        self.frontend.set_mem_table(&[self.memory.region(0, len)])?;
        (1..self.setup.regions).try_for_each(|index| {
            self.frontend.add_mem_region(&self.memory.region(index * len, len)).map(drop)
        })
    }

    /// Starts every ring, with no kick.
    pub fn start_rings(&mut self, resume: Resume) -> vhost::Result<()> {
        for (index, queue) in self.queues.iter().enumerate() {
            let base = match resume {
                Resume::UsedIndex => queue.used_index(&self.memory),
                Resume::AvailableIndex => queue.next_available,
            };
            self.frontend.set_vring_num(index, queue.size)?;
            self.frontend.set_vring_base(index, base)?;
            self.frontend.set_vring_addr(index, &queue.addresses(None))?;
            self.frontend.set_vring_kick(index, &queue.kick)?;
            self.frontend.set_vring_call(index, &queue.call)?;
            self.frontend.set_vring_err(index, &queue.error)?;
            self.frontend.set_vring_enable(index, true)?;
        }
        Ok(())
    }

    /// Stops every ring as QEMU does, and returns their bases.
    pub fn stop_rings(&mut self) -> Vec<u16> {
        (0..self.queues.len())
            .for_each(|index| self.frontend.set_vring_enable(index, false).unwrap());
        (0..self.queues.len())
            .map(|index| self.frontend.get_vring_base(index).unwrap() as u16)
            .collect()
    }

    /// Connects to another backend, without setting the device up.
    pub fn redial(&mut self, socket: &Path) {
        let _ = self.stream.shutdown(std::net::Shutdown::Both);
        self.stream = UnixStream::connect(socket).unwrap();
        self.frontend = handshake(&self.stream).unwrap().0;
        // A kick that the last backend left unread must not help the next one.
        self.queues.iter().for_each(|queue| _ = wait_for_any(&[&queue.kick], Duration::ZERO));
    }

    /// Carries on with another backend. As with real frontends, the configuration is not read.
    pub fn reconnect(&mut self, socket: &Path, resume: Resume) {
        self.redial(socket);
        self.share().unwrap();
        self.start_rings(resume).unwrap();
    }

    pub fn config_at(&mut self, offset: u32, len: usize) -> Vec<u8> {
        self.frontend
            .get_config(offset, len as u32, VhostUserConfigFlags::empty(), &vec![0; len])
            .unwrap()
            .1
    }

    pub fn config(&mut self) -> Vec<u8> {
        self.config_at(0, 72)
    }

    /// The little-endian field of `len` bytes at `offset`.
    pub fn config_field(&mut self, offset: u32, len: usize) -> u64 {
        self.config_at(offset, len)
            .iter()
            .rev()
            .fold(0, |value, byte| value << 8 | u64::from(*byte))
    }

    pub fn capacity(&mut self) -> u64 {
        self.config_field(0, 8) * 512
    }

    pub fn set_writeback(&mut self, writeback: u8) {
        self.frontend.set_config(32, VhostUserConfigFlags::WRITABLE, &[writeback]).unwrap();
    }

    /// Builds a request's chain, without making it available.
    pub fn prepare(&mut self, queue: usize, request: &Req) -> Ticket {
        let placed = request.place(&mut self.memory);
        let (direct, indirect) = placed.buffers.split_at(placed.direct);
        let table =
            Some(Descriptor::table(indirect)).filter(|table| !table.is_empty()).map(|table| {
                let address = self.memory.allocate(table.len() as u64);
                self.memory.write(address, &table);
                (address, table.len() as u64)
            });
        let pointer = table.map(|(address, len)| Descriptor::new(address, len as u32, INDIRECT));
        let head = self.queues[queue].chain(&self.memory, &[direct, pointer.as_slice()].concat());
        self.pending.insert((queue, head), (placed, table));
        (queue, head)
    }

    pub fn post(&mut self, queue: usize, heads: &[u16]) {
        self.queues[queue].post(&self.memory, heads);
    }

    pub fn submit(&mut self, queue: usize, request: &Req) -> Ticket {
        let ticket = self.prepare(queue, request);
        self.post(queue, &[ticket.1]);
        ticket
    }

    pub fn in_flight(&self) -> usize {
        self.pending.len()
    }

    /// The next completion, if there is one already.
    pub fn try_reap(&mut self) -> Option<Done> {
        let reap = |(index, queue): (usize, &mut Virtqueue)| {
            queue.reap(&self.memory).map(|(head, len)| ((index, head), len))
        };
        let (ticket, used_len) = self.queues.iter_mut().enumerate().find_map(reap)?;
        let (placed, table) =
            self.pending.remove(&ticket).expect("a request completed that was not in flight");
        table.inspect(|(address, len)| self.memory.release(*address, *len));
        let mut data = placed.collect(&mut self.memory);
        Some(Done { ticket, status: data.pop().unwrap(), used_len, data })
    }

    /// The next completion. It sleeps until an interrupt, so a lost one fails the test.
    #[track_caller]
    pub fn reap(&mut self) -> Done {
        loop {
            if let Some(done) = self.try_reap() {
                return done;
            }
            self.wait_for_interrupt();
        }
    }

    #[track_caller]
    pub fn wait_for_interrupt(&self) {
        let calls: Vec<&EventFd> = self.queues.iter().map(|queue| &queue.call).collect();
        assert!(wait_for_any(&calls, TIMEOUT), "no interrupt came for {:?}", self.pending.keys());
    }

    /// Submits a request to `queue`, which must be the next to complete.
    #[track_caller]
    pub fn call_on(&mut self, queue: usize, request: &Req) -> Done {
        let ticket = self.submit(queue, request);
        let done = self.reap();
        assert_eq!(done.ticket, ticket);
        done
    }

    #[track_caller]
    pub fn status(&mut self, request: &Req) -> u8 {
        self.call_on(0, request).status
    }

    /// Checks that the device has completed nothing new by the time it has gone to sleep.
    #[track_caller]
    pub fn expect_silence(&mut self, daemon: &super::Daemon) {
        daemon.wait_until_asleep();
        assert!(self.try_reap().is_none(), "a request was served");
    }

    /// Makes a request that must succeed, and returns its data.
    #[track_caller]
    pub fn ok(&mut self, request: &Req) -> Vec<u8> {
        let done = self.call_on(0, request);
        assert_eq!((done.status, done.used_len as usize), (OK, request.input_len + 1));
        done.data
    }

    /// Checks that the disk holds `expected` at `offset`.
    #[track_caller]
    pub fn expect(&mut self, offset: u64, expected: &[u8]) {
        let data = self.ok(&Req::read(offset, expected.len() as u64));
        let difference = data.iter().zip(expected).position(|(a, b)| a != b);
        assert_eq!(difference, None, "wrong data in the read at {offset}");
    }
}
