//! Keeps discards apart from the accesses that must not wait for one.
//!
//! The kernel locks a file's page cache for as long as a discard or a zeroing runs. A page fault
//! waits for that while it holds the lock on all of our mappings, which stops every thread that
//! starts another or allocates. So no such access begins during a clear, and a clear waits for
//! those that have begun. Of the two counts, each side sees the other's.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Instant;

use crate::base::clock;

/// Apart from what every request reads, since each batch of copies changes it.
#[derive(Debug, Default)]
#[repr(align(64))]
struct Accesses(AtomicU32);

/// Admits any number of clears, or any number of accesses.
#[derive(Debug, Default)]
pub struct ClearLock {
    clears: AtomicU32,
    accesses: Accesses,
}

/// Keeps clears from starting until it is dropped.
#[derive(Debug)]
pub struct CacheGuard<'f>(&'f AtomicU32);

impl ClearLock {
    /// Whether a clear runs, for those who need not be sure.
    #[inline]
    pub fn is_clearing(&self) -> bool {
        self.clears.load(Relaxed) != 0
    }

    /// Begins an access, unless a clear runs.
    #[inline]
    pub fn try_access(&self) -> Option<CacheGuard<'_>> {
        self.accesses.0.fetch_add(1, SeqCst);
        let guard = CacheGuard(&self.accesses.0);
        (self.clears.load(SeqCst) == 0).then_some(guard)
    }

    /// Makes the `call` that clears.
    pub fn clear<T>(&self, call: impl FnOnce() -> T) -> T {
        self.clears.fetch_add(1, SeqCst);
        let start = Instant::now();
        while self.accesses.0.load(SeqCst) != 0 {
            std::thread::sleep(clock::backoff(start.elapsed()));
        }
        let result = call();
        self.clears.fetch_sub(1, SeqCst);
        result
    }
}

impl Drop for CacheGuard<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.fetch_sub(1, SeqCst);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_clear_waits_for_accesses_and_holds_off_new_ones() {
        let lock = ClearLock::default();
        let access = lock.try_access().unwrap();
        std::thread::scope(|scope| {
            let clear = scope.spawn(|| lock.clear(|| lock.try_access().is_none()));
            while lock.try_access().is_some() {
                std::thread::yield_now();
            }
            assert!(!clear.is_finished());
            drop(access);
            assert!(clear.join().unwrap());
        });
        assert!(lock.try_access().is_some());
    }
}
