//! Rate limits, shared fairly by the queues.
//!
//! Each limit is a token bucket that a queue draws on one small quantum at a time. A quantum
//! that is not there yet is reserved, and the queue waits for it before it may draw again, so
//! busy queues take turns. A large request saves up over many turns.

use std::num::NonZeroU64;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::base::clock::{MILLISECOND, Nanos, SECOND};
use crate::base::lock;

/// A quantum is what the rate gives in this time, which is longer than a queue may oversleep.
const TURN: Nanos = 2 * MILLISECOND;
/// The default burst is what the rate gives in this time.
const DEFAULT_BURST: Nanos = 50 * MILLISECOND;
/// A waiting queue looks this often for a change of the limits.
const MAX_WAIT: Nanos = 100 * MILLISECOND;
/// The smallest quantum of requests, and of bytes.
const MIN_QUANTA: [u64; 2] = [1, 512];

/// A limit on requests or on bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rate {
    /// How many pass each second in the long run.
    pub per_second: NonZeroU64,
    /// How many may pass at once after a pause.
    pub burst: u64,
}

impl Rate {
    /// A limit, unless `per_second` is zero.
    pub fn new(per_second: u64, burst: Option<u64>) -> Option<Self> {
        let default_burst = per_second.div_ceil(SECOND / DEFAULT_BURST);
        Some(Self {
            per_second: NonZeroU64::new(per_second)?,
            burst: burst.unwrap_or(default_burst),
        })
    }

    fn time_for(self, tokens: u64) -> i128 {
        i128::from(tokens) * i128::from(SECOND) / i128::from(self.per_second.get())
    }
}

/// Both limits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RateLimits {
    /// The limit on requests of any type.
    pub requests: Option<Rate>,
    /// The limit on bytes read and written.
    pub bytes: Option<Rate>,
}

#[derive(Debug)]
struct Bucket {
    rate: Rate,
    /// When the bucket was empty, or will be once all reservations are met.
    empty_at: i128,
}

impl Bucket {
    /// Reserves `tokens`, and returns when they will be there.
    fn reserve(&mut self, tokens: u64, now: Nanos) -> Nanos {
        let full_since = i128::from(now) - self.rate.time_for(self.rate.burst.max(tokens));
        self.empty_at = self.empty_at.max(full_since) + self.rate.time_for(tokens);
        self.empty_at.clamp(0, Nanos::MAX.into()) as Nanos
    }
}

/// The buckets of a device.
#[derive(Debug, Default)]
pub struct Throttle {
    buckets: Mutex<[Option<Bucket>; 2]>,
    /// Counts changes, so that an unlimited queue needs no lock to know that it still is.
    generation: AtomicU64,
}

impl Throttle {
    /// The limits in force.
    pub fn limits(&self) -> RateLimits {
        let [requests, bytes] =
            lock(&self.buckets).each_ref().map(|bucket| bucket.as_ref().map(|bucket| bucket.rate));
        RateLimits { requests, bytes }
    }

    /// Changes the limits. The bucket of one that is new starts full.
    pub fn set_limits(&self, limits: RateLimits) {
        for (bucket, rate) in lock(&self.buckets).iter_mut().zip([limits.requests, limits.bytes]) {
            if bucket.as_ref().map(|bucket| bucket.rate) != rate {
                *bucket = rate.map(|rate| Bucket { rate, empty_at: i128::MIN });
                self.generation.fetch_add(1, Ordering::Release);
            }
        }
    }
}

/// The tokens that one queue has drawn.
#[derive(Debug, Default)]
pub struct Allowance {
    generation: u64,
    is_limited: bool,
    /// Whether a request is saving up.
    is_waiting: bool,
    credits: [Credit; 2],
}

#[derive(Clone, Copy, Debug, Default)]
struct Credit {
    tokens: u64,
    /// When the last of them is there.
    ready_at: Nanos,
}

impl Allowance {
    /// Pays for one request of `bytes`, or returns when to try again.
    #[inline]
    pub fn pay(&mut self, throttle: &Throttle, bytes: u64, now: Nanos) -> Result<(), Nanos> {
        let generation = throttle.generation.load(Ordering::Acquire);
        let costs = [1, bytes];
        if generation != self.generation {
            self.follow_change(throttle, generation, costs);
        }
        if !self.is_limited {
            return Ok(());
        }
        let ready_at = (0..2)
            .map(|which| self.save_up(throttle, which, costs[which], now))
            .fold(0, Nanos::max);
        self.is_waiting = ready_at > now;
        if self.is_waiting {
            return Err(ready_at.min(now + MAX_WAIT));
        }
        self.credits.iter_mut().zip(costs).for_each(|(credit, cost)| credit.tokens -= cost);
        Ok(())
    }

