//! Does a transfer with a plain system call, where that beats handing it to a thread.
//!
//! io_uring gives buffered ext4 writes and all tmpfs I/O to its worker threads, which halves
//! their speed. A plain call can block, though, and with it the whole queue. So each is timed,
//! and one that stalls sends the queue back to io_uring for a while.

use std::io;
use std::os::fd::AsFd;

use nix::sys::resource::{UsageWho, getrusage};

use super::is_transient;
use crate::base::clock::{self, MILLISECOND, Nanos};
use crate::base::rest::Rest;
use crate::disk::store::local::{Cache, LocalFile};
use crate::disk::{Action, Operation};

/// Longer transfers would keep the queue from its other requests.
const MAX_LEN: usize = 256 << 10;
/// A write of part of a page may have to read it first.
const PAGE: u64 = 4096;
/// A call that takes this long has stalled the queue.
const STALL: Nanos = MILLISECOND;

pub struct InPlace {
    has_ring: bool,
    /// The attempts in this batch, and in the last one that had any.
    attempts: usize,
    last_attempts: usize,
    /// When this batch last read the clock. The end of one call serves as the start of the next.
    batch_time: Option<Nanos>,
    /// How often the thread had gone to sleep by the last stall.
    sleeps: Option<i64>,
    rest: Rest,
}

impl InPlace {
    pub fn new(has_ring: bool) -> Self {
        Self {
            has_ring,
            attempts: 0,
            last_attempts: 0,
            batch_time: None,
            sleeps: None,
            rest: Rest::default(),
        }
    }

    #[inline]
    pub fn end_batch(&mut self) {
        self.batch_time = None;
        if self.attempts > 0 {
            self.last_attempts = std::mem::take(&mut self.attempts);
        }
    }

    /// Tries to move some of the next `len` bytes, and returns whether it did.
    #[inline]
    pub fn attempt(
        &mut self,
        file: &LocalFile,
        operation: &mut Operation,
        offset: u64,
        len: usize,
    ) -> io::Result<bool> {
        let buffers = &mut operation.buffers;
        self.attempts += 1;
        // io_uring is cheaper for a batch, and a system call for requests that come one by one.
        let is_alone = self.attempts == 1 && self.last_attempts == 1;
        let result = match (operation.action, file.properties.cache) {
            (_, Cache::Bypassed) => return Ok(false),
            _ if len > MAX_LEN => return Ok(false),
            (Action::Read, Cache::Resident) => {
                self.timed(file, || buffers.read_at(file.as_fd(), offset, len, 0))
            }
            // Any failure is for the blocking path to judge: many filesystems lack RWF_NOWAIT.
            (Action::Read, _) if is_alone || !self.has_ring => {
                buffers.read_at(file.as_fd(), offset, len, libc::RWF_NOWAIT).or(Ok(0))
            }
            (Action::Write, Cache::Resident) => {
                self.timed(file, || buffers.write_at(file.as_fd(), offset, len))
            }
            (Action::Write, Cache::LocalWriteBack)
                if (offset | len as u64).is_multiple_of(PAGE) =>
            {
                self.timed(file, || buffers.write_at(file.as_fd(), offset, len))
            }
            _ => return Ok(false),
        };
        match result {
            Ok(moved) => Ok(moved > 0),
            Err(error) if is_transient(&error) => Ok(false),
            Err(error) => Err(error),
        }
    }

    #[inline]
    fn timed(
        &mut self,
        file: &LocalFile,
        call: impl FnOnce() -> io::Result<usize>,
    ) -> io::Result<usize> {
        let start = *self.batch_time.get_or_insert_with(clock::now);
        if self.rest.lasts_at(start) || file.is_in_slow_call() {
            return Ok(0);
        }
        let result = call();
        let end = *self.batch_time.insert(clock::now());
        if end - start > STALL {
            self.note_stall(start, end, count_sleeps());
        }
        result
    }

    /// A thread that has not slept since its last stall was not blocked, only preempted.
    #[cold]
    fn note_stall(&mut self, start: Nanos, end: Nanos, sleeps: Option<i64>) {
        if sleeps.is_none() || std::mem::replace(&mut self.sleeps, sleeps) != sleeps {
            self.rest.after_stall(start, end);
        }
    }
}

#[cold]
fn count_sleeps() -> Option<i64> {
    Some(getrusage(UsageWho::RUSAGE_THREAD).ok()?.voluntary_context_switches())
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::base::clock::SECOND;
    use crate::disk::Access;

    #[test]
    fn a_call_that_blocks_sends_the_next_one_to_the_ring() {
        let image = tempfile::NamedTempFile::new().unwrap();
        let file = LocalFile::open(image.path(), Access::ReadWrite, false).unwrap();
        let mut in_place = InPlace::new(true);
        for _ in 0..2 {
            in_place.rest = Rest::default();
            let block =
                || Ok(4096).inspect(|_| std::thread::sleep(Duration::from_nanos(2 * STALL)));
            assert_eq!(in_place.timed(&file, block).unwrap(), 4096);
            assert_eq!(in_place.timed(&file, || Ok(4096)).unwrap(), 0);
        }
    }

    #[test]
    fn a_preemption_does_not() {
        let mut in_place = InPlace::new(true);
        let rests_after = |(time, sleeps): (Nanos, Option<i64>)| {
            in_place.note_stall(time * SECOND, time * SECOND + 2 * STALL, sleeps);
            in_place.rest.lasts_at(time * SECOND + 2 * STALL)
        };
        let stalls = [(1, Some(7)), (2, Some(7)), (3, Some(8)), (4, None), (5, None)];
        assert_eq!(stalls.map(rests_after), [true, false, true, true, true]);
    }
}
