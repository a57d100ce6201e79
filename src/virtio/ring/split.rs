//! A split virtqueue in guest memory (virtio 1.2, section 2.7), and its memory ordering.
//!
//! - The available index is loaded with Acquire, so the entries and descriptors before it are seen.
//! - The used index is stored with Release, so the entries, data and status before it are seen.
//! - Each side stores its own index and then loads whether the other wants a notification. A
//!   SeqCst fence between the two makes sure that at least one of them notices the other.
//!
//! `virtio-queue` checks the ring's shape. Its accessors translate an address on every call and
//! cannot publish a batch, so the hot path uses pointers that are resolved once.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU16, AtomicU32, Ordering, fence};

use virtio_bindings::virtio_ring::{VRING_AVAIL_F_NO_INTERRUPT, VRING_USED_F_NO_NOTIFY};
use virtio_queue::{Queue, QueueT};

use super::memory::{prefetch, read_16_once};
use super::{DirtyLog, GuestMemory};
use crate::base::fail;

/// The largest ring that the specification allows.
pub const MAX_RING_SIZE: u16 = 32768;

/// Both rings start with flags and an index, and end with the other side's event index.
const FLAGS: usize = 0;
const INDEX: usize = 2;
const ENTRIES: usize = 4;

/// A ring whose three parts are mapped.
#[derive(Debug)]
pub struct Ring {
    size: u16,
    event_index: bool,
    /// The guest addresses of the descriptor table, the available ring and the used ring.
    addresses: [u64; 3],
    descriptors: *mut u8,
    available: *mut u8,
    used: *mut u8,
    /// Keeps the pointers valid.
    _memory: Arc<GuestMemory>,
    /// The log, and the used ring's address in it.
    log: Option<(Arc<DirtyLog>, u64)>,
}

// SAFETY: the pointers lead into shared mappings that `_memory` keeps alive for any thread.
unsafe impl Send for Ring {}

impl Ring {
    /// Finds the ring that `queue` describes in `memory`.
    pub fn new(queue: &Queue, memory: &Arc<GuestMemory>) -> io::Result<Self> {
        let addresses = [queue.desc_table(), queue.avail_ring(), queue.used_ring()];
        let Some(ring) = Self::resolve(queue.size(), queue.event_idx_enabled(), addresses, memory)
        else {
            fail!(Protocol, "a part of the ring is misaligned, or not within one memory region");
        };
        Ok(ring)
    }

    fn resolve(
        size: u16,
        event_index: bool,
        addresses: [u64; 3],
        memory: &Arc<GuestMemory>,
    ) -> Option<Self> {
        let part = |address: u64, fixed: u64, entry: u64, alignment: usize| {
            let start = memory.contiguous(address, fixed + entry * u64::from(size))?;
            start.addr().is_multiple_of(alignment).then_some(start)
        };
        Some(Self {
            descriptors: part(addresses[0], 0, 16, 1)?,
            available: part(addresses[1], 6, 2, 2)?,
            used: part(addresses[2], 6, 8, 4)?,
            _memory: Arc::clone(memory),
            log: None,
            size,
            event_index,
            addresses,
        })
    }

    /// Moves to a new memory table. If the ring is not in it, stays and returns `false`.
    pub(super) fn relocate(&mut self, memory: &Arc<GuestMemory>) -> bool {
        let Some(moved) = Self::resolve(self.size, self.event_index, self.addresses, memory) else {
            return false;
        };
        *self = Self { log: self.log.take(), ..moved };
        true
    }

    /// Logs changes of the used ring from now on, at `address` if the frontend gave one.
    pub(super) fn set_log(&mut self, log: Option<Arc<DirtyLog>>, address: Option<u64>) {
        self.log = log.map(|log| (log, address.unwrap_or(self.addresses[2])));
    }

    /// Logs the whole used ring: a predecessor may have died between a write and its mark.
    pub(super) fn log_everything(&self) {
        self.log_used(0, self.available_event_offset() + 2);
    }

    /// The number of entries, a power of two.
    #[inline]
    pub fn size(&self) -> u16 {
        self.size
    }

    #[inline]
    fn slot(&self, position: u16) -> usize {
        usize::from(position & (self.size - 1))
    }

    #[inline]
    fn available_event_offset(&self) -> usize {
        ENTRIES + 8 * usize::from(self.size)
    }

