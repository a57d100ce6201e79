//! A guest's rings and grants, on the fake's memory and FIFOs.

use std::fs::{File, OpenOptions};
use std::io::{Read, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use rustix::event::{PollFd, PollFlags};
use vm_memory::{MmapRegion, VolatileMemory};

use crate::support::*;

pub const MEMORY: u64 = 64 * MIB;
pub const READ_ONLY: u8 = 1;
pub const READ_WRITE: u8 = 3;
const FIRST_RING_PAGE: u32 = 16;
const FIRST_DATA_PAGE: u32 = FIRST_RING_PAGE + 16 * 16;

struct Queue {
    produced: u32,
    consumed: u32,
    kick: File,
    call: File,
}

pub struct Rings {
    file: File,
    memory: MmapRegion,
    queues: Vec<Queue>,
    slots: u32,
    slot_len: u64,
    free_pages: Vec<u32>,
}

impl Rings {
    pub fn new(site: &Site, queues: usize, pages: u32, slot_len: u64) -> Self {
        let open = |name: &str| {
            let mut options = OpenOptions::new();
            options.read(true).write(true).custom_flags(libc::O_NONBLOCK);
            options.open(site.path(name)).unwrap()
        };
        // The indices soon wrap.
        let start = u32::MAX - 40;
        let queue = |n| Queue {
            produced: start,
            consumed: start,
            kick: open(&format!("kick-{n}")),
            call: open(&format!("call-{n}")),
        };
        let rings = Self {
            memory: vblkd::base::shared_memory::map(open("guest.memory"), 0, MEMORY).unwrap(),
            file: open("guest.memory"),
            queues: (0..queues).map(queue).collect(),
            slots: 1 << ((u64::from(pages) * 4096 - 64) / slot_len).ilog2(),
            slot_len,
            free_pages: (FIRST_DATA_PAGE..(MEMORY / 4096) as u32).collect(),
        };
        for queue in 0..queues {
            (0..pages).for_each(|page| rings.grant(Self::page(queue, page), READ_WRITE));
            (0..4).for_each(|at| rings.index(queue, at).store(start + at as u32 % 2, SeqCst));
        }
        rings
    }

    /// The grant of a page of a ring.
    pub fn page(queue: usize, page: u32) -> u32 {
        FIRST_RING_PAGE + 16 * queue as u32 + page
    }

    pub fn count(&self) -> usize {
        self.queues.len()
    }

    pub fn grant(&self, page: u32, rights: u8) {
        self.file.write_all_at(&[rights], page.into()).unwrap();
    }

    /// `req_prod`, `req_event`, `rsp_prod` or `rsp_event`.
    pub fn index(&self, queue: usize, index: usize) -> &AtomicU32 {
        self.memory.get_atomic_ref(Self::page(queue, 0) as usize * 4096 + 4 * index).unwrap()
    }

    fn slot(&self, queue: usize, position: u32) -> u64 {
        let ring = u64::from(Self::page(queue, 0)) * 4096;
        ring + 64 + u64::from(position % self.slots) * self.slot_len
    }

    /// Grants a page that has `bytes` at `offset`, and adds it to `grants`.
    pub fn new_page(
        &mut self,
        grants: &mut Vec<u32>,
        rights: u8,
        offset: u64,
        bytes: &[u8],
    ) -> u32 {
        let page = self.free_pages.pop().unwrap();
        self.file.write_all_at(bytes, u64::from(page) * 4096 + offset).unwrap();
        self.grant(page, rights);
        grants.push(page);
        page
    }

    pub fn read(&self, page: u32, offset: u64, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.file.read_exact_at(&mut bytes, u64::from(page) * 4096 + offset).unwrap();
        bytes
    }

    pub fn take_back(&mut self, grants: Vec<u32>) {
        grants.iter().for_each(|page| self.grant(*page, 0));
        self.free_pages.extend(grants);
    }

    pub fn push(&mut self, queue: usize, slot: &[u8]) {
        let position = self.queues[queue].produced;
        self.file.write_all_at(slot, self.slot(queue, position)).unwrap();
        self.queues[queue].produced = position.wrapping_add(1);
        self.index(queue, 0).store(position.wrapping_add(1), SeqCst);
        if self.index(queue, 1).load(SeqCst) == position.wrapping_add(1) {
            self.kick(queue);
        }
    }

    pub fn kick(&self, queue: usize) {
        let _ = (&self.queues[queue].kick).write(&[1]);
    }

    /// The first queue that has a response. Those before it ask for an event.
    pub fn answered(&self) -> Option<usize> {
        (0..self.queues.len()).find(|queue| {
            let consumed = self.queues[*queue].consumed;
            self.index(*queue, 3).store(consumed.wrapping_add(1), SeqCst);
            self.index(*queue, 2).load(SeqCst) != consumed
        })
    }

    /// The next response, and its queue.
    pub fn pop(&mut self) -> Option<(usize, Vec<u8>)> {
        let queue = self.answered()?;
        let position = self.queues[queue].consumed;
        self.queues[queue].consumed = position.wrapping_add(1);
        Some((queue, self.read(0, self.slot(queue, position), self.slot_len as usize)))
    }

    /// The same, asleep until an event, so that a lost one fails the test.
    pub fn wait(&mut self) -> (usize, Vec<u8>) {
        loop {
            if let Some(response) = self.pop() {
                return response;
            }
            let mut fds: Vec<PollFd> =
                self.queues.iter().map(|queue| PollFd::new(&queue.call, PollFlags::IN)).collect();
            vblkd::base::socket::poll(&mut fds, Some(TIMEOUT)).unwrap();
            let events =
                self.queues.iter().filter(|queue| (&queue.call).read(&mut [0; 4096]).is_ok());
            assert!(events.count() > 0, "no event came");
        }
    }
}
