//! The guest's memory, and translation of its addresses.

use std::cell::Cell;
use std::fs::File;
use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use vm_memory::{
    GuestAddress, GuestMemoryBackend, GuestMemoryMmap, GuestMemoryRegion, GuestRegionMmap,
};

use crate::base::bus_fault::Shrinkable;
use crate::base::clock::{self, Nanos, SECOND};
use crate::base::{fail, shared_memory};
use crate::disk::Segment;

/// The most regions at one time: as many as KVM has slots.
pub const MAX_REGIONS: usize = 509;
/// QEMU changes a region by removing it and adding it back, while the guest runs on. For so long
/// after our reply to a removal, a request that misses waits for the region instead of failing.
const REMOVAL_GRACE: Nanos = SECOND;

/// One version of the memory table. A change makes a new one, which shares the mappings.
#[derive(Clone, Debug, Default)]
pub struct GuestMemory {
    table: GuestMemoryMmap,
    /// The regions again, by their guest addresses.
    mappings: Vec<(u64, Arc<Shrinkable>)>,
    /// The end of the grace period. All versions share it, so that a change reaches every queue.
    grace_until: Arc<AtomicU64>,
}

impl GuestMemory {
    /// This memory with `len` bytes of `file` from `offset` added at the guest's `address`.
    pub fn with_region(&self, address: u64, len: u64, file: File, offset: u64) -> io::Result<Self> {
        if self.table.num_regions() == MAX_REGIONS {
            fail!(LimitExceeded, "there are more than {MAX_REGIONS} memory regions");
        }
        let mapping = Arc::new(shared_memory::map(file, offset, len)?);
        let Some(region) = GuestRegionMmap::with_arc(Arc::clone(&mapping), GuestAddress(address))
        else {
            fail!(Protocol, "the memory region at {address:#x} wraps around");
        };
        let Ok(table) = self.table.insert_region(Arc::new(region)) else {
            fail!(Protocol, "the memory region at {address:#x} overlaps another");
        };
        let mut memory = Self { table, ..self.clone() };
        memory.mappings.push((address, Arc::new(Shrinkable::new(mapping))));
        Ok(memory)
    }

    /// This memory without the region of `len` bytes at `address`.
    pub fn without_region(&self, address: u64, len: u64) -> io::Result<Self> {
        let Ok((table, _)) = self.table.remove_region(GuestAddress(address), len) else {
            fail!(Protocol, "there is no memory region of {len} bytes at {address:#x}");
        };
        let mut memory = Self { table, ..self.clone() };
        memory.mappings.retain(|(start, _)| *start != address);
        memory.grace_until.store(clock::now() + REMOVAL_GRACE, Relaxed);
        Ok(memory)
    }

    /// Extends a running grace period while the frontend waits for our reply. The period starts
    /// again when the result is dropped.
    pub fn prolong_grace(&self) -> impl Drop {
        struct Prolonged<'m>(Option<&'m AtomicU64>);
        impl Drop for Prolonged<'_> {
            fn drop(&mut self) {
                if let Some(until) = self.0 {
                    until.store(clock::now() + REMOVAL_GRACE, Relaxed);
                }
            }
        }
        let until = &*self.grace_until;
        let prolong = |time: Nanos| (clock::now() < time).then_some(Nanos::MAX);
        Prolonged(until.fetch_update(Relaxed, Relaxed, prolong).is_ok().then_some(until))
    }

    /// The address after the last byte.
    pub fn end(&self) -> u64 {
        self.table.iter().map(|region| region.start_addr().0 + region.len()).max().unwrap_or(0)
    }

    /// When to look again for an address that is missing, if it may yet come back.
    pub(super) fn retry_at(&self, now: Nanos) -> Option<Nanos> {
        let until = self.grace_until.load(Relaxed);
        (now < until).then(|| until.min(now + REMOVAL_GRACE))
    }

    fn region(&self, address: u64) -> Option<Region> {
        self.table.find_region(GuestAddress(address)).map(Region::of)
    }

    /// Our address of the `len` bytes at `address`, if one region holds them all.
    pub(super) fn contiguous(&self, address: u64, len: u64) -> Option<*mut u8> {
        let segment = self.region(address)?.cut(address, len)?;
        (segment.len as u64 == len).then_some(segment.start)
    }

    /// Calls `visit` with the guest address and length of each run of our bytes in `segment`.
    pub(super) fn for_each_guest_range(&self, segment: Segment, mut visit: impl FnMut(u64, u64)) {
        for region in self.table.iter().map(Region::of) {
            let start = segment.start.addr().max(region.host.addr());
            let end =
                (segment.start.addr() + segment.len).min(region.host.addr() + region.len as usize);
            if start < end {
                visit(region.guest + (start - region.host.addr()) as u64, (end - start) as u64);
            }
        }
    }
}