    #[inline]
    fn load_available(&self, offset: usize, ordering: Ordering) -> u16 {
        // SAFETY: each caller passes an even offset within the ring, which is aligned and mapped.
        u16::from_le(
            unsafe { AtomicU16::from_ptr(self.available.add(offset).cast()) }.load(ordering),
        )
    }

    #[inline]
    fn used_field(&self, offset: usize) -> &AtomicU16 {
        // SAFETY: each caller passes an even offset within the ring, which is aligned and mapped.
        unsafe { AtomicU16::from_ptr(self.used.add(offset).cast()) }
    }

    #[inline]
    fn store_used(&self, offset: usize, value: u16, ordering: Ordering) {
        self.used_field(offset).store(value.to_le(), ordering);
        self.log_used(offset, 2);
    }

    #[inline]
    fn log_used(&self, offset: usize, len: usize) {
        if let Some((log, address)) = &self.log {
            log.mark(address.saturating_add(offset as u64), len as u64);
        }
    }

    /// A copy of a descriptor, if the table has one of that index.
    #[inline]
    pub(super) fn descriptor(&self, index: u16) -> Option<[u8; 16]> {
        // SAFETY: the index is within the table, which is mapped.
        (index < self.size)
            .then(|| unsafe { read_16_once(self.descriptors.add(16 * usize::from(index))) })
    }

    /// Starts to fetch a descriptor and those after it, which its chain is likely to use.
    #[inline]
    pub(super) fn prefetch_descriptors(&self, index: u16) {
        [0, 2].into_iter().for_each(|later| {
            prefetch(self.descriptors.wrapping_add(16 * (usize::from(index) + later)))
        });
    }

    /// How many requests the driver has made, modulo 65536.
    #[inline]
    pub fn available_index(&self) -> u16 {
        self.load_available(INDEX, Ordering::Acquire)
    }

    /// The head of the request at `position`.
    #[inline]
    pub(super) fn available_head(&self, position: u16) -> u16 {
        self.load_available(ENTRIES + 2 * self.slot(position), Ordering::Relaxed)
    }

    /// How many requests have been completed, modulo 65536. The guest could have changed it.
    pub fn used_index(&self) -> u16 {
        u16::from_le(self.used_field(INDEX).load(Ordering::Acquire))
    }

    /// Fills the used entry at `position`. The driver sees it at the next [`Self::publish`].
    #[inline]
    pub(super) fn put_used(&self, position: u16, head: u16, written: u32) {
        let offset = ENTRIES + 8 * self.slot(position);
        for (field, value) in [(offset, head.into()), (offset + 4, written)] {
            // SAFETY: the entry lies within the ring, which is aligned and mapped.
            unsafe { AtomicU32::from_ptr(self.used.add(field).cast()) }
                .store(u32::to_le(value), Ordering::Relaxed);
        }
        self.log_used(offset, 8);
    }

    /// Hands the driver every used entry before `index`.
    #[inline]
    pub(super) fn publish(&self, index: u16) {
        self.store_used(INDEX, index, Ordering::Release);
    }

    /// Whether the driver wants an interrupt, now that the used index went from `old` to `new`.
    #[inline]
    pub(super) fn wants_interrupt(&self, old: u16, new: u16) -> bool {
        fence(Ordering::SeqCst);
        if self.event_index {
            let event =
                self.load_available(ENTRIES + 2 * usize::from(self.size), Ordering::Relaxed);
            event.wrapping_sub(old) < new.wrapping_sub(old)
        } else {
            self.load_available(FLAGS, Ordering::Relaxed) & VRING_AVAIL_F_NO_INTERRUPT as u16 == 0
        }
    }

    /// Asks for a kick with the request at `position`. The caller must look at the ring once more.
    pub(super) fn ask_for_kicks(&self, position: u16) {
        if self.event_index {
            self.store_used(self.available_event_offset(), position, Ordering::Relaxed);
        } else {
            self.store_used(FLAGS, 0, Ordering::Relaxed);
        }
        fence(Ordering::SeqCst);
    }

    /// Tells the driver not to kick. With an event index, leaving that index stale has this effect.
    pub(super) fn decline_kicks(&self) {
        if !self.event_index {
            self.store_used(FLAGS, VRING_USED_F_NO_NOTIFY as u16, Ordering::Relaxed);
        }
    }
}
