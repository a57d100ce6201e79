//! Keeps a thread off a fast path, such as inline I/O, for a while after that path has stalled it.

use std::ops::RangeInclusive;

use super::clock::{MILLISECOND, Nanos, SECOND};

/// The backoff after a stall, as a multiple of it. A lone stall may be chance, so the factor starts
/// low, and doubles with each stall that comes soon after a backoff.
const FACTORS: RangeInclusive<u64> = 2..=64;
const SOON: Nanos = 20 * MILLISECOND;
const LONGEST: Nanos = 30 * SECOND;

/// The time for which a fast path is avoided.
#[derive(Debug, Default)]
pub struct Backoff {
    until: Nanos,
    factor: u64,
}

impl Backoff {
    /// Whether the fast path is still to be avoided.
    #[inline]
    pub fn lasts_at(&self, now: Nanos) -> bool {
        now < self.until
    }

    /// Begins a backoff after a stall from `start` to `end`.
    #[cold]
    pub fn after_stall(&mut self, start: Nanos, end: Nanos) {
        let factor = if start < self.until + SOON { 2 * self.factor } else { 0 };
        self.factor = factor.clamp(*FACTORS.start(), *FACTORS.end());
        self.until = end + ((end - start) * self.factor).min(LONGEST);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_backoff_grows_while_stalls_go_on() {
        let mut backoff = Backoff::default();
        let mut stall_after = |pause: Nanos| {
            let end = backoff.until + pause + MILLISECOND;
            backoff.after_stall(end - MILLISECOND, end);
            (backoff.until - end) / MILLISECOND
        };
        assert_eq!([0; 7].map(&mut stall_after), [2, 4, 8, 16, 32, 64, 64]);
        assert_eq!(stall_after(SECOND), 2);
    }
}
