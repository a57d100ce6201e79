//! Rate limits for log lines that someone else can provoke.

use std::sync::Mutex;

use super::clock::{self, Nanos, SECOND};
use super::lock;

const WINDOW: Nanos = 60 * SECOND;

/// Lets a number of lines through each minute and counts the rest.
pub struct LogLimit {
    lines_per_window: u32,
    window: Mutex<Window>,
}

struct Window {
    start: Nanos,
    logged: u32,
    dropped: u64,
}

impl LogLimit {
    /// A limit of so many lines a minute.
    pub const fn per_minute(lines: u32) -> Self {
        Self {
            lines_per_window: lines,
            window: Mutex::new(Window { start: 0, logged: 0, dropped: 0 }),
        }
    }

    /// Logs `line` unless the limit is reached.
    #[cold]
    pub fn log(&self, level: log::Level, line: std::fmt::Arguments<'_>) {
        if !log::log_enabled!(level) {
            return;
        }
        match self.admit(clock::now()) {
            None => {}
            Some(0) => log::log!(level, "{line}"),
            Some(dropped) => log::log!(level, "{line} ({dropped} such lines were left out)"),
        }
    }

    /// If a line may be logged now, how many were dropped since the last one.
    fn admit(&self, now: Nanos) -> Option<u64> {
        let mut window = lock(&self.window);
        if now.saturating_sub(window.start) >= WINDOW {
            window.start = now;
            window.logged = 0;
        }
        if window.logged == self.lines_per_window {
            window.dropped += 1;
            return None;
        }
        window.logged += 1;
        Some(std::mem::take(&mut window.dropped))
    }
}

/// Logs like [`log::log!`], but at most five lines a minute from this place in the code.
macro_rules! log_limited {
    ($level:ident, $($line:tt)+) => {{
        static LIMIT: $crate::base::log_limit::LogLimit =
            $crate::base::log_limit::LogLimit::per_minute(5);
        LIMIT.log(log::Level::$level, format_args!($($line)+));
    }};
}
pub(crate) use log_limited;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dropped_lines_are_counted_into_the_next_window() {
        let limit = LogLimit::per_minute(2);
        let admitted = [0, 1, 2, 3, WINDOW, WINDOW + 1].map(|now| limit.admit(now));
        assert_eq!(admitted, [Some(0), Some(0), None, None, Some(2), Some(0)]);
    }
}
