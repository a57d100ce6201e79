//! Time as a plain number, and bounded waiting.

use std::io;
use std::time::{Duration, Instant, SystemTime};

use rustix::time::{ClockId, clock_gettime};

/// Nanoseconds: a point on the clock of [`now`], or a span.
pub type Nanos = u64;

/// One microsecond.
pub const MICROSECOND: Nanos = 1_000;
/// One millisecond.
pub const MILLISECOND: Nanos = 1_000 * MICROSECOND;
/// One second.
pub const SECOND: Nanos = 1_000 * MILLISECOND;

/// The time since some moment before this process started.
#[inline]
pub fn now() -> Nanos {
    read(ClockId::Monotonic)
}

/// The time on `clock`.
#[inline]
pub fn read(clock: ClockId) -> Nanos {
    let time = clock_gettime(clock);
    time.tv_sec as Nanos * SECOND + time.tv_nsec as Nanos
}

/// Seconds since 1970, for reports.
pub fn unix_time() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_secs())
}

/// Repeats `attempt` until it gives `true`, for at most `timeout`. Returns whether it did.
pub fn retry(timeout: Duration, mut attempt: impl FnMut() -> io::Result<bool>) -> io::Result<bool> {
    let start = Instant::now();
    while !attempt()? {
        let waited = start.elapsed();
        if waited >= timeout {
            return Ok(false);
        }
        std::thread::sleep(backoff(waited));
    }
    Ok(true)
}

/// The pause before the next try: short at first, and cheap if the wait drags on.
pub fn backoff(waited: Duration) -> Duration {
    (waited / 8).clamp(Duration::from_micros(500), Duration::from_millis(100))
}
