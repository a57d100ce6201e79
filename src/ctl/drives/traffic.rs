//! What the kernel has counted of a drive's requests.

use std::path::PathBuf;
use std::time::Duration;

use serde::Serialize;

use super::sysfs::{SECTOR, text};
use crate::base::clock::MILLISECOND;

/// Since the host started.
#[derive(Debug, Default, Serialize)]
pub struct Counters {
    pub read: Totals,
    pub write: Totals,
    pub in_flight: u64,
}

#[derive(Debug, Default, Serialize)]
pub struct Totals {
    pub count: u64,
    pub bytes: u64,
    pub total_latency_ns: u64,
}

#[derive(Debug, Serialize)]
pub struct Rates {
    pub read: Rate,
    pub write: Rate,
}

#[derive(Debug, Serialize)]
pub struct Rate {
    pub iops: f64,
    pub bytes_per_second: f64,
    pub mean_latency_ns: u64,
}

impl Counters {
    /// The sum of the `stat` files in these sysfs `directories`.
    pub fn read(directories: &[PathBuf]) -> Self {
        let files: Vec<String> = directories.iter().filter_map(|it| text(it, "stat")).collect();
        let field = |index: usize| -> u64 {
            files
                .iter()
                .filter_map(|it| it.split_whitespace().nth(index)?.parse::<u64>().ok())
                .sum()
        };
        let totals = |first: usize| Totals {
            count: field(first),
            bytes: field(first + 2) * SECTOR,
            total_latency_ns: field(first + 3).wrapping_mul(MILLISECOND),
        };
        Self { read: totals(0), write: totals(4), in_flight: field(8) }
    }

    pub fn since(&self, before: &Self, interval: Duration) -> Rates {
        let rate = |now: &Totals, then: &Totals| {
            let count = now.count.saturating_sub(then.count);
            Rate {
                iops: count as f64 / interval.as_secs_f64(),
                bytes_per_second: now.bytes.saturating_sub(then.bytes) as f64
                    / interval.as_secs_f64(),
                mean_latency_ns: now.total_latency_ns.saturating_sub(then.total_latency_ns)
                    / count.max(1),
            }
        };
        Rates { read: rate(&self.read, &before.read), write: rate(&self.write, &before.write) }
    }
}
