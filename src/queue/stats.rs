//! Counters for each queue and type of request.
//!
//! Only the queue's thread writes them, so an addition is a plain load and store, and a reader
//! may see a request in one counter before it sees it in the next.

use std::sync::OnceLock;
use std::sync::atomic::{
    AtomicU64,
    Ordering::{Acquire, Relaxed, Release},
    fence,
};

use super::RequestKind;
use crate::base::clock::Nanos;

/// The number of latency buckets. There are four to each doubling, from 256 ns to half an hour.
pub const BUCKETS: usize = 128;
const UNIT_BITS: u32 = 8;

/// The bucket of a latency.
#[inline]
fn bucket(latency: Nanos) -> usize {
    let units = latency >> UNIT_BITS;
    let shift = (units | 4).ilog2() - 2;
    ((u64::from(shift) * 4 + (units >> shift)) as usize).min(BUCKETS - 1)
}

/// The latency that everything in a bucket is below.
pub fn bucket_limit(bucket: usize) -> Nanos {
    let shift = (bucket / 4).saturating_sub(1);
    ((bucket - 4 * shift + 1) as u64) << shift << UNIT_BITS
}

/// A number that one thread writes.
#[derive(Debug, Default)]
pub struct Counter(AtomicU64);

impl Counter {
    /// Its value.
    #[inline]
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }

    #[inline]
    pub(super) fn set(&self, value: u64) {
        self.0.store(value, Relaxed);
    }

    #[inline]
    fn add(&self, amount: u64) {
        self.set(self.get().wrapping_add(amount));
    }
}

/// The counters of one type of request on one queue.
#[derive(Debug)]
pub struct KindStats {
    /// The requests that have been taken and not completed.
    pub in_flight: Counter,
    /// The bytes of the disk that successful requests covered.
    pub bytes: Counter,
    /// The requests that completed with an error.
    pub errors: Counter,
    /// The sum of all latencies.
    pub total_latency: Counter,
    busy: Counter,
    busy_since: Counter,
    /// The completed requests, by latency.
    pub histogram: [Counter; BUCKETS],
}

impl Default for KindStats {
    fn default() -> Self {
        let [in_flight, bytes, errors, total_latency, busy, busy_since] = Default::default();
        Self {
            in_flight,
            bytes,
            errors,
            total_latency,
            busy,
            busy_since,
            histogram: std::array::from_fn(|_| Counter::default()),
        }
    }
}

impl KindStats {
    /// For how long at least one request has been in flight, up to `now`.
    pub fn busy_time(&self, now: Nanos) -> Nanos {
        let is_busy = self.in_flight.get() > 0;
        fence(Acquire);
        let ongoing = if is_busy { now.saturating_sub(self.busy_since.get()) } else { 0 };
        self.busy.get() + ongoing
    }

    #[inline]
    pub(super) fn begin(&self, now: Nanos) {
        if self.in_flight.get() == 0 {
            self.busy_since.set(now);
            // Whoever sees the request must see when it began.
            fence(Release);
        }
        self.in_flight.add(1);
    }

    /// A request leaves, completed or not.
    #[inline]
    pub(super) fn leave(&self, now: Nanos) {
        self.in_flight.set(self.in_flight.get() - 1);
        if self.in_flight.get() == 0 {
            self.busy.add(now - self.busy_since.get());
        }
    }

    /// A request that began at `start` completes, having covered `bytes` or failed.
    #[inline]
    pub(super) fn complete(&self, start: Nanos, now: Nanos, bytes: Option<u64>) {
        self.leave(now);
        self.histogram[bucket(now - start)].add(1);
        self.total_latency.add(now - start);
        match bytes {
            Some(bytes) => self.bytes.add(bytes),
            None => self.errors.add(1),
        }
    }
}

/// The counters of one queue.
#[derive(Debug, Default)]
pub struct QueueStats {
    kinds: [KindStats; RequestKind::ALL.len()],
    /// The requests that are being held until the host has space.
    pub waiting_for_space: Counter,
}

impl QueueStats {
    /// The counters of one type of request.
    #[inline]
    pub fn of(&self, kind: RequestKind) -> &KindStats {
        &self.kinds[kind as usize]
    }
}

/// The counters of every queue that has been used.
#[derive(Debug)]
pub struct DeviceStats(Box<[OnceLock<Box<QueueStats>>]>);

impl DeviceStats {
    pub(super) fn new(queues: u16) -> Self {
        Self((0..queues).map(|_| OnceLock::new()).collect())
    }

    pub(super) fn queue(&self, index: u16) -> &QueueStats {
        self.0[usize::from(index)].get_or_init(Box::default)
    }

    /// Each queue that has been used, with its index.
    pub fn used_queues(&self) -> impl Iterator<Item = (u16, &QueueStats)> {
        (0..).zip(&self.0).filter_map(|(index, stats)| Some((index, &**stats.get()?)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn buckets_meet_at_their_limits() {
        for index in 0..BUCKETS - 1 {
            assert_eq!(
                (bucket(bucket_limit(index) - 1), bucket(bucket_limit(index))),
                (index, index + 1)
            );
        }
        assert_eq!((bucket(0), bucket(u64::MAX)), (0, BUCKETS - 1));
    }

    #[test]
    fn busy_time_counts_overlap_once() {
        let stats = KindStats::default();
        stats.begin(100);
        stats.begin(150);
        stats.complete(100, 200, Some(512));
        assert_eq!(stats.busy_time(250), 150);
        stats.complete(150, 300, None);
        assert_eq!((stats.busy_time(900), stats.total_latency.get()), (200, 250));
        assert_eq!((stats.bytes.get(), stats.errors.get(), stats.in_flight.get()), (512, 1, 0));
    }
}
