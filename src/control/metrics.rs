//! Statistics in Prometheus's text format.

use std::fmt::{Display, Write};

use super::client::Answer;
use super::protocol::{RequestStats, Stats, Status};
use super::registry::Entry;

/// The histogram's limits: from 4 µs to 17 s, each four times the last.
const LATENCY_LIMIT_BITS: [u32; 12] = [12, 14, 16, 18, 20, 22, 24, 26, 28, 30, 32, 34];

type StatusMetric = (&'static str, &'static str, fn(&Status) -> u64);
const GAUGES: [StatusMetric; 10] = [
    ("copy_running", "Whether a snapshot, backup or export runs.", |status| {
        status.copy.is_some().into()
    }),
    ("copy_read_bytes", "What the running copy has read.", |status| {
        status.copy.map_or(0, |it| it.bytes)
    }),
    ("copy_kept_bytes", "The old data that is kept for it.", |status| {
        status.copy.map_or(0, |it| it.kept_bytes)
    }),
    ("last_backup_timestamp_seconds", "The instant of the last backup, or 0.", |status| {
        status.last_backup.unwrap_or(0)
    }),
    ("size_bytes", "The size of the disk.", |status| status.size),
    ("queues", "The queues being served.", |status| status.queues.into()),
    ("sync_failed", "Whether a sync has failed, so that flushes fail.", |status| {
        status.sync_failed.into()
    }),
    ("image_missing", "Whether the image has been deleted, replaced or moved.", |status| {
        status.image_problem().is_some().into()
    }),
    ("limit_requests_per_second", "The limit on requests, or 0.", |status| {
        status.limits.iops.unwrap_or(0)
    }),
    ("limit_bytes_per_second", "The limit on bandwidth, or 0.", |status| {
        status.limits.bandwidth.unwrap_or(0)
    }),
];

const COUNTERS: [StatusMetric; 2] = [
    ("log_lines_dropped_total", "Log lines that standard error had no room for.", |status| {
        status.log_lines_dropped
    }),
    ("protection_errors_total", "Failed checks of protection information.", |status| {
        status.protection_errors
    }),
];

