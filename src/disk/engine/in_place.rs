//! Does a transfer with a plain system call, where that beats handing it to a thread.
//!
//! io_uring gives buffered ext4 writes and all tmpfs I/O to its worker threads, which halves
//! their speed. A plain call can block, though, and with it the whole queue. So each is timed,
//! and one that stalls sends the queue back to io_uring for a while.

use std::io;
use std::ops::RangeInclusive;
use std::os::fd::AsFd;

use super::is_transient;
use crate::base::clock::{self, MILLISECOND, Nanos, SECOND};
use crate::disk::host::Cache;
use crate::disk::{Action, HostFile, Operation};

/// Longer transfers would keep the queue from its other requests.
const MAX_LEN: usize = 256 << 10;
/// A write of part of a page may have to read it first.
const PAGE: u64 = 4096;
/// A call that takes this long has blocked.
const STALL: Nanos = MILLISECOND;
/// The rest after a stall, as a multiple of it. A lone stall may only be a preemption, so the
/// factor starts low, and doubles with each stall that comes soon after a rest.
const REST_FACTORS: RangeInclusive<u64> = 2..=64;
const SOON: Nanos = 20 * MILLISECOND;
const MAX_REST: Nanos = 30 * SECOND;

pub struct InPlace {
    has_ring: bool,
    /// The attempts in this batch, and in the last one that had any.
    attempts: usize,
    last_attempts: usize,
    resting_until: Nanos,
    rest_factor: u64,
}

impl InPlace {
    pub fn new(has_ring: bool) -> Self {
        Self { has_ring, attempts: 0, last_attempts: 0, resting_until: 0, rest_factor: 0 }
    }

    #[inline]
    pub fn end_batch(&mut self) {
        if self.attempts > 0 {
            self.last_attempts = std::mem::take(&mut self.attempts);
        }
    }

    /// Tries to move some of the next `len` bytes, and returns whether it did.
    #[inline]
    pub fn attempt(
        &mut self,
        file: &HostFile,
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
        file: &HostFile,
        call: impl FnOnce() -> io::Result<usize>,
    ) -> io::Result<usize> {
        let start = clock::now();
        if start < self.resting_until || file.is_in_slow_call() {
            return Ok(0);
        }
        let result = call();
        self.note_call(start, clock::now());
        result
    }

    #[inline]
    fn note_call(&mut self, start: Nanos, end: Nanos) {
        if end - start > STALL {
            let factor = if start < self.resting_until + SOON { 2 * self.rest_factor } else { 0 };
            self.rest_factor = factor.clamp(*REST_FACTORS.start(), *REST_FACTORS.end());
            self.resting_until = end + ((end - start) * self.rest_factor).min(MAX_REST);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disk::Access;

    #[test]
    fn a_call_that_blocks_sends_the_next_one_to_the_ring() {
        let image = tempfile::NamedTempFile::new().unwrap();
        let file = HostFile::open(image.path(), Access::ReadWrite, false).unwrap();
        let mut in_place = InPlace::new(true);
        in_place.note_call(0, STALL);
        assert_eq!(in_place.resting_until, 0);
        in_place.note_call(clock::now(), clock::now() + 60 * SECOND);
        assert_eq!(in_place.timed(&file, || Ok(4096)).unwrap(), 0);
    }
}
