//! A guest's block driver, on the stand-in's memory and FIFOs.

use std::collections::HashMap;
use std::fs::{File, OpenOptions};
use std::io::{Read, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use rustix::event::{PollFd, PollFlags};
use vm_memory::{MmapRegion, VolatileMemory};

use super::host::Vbd;
use crate::support::driver::{Done, Ticket};
use crate::support::workload::Requester;
use crate::support::*;

pub const MEMORY: u64 = 64 * MIB;
pub const READ_ONLY: u8 = 1;
pub const READ_WRITE: u8 = 3;
const FIRST_RING_PAGE: u32 = 16;
const FIRST_DATA_PAGE: u32 = FIRST_RING_PAGE + 16 * 16;
/// Ids are pointers in Windows.
const ID_BASE: u64 = 0xffff_8000_1234_0000;

pub mod op {
    pub const READ: u8 = 0;
    pub const WRITE: u8 = 1;
    pub const BARRIER: u8 = 2;
    pub const FLUSH: u8 = 3;
    pub const DISCARD: u8 = 5;
    pub const INDIRECT: u8 = 6;
}

#[derive(Clone, Copy, Debug)]
pub struct Shape {
    pub queues: usize,
    pub pages: u32,
    /// Whether the pages are given as `num-ring-pages`.
    pub counts_pages: bool,
    pub is_32_bit: bool,
}

impl Default for Shape {
    fn default() -> Self {
        Self { queues: 1, pages: 1, counts_pages: false, is_32_bit: false }
    }
}

/// A request as it goes into a slot.
#[derive(Clone, Debug, Default)]
pub struct Raw {
    /// The operation, and the three bytes after it.
    pub head: [u8; 4],
    pub sector: u64,
    /// The segments, or what takes their place.
    pub rest: Vec<u8>,
    /// A grant, and its first and last sector.
    pub segments: Vec<(u32, u8, u8)>,
    /// Taken back when it completes.
    pub grants: Vec<u32>,
}

struct Queue {
    produced: u32,
    consumed: u32,
    kick: File,
    call: File,
}

pub struct Blkfront {
    pub vbd: Vbd,
    file: File,
    memory: MmapRegion,
    shape: Shape,
    queues: Vec<Queue>,
    free_pages: Vec<u32>,
    pending: HashMap<Ticket, Raw>,
    next_id: u16,
}

impl Blkfront {
    pub fn connect(site: &Site, vbd: &Vbd, shape: Shape) -> Self {
        let guest = Self::prepare(site, vbd, shape);
        vbd.set_front("state", 3);
        vbd.wait_for("state", 4);
        vbd.set_front("state", 4);
        guest
    }

    /// Sets the rings and their nodes up, and does not say so yet.
    pub fn prepare(site: &Site, vbd: &Vbd, shape: Shape) -> Self {
        vbd.wait_for("state", 2);
        let open = |name: &str| {
            OpenOptions::new()
                .read(true)
                .write(true)
                .custom_flags(libc::O_NONBLOCK)
                .open(site.path(name))
                .unwrap()
        };
        // The indices soon wrap.
        let start = u32::MAX - 40;
        let queue = |n| Queue {
            produced: start,
            consumed: start,
            kick: open(&format!("kick-{n}")),
            call: open(&format!("call-{n}")),
        };
        let guest = Self {
            memory: vblkd::base::shared_memory::map(open("guest.memory"), 0, MEMORY).unwrap(),
            file: open("guest.memory"),
            vbd: vbd.clone(),
            queues: (0..shape.queues).map(queue).collect(),
            free_pages: (FIRST_DATA_PAGE..(MEMORY / 4096) as u32).collect(),
            pending: HashMap::new(),
            next_id: 0,
            shape,
        };
        vbd.set_front("protocol", if shape.is_32_bit { "x86_32-abi" } else { "x86_64-abi" });
        vbd.set_front("multi-queue-num-queues", shape.queues);
        ["num-ring-pages", "ring-page-order"]
            .iter()
            .for_each(|name| vbd.store.remove(&format!("{}/{name}", vbd.front)));
        match shape.counts_pages {
            true => vbd.set_front("num-ring-pages", shape.pages),
            false => vbd.set_front("ring-page-order", shape.pages.ilog2()),
        }
        for queue in 0..shape.queues {
            let prefix = if shape.queues == 1 { String::new() } else { format!("queue-{queue}/") };
            for page in 0..shape.pages {
                let (grant, suffix) = (
                    FIRST_RING_PAGE + 16 * queue as u32 + page,
                    Some(page).filter(|_| shape.pages > 1),
                );
                guest.grant(grant, READ_WRITE);
                vbd.set_front(
                    &format!(
                        "{prefix}ring-ref{}",
                        suffix.map_or(String::new(), |it| it.to_string())
                    ),
                    grant,
                );
            }
            vbd.set_front(&format!("{prefix}event-channel"), queue);
            (0..4).for_each(|index| {
                guest.index(queue, index).store(start + index as u32 % 2, SeqCst)
            });
        }
        guest
    }

    pub fn grant(&self, page: u32, rights: u8) {
        self.file.write_all_at(&[rights], page.into()).unwrap();
    }

    fn ring(queue: usize) -> usize {
        (FIRST_RING_PAGE as usize + 16 * queue) * 4096
    }

    /// `req_prod`, `req_event`, `rsp_prod` or `rsp_event`.
    pub fn index(&self, queue: usize, index: usize) -> &AtomicU32 {
        self.memory.get_atomic_ref(Self::ring(queue) + 4 * index).unwrap()
    }

    fn slot(&self, queue: usize, position: u32) -> u64 {
        let len = if self.shape.is_32_bit { 108 } else { 112 };
        Self::ring(queue) as u64 + 64 + u64::from(position % (32 * self.shape.pages)) * len
    }

    fn new_page(&mut self, raw: &mut Raw, rights: u8, offset: u64, bytes: &[u8]) -> u32 {
        let page = self.free_pages.pop().unwrap();
        self.file.write_all_at(bytes, u64::from(page) * 4096 + offset).unwrap();
        self.grant(page, rights);
        raw.grants.push(page);
        page
    }

    /// The nearest that blkif has to `request`.
    pub fn encode(&mut self, request: &Req) -> Raw {
        let mut raw = Raw { sector: request.sector, ..Raw::default() };
        let (operation, rights, data) = match request.kind {
            kind::IN => (op::READ, READ_WRITE, vec![0xa5; request.input_len]),
            kind::OUT => (op::WRITE, READ_ONLY, request.output.clone()),
            kind::FLUSH => {
                return Raw { head: [op::FLUSH, 0, 0xde, 0xad], sector: u64::MAX, ..raw };
            }
            _ => {
                let range = u128::from_le_bytes(request.output[..].try_into().unwrap());
                let head = [op::DISCARD, (request.kind == kind::SECURE_ERASE).into(), 0, 0];
                return Raw {
                    head,
                    sector: range as u64,
                    rest: u64::from((range >> 64) as u32).to_le_bytes().into(),
                    ..raw
                };
            }
        };
        let mut rest = &data[..];
        while !rest.is_empty() {
            let first = if let Layout::Ragged(seed) = request.layout {
                (seed >> (raw.segments.len() % 60)) % 4
            } else {
                0
            };
            let part = rest.split_off(..rest.len().min(4096 - first as usize * 512)).unwrap();
            let page = self.new_page(&mut raw, rights, first * 512, part);
            raw.segments.push((page, first as u8, first as u8 + (part.len() / 512) as u8 - 1));
        }
        let encode = |(grant, first, last): &(u32, u8, u8)| {
            [grant.to_le_bytes(), [*first, *last, 0, 0]].concat()
        };
        let (list, count): (Vec<u8>, _) =
            (raw.segments.iter().flat_map(encode).collect(), raw.segments.len());
        if count <= 11 && !matches!(request.layout, Layout::Pieces(_)) {
            return Raw { head: [operation, count as u8, 0, 0], rest: list, ..raw };
        }
        let page = self.new_page(&mut raw, READ_ONLY, 0, &list);
        Raw {
            head: [op::INDIRECT, operation, count as u8, (count >> 8) as u8],
            rest: [[0; 4], page.to_le_bytes()].concat(),
            ..raw
        }
    }

    pub fn post(&mut self, queue: usize, raw: Raw) -> Ticket {
        self.next_id = self.next_id.wrapping_add(1);
        let (ticket, position) = ((queue, self.next_id), self.queues[queue].produced);
        let padding = &[0xee; 4][..if self.shape.is_32_bit { 0 } else { 4 }];
        let id = ID_BASE + u64::from(self.next_id);
        let slot =
            [&raw.head, padding, &id.to_le_bytes(), &raw.sector.to_le_bytes(), &raw.rest].concat();
        self.file.write_all_at(&slot, self.slot(queue, position)).unwrap();
        self.pending.insert(ticket, raw);
        self.queues[queue].produced = position.wrapping_add(1);
        self.index(queue, 0).store(position.wrapping_add(1), SeqCst);
        if self.index(queue, 1).load(SeqCst) == position.wrapping_add(1) {
            self.kick(queue);
        }
        ticket
    }

    pub fn kick(&self, queue: usize) {
        let _ = (&self.queues[queue].kick).write(&[1]);
    }

    /// Posts a request, which must be the next to complete.
    #[track_caller]
    pub fn status_of(&mut self, raw: Raw) -> u8 {
        let (ticket, done) = (self.post(0, raw), self.reap());
        assert_eq!(done.ticket, ticket);
        done.status
    }

    #[track_caller]
    pub fn status(&mut self, request: &Req) -> u8 {
        let raw = self.encode(request);
        self.status_of(raw)
    }

    pub fn try_reap(&mut self) -> Option<Done> {
        let queue = (0..self.queues.len()).find(|queue| {
            let consumed = self.queues[*queue].consumed;
            self.index(*queue, 3).store(consumed.wrapping_add(1), SeqCst);
            self.index(*queue, 2).load(SeqCst) != consumed
        })?;
        let (position, mut response) = (self.queues[queue].consumed, [0; 16]);
        self.file.read_exact_at(&mut response, self.slot(queue, position)).unwrap();
        self.queues[queue].consumed = position.wrapping_add(1);
        let response = u128::from_le_bytes(response);
        let ticket = (queue, (response as u64).wrapping_sub(ID_BASE).try_into().unwrap());
        let raw =
            self.pending.remove(&ticket).expect("a request was answered that was not in flight");
        let operation = raw.head[usize::from(raw.head[0] == op::INDIRECT)];
        assert_eq!((response >> 64) as u16, u16::from(operation));
        let status = (-((response >> 80) as i16)) as u8;
        let mut data = Vec::new();
        for (page, first, last) in
            raw.segments.iter().filter(|_| operation == op::READ && status == OK)
        {
            let mut part = vec![0; usize::from(last - first + 1) * 512];
            self.file
                .read_exact_at(&mut part, u64::from(*page) * 4096 + u64::from(*first) * 512)
                .unwrap();
            data.extend(part);
        }
        raw.grants.iter().for_each(|page| self.grant(*page, 0));
        self.free_pages.extend(raw.grants);
        Some(Done { ticket, status, used_len: data.len() as u32 + 1, data })
    }
}

impl Requester for Blkfront {
    const MAX_RANGES: usize = 1;

    fn features(&self) -> u64 {
        let nodes = [
            ("feature-flush-cache", feature::FLUSH),
            ("feature-discard", feature::DISCARD),
            ("discard-secure", feature::SECURE_ERASE),
        ];
        nodes.into_iter().filter(|(name, _)| self.vbd.get(name) == "1").map(|(_, bit)| bit).sum()
    }

    fn queue_count(&self) -> usize {
        self.queues.len()
    }

    fn in_flight(&self) -> usize {
        self.pending.len()
    }

    fn submit(&mut self, queue: usize, request: &Req) -> Ticket {
        let raw = self.encode(request);
        self.post(queue, raw)
    }

    /// It sleeps until an event, so a lost one fails the test.
    fn reap(&mut self) -> Done {
        loop {
            if let Some(done) = self.try_reap() {
                return done;
            }
            let mut fds: Vec<PollFd> =
                self.queues.iter().map(|queue| PollFd::new(&queue.call, PollFlags::IN)).collect();
            vblkd::base::socket::poll(&mut fds, Some(PATIENCE)).unwrap();
            let events =
                self.queues.iter().filter(|queue| (&queue.call).read(&mut [0; 4096]).is_ok());
            assert!(events.count() > 0, "no event came for {:?}", self.pending.keys());
        }
    }

    fn ok(&mut self, request: &Req) -> Vec<u8> {
        let (ticket, done) = (self.submit(0, request), self.reap());
        assert_eq!((done.ticket, done.status), (ticket, OK));
        done.data
    }
}