type RequestMetric = (&'static str, &'static str, &'static str, fn(&RequestStats) -> f64);
const REQUEST_METRICS: [RequestMetric; 5] = [
    ("requests_total", "counter", "Completed requests.", |stats| stats.count as f64),
    ("request_bytes_total", "counter", "Bytes that successful requests covered.", |stats| {
        stats.bytes as f64
    }),
    ("request_errors_total", "counter", "Requests that completed with an error.", |stats| {
        stats.errors as f64
    }),
    ("requests_in_flight", "gauge", "Requests taken and not completed.", |stats| {
        stats.in_flight as f64
    }),
    (
        "busy_seconds_total",
        "counter",
        "Time with a request in flight, summed over queues.",
        |stats| seconds(stats.busy_ns),
    ),
];

fn seconds(nanoseconds: u64) -> f64 {
    nanoseconds as f64 / 1e9
}

/// `name="value"`, with the value escaped.
pub fn label(name: &str, value: &str) -> String {
    let mut escaped = String::new();
    for c in value.chars() {
        match c {
            '\\' | '"' => escaped.extend(['\\', c]),
            '\n' => escaped += "\\n",
            // The format has no escape for these, and the text may be read on a terminal.
            _ if c.is_control() => escaped.push(char::REPLACEMENT_CHARACTER),
            _ => escaped.push(c),
        }
    }
    format!("{name}=\"{escaped}\"")
}

/// A page of metrics. Every name gets the prefix `vblkd_`.
#[derive(Debug, Default)]
pub struct Text(pub String);

impl Text {
    /// Starts a metric, whose samples must follow together.
    pub fn family(&mut self, name: &str, kind: &str, help: &str) {
        let _ = writeln!(self.0, "# HELP vblkd_{name} {help}\n# TYPE vblkd_{name} {kind}");
    }

    /// Adds one value.
    pub fn sample(&mut self, name: &str, labels: impl Display, value: impl Display) {
        let _ = writeln!(self.0, "vblkd_{name}{{{labels}}} {value}");
    }
}

/// The labels that tell a disk from all others.
pub fn identity<T>(entry: &Entry, all: &[(Entry, T)]) -> String {
    let namesakes =
        || all.iter().map(|(other, _)| &other.info).filter(|info| info.name == entry.info.name);
    let mut labels = label("name", &entry.info.name);
    // A pid would start new series at every upgrade, so it only tells namesakes apart.
    if let Some(pid) = entry.info.pid.filter(|_| namesakes().count() > 1) {
        labels += &format!(",pid=\"{pid}\"");
    }
    if namesakes().filter(|info| info.pid == entry.info.pid).count() > 1 {
        labels += &format!(",{}", label("id", &entry.id));
    }
    labels
}

/// The metrics of all daemons.
pub fn render(daemons: &[Answer<Stats>]) -> String {
    let mut text = Text::default();
    let mut live: Vec<(String, &Stats)> = Vec::new();
    text.family("up", "gauge", "Whether the daemon answers.");
    for (entry, answer) in daemons {
        let labels = identity(entry, daemons);
        text.sample("up", &labels, u8::from(answer.is_ok()));
        live.extend(answer.as_ref().map(|stats| (labels, stats)));
    }
    text.family("down_info", "gauge", "Why a daemon does not answer.");
    for (entry, answer) in daemons {
        if let Err(failure) = answer {
            let (state, reason) =
                (label("state", failure.state()), label("reason", &failure.to_string()));
            text.sample(
                "down_info",
                format_args!("{},{state},{reason}", identity(entry, daemons)),
                1,
            );
        }
    }

    text.family("info", "gauge", "What the daemon serves, and how.");
    for (labels, Stats { status, .. }) in &live {
        let details = [
            label("image", &status.image),
            label("format", &status.format),
            label("state", &status.state),
            label("cache_mode", &status.cache_mode),
            label("engine", &status.engine),
            label("version", &status.daemon_version),
        ];
        text.sample("info", format_args!("{labels},{}", details.join(",")), 1);
    }
    for (name, help, value) in GAUGES {
        text.family(name, "gauge", help);
        live.iter().for_each(|(labels, stats)| text.sample(name, labels, value(&stats.status)));
    }
    text.family("highest_offset_bytes", "gauge", "How far into its storage a qcow2 image reaches.");
    for (labels, Stats { status, .. }) in &live {
        if let Some(offset) = status.highest_offset {
            text.sample("highest_offset_bytes", labels, offset);
        }
    }
    for (name, help, value) in COUNTERS {
        text.family(name, "counter", help);
        live.iter().for_each(|(labels, stats)| text.sample(name, labels, value(&stats.status)));
    }

    let by_type: Vec<(String, &RequestStats)> = live
        .iter()
        .flat_map(|(labels, stats)| {
            stats
                .requests
                .iter()
                .map(move |(kind, stats)| (format!("{labels},{}", label("type", kind)), stats))
        })
        .collect();
    for (name, kind, help, value) in REQUEST_METRICS {
        text.family(name, kind, help);
        by_type.iter().for_each(|(labels, stats)| text.sample(name, labels, value(stats)));
    }
    text.family(
        "request_duration_seconds",
        "histogram",
        "The time from taking a request to completing it.",
    );
    for (labels, stats) in by_type.iter().filter(|(_, stats)| stats.count > 0) {
        let mut bucket = |limit: &dyn Display, count: u64| {
            text.sample(
                "request_duration_seconds_bucket",
                format_args!("{labels},le=\"{limit}\""),
                count,
            );
        };
        LATENCY_LIMIT_BITS
            .iter()
            .for_each(|bits| bucket(&seconds(1 << bits), stats.histogram.count_below(1 << bits)));
        bucket(&"+Inf", stats.count);
        text.sample("request_duration_seconds_sum", labels, seconds(stats.total_latency_ns));
        text.sample("request_duration_seconds_count", labels, stats.count);
    }
    text.0
}
