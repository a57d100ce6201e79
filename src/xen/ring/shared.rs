//! The shared ring. The guest may change any of it at any time, so it is only used atomically.
//!
//! An index is loaded with Acquire before the slots that it covers, and stored with Release after
//! them. A full fence lies between storing one side's index and loading the other's event index.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU32, fence};

use crate::xen::Mapping;

/// The start of the shared ring, as `xen/io/ring.h` defines it. The slots follow.
#[repr(C)]
struct Header {
    req_prod: AtomicU32,
    req_event: AtomicU32,
    rsp_prod: AtomicU32,
    rsp_event: AtomicU32,
    reserved: [AtomicU32; 12],
}

const HEADER_WORDS: usize = size_of::<Header>() / 4;
const _: () = assert!(size_of::<Header>() == 64);

#[derive(Debug)]
pub struct Ring {
    pages: Box<dyn Mapping>,
    slot_words: usize,
    size: u32,
}

impl Ring {
    pub fn new(pages: Box<dyn Mapping>, slot_len: usize) -> Self {
        let slot_words = slot_len / 4;
        let size = 1 << ((pages.region().size() / 4 - HEADER_WORDS) / slot_words).ilog2();
        Self { pages, slot_words, size }
    }

    fn words(&self) -> &[AtomicU32] {
        let region = self.pages.region();
        // SAFETY: the mapping is aligned, and is only used as atomics.
        unsafe { std::slice::from_raw_parts(region.as_ptr().cast(), region.size() / 4) }
    }

    fn header(&self) -> &Header {
        // SAFETY: the header consists of exactly these words.
        unsafe { &*self.words()[..HEADER_WORDS].as_ptr().cast() }
    }

    fn slot(&self, position: u32) -> &[AtomicU32] {
        let index = (position & (self.size - 1)) as usize;
        &self.words()[HEADER_WORDS + index * self.slot_words..][..self.slot_words]
    }

    /// The number of slots.
    pub fn size(&self) -> u32 {
        self.size
    }

    pub fn requests_produced(&self) -> u32 {
        self.header().req_prod.load(Acquire)
    }

    pub fn responses_produced(&self) -> u32 {
        self.header().rsp_prod.load(Acquire)
    }

    pub fn copy_request<const SLOT: usize>(&self, position: u32) -> [u8; SLOT] {
        let mut copy = [0; SLOT];
        for (bytes, word) in copy.as_chunks_mut().0.iter_mut().zip(self.slot(position)) {
            *bytes = word.load(Relaxed).to_ne_bytes();
        }
        copy
    }

    pub fn put_response(&self, position: u32, response: &[u8]) {
        for (word, bytes) in self.slot(position).iter().zip(response.as_chunks().0) {
            word.store(u32::from_ne_bytes(*bytes), Relaxed);
        }
    }

    /// Hands the guest every response before `position`.
    pub fn publish(&self, position: u32) {
        self.header().rsp_prod.store(position, Release);
    }

    /// Whether the guest wants an event, now that `rsp_prod` has gone from `old` to `new`.
    pub fn wants_event(&self, old: u32, new: u32) -> bool {
        fence(SeqCst);
        new.wrapping_sub(self.header().rsp_event.load(Relaxed)) < new.wrapping_sub(old)
    }

    /// Asks for an event at the request of `position`. The caller must then look at the ring again.
    pub fn request_event(&self, position: u32) {
        self.header().req_event.store(position.wrapping_add(1), Relaxed);
        fence(SeqCst);
    }
}
