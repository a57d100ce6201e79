//! A reader-writer lock on byte ranges whose shared side is one atomic addition.
//!
//! Offsets hash to stripes, so unrelated ranges sometimes wait for each other. A thread that
//! blocks here holds no other stripe of the same stripe lock, which rules out deadlock.

use std::ops::Range;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::sync::{Condvar, Mutex, PoisonError};

use crate::base::lock;

/// The bytes of one stripe. No block or cluster is larger, so none straddles two stripes.
pub const STRIPE: u64 = 2 << 20;
const STRIPES: u64 = 1024;
/// Set in a stripe's count of sharers while it is wanted or held exclusively.
const EXCLUSIVE: u32 = 1 << 31;

/// The lock.
#[derive(Debug)]
pub struct StripeLock {
    stripes: Box<[AtomicU32]>,
    waiting: Mutex<()>,
    changed: Condvar,
}

/// A hold on one stripe, given up on drop.
#[derive(Debug)]
pub struct StripeGuard<'g> {
    lock: &'g StripeLock,
    stripe: &'g AtomicU32,
    weight: u32,
}

/// The bytes from `offset` to the end of its stripe.
#[inline]
pub fn left_in_stripe(offset: u64) -> usize {
    (STRIPE - offset % STRIPE) as usize
}

impl Default for StripeLock {
    fn default() -> Self {
        Self {
            stripes: (0..STRIPES).map(|_| AtomicU32::new(0)).collect(),
            waiting: Mutex::default(),
            changed: Condvar::new(),
        }
    }
}

impl StripeLock {
    #[inline]
    fn stripe(&self, offset: u64) -> &AtomicU32 {
        &self.stripes[(offset / STRIPE % STRIPES) as usize]
    }

    /// Shares the stripe of `offset`, unless that would mean waiting.
    #[inline]
    pub fn try_share(&self, offset: u64) -> Option<StripeGuard<'_>> {
        let stripe = self.stripe(offset);
        stripe
            .fetch_update(SeqCst, SeqCst, |state| (state < EXCLUSIVE).then_some(state + 1))
            .ok()?;
        Some(StripeGuard { lock: self, stripe, weight: 1 })
    }

    /// Shares the stripe of `offset`.
    pub fn share(&self, offset: u64) -> StripeGuard<'_> {
        self.wait_for(|| self.try_share(offset))
    }

    /// Takes the stripe of `offset` alone. New sharers are held off while the old ones leave.
    pub fn exclude(&self, offset: u64) -> StripeGuard<'_> {
        let stripe = self.stripe(offset);
        self.wait_for(|| (stripe.fetch_or(EXCLUSIVE, SeqCst) < EXCLUSIVE).then_some(()));
        self.wait_for(|| (stripe.load(SeqCst) == EXCLUSIVE).then_some(()));
        StripeGuard { lock: self, stripe, weight: EXCLUSIVE }
    }

    /// Returns once every guard that was held on `range` at the call has been given up.
    pub fn drain(&self, range: Range<u64>) {
        for index in (range.start / STRIPE..range.end.div_ceil(STRIPE)).take(STRIPES as usize) {
            drop(self.exclude(index * STRIPE));
        }
    }

    fn wait_for<T>(&self, mut attempt: impl FnMut() -> Option<T>) -> T {
        let mut waiting = lock(&self.waiting);
        loop {
            if let Some(success) = attempt() {
                return success;
            }
            waiting = self.changed.wait(waiting).unwrap_or_else(PoisonError::into_inner);
        }
    }
}

impl Drop for StripeGuard<'_> {
    #[inline]
    fn drop(&mut self) {
        if self.stripe.fetch_sub(self.weight, SeqCst) >= EXCLUSIVE {
            // Taking the mutex orders this after a waiter's failed attempt, so no wake-up is lost.
            drop(lock(&self.lock.waiting));
            self.lock.changed.notify_all();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_exclusive_guard_waits_for_sharers_and_holds_off_new_ones() {
        let stripes = StripeLock::default();
        let shared = stripes.share(4096);
        std::thread::scope(|scope| {
            let excluder = scope.spawn(|| drop(stripes.exclude(0)));
            while stripes.try_share(0).is_some() {
                std::thread::yield_now();
            }
            assert!(!excluder.is_finished());
            assert!(stripes.try_share(STRIPE).is_some());
            drop(shared);
        });
        assert!(stripes.try_share(0).is_some());
    }
}
