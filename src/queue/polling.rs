//! Learns whether polling pays.
//!
//! Waking a thread costs more than a cached request does, so a busy queue polls for the next
//! event. Polling that seldom finds one only burns CPU, so the habit must be earned and kept up.

use crate::base::clock::Nanos;

/// One short wait earns a point, up to this many.
const MAX_SCORE: u8 = 16;
/// One long wait costs this many.
const PENALTY: u8 = 4;

/// The record of one kind of wait.
#[derive(Debug)]
pub struct PollHabit {
    limit: Nanos,
    score: u8,
}

impl PollHabit {
    pub fn new(limit: Nanos) -> Self {
        Self { limit, score: 0 }
    }

    /// For how long to poll before sleeping.
    #[inline]
    pub fn window(&self) -> Nanos {
        if self.score > PENALTY { self.limit } else { 0 }
    }

    /// Learns from a wait, polled or slept.
    #[inline]
    pub fn note_wait(&mut self, waited: Nanos, slept: bool) {
        // A sleeper sees its event late, by about as long as polling would have saved.
        let was_short = waited <= if slept { 2 * self.limit } else { self.limit };
        let polled_in_vain = slept && self.window() > 0;
        self.score = if was_short && !polled_in_vain {
            (self.score + 1).min(MAX_SCORE)
        } else {
            self.score.saturating_sub(PENALTY)
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The share of waits of these lengths, repeated, that are polled.
    fn polled_percent(waits: &[Nanos]) -> usize {
        let mut habit = PollHabit::new(100);
        let polled = waits.iter().cycle().take(1000).filter(|wait| {
            let window = habit.window();
            habit.note_wait(**wait, **wait > window);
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