    /// A waiting request keeps what it has saved, or frequent changes would starve a large one.
    #[cold]
    fn follow_change(&mut self, throttle: &Throttle, generation: u64, costs: [u64; 2]) {
        self.generation = generation;
        self.is_limited = throttle.limits() != RateLimits::default();
        let was_waiting = std::mem::take(&mut self.is_waiting);
        for (credit, cost) in self.credits.iter_mut().zip(costs) {
            let tokens = if was_waiting { credit.tokens.min(cost) } else { 0 };
            *credit = Credit { tokens, ready_at: 0 };
        }
    }

    /// Draws until the credit covers `cost` or must wait, and returns when that wait ends.
    fn save_up(&mut self, throttle: &Throttle, which: usize, cost: u64, now: Nanos) -> Nanos {
        let credit = &mut self.credits[which];
        while credit.ready_at <= now && credit.tokens < cost {
            let mut buckets = lock(&throttle.buckets);
            let Some(bucket) = &mut buckets[which] else {
                credit.tokens = u64::MAX;
                break;
            };
            let quantum =
                bucket.rate.per_second.get().div_ceil(SECOND / TURN).max(MIN_QUANTA[which]);
            credit.ready_at = bucket.reserve(quantum, now);
            credit.tokens += quantum;
        }
        credit.ready_at
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many requests each queue gets through in ten simulated seconds, waking late by up to
    /// a millisecond as a real one does.
    fn simulate(limits: RateLimits, request_bytes: &[u64]) -> Vec<u64> {
        let throttle = Throttle::default();
        throttle.set_limits(limits);
        let mut queues: Vec<_> =
            request_bytes.iter().map(|bytes| (0, *bytes, Allowance::default(), 0)).collect();
        while let Some((now, bytes, allowance, done)) =
            queues.iter_mut().filter(|queue| queue.0 < 10 * SECOND).min_by_key(|queue| queue.0)
        {
            match allowance.pay(&throttle, *bytes, *now) {
                Ok(()) => (*done, *now) = (*done + 1, *now + 1000),
                Err(retry_at) => *now = retry_at.next_multiple_of(MILLISECOND),
            }
        }
        queues.into_iter().map(|queue| queue.3).collect()
    }

    fn assert_near(actual: u64, expected: u64) {
        assert!(
            actual.abs_diff(expected) * 50 <= expected,
            "{actual} is not within 2% of {expected}"
        );
    }

    #[test]
    fn queues_share_a_request_limit_equally() {
        for rate in [100, 1500, 50_000] {
            let done =
                simulate(RateLimits { requests: Rate::new(rate, None), bytes: None }, &[4096; 4]);
            done.into_iter().for_each(|count| assert_near(count, rate * 10 / 4));
        }
    }

    #[test]
    fn queues_share_bandwidth_equally_whatever_their_request_size() {
        let sizes = [4096, 1 << 20];
        let done =
            simulate(RateLimits { requests: None, bytes: Rate::new(20 << 20, None) }, &sizes);
        done.into_iter().zip(sizes).for_each(|(count, size)| assert_near(count * size, 100 << 20));
    }

    #[test]
    fn a_request_larger_than_the_bucket_passes_at_the_rate() {
        let limits =
            RateLimits { requests: Rate::new(1000, None), bytes: Rate::new(1 << 20, Some(4096)) };
        assert_eq!(simulate(limits, &[3 << 20]), [3]);
    }

    #[test]
    fn setting_limits_again_and_again_starves_no_large_request() {
        // A limit that changes brings a full bucket, which is half of what the rate gives meanwhile.
        for (step, milliseconds) in [(0, 2950), (1, 2000)] {
            let (throttle, mut allowance) = (Throttle::default(), Allowance::default());
            let passes_at = |millisecond: &u64| {
                if millisecond.is_multiple_of(100) {
                    let bytes = Rate::new((1 << 20) + step * millisecond, None);
                    throttle.set_limits(RateLimits { requests: None, bytes });
                }
                allowance.pay(&throttle, 3 << 20, SECOND + millisecond * MILLISECOND).is_ok()
            };
            assert_near((0..10_000).find(passes_at).expect("it passes"), milliseconds);
        }
    }

    #[test]
    fn a_burst_passes_on_top_of_the_rate() {
        assert_near(
            simulate(RateLimits { requests: Rate::new(100, Some(500)), bytes: None }, &[0])[0],
            1500,
        );
    }
}
