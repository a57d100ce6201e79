//! Inline I/O: transfers that a queue's thread does itself, where that beats io_uring.
//!
//! io_uring gives buffered ext4 writes and all tmpfs I/O to its worker threads, which halves
//! their speed. A plain system call can block, though. So such calls are taken out of the reactor
//! as an [`InlineIo`], and a rescuer thread can serve the queue while they run. Each is timed, and
//! after one that stalls the queue keeps to io_uring for a while.
//!
//! A copy from a mapping counts as inline I/O too. So does a call that asks the kernel not to wait:
//! a device whose queue is full, or that is discarding, puts the caller to sleep all the same.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::file::{Cache, FileTransfer};
use super::mapped::{Copier, Mapping};
use super::uring::Uring;
use crate::base::backoff::Backoff;
use crate::base::clock::{self, MILLISECOND, Nanos};
use crate::base::threads;
use crate::disk::layer::Action;

/// Longer transfers would keep the queue from its other requests.
const MAX_LEN: usize = 256 << 10;
/// A write of part of a page may have to read it first.
const PAGE: u64 = 4096;
/// A call that takes this long has stalled the queue.
const STALL: Nanos = MILLISECOND;

/// Whether a transfer is faster as a plain system call.
#[inline]
pub fn is_faster(transfer: &FileTransfer<'_>) -> bool {
    let is_suited = match (transfer.operation.action, transfer.file.cache()) {
        (_, Cache::Resident) => true,
        (Action::Write, Cache::LocalWriteBack) => {
            (transfer.offset | transfer.len as u64).is_multiple_of(PAGE)
        }
        _ => false,
    };
    is_suited && transfer.len <= MAX_LEN && !transfer.file.is_in_slow_call()
}

/// How many transfers come at a time.
#[derive(Default)]
pub struct Batches {
    /// The transfers in this batch, and in the last one that had any.
    transfers: usize,
    last_transfers: usize,
}

impl Batches {
    #[inline]
    pub fn end_batch(&mut self) {
        if self.transfers > 0 {
            self.last_transfers = std::mem::take(&mut self.transfers);
        }
    }

    /// Counts a transfer, and returns whether they come one by one.
    #[inline]
    pub fn note_transfer(&mut self) -> bool {
        self.transfers += 1;
        self.transfers == 1 && self.last_transfers == 1
    }
}

/// Whether a read is worth trying with `RWF_NOWAIT`.
#[inline]
pub fn is_quick(transfer: &FileTransfer<'_>) -> bool {
    transfer.len <= MAX_LEN && transfer.file.has_quick_reads()
}

/// The kinds are run apart, lest a write to a frozen filesystem hold up a read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum InlineKind {
    /// A read from a mapping.
    Copy,
    /// A read of what is in the page cache.
    QuickRead,
    /// A plain system call.
    Call,
    /// Entering the io_uring. It has no list of transfers.
    Submit,
}

impl InlineKind {
    /// The order in which they are run: a submission's cached reads have ended when it returns.
    pub const IN_ORDER: [Self; 4] = [Self::Submit, Self::Copy, Self::QuickRead, Self::Call];
}

/// A transfer, and its result once it has been tried.
pub type InlineTransfer<'d> = (FileTransfer<'d>, Option<io::Result<usize>>);

/// A batch of work that seldom blocks, but may.
pub struct InlineIo<'d> {
    pub(super) list: Vec<InlineTransfer<'d>>,
    pub(super) uring: Option<Box<Uring<'d>>>,
    pacer: Pacer,
    copier: Copier<'d>,
}

impl<'d> InlineIo<'d> {
    pub(super) fn new(mapping: Option<&'d Arc<Mapping>>) -> Self {
        Self {
            list: Vec::new(),
            uring: None,
            pacer: Pacer::default(),
            copier: Copier::new(mapping),
        }
    }

