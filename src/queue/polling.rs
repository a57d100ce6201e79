//! Polls for a queue's next event, for as long as that pays.
//!
//! Waking a thread costs more than a cached request does, so a busy queue polls for the next
//! event. Polling that seldom finds one only burns CPU, so a queue polls only while its recent waits
//! have been short.

use std::{hint, thread};

use crate::base::backoff::Backoff;
use crate::base::clock::{self, MICROSECOND, Nanos};

/// Whatever we wait for may need this very CPU: a kernel worker, the pool or the guest. Yielding
/// all the time, though, delays the interrupt that ends the wait.
const YIELD_INTERVAL: Nanos = 20 * MICROSECOND;
/// A yield that takes this long has let another thread run.
const SWITCH: Nanos = 2 * MICROSECOND;
/// One short wait earns a point, up to this many.
const MAX_SCORE: u8 = 16;
/// One long wait costs this many.
const PENALTY: u8 = 4;

/// Waits for one kind of event.
#[derive(Debug)]
pub struct Poller {
    score: PollScore,
    /// Whether another thread took the CPU when it was last offered.
    is_crowded: bool,
    /// A thread that keeps the CPU makes a poller wait, whereas a sleeper that wakes preempts it.
    backoff: Backoff,
}

impl Poller {
    /// Polls for at most `limit` at a time.
    pub fn new(limit: Nanos) -> Self {
        Self { score: PollScore::new(limit), is_crowded: false, backoff: Backoff::default() }
    }

    /// Returns whether `is_ready` came true in time. If not, the wait that began at `start` goes
    /// on asleep, and [`Self::note_sleep`] follows.
    #[inline]
    pub fn poll(&mut self, start: Nanos, mut is_ready: impl FnMut() -> bool) -> bool {
        let window = if self.backoff.lasts_at(start) { 0 } else { self.score.window() };
        let (mut now, mut yielded_at) = (start, start);
        while now - start < window {
            if is_ready() {
                self.score.note_wait(now - start, false);
                return true;
            }
            if self.is_crowded || now - yielded_at >= YIELD_INTERVAL {
                yielded_at = self.offer_cpu(now);
            } else {
                hint::spin_loop();
            }
            now = clock::now();
        }
        false
    }

    /// Learns from a wait that ended in sleep.
    pub fn note_sleep(&mut self, waited: Nanos) {
        self.score.note_wait(waited, true);
    }

    /// Returns when the CPU came back.
    fn offer_cpu(&mut self, start: Nanos) -> Nanos {
        thread::yield_now();
        let end = clock::now();
        self.is_crowded = end - start > SWITCH;
        if end - start > self.score.limit {
            self.backoff.after_stall(start, end);
        }
        end
    }
}

/// The record of one kind of wait.
#[derive(Debug)]
struct PollScore {
    limit: Nanos,
    points: u8,
}

impl PollScore {
    fn new(limit: Nanos) -> Self {
        Self { limit, points: 0 }
    }

    /// For how long to poll before sleeping.
    #[inline]
    fn window(&self) -> Nanos {
        if self.points > PENALTY { self.limit } else { 0 }
    }

    /// Learns from a wait, polled or slept.
    #[inline]
    fn note_wait(&mut self, waited: Nanos, slept: bool) {
        // A sleeper sees its event late, by about as long as polling would have saved.
        let was_short = waited <= if slept { 2 * self.limit } else { self.limit };
        let polled_in_vain = slept && self.window() > 0;
        self.points = if was_short && !polled_in_vain {
            (self.points + 1).min(MAX_SCORE)
        } else {
            self.points.saturating_sub(PENALTY)
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The share of waits of these lengths, repeated, that are polled.
    fn polled_percent(waits: &[Nanos]) -> usize {
        let mut score = PollScore::new(100);
        let polled = waits.iter().cycle().take(1000).filter(|wait| {
            let window = score.window();
            score.note_wait(**wait, **wait > window);
            window > 0
        });
        polled.count() / 10
    }

    #[test]
    fn polling_follows_the_pace_of_events() {
        assert_eq!(polled_percent(&[20]), 99);
        assert_eq!(polled_percent(&[20, 20, 20, 20, 20, 20, 20, 9000]), 99);
        assert_eq!(polled_percent(&[9000]), 0);
        assert_eq!(polled_percent(&[20, 20, 9000]), 0);
        assert!(polled_percent(&[150]) <= 20);
    }
}
