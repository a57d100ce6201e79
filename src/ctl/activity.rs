//! Rates and latencies between two readings of the statistics.

use std::collections::VecDeque;

use serde::Serialize;

use super::{host, report, table};
use crate::base::size;
use crate::control::client::Answer;
use crate::control::protocol::{Histogram, RequestStats, Stats};
use crate::control::registry::DaemonInfo;

/// More samples than any terminal has columns.
const HISTORY: usize = 512;

/// What a disk did during one interval.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Rates {
    pub iops: f64,
    pub read_iops: f64,
    pub write_iops: f64,
    pub read_bytes_per_second: f64,
    pub write_bytes_per_second: f64,
    pub latency_p50_ns: u64,
    pub latency_p99_ns: u64,
    pub in_flight: u64,
    pub errors: u64,
}

impl Rates {
    fn between(old: &Stats, new: &Stats) -> Self {
        let seconds = new.status.uptime_ns.saturating_sub(old.status.uptime_ns).max(1) as f64 / 1e9;
        let rate = |kind: &str, field: fn(&RequestStats) -> u64| {
            let [old, new] = [old, new].map(|stats| stats.requests.get(kind).map_or(0, field));
            new.saturating_sub(old) as f64 / seconds
        };
        let [before, after]: [Histogram; 2] = [old, new].map(|stats| {
            stats.requests.values().flat_map(|stats| stats.histogram.0.iter().copied()).collect()
        });
        let latencies = after.since(&before);
        let percentiles = latencies.percentiles();
        Self {
            iops: latencies.count_below(u64::MAX) as f64 / seconds,
            read_iops: rate("read", |stats| stats.count),
            write_iops: rate("write", |stats| stats.count),
            read_bytes_per_second: rate("read", |stats| stats.bytes),
            write_bytes_per_second: rate("write", |stats| stats.bytes),
            latency_p50_ns: percentiles.p50,
            latency_p99_ns: percentiles.p99,
            in_flight: new.requests.values().map(|stats| stats.in_flight).sum(),
            errors: new.requests.values().map(|stats| stats.errors).sum(),
        }
    }
}

/// One disk over time.
#[derive(Debug, Serialize)]
pub struct Activity {
    pub name: String,
    pub pid: Option<u32>,
    pub image: String,
    pub state: String,
    pub id: String,
    pub reason: Option<String>,
    /// Its name, or its id if it has a namesake.
    #[serde(skip)]
    label: String,
    #[serde(flatten)]
    pub rates: Rates,
    /// Oldest first.
    #[serde(skip)]
    pub history: VecDeque<Rates>,
    #[serde(skip)]
    pub stats: Option<Stats>,
}

impl Activity {
    /// The headings of [`Self::cells`], in the notation of [`table::render`].
    pub const HEADER: [&str; 10] = [
        "NAME",
        "STATE",
        ">READS/S",
        ">WRITES/S",
        ">READ/S",
        ">WRITTEN/S",
        ">P50",
        ">P99",
        ">DEPTH",
        ">ERRORS",
    ];

    /// Carries the disks in `earlier` forward to the new `answers`.
    pub fn advance(mut earlier: Vec<Self>, answers: Vec<Answer<Stats>>) -> Vec<Self> {
        let entries: Vec<_> = answers.iter().map(|(entry, _)| entry.clone()).collect();
        let advance = |(entry, answer): Answer<Stats>| {
            let index = earlier.iter().position(|disk| disk.id == entry.id);
            let (mut history, old) = index
                .map(|index| earlier.swap_remove(index))
                .map(|disk| (disk.history, disk.stats))
                .unwrap_or_default();
            let state = answer.as_ref().map_or_else(
                |failure| failure.state().to_owned(),
                |stats| stats.status.state.clone(),
            );
            let reason = answer.as_ref().err().map(ToString::to_string);
            let stats = answer.ok();
            let rates = stats
                .as_ref()
                .map(|new| {
                    // In a container, a successor has its predecessor's id.
                    let old =
                        old.as_ref().filter(|old| old.status.uptime_ns < new.status.uptime_ns);
                    Rates::between(old.unwrap_or(new), new)
                })
                .unwrap_or_default();
            history.drain(..history.len().saturating_sub(HISTORY));
            history.push_back(rates);
            let label = host::distinct_name(&entry, &entries).to_owned();
            let DaemonInfo { name, pid, image, .. } = entry.info;
            Self { name, pid, image, state, id: entry.id, reason, label, rates, history, stats }
        };
        answers.into_iter().map(advance).collect()
    }

    pub fn is_healthy(&self) -> bool {
        let is_sound = |stats: &Stats| report::problems(&stats.status).is_empty();
        self.stats.as_ref().is_some_and(is_sound) && self.rates.errors == 0
    }

    pub fn cells(&self) -> [String; 10] {
        let rates = &self.rates;
        let mut cells = [
            self.label.clone(),
            self.state.clone(),
            table::count(rates.read_iops),
            table::count(rates.write_iops),
            size::display(rates.read_bytes_per_second as u64),
            size::display(rates.write_bytes_per_second as u64),
            table::duration(rates.latency_p50_ns),
            table::duration(rates.latency_p99_ns),
            rates.in_flight.to_string(),
            rates.errors.to_string(),
        ];
        if self.stats.is_none() {
            cells[2..].fill("-".to_owned());
        }
        cells
    }
}
