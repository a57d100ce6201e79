//! The test driver's guest memory.

use std::collections::BTreeMap;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::sync::atomic::Ordering;

use rustix::fs::{MemfdFlags, memfd_create};
use vhost::VhostUserMemoryRegionInfo;
use vm_memory::{Bytes, FileOffset, MmapRegion, VolatileMemory};

/// What the frontend's own addresses are offset by, so that mixing the two up shows.
pub const FRONTEND_BASE: u64 = 0x7000_0000_0000;

pub fn memfd(len: u64) -> File {
    let file = File::from(memfd_create("test-guest", MemfdFlags::CLOEXEC).unwrap());
    file.set_len(len).unwrap();
    file
}

/// Memory whose guest addresses are the offsets in its file.
pub struct Memory {
    pub file: File,
    mapping: MmapRegion,
    /// The start and length of each free run.
    free: BTreeMap<u64, u64>,
}

impl Memory {
    pub fn new(len: u64) -> Self {
        let file = memfd(len);
        let mapping =
            MmapRegion::from_file(FileOffset::new(file.try_clone().unwrap(), 0), len as usize)
                .unwrap();
        Self { file, mapping, free: [(0, len)].into() }
    }

    pub fn len(&self) -> u64 {
        self.mapping.len() as u64
    }

    pub fn region(&self, start: u64, len: u64) -> VhostUserMemoryRegionInfo {
        VhostUserMemoryRegionInfo {
            guest_phys_addr: start,
            memory_size: len,
            userspace_addr: FRONTEND_BASE + start,
            mmap_offset: start,
            mmap_handle: self.file.as_raw_fd(),
        }
    }

    /// Whole pages, at the lowest address that has room.
    pub fn allocate(&mut self, len: u64) -> u64 {
        let len = len.next_multiple_of(4096);
        let (&start, &room) =
            self.free.iter().find(|(_, room)| **room >= len).expect("guest memory is full");
        self.free.remove(&start);
        self.free.extend((room > len).then_some((start + len, room - len)));
        start
    }

    pub fn release(&mut self, mut start: u64, len: u64) {
        let mut end = start + len.next_multiple_of(4096);
        end += self.free.remove(&end).unwrap_or(0);
        if let Some((&before, _)) =
            self.free.range(..start).next_back().filter(|(at, len)| *at + *len == start)
        {
            start = before;
        }
        self.free.insert(start, end - start);
    }

    pub fn write(&self, address: u64, bytes: &[u8]) {
        self.mapping.get_slice(address as usize, bytes.len()).unwrap().copy_from(bytes);
    }

    pub fn read(&self, address: u64, len: u64) -> Vec<u8> {
        let mut bytes = vec![0; len as usize];
        self.mapping.get_slice(address as usize, len as usize).unwrap().copy_to(&mut bytes);
        bytes
    }

    pub fn store(&self, address: u64, value: u16) {
        self.mapping
            .as_volatile_slice()
            .store(value.to_le(), address as usize, Ordering::SeqCst)
            .unwrap();
    }

    pub fn load(&self, address: u64) -> u16 {
        u16::from_le(
            self.mapping.as_volatile_slice().load(address as usize, Ordering::SeqCst).unwrap(),
        )
    }
}
