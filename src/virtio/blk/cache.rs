//! The cache mode, and with it which writes must be stable when they complete (5.2.6.2).

use std::sync::atomic::{AtomicU8, Ordering::SeqCst};

use super::Features;
use crate::queue::CacheMode;

/// The cache mode of a device, shared by its queues.
#[derive(Debug)]
pub struct WriteCache(AtomicU8);

impl WriteCache {
    /// A cache in `mode`.
    pub fn new(mode: CacheMode) -> Self {
        Self(AtomicU8::new(mode as u8))
    }

    /// The mode now.
    pub fn mode(&self) -> CacheMode {
        CacheMode::from_code(self.0.load(SeqCst)).unwrap_or(CacheMode::Unknown)
    }

    /// Changes the mode, for every request that is taken from now on.
    pub fn set_mode(&self, mode: CacheMode) {
        self.0.store(mode as u8, SeqCst);
    }

    /// Moves from one mode to another, and does nothing in any other mode.
    pub fn replace_mode(&self, from: CacheMode, to: CacheMode) {
        if self.mode() == from {
            let _ = self.0.compare_exchange(from as u8, to as u8, SeqCst, SeqCst);
        }
    }

    /// The mode in effect. A driver that cannot flush gets no cache, whatever `writeback` says.
    #[inline]
    pub fn effective_mode(&self, negotiated: Features) -> CacheMode {
        match (negotiated.has(Features::FLUSH), negotiated.has(Features::CONFIG_WCE)) {
            (false, _) => CacheMode::WriteThrough,
            (true, false) => CacheMode::WriteBack,
            (true, true) => self.mode(),
        }
    }

    /// Whether a change must be stable before it completes: the first two stability rules.
    #[inline]
    pub fn writes_through(&self, negotiated: Features) -> bool {
        self.effective_mode(negotiated) != CacheMode::WriteBack
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_driver_that_will_flush_gets_a_volatile_cache() {
        let (flush, wce) = (1 << Features::FLUSH, 1 << Features::CONFIG_WCE);
        for (bits, expected) in [
            (0, [true; 3]),
            (wce, [true; 3]),
            (flush, [false; 3]),
            (flush | wce, [true, true, false]),
        ] {
            let modes = [CacheMode::Unknown, CacheMode::WriteThrough, CacheMode::WriteBack];
            assert_eq!(
                modes.map(|mode| WriteCache::new(mode).writes_through(Features(bits))),
                expected
            );
        }
    }
}
