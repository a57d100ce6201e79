//! The driver's side of a split ring.

use std::collections::HashMap;

use vhost::VringConfigData;
use vmm_sys_util::eventfd::{EFD_CLOEXEC, EventFd};

use super::memory::{FRONTEND_BASE, Memory};

pub const NEXT: u16 = 1;
pub const WRITE: u16 = 2;
pub const INDIRECT: u16 = 4;

#[derive(Clone, Copy, Debug)]
pub struct Descriptor {
    pub address: u64,
    pub len: u32,
    pub flags: u16,
    pub next: u16,
}

impl Descriptor {
    pub fn new(address: u64, len: u32, flags: u16) -> Self {
        Self { address, len, flags, next: 0 }
    }

    pub fn then(self, next: u16) -> Self {
        Self { flags: self.flags | NEXT, next, ..self }
    }

    pub fn encode(&self) -> [u8; 16] {
        let [address, len, flags, next]: [u128; 4] =
            [self.address.into(), self.len.into(), self.flags.into(), self.next.into()];
        (address | len << 64 | flags << 96 | next << 112).to_le_bytes()
    }

    /// An indirect table that chains `buffers` in order.
    pub fn table(buffers: &[Self]) -> Vec<u8> {
        let link = |(buffer, next): (&Self, usize)| {
            if next < buffers.len() { buffer.then(next as u16) } else { *buffer }
        };
        buffers.iter().zip(1..).map(link).flat_map(|descriptor| descriptor.encode()).collect()
    }
}

pub struct Virtqueue {
    pub size: u16,
    pub table: u64,
    pub available: u64,
    pub used: u64,
    pub next_available: u16,
    pub next_used: u16,
    /// Blocking, as libblkio's are.
    pub kick: EventFd,
    pub call: EventFd,
    pub error: EventFd,
    pub event_index: bool,
    free: Vec<u16>,
    chains: HashMap<u16, Vec<u16>>,
}

impl Virtqueue {
    pub fn new(memory: &mut Memory, size: u16, start: u16, event_index: bool) -> Self {
        let [table, available, used] =
            [16, 2, 8].map(|entry| memory.allocate(6 + entry * u64::from(size)));
        let [kick, call, error] = [(); 3].map(|()| EventFd::new(EFD_CLOEXEC).unwrap());
        memory.store(available + 2, start);
        memory.store(used + 2, start);
        let (free, chains) = ((0..size).rev().collect(), HashMap::new());
        Self {
            size,
            table,
            available,
            used,
            next_available: start,
            next_used: start,
            kick,
            call,
            error,
            event_index,
            free,
            chains,
        }
    }

    pub fn addresses(&self, log_address: Option<u64>) -> VringConfigData {
        VringConfigData {
            queue_max_size: self.size,
            queue_size: self.size,
            flags: log_address.is_some().into(),
            desc_table_addr: FRONTEND_BASE + self.table,
            avail_ring_addr: FRONTEND_BASE + self.available,
            used_ring_addr: FRONTEND_BASE + self.used,
            log_addr: log_address,
        }
    }

    pub fn set_descriptor(&self, memory: &Memory, index: u16, descriptor: Descriptor) {
        memory.write(self.table + 16 * u64::from(index), &descriptor.encode());
    }

    /// Chains `buffers` in free descriptors, and returns the head.
    pub fn chain(&mut self, memory: &Memory, buffers: &[Descriptor]) -> u16 {
        let indices: Vec<u16> =
            buffers.iter().map(|_| self.free.pop().expect("the ring is full")).collect();
        for (position, buffer) in buffers.iter().enumerate() {
            self.set_descriptor(
                memory,
                indices[position],
                indices.get(position + 1).map_or(*buffer, |next| buffer.then(*next)),
            );
        }
        let head = indices[0];
        self.chains.insert(head, indices);
        head
    }

    /// Makes `heads` available all at once, and kicks only if the device has asked for it.
    pub fn post(&mut self, memory: &Memory, heads: &[u16]) {
        let old = self.next_available;
        for head in heads {
            memory
                .store(self.available + 4 + 2 * u64::from(self.next_available % self.size), *head);
            self.next_available = self.next_available.wrapping_add(1);
        }
        memory.store(self.available + 2, self.next_available);
        let wants_kick = match self.event_index {
            true => {
                usize::from(memory.load(self.used + 4 + 8 * u64::from(self.size)).wrapping_sub(old))
                    < heads.len()
            }
            false => memory.load(self.used) & 1 == 0,
        };
        if wants_kick {
            self.kick.write(1).unwrap();
        }
    }

    pub fn used_index(&self, memory: &Memory) -> u16 {
        memory.load(self.used + 2)
    }

    pub fn set_used_event(&self, memory: &Memory, index: u16) {
        memory.store(self.available + 4 + 2 * u64::from(self.size), index);
    }

    /// The head and length of the next used entry. With none, asks for an interrupt at the next.
    pub fn reap(&mut self, memory: &Memory) -> Option<(u16, u32)> {
        if self.used_index(memory) == self.next_used {
            self.set_used_event(memory, self.next_used);
        }
        if self.used_index(memory) == self.next_used {
            return None;
        }
        let entry = memory.read(self.used + 4 + 8 * u64::from(self.next_used % self.size), 8);
        let entry = u64::from_le_bytes(entry.try_into().unwrap());
        self.next_used = self.next_used.wrapping_add(1);
        let head = u16::try_from(entry as u32).unwrap();
        self.free.extend(self.chains.remove(&head).unwrap_or_default());
        Some((head, (entry >> 32) as u32))
    }
}
