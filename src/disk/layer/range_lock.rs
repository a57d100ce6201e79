//! Exclusive holds on ranges, granted in the order in which they were asked for.

use std::ops::Range;
use std::sync::{Condvar, Mutex, PoisonError};

use crate::base::lock;

#[derive(Debug, Default)]
struct Queue {
    /// Held or wanted, oldest first.
    ranges: Vec<(u64, Range<u64>)>,
    next_id: u64,
    waiters: usize,
}

#[derive(Debug, Default)]
pub struct RangeLock {
    queue: Mutex<Queue>,
    released: Condvar,
}

/// Given up on drop.
pub struct RangeGuard<'c> {
    ranges: &'c RangeLock,
    id: u64,
}

impl RangeLock {
    /// The caller must hold no other claim of this set.
    pub fn lock(&self, range: Range<u64>) -> RangeGuard<'_> {
        let mut queue = lock(&self.queue);
        let id = queue.next_id;
        queue.next_id += 1;
        queue.ranges.push((id, range.clone()));
        let is_blocked = |queue: &mut Queue| {
            let mut earlier = queue.ranges.iter().take_while(|(other, _)| *other != id);
            earlier.any(|(_, other)| other.start < range.end && range.start < other.end)
        };
        queue.waiters += 1;
        queue = self.released.wait_while(queue, is_blocked).unwrap_or_else(PoisonError::into_inner);
        queue.waiters -= 1;
        RangeGuard { ranges: self, id }
    }
}

impl Drop for RangeGuard<'_> {
    fn drop(&mut self) {
        let mut queue = lock(&self.ranges.queue);
        queue.ranges.retain(|(id, _)| *id != self.id);
        if queue.waiters > 0 {
            self.ranges.released.notify_all();
        }
    }
}