    /// Does the transfers, which are of that `kind`, for as long as none stalls.
    #[inline]
    pub fn run(&mut self, kind: InlineKind) {
        let Self { list, uring, pacer, copier } = self;
        match kind {
            InlineKind::Copy => {
                list.iter().for_each(|(transfer, _)| copier.prefetch(transfer));
                let mut time = clock::now();
                for (transfer, result) in list {
                    *result = copier.copy(transfer, &mut time).map(Ok);
                }
                copier.end_batch();
            }
            InlineKind::QuickRead => {
                for (transfer, result) in list {
                    *result = read_quickly(transfer).map(Ok);
                }
            }
            InlineKind::Call => {
                let mut time = clock::now();
                for (transfer, result) in list {
                    *result = pacer.timed(&mut time, || call(transfer));
                }
            }
            InlineKind::Submit => uring.iter_mut().for_each(|uring| uring.submit()),
        }
    }

    /// Sleeps in the io_uring that it holds.
    pub fn sleep(&mut self, timeout: Option<Duration>) {
        self.uring.iter_mut().for_each(|uring| uring.wait(timeout));
    }
}

/// Reads what is in the page cache, and cuts the transfer down to that, if there was any.
#[inline]
fn read_quickly(
    FileTransfer { operation, file, offset, len, .. }: &mut FileTransfer<'_>,
) -> Option<usize> {
    // Any failure is for the blocking path to judge: many filesystems lack RWF_NOWAIT.
    let moved = operation.buffers.read_at(file.as_fd(), *offset, *len, libc::RWF_NOWAIT);
    *len = moved.ok().filter(|moved| *moved > 0)?;
    Some(*len)
}

#[inline]
fn call(
    FileTransfer { operation, file, offset, len, .. }: &mut FileTransfer<'_>,
) -> io::Result<usize> {
    match operation.action {
        Action::Write => operation.buffers.write_at(file.as_fd(), *offset, *len),
        _ => operation.buffers.read_at(file.as_fd(), *offset, *len, 0),
    }
}

/// Keeps plain calls away for a while after one has stalled.
#[derive(Default)]
struct Pacer {
    /// How often the thread had gone to sleep by the last stall.
    sleeps: Option<i64>,
    backoff: Backoff,
}

impl Pacer {
    /// Makes `call` unless a backoff lasts at `time`, which it moves on to the end of the call.
    #[inline]
    fn timed<T>(&mut self, time: &mut Nanos, call: impl FnOnce() -> T) -> Option<T> {
        if self.backoff.lasts_at(*time) {
            return None;
        }
        let result = call();
        let start = std::mem::replace(time, clock::now());
        if *time - start > STALL {
            self.note_stall(start, *time, threads::sleeps());
        }
        Some(result)
    }

    /// A thread that has not slept since its last stall was not blocked, only preempted.
    #[cold]
    fn note_stall(&mut self, start: Nanos, end: Nanos, sleeps: Option<i64>) {
        if sleeps.is_none() || std::mem::replace(&mut self.sleeps, sleeps) != sleeps {
            self.backoff.after_stall(start, end);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::clock::SECOND;

    #[test]
    fn a_call_that_blocks_sends_the_next_one_to_the_ring() {
        let mut pacer = Pacer::default();
        for _ in 0..2 {
            pacer.backoff = Backoff::default();
            let mut time = clock::now();
            let block = || std::thread::sleep(Duration::from_nanos(2 * STALL));
            assert_eq!(pacer.timed(&mut time, block), Some(()));
            assert_eq!(pacer.timed(&mut time, || ()), None);
        }
    }

    #[test]
    fn a_preemption_does_not() {
        let mut pacer = Pacer::default();
        let backs_off_after = |(time, sleeps): (Nanos, Option<i64>)| {
            pacer.note_stall(time * SECOND, time * SECOND + 2 * STALL, sleeps);
            pacer.backoff.lasts_at(time * SECOND + 2 * STALL)
        };
        let stalls = [(1, Some(7)), (2, Some(7)), (3, Some(8)), (4, None), (5, None)];
        assert_eq!(stalls.map(backs_off_after), [true, false, true, true, true]);
    }
}
