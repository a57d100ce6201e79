//! A part of a file's page cache, mapped for reading.

use std::ffi::c_void;
use std::io;
use std::ptr;
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::mm::{Advice, MapFlags, ProtFlags, madvise, mmap, munmap};

use crate::base::{bus_fault, threads};
use crate::disk::channel::file::KernelFile;
use crate::disk::layer::Buffers;

/// What one page table covers, on a machine with pages of 4 KiB.
pub const WINDOW_BYTES: usize = 2 << 20;
/// The most that is read from the storage before a window turns out not to be cached.
const STEP_BYTES: usize = 64 << 10;

/// [`WINDOW_BYTES`] of a file, which anyone may change or cut off at any time.
#[derive(Debug)]
pub struct Window {
    start: *mut c_void,
    /// Set once a page has raised SIGBUS, and zeroes stand in for it.
    is_spoilt: AtomicBool,
}

// SAFETY: the mapping belongs to no thread, and is only ever copied from.
unsafe impl Send for Window {}
// SAFETY: likewise.
unsafe impl Sync for Window {}

impl Window {
    /// Maps every page from `offset`, unless one is not cached. This may block.
    pub fn open(file: &dyn KernelFile, offset: u64) -> io::Result<Self> {
        let _guard = file.guard_cache().ok_or(io::ErrorKind::WouldBlock)?;
        let (anywhere, reading) = (ptr::null_mut(), ProtFlags::READ);
        // SAFETY: a new mapping replaces nothing.
        let start = unsafe {
            mmap(anywhere, WINDOW_BYTES, reading, MapFlags::SHARED, file.as_fd(), offset)
        }?;
        let window = Self { start, is_spoilt: AtomicBool::new(false) };
        // SAFETY: this only turns read-ahead off.
        unsafe { madvise(start, WINDOW_BYTES, Advice::Random) }?;
        // `mincore` would not do: it calls every page cached to a user who may not write the file.
        let faults = threads::major_faults();
        for step in (0..WINDOW_BYTES).step_by(STEP_BYTES) {
            // SAFETY: the range is mapped, and this changes none of its bytes.
            unsafe { madvise(start.byte_add(step), STEP_BYTES, Advice::LinuxPopulateRead) }?;
            if threads::major_faults() != faults {
                return Err(io::ErrorKind::WouldBlock.into());
            }
        }
        // A read of pages that have left the cache would otherwise wait for them one by one.
        // SAFETY: this only turns read-ahead on.
        unsafe { madvise(start, WINDOW_BYTES, Advice::Sequential) }?;
        Ok(window)
    }

    pub fn is_spoilt(&self) -> bool {
        self.is_spoilt.load(Ordering::Acquire)
    }

    pub fn address(&self) -> usize {
        self.start.addr()
    }

    /// Fills `buffers` with up to `len` bytes from `at`, and moves their cursor on. If the file may
    /// not hold those bytes, the cursor stays. This blocks if a page has left the cache.
    #[inline]
    pub fn read(&self, buffers: &mut Buffers, at: usize, len: usize) -> Option<usize> {
        assert!(len > 0 && at + len <= WINDOW_BYTES);
        let range = self.start.addr()..self.start.addr() + WINDOW_BYTES;
        let copied = bus_fault::expecting_faults(range, &self.is_spoilt, || {
            // SAFETY: the bytes are mapped, and the handler makes up for a page that is gone.
            let copied = unsafe { buffers.fill_ahead(self.start.byte_add(at).cast(), len) };
            self.is_within_file(at + copied).then_some(copied)
        });
        copied.filter(|_| !self.is_spoilt()).inspect(|copied| buffers.advance(*copied))
    }

    /// The page in which a file was cut off ends in zeroes, and only the next one raises SIGBUS.
    #[inline]
    fn is_within_file(&self, end: usize) -> bool {
        self.touch(end - 1) != Some(0)
            || self.touch(end.next_multiple_of(rustix::param::page_size())).is_some()
    }

    #[inline]
    fn touch(&self, at: usize) -> Option<u8> {
        // SAFETY: the byte is mapped, and the handler makes up for a page that is gone.
        (at < WINDOW_BYTES).then(|| unsafe { self.start.cast::<u8>().add(at).read_volatile() })
    }
}

impl Drop for Window {
    fn drop(&mut self) {
        // SAFETY: the mapping is ours, and nothing borrows it.
        let _ = unsafe { munmap(self.start, WINDOW_BYTES) };
    }
}

/// Has the CPU begin to find the byte at `_address`, which need not be mapped.
#[inline]
pub fn prefetch(_address: usize) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch accepts any address.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(ptr::without_provenance(_address));
    }
}
