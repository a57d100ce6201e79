//! From the ring to the disk.

use super::{Pending, Processor};
use crate::base::clock::{self, Nanos};
use crate::queue::{GuestRing, Taken};

/// Completions are published between batches, so that the guest works while we do.
const BATCH_REQUESTS: usize = 16;
const BATCH_BYTES: u64 = 512 << 10;

impl<R: GuestRing> Processor<'_, R> {
    /// Returns the number of requests taken.
    #[inline]
    pub(super) fn take_batch(&mut self) -> usize {
        let (mut taken, mut bytes) = (0, 0);
        let mut batch_time = None;
        while taken < BATCH_REQUESTS
            && bytes < BATCH_BYTES
            && self.is_taking()
            && self.ring.find_next(taken == 0)
        {
            let now = *batch_time.get_or_insert_with(clock::now);
            if self.intake_paused_until.is_some_and(|until| now < until) {
                break;
            }
            match self.take(now) {
                Ok(size) => {
                    (taken, bytes, self.intake_paused_until) = (taken + 1, bytes + size, None)
                }
                Err(until) => self.intake_paused_until = Some(until),
            }
        }
        taken
    }

    /// Starts the next request and returns the bytes that it transfers, or leaves it on the ring
    /// and returns when to try again.
    #[inline]
    fn take(&mut self, now: Nanos) -> Result<u64, Nanos> {
        let mut operation = self.slots.acquire();
        let pay = |bytes: u64| self.allowance.pay(&self.device.throttle, bytes, now);
        let Taken { kind, bytes, ticket, verdict } = match self.ring.take(&mut operation, now, pay)
        {
            Ok(taken) => taken,
            Err(until) => {
                self.slots.release(operation);
                return Err(until);
            }
        };
        let pending = Pending { kind, bytes, start: now, ticket };
        self.stats.of(kind).begin(now);
        match verdict {
            Some(is_ok) => self.finish(pending, operation, is_ok, now),
            None => {
                self.slots.attach(&operation, pending);
                self.disk.start(operation);
            }
        }
        Ok(if kind.is_transfer() { bytes } else { 0 })
    }
}
