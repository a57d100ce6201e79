//! The guest's memory, and translation of its addresses.

use std::cell::Cell;
use std::fs::File;
use std::io;
use std::sync::Arc;

use vm_memory::{
    GuestAddress, GuestMemoryBackend, GuestMemoryMmap, GuestMemoryRegion, GuestRegionMmap,
};

use crate::base::clock::{self, Nanos, SECOND};
use crate::base::{fail, shared_memory};
use crate::disk::Segment;

/// The most regions at one time: as many as KVM has slots.
pub const MAX_REGIONS: usize = 509;
/// QEMU changes a region by removing it and adding it back, while the guest runs on. For so long
/// after a removal, a request that misses waits for the region instead of failing.
const REMOVAL_GRACE: Nanos = SECOND;

/// One version of the memory table. A change makes a new one, which shares the mappings.
#[derive(Clone, Debug, Default)]
pub struct GuestMemory {
    table: GuestMemoryMmap,
    unsettled_until: Nanos,
}

impl GuestMemory {
    /// This memory with `len` bytes of `file` from `offset` added at the guest's `address`.
    pub fn with_region(&self, address: u64, len: u64, file: File, offset: u64) -> io::Result<Self> {
        if self.table.num_regions() == MAX_REGIONS {
            fail!("there are more than {MAX_REGIONS} memory regions");
        }
        let Some(region) =
            GuestRegionMmap::new(shared_memory::map(file, offset, len)?, GuestAddress(address))
        else {
            fail!("the memory region at {address:#x} wraps around");
        };
        let Ok(table) = self.table.insert_region(Arc::new(region)) else {
            fail!("the memory region at {address:#x} overlaps another");
        };
        Ok(Self { table, ..*self })
    }

    /// This memory without the region of `len` bytes at `address`.
    pub fn without_region(&self, address: u64, len: u64) -> io::Result<Self> {
        let Ok((table, _)) = self.table.remove_region(GuestAddress(address), len) else {
            fail!("there is no memory region of {len} bytes at {address:#x}");
        };
        Ok(Self { table, unsettled_until: clock::now() + REMOVAL_GRACE })
    }

    /// The address after the last byte.
    pub fn end(&self) -> u64 {
        self.table.iter().map(|region| region.start_addr().0 + region.len()).max().unwrap_or(0)
    }

    /// Until when an address that is missing may yet come back.
    pub(super) fn unsettled_until(&self) -> Nanos {
        self.unsettled_until
    }

    fn window(&self, address: u64) -> Option<Window> {
        self.table.find_region(GuestAddress(address)).map(Window::of)
    }

    /// Our address of the `len` bytes at `address`, if one region holds them all.
    pub(super) fn contiguous(&self, address: u64, len: u64) -> Option<*mut u8> {
        let segment = self.window(address)?.cut(address, len)?;
        (segment.len as u64 == len).then_some(segment.start)
    }

    /// Calls `visit` with the guest address and length of each run of our bytes in `segment`.
    pub(super) fn reverse(&self, segment: Segment, mut visit: impl FnMut(u64, u64)) {
        for window in self.table.iter().map(Window::of) {
            let start = segment.start.addr().max(window.host.addr());
            let end =
                (segment.start.addr() + segment.len).min(window.host.addr() + window.len as usize);
            if start < end {
                visit(window.guest + (start - window.host.addr()) as u64, (end - start) as u64);
            }
        }
    }
}

/// One region's addresses.
#[derive(Clone, Copy)]
struct Window {
    guest: u64,
    len: u64,
    host: *mut u8,
}

impl Window {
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
    recent: [Cell<Window>; 2],
}

impl Translator {
    pub fn new(memory: Arc<GuestMemory>) -> Self {
        Self { memory, recent: [const { Cell::new(Window::EMPTY) }; 2] }
    }

    pub fn memory(&self) -> &GuestMemory {
        &self.memory
    }

    /// The first of the `len` bytes at `address`, up to the end of their region.
    #[inline]
    pub fn first_segment(&self, address: u64, len: u64) -> Option<Segment> {
        let recent = self.recent.iter().find_map(|window| window.get().cut(address, len));
        recent.or_else(|| self.look_up(address, len))
    }

    fn look_up(&self, address: u64, len: u64) -> Option<Segment> {
        let window = self.memory.window(address)?;
        self.recent[1].set(self.recent[0].replace(window));
        window.cut(address, len)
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