/// One region's addresses.
#[derive(Clone, Copy)]
struct Region {
    guest: u64,
    len: u64,
    host: *mut u8,
}

impl Region {
    const EMPTY: Self = Self { guest: 0, len: 0, host: std::ptr::null_mut() };

    fn of(region: &GuestRegionMmap) -> Self {
        Self { guest: region.start_addr().0, len: region.len(), host: region.as_ptr() }
    }

    /// As many of the `len` bytes at `address` as lie in this region.
    #[inline]
    fn cut(self, address: u64, len: u64) -> Option<Segment> {
        let offset = address.wrapping_sub(self.guest);
        (offset < self.len).then(|| Segment {
            start: self.host.wrapping_add(offset as usize),
            len: len.min(self.len - offset) as usize,
        })
    }
}

/// One thread's use of a memory table. What it returns stays valid for as long as it lives.
pub struct Translator {
    memory: Arc<GuestMemory>,
    /// The last two regions used: headers and data often lie apart.
    recent: [Cell<Region>; 2],
}

impl Translator {
    pub fn new(memory: Arc<GuestMemory>) -> Self {
        Self { memory, recent: [const { Cell::new(Region::EMPTY) }; 2] }
    }

    pub fn memory(&self) -> &GuestMemory {
        &self.memory
    }

    /// The first of the `len` bytes at `address`, up to the end of their region.
    #[inline]
    pub fn first_segment(&self, address: u64, len: u64) -> Option<Segment> {
        let recent = self.recent.iter().find_map(|region| region.get().cut(address, len));
        recent.or_else(|| self.look_up(address, len))
    }

    fn look_up(&self, address: u64, len: u64) -> Option<Segment> {
        let region = self.memory.region(address)?;
        self.recent[1].set(self.recent[0].replace(region));
        region.cut(address, len)
    }

    /// Copies 16 bytes, the size of a descriptor and of a header, reading each only once.
    #[inline]
    pub fn read_16(&self, address: u64) -> Option<[u8; 16]> {
        let segment = self.first_segment(address, 16)?;
        if segment.len == 16 {
            // SAFETY: the bytes lie in a region that `self` keeps mapped.
            return Some(unsafe { read_16_once(segment.start) });
        }
        let mut bytes = [0; 16];
        self.read(address, &mut bytes)?;
        Some(bytes)
    }

    /// Copies a few bytes, which may span regions.
    pub fn read(&self, address: u64, target: &mut [u8]) -> Option<()> {
        for (byte, index) in target.iter_mut().zip(0..) {
            let segment = self.first_segment(address.checked_add(index)?, 1)?;
            // SAFETY: the byte lies in a region that `self` keeps mapped.
            *byte = unsafe { segment.start.read_volatile() };
        }
        Some(())
    }
}

/// Copies 16 bytes in a way that the compiler cannot repeat after they have been checked.
///
/// # Safety
/// The bytes must be mapped. They need no alignment.
#[inline]
pub unsafe fn read_16_once(source: *const u8) -> [u8; 16] {
    #[repr(C, packed)]
    #[derive(Clone, Copy)]
    struct Unaligned(u128);
    // SAFETY: the caller vouches for the bytes, and the type has no alignment or invalid value.
    let Unaligned(value) = unsafe { source.cast::<Unaligned>().read_volatile() };
    value.to_ne_bytes()
}

/// Starts to bring the byte at `address`, which may be any at all, into this CPU's cache.
#[inline]
#[cfg_attr(not(target_arch = "x86_64"), expect(unused_variables))]
pub fn prefetch(address: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch never faults, and every x86-64 CPU has it.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address.cast());
    }
}
