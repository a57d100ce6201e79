//! One queue's reads from the windows.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::mapping::{Mapping, Task};
use super::slot::Part;
use super::window::{self, WINDOW_BYTES};
use crate::base::backoff::Backoff;
use crate::base::clock::{self, MICROSECOND, Nanos};
use crate::base::threads;
use crate::disk::channel::clear_lock::CacheGuard;
use crate::disk::channel::file::FileTransfer;

/// Windows are used only after so many reads in a row that the cache has answered.
const STREAK: u8 = 64;
/// A copy that takes this much longer than a nanosecond a byte may have waited for a page.
const SLOW: Nanos = 10 * MICROSECOND;

/// Chooses the reads to copy.
pub struct MappedReads<'d> {
    mapping: Option<&'d Arc<Mapping>>,
    streak: u8,
    last_part: Part,
}

impl<'d> MappedReads<'d> {
    pub fn new(mapping: Option<&'d Arc<Mapping>>) -> Self {
        Self { mapping, streak: 0, last_part: Part::default() }
    }

    /// Learns that a read has had to wait for the storage.
    #[inline]
    pub fn note_miss(&mut self) {
        self.streak = 0;
    }

    /// Sees every read, and returns whether a window has its first bytes, to which it cuts it down.
    #[inline]
    pub fn covers(&mut self, read: &mut FileTransfer<'_>) -> bool {
        let Some(mapping) =
            self.mapping.filter(|_| read.id.mapped.is_some() && read.file.is_mappable())
        else {
            return false;
        };
        if self.streak < STREAK {
            self.streak += 1;
            return false;
        }
        let (part, at) = locate(read);
        let slot = mapping.slot(part);
        let is_visit = std::mem::replace(&mut self.last_part, part) != part;
        let is_covered = slot.shown.load(Relaxed) == part.0;
        if is_covered {
            read.len = read.len.min(WINDOW_BYTES - at);
        } else if is_visit && slot.visit(part) {
            mapping.ask(Task::Open(part));
        }
        is_covered
    }
}

/// The part in which a read begins, and where in it.
#[inline]
fn locate(read: &FileTransfer<'_>) -> (Part, usize) {
    (
        Part::at(read.id.mapped.unwrap_or_default() as usize, read.offset),
        read.offset as usize % WINDOW_BYTES,
    )
}

/// Copies them, and keeps away for a while after one has waited for the storage.
pub struct Copier<'d> {
    mapping: Option<&'d Arc<Mapping>>,
    /// The thread's count at the last slow copy.
    major_faults: Option<i64>,
    backoff: Backoff,
    /// The file that this batch last read from, and what keeps discards from it.
    guard: Option<(u32, CacheGuard<'d>)>,
}

impl<'d> Copier<'d> {
    pub fn new(mapping: Option<&'d Arc<Mapping>>) -> Self {
        let major_faults = mapping.and_then(|_| threads::major_faults());
        Self { mapping, major_faults, backoff: Backoff::default(), guard: None }
    }

    /// Called for a whole batch in a row, this lets the walks of its page tables overlap.
    #[inline]
    pub fn prefetch(&self, read: &FileTransfer<'_>) {
        if let Some(mapping) = self.mapping {
            let (part, at) = locate(read);
            window::prefetch(mapping.slot(part).address.load(Relaxed) + at);
        }
    }

    /// Does a `read` that a window covered, or leaves it to the kernel. Moves `time` on to its end.
    #[inline]
    pub fn copy(&mut self, read: &mut FileTransfer<'d>, time: &mut Nanos) -> Option<usize> {
        let mapping = self.mapping.filter(|_| !self.backoff.lasts_at(*time))?;
        if self.guard.as_ref().is_none_or(|(file, _)| *file != read.id.registered) {
            self.guard = Some((read.id.registered, read.file.guard_cache()?));
        }
        let (part, at) = locate(read);
        let slot = mapping.slot(part);
        let (copied, is_spoilt) = slot.with_window(part, |window| {
            (window.read(&mut read.operation.buffers, at, read.len), window.is_spoilt())
        })?;
        let start = std::mem::replace(time, clock::now());
        slot.used_at.store(start, Relaxed);
        let has_waited = *time - start > SLOW + read.len as Nanos && self.has_faulted();
        if has_waited || is_spoilt {
            self.backoff.after_stall(start, *time);
            mapping.ask(Task::Close(part));
        }
        copied
    }

    /// Lets discards start again.
    #[inline]
    pub fn end_batch(&mut self) {
        self.guard = None;
    }

    #[cold]
    fn has_faulted(&mut self) -> bool {
        std::mem::replace(&mut self.major_faults, threads::major_faults()) != self.major_faults
    }
}
