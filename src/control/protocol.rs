//! The messages of the control socket, one JSON object a line. `docs/control.md` describes them.
//!
//! This is a stable interface: fields and commands may be added, but none changed or removed.
#![expect(missing_docs, reason = "the fields are documented for their users, in docs/control.md")]

use std::collections::BTreeMap;
use std::io;

use serde::{Deserialize, Serialize};

use crate::base::Code;
use crate::disk::CopyProgress;

pub const VERSION: u32 = 1;
/// The longest request line.
pub const MAX_REQUEST_BYTES: usize = 4096;
/// The longest reply line. The statistics of 256 queues take a quarter of it.
pub const MAX_REPLY_BYTES: usize = 4 << 20;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Request {
    pub version: u32,
    #[serde(flatten)]
    pub command: Command,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "snake_case")]
pub enum Command {
    Status,
    Stats,
    Health,
    Resize { size: Option<u64> },
    Limit(Limits),
    Copy,
    Flatten,
    Detach,
}

impl Command {
    pub fn only_reads(&self) -> bool {
        match self {
            Self::Status | Self::Stats | Self::Health => true,
            Self::Limit(change) => *change == Limits::default(),
            Self::Resize { .. } | Self::Copy | Self::Flatten | Self::Detach => false,
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Reply<T> {
    pub version: u32,
    #[serde(flatten)]
    pub outcome: Outcome<T>,
    /// Of an error. Daemons before 0.3.0 send none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub code: Option<Code>,
}

impl<T> Reply<T> {
    /// Its result, or its error with the code.
    pub fn result(self) -> io::Result<T> {
        match self.outcome {
            Outcome::Result(result) => Ok(result),
            Outcome::Error(message) => Err(self.code.unwrap_or(Code::Io).error(message)),
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome<T> {
    Result(T),
    Error(String),
}

/// The line that carries `outcome`.
pub fn reply_line(outcome: io::Result<impl Serialize>) -> Vec<u8> {
    let code = outcome.as_ref().err().map(Code::of);
    let outcome = outcome.map_or_else(|error| Outcome::Error(error.to_string()), Outcome::Result);
    let mut line = serde_json::to_vec(&Reply { version: VERSION, outcome, code })
        .expect("replies have only string keys");
    line.push(b'\n');
    line
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    pub name: String,
    pub pid: u32,
    pub image: String,
    pub state: String,
    pub daemon_version: String,
    pub socket: Option<String>,
    pub front_end: Option<String>,
    pub format: String,
    pub size: u64,
    pub highest_offset: Option<u64>,
    pub read_only: bool,
    pub direct: bool,
    pub engine: String,
    pub queues: u16,
    pub max_queues: u16,
    pub cache_mode: String,
    pub sync_failed: bool,
    pub image_state: Option<String>,
    #[serde(default)]
    pub log_lines_dropped: u64,
    #[serde(default)]
    pub protection_errors: u64,
    pub copy: Option<CopyProgress>,
    /// Missing from daemons before 0.3.0.
    pub jobs: Option<Vec<JobStatus>>,
    pub last_backup: Option<u64>,
    pub uptime_ns: u64,
    pub limits: Limits,
}

impl Status {
    /// What has happened to the image, if it is no longer in its place.
    pub fn image_problem(&self) -> Option<&str> {
        self.image_state.as_deref().filter(|state| *state != "present")
    }
}

/// Its kind and state are text, so that a client can show those of a later release.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct JobStatus {
    pub id: u64,
    pub kind: String,
    pub state: String,
    pub started: u64,
    pub done: u64,
    pub size: u64,
}

/// In a request, a missing limit stays as it is and zero lifts it. In a reply, `null` is no limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Limits {
    pub iops: Option<u64>,
    pub iops_burst: Option<u64>,
    pub bandwidth: Option<u64>,
    pub bandwidth_burst: Option<u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Stats {
    #[serde(flatten)]
    pub status: Status,
    pub requests: BTreeMap<String, RequestStats>,
    pub per_queue: Vec<QueueStats>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct QueueStats {
    pub queue: u16,
    pub requests: BTreeMap<String, RequestStats>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct RequestStats {
    pub count: u64,
    pub bytes: u64,
    pub errors: u64,
    pub in_flight: u64,
    pub busy_ns: u64,
    pub total_latency_ns: u64,
    pub latency_ns: Percentiles,
    #[serde(default, skip_serializing_if = "Histogram::is_empty")]
    pub histogram: Histogram,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Percentiles {
    pub p50: u64,
    pub p90: u64,
    pub p99: u64,
    pub p999: u64,
    pub max: u64,
}

/// Pairs of a latency in nanoseconds and the number of requests in the bucket below it, rising.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Histogram(pub Vec<(u64, u64)>);

impl FromIterator<(u64, u64)> for Histogram {
    /// Adds up the counts of equal buckets, and leaves out the empty ones.
    fn from_iter<I: IntoIterator<Item = (u64, u64)>>(buckets: I) -> Self {
        let mut merged: BTreeMap<u64, u64> = BTreeMap::new();
        for (limit, count) in buckets.into_iter().filter(|(_, count)| *count > 0) {
            *merged.entry(limit).or_default() += count;
        }
        Self(merged.into_iter().collect())
    }
}

impl Histogram {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The number of requests that took less than `latency`.
    pub fn count_below(&self, latency: u64) -> u64 {
        self.0.iter().take_while(|(limit, _)| *limit <= latency).map(|(_, count)| count).sum()
    }

    /// What has been added since `earlier`.
    pub fn since(&self, earlier: &Self) -> Self {
        let before = |limit: u64| {
            earlier.0.iter().find(|bucket| bucket.0 == limit).map_or(0, |bucket| bucket.1)
        };
        self.0.iter().map(|&(limit, count)| (limit, count.saturating_sub(before(limit)))).collect()
    }

    pub fn percentiles(&self) -> Percentiles {
        let total = u128::from(self.count_below(u64::MAX));
        let [p50, p90, p99, p999, max] = [500, 900, 990, 999, 1000].map(|per_mille| {
            let mut seen = 0;
            let is_reached = |&&(_, count): &&(u64, u64)| {
                seen += u128::from(count);
                seen * 1000 >= total * per_mille
            };
            self.0.iter().find(is_reached).map_or(0, |(limit, _)| *limit)
        });
        Percentiles { p50, p90, p99, p999, max }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Health {
    #[serde(flatten)]
    pub status: Status,
    pub truncated_at: Option<u64>,
    pub waiting_for_space: u64,
    pub wear: Option<Wear>,
    pub wear_error: Option<String>,
    pub errors: Vec<IoError>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Wear {
    pub source: String,
    pub reserve: String,
    pub life_used_a: u8,
    pub life_used_b: u8,
    pub read_at: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct IoError {
    pub time: u64,
    pub queue: u16,
    pub request: String,
    pub offset: u64,
    pub bytes: u64,
    pub error: String,
    pub kind: Option<String>,
    pub sector: Option<u64>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Resized {
    pub old_size: u64,
    pub size: u64,
    pub frontend_notified: bool,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Flattening {
    pub done: u64,
    pub size: u64,
    pub had_base: bool,
    pub is_finished: bool,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Detaching {
    pub is_attached: bool,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_error_reaches_the_client_with_its_code() {
        let received = |line: &[u8]| {
            let error = serde_json::from_slice::<Reply<u64>>(line).unwrap().result().unwrap_err();
            (Code::of(&error), error.to_string())
        };
        let sent = reply_line(Err::<(), _>(Code::Busy.error("wait")));
        assert_eq!(received(&sent), (Code::Busy, "wait".into()));
        assert_eq!(received(br#"{"version":1,"error":"old"}"#), (Code::Io, "old".into()));
        assert_eq!(reply_line(Ok(7)), b"{\"version\":1,\"result\":7}\n");
    }

    #[test]
    fn percentiles_are_the_limits_of_their_buckets() {
        let histogram: Histogram =
            [(40, 1), (10, 500), (30, 9), (20, 400), (20, 90), (50, 0)].into_iter().collect();
        let Percentiles { p50, p90, p99, p999, max } = histogram.percentiles();
        assert_eq!([p50, p90, p99, p999, max], [10, 20, 20, 30, 40]);
        assert_eq!(
            histogram.since(&Histogram(vec![(10, 500), (20, 90)])).0,
            [(20, 400), (30, 9), (40, 1)]
        );
    }
}
