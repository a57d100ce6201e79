//! Survives a peer that shrinks a file which we have mapped.
//!
//! Touching a mapped page past the end of its file raises SIGBUS. The handler puts a private
//! page of zeroes there, so that the access can finish, and raises an alarm on which the owner
//! of the mapping must give it up. A thread that expects such a fault gets a flag in its place.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::io;
use std::ops::{Deref, Range};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicBool, Ordering, compiler_fence, fence};
use std::sync::{Arc, Mutex, OnceLock};

use nix::errno::Errno;
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};
use rustix::event::{EventfdFlags, eventfd};
use rustix::mm::{Advice, MapFlags, ProtFlags, madvise, mmap, mmap_anonymous, munmap};
use vm_memory::MmapRegion;

use super::lock;

/// The page sizes of the supported architectures, smallest first.
const PAGE_SHIFTS: [u32; 8] = [12, 14, 16, 21, 25, 29, 30, 34];

/// Each page of zeroes splits a mapping, and by default a process can have only 65,530.
const MAX_REPLACED_PAGES: usize = 4096;

const ZEROES: MapFlags = MapFlags::PRIVATE.union(MapFlags::FIXED).union(MapFlags::NORESERVE);

static ALARM: OnceLock<OwnedFd> = OnceLock::new();
/// The handler may lock this, since whoever holds it touches no mapped file.
static SHRINKABLE: Mutex<Registry> =
    Mutex::new(Registry { mappings: BTreeMap::new(), replaced: 0 });

struct Registry {
    /// By their addresses, each with whether a page of it has been replaced.
    mappings: BTreeMap<usize, (Arc<MmapRegion>, bool)>,
    /// How many pages have been replaced since the files were last mapped.
    replaced: usize,
}

impl Registry {
    /// Counts a page that is about to be replaced. After too many, the files are mapped again,
    /// which joins the pieces. Replacing more at a time would hide data that requests still use.
    fn note_replacement(&mut self, address: usize) {
        if self.replaced == MAX_REPLACED_PAGES {
            self.replaced = 0;
            for (mapping, is_split) in self.mappings.values_mut() {
                if std::mem::take(is_split) {
                    map_again(mapping);
                }
            }
        }
        if let Some((start, (mapping, is_split))) = self.mappings.range_mut(..=address).next_back()
            && address - start < mapping.size()
        {
            *is_split = true;
            self.replaced += 1;
        }
    }
}

/// Maps the file again in place. If it is sealed against new mappings, all of it becomes zeroes.
fn map_again(mapping: &MmapRegion) {
    let Some(place) = mapping.file_offset() else { return };
    let (start, len) = (mapping.as_ptr().cast(), mapping.size());
    let (access, flags) =
        (ProtFlags::READ | ProtFlags::WRITE, MapFlags::SHARED | MapFlags::NORESERVE);
    // SAFETY: the trial mapping is never used. Then the same bytes of the same file, or zeroes,
    // take the place of our own mapping, in one step.
    unsafe {
        let map = |at, flags| mmap(at, len, access, flags, place.file(), place.start());
        // A fixed mapping that fails may leave a hole, on which other threads would crash.
        let mapped = map(std::ptr::null_mut(), flags)
            .and_then(|trial| munmap(trial, len))
            .and_then(|()| map(start, flags | MapFlags::FIXED));
        if mapped.or_else(|_| mmap_anonymous(start, len, access, ZEROES)).is_err() {
            std::process::abort();
        }
        let _ = madvise(start, len, Advice::LinuxDontDump);
    }
}

/// A mapping of a peer's file, which may lose any number of its pages.
#[derive(Debug)]
pub struct Shrinkable(Arc<MmapRegion>);

impl Shrinkable {
    /// Makes `mapping` known to the handler, until the result is dropped.
    pub fn new(mapping: Arc<MmapRegion>) -> Self {
        lock(&SHRINKABLE).mappings.insert(mapping.as_ptr().addr(), (Arc::clone(&mapping), false));
        Self(mapping)
    }
}

impl Deref for Shrinkable {
    type Target = MmapRegion;

    fn deref(&self) -> &MmapRegion {
        &self.0
    }
}

impl Drop for Shrinkable {
    fn drop(&mut self) {
        lock(&SHRINKABLE).mappings.remove(&self.0.as_ptr().addr());
    }
}

thread_local! {
    /// The addresses at which this thread expects a fault, and the flag that a fault there sets.
    static EXPECTED: Cell<(usize, usize, *const AtomicBool)> = const { Cell::new((0, 0, std::ptr::null())) };
}

/// Runs `body`. A fault that it meets in `range` sets `has_faulted`, and raises no alarm. Any thread
/// that has read the page of zeroes finds the flag set afterwards.
#[inline]
pub fn expecting_faults<T>(
    range: Range<usize>,
    has_faulted: &AtomicBool,
    body: impl FnOnce() -> T,
) -> T {
    EXPECTED.set((range.start, range.end, has_faulted));
    compiler_fence(Ordering::SeqCst);
    let result = body();
    compiler_fence(Ordering::SeqCst);
    EXPECTED.set((0, 0, std::ptr::null()));
    fence(Ordering::Acquire);
    result
}

/// Installs the handler, and returns the eventfd that it signals.
pub fn install() -> io::Result<BorrowedFd<'static>> {
    let event = eventfd(0, EventfdFlags::NONBLOCK | EventfdFlags::CLOEXEC)?;
    let alarm = ALARM.get_or_init(|| event);
    // It runs on the thread's own stack: the alternate one has no room for a second signal.
    let action = SigAction::new(SigHandler::SigAction(on_fault), SaFlags::empty(), SigSet::empty());
    // SAFETY: the handler allocates nothing, waits for no lock that its own thread may hold, and
    // restores `errno`.
    unsafe { sigaction(Signal::SIGBUS, &action) }?;
    Ok(alarm.as_fd())
}

extern "C" fn on_fault(_: libc::c_int, info: *mut libc::siginfo_t, _: *mut libc::c_void) {
    // SAFETY: the kernel passes a valid `siginfo_t`, which for a fault holds the address.
    let (code, address) = unsafe { ((*info).si_code, (*info).si_addr()) };
    let errno = Errno::last_raw();
    let (start, end, flag) = EXPECTED.get();
    let is_expected = (start..end).contains(&address.addr());
    if is_expected {
        // SAFETY: `expecting_faults` still borrows the flag, or the range would be empty.
        unsafe { &*flag }.store(true, Ordering::SeqCst);
    }
    match ALARM.get() {
        _ if is_expected && replace_page(address) => {}
        Some(alarm) if code == libc::BUS_ADRERR && replace_page(address) => {
            let _ = rustix::io::write(alarm, &1u64.to_ne_bytes());
        }
        _ => std::process::abort(),
    }
    Errno::set_raw(errno);
}

fn replace_page(address: *mut libc::c_void) -> bool {
    let mut registry = lock(&SHRINKABLE);
    registry.note_replacement(address.addr());
    for shift in PAGE_SHIFTS {
        let size = 1usize << shift;
        let page = address.map_addr(|address| address & !(size - 1));
        // SAFETY: the page has no contents to lose. The kernel refuses to split a page, so the
        // first size that it accepts covers that page and no other.
        match unsafe { mmap_anonymous(page, size, ProtFlags::READ | ProtFlags::WRITE, ZEROES) } {
            Err(rustix::io::Errno::INVAL) => {}
            result => return result.is_ok(),
        }
    }
    false
}
