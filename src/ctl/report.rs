//! Replies, as text for people.

use super::host;
use super::table::{self, duration, or_dash};
use crate::base::{clock, size, text};
use crate::control::client::Answer;
use crate::control::protocol::{Health, Limits, RequestStats, Resized, Stats, Status, Wear};

/// What is wrong with a disk that is being served: a word for each thing, and a sentence.
pub fn problems(status: &Status) -> Vec<(&'static str, &'static str)> {
    let image = status.image_problem();
    let all = [
        (status.sync_failed, "sync-failed", "written data may be lost, and flushes fail"),
        (image == Some("moved"), "image-moved", "the next start will not find the image"),
        (image == Some("deleted"), "image-deleted", "the image's data may vanish at exit"),
        (image == Some("replaced"), "image-replaced", "the path names another file now"),
    ];
    all.into_iter().filter(|(is_so, ..)| *is_so).map(|(_, word, why)| (word, why)).collect()
}

pub fn list(daemons: &[Answer<Status>]) -> String {
    let rows = daemons.iter().map(|(entry, answer)| {
        let (info, status) = (&entry.info, answer.as_ref().ok());
        let (state, reason) = match answer {
            Ok(status) => {
                let (words, reasons): (Vec<_>, Vec<_>) = problems(status).into_iter().unzip();
                ([&[status.state.as_str()], &words[..]].concat().join(","), reasons.join("; "))
            }
            Err(failure) => (failure.state().to_owned(), failure.to_string()),
        };
        // A name and a pid tell daemons apart, unless each has a namespace of its own.
        let twins =
            daemons.iter().map(|(other, _)| other).filter(|other| other.info.pid == info.pid);
        [
            host::distinct_name(entry, twins).to_owned(),
            or_dash(info.pid.map(|pid| pid.to_string())),
            state,
            or_dash(status.map(|status| size::display(status.size))),
            or_dash(status.map(|status| status.queues.to_string())),
            or_dash(
                status.map(
                    |it| if it.read_only { "read-only".into() } else { it.cache_mode.clone() },
                ),
            ),
            or_dash(Some(info.image.clone())),
            or_dash(status.map_or(info.socket.clone(), |status| status.socket.clone())),
            or_dash(
                status.map(|status| status.daemon_version.clone()).or(info.daemon_version.clone()),
            ),
            or_dash(status.and_then(|it| running_copy(it).or(it.last_backup.map(ago)))),
            reason,
        ]
    });
    let header = [
        "NAME", ">PID", "STATE", ">SIZE", ">QUEUES", "CACHE", "IMAGE", "SOCKET", "VERSION",
        "BACKUP", "REASON",
    ];
    table::render(header, rows)
}

fn running_copy(status: &Status) -> Option<String> {
    let copy = status.copy?;
    Some(format!(
        "{} running, {} read",
        format!("{:?}", copy.kind).to_lowercase(),
        size::display(copy.bytes)
    ))
}

pub fn headline(status: &Status) -> String {
    let Status { name, image, format, state, .. } = status;
    let line = format!(
        "{name}: {image} ({format}, {}), {state}, up {}",
        size::display(status.size),
        age(status.uptime_ns / clock::SECOND)
    );
    text::printable(&line) + "\n"
}

fn age(seconds: u64) -> String {
    match seconds {
        0..120 => format!("{seconds} s"),
        120..7200 => format!("{} min", seconds / 60),
        7200..172_800 => format!("{} h", seconds / 3600),
        _ => format!("{} days", seconds / 86_400),
    }
}

fn ago(unix_time: u64) -> String {
    age(clock::unix_time().saturating_sub(unix_time)) + " ago"
}

pub fn stats(stats: &Stats) -> String {
    let row = |queue: String, (kind, stats): (&String, &RequestStats)| {
        let [count, errors, in_flight] =
            [stats.count, stats.errors, stats.in_flight].map(|number| number.to_string());
        let latency = stats.latency_ns;
        let [busy, p50, p90, p99, p999] =
            [stats.busy_ns, latency.p50, latency.p90, latency.p99, latency.p999].map(duration);
        [
            queue,
            kind.clone(),
            count,
            size::display(stats.bytes),
            errors,
            in_flight,
            busy,
            p50,
            p90,
            p99,
            p999,
        ]
    };
    let is_notable = |(kind, stats): &(&String, &RequestStats)| {
        stats.count + stats.in_flight > 0 || matches!(kind.as_str(), "read" | "write" | "flush")
    };
    let totals = stats.requests.iter().filter(is_notable).map(|entry| row("all".to_owned(), entry));
    let queues = stats
        .per_queue
        .iter()
        .flat_map(|queue| queue.requests.iter().map(|entry| row(queue.queue.to_string(), entry)));
    let header = [
        "QUEUE",
        "TYPE",
        ">COUNT",
        ">BYTES",
        ">ERRORS",
        ">IN FLIGHT",
        ">BUSY",
        ">P50",
        ">P90",
        ">P99",
        ">P99.9",
    ];
    let reach = stats.status.highest_offset.map(|offset| {
        format!("highest offset in use: {} ({offset} bytes)\n", size::display(offset))
    });
    let last_backup = stats.status.last_backup.map(|time| format!("last backup: {}\n", ago(time)));
    let facts = [reach, running_copy(&stats.status).map(|line| line + "\n"), last_backup];
    headline(&stats.status)
        + &String::from_iter(facts.into_iter().flatten())
        + "\n"
        + &table::render(header, totals.chain(queues))
}

pub fn health(health: &Health) -> String {
    let sync = if health.status.sync_failed {
        "FAILED: written data may be lost, and flushes fail (see docs/durability.md)"
    } else {
        "ok"
    };
    let mut lines = vec![format!("sync:    {sync}")];
    lines.push(match (&health.wear, &health.wear_error) {
        (Some(wear), _) => format!("wear:    {}", describe_wear(wear)),
        (None, Some(error)) => format!("wear:    unreadable: {}", text::printable(error)),
        (None, None) => "wear:    the storage reports none".to_owned(),
    });
    lines.extend(
        health.truncated_at.map(|cut| format!("image:   TRUNCATED from outside, to {cut} bytes")),
    );
    lines.extend(health.status.image_problem().map(|problem| {
        let Status { pid, .. } = health.status;
        let advice = match problem {
            "moved" => "the next start will not find it".to_owned(),
            _ => format!("its data may vanish at exit; copy it from /proc/{pid}/fd"),
        };
        format!("image:   {}: {advice}", text::printable(&problem.to_uppercase()))
    }));
    if health.waiting_for_space > 0 {
        lines.push(format!(
            "space:   FULL: {} requests wait for the host to free some",
            health.waiting_for_space
        ));
    }
    lines.push(match health.errors.len() {
        0 => "errors:  none\n".to_owned(),
        count => {
            let rows = health.errors.iter().map(|error| {
                let [queue, offset, bytes] = [error.queue.into(), error.offset, error.bytes]
                    .map(|number: u64| number.to_string());
                [ago(error.time), queue, error.request.clone(), offset, bytes, error.error.clone()]
            });
            format!(
                "errors:  the last {count}\n\n{}",
                table::render([">WHEN", ">QUEUE", "TYPE", ">OFFSET", ">BYTES", "ERROR"], rows)
            )
        }
    });
    headline(&health.status) + &lines.join("\n")
}

fn describe_wear(wear: &Wear) -> String {
    let life = match u32::from(wear.life_used_a.max(wear.life_used_b)) {
        0 => "life used unknown".to_owned(),
        step @ 1..=10 => format!("{}-{}% of life used", (step - 1) * 10, step * 10),
        _ => "past its rated life".to_owned(),
    };
    format!(
        "{life}, reserved blocks {} ({}, read {})",
        wear.reserve,
        wear.source,
        ago(wear.read_at)
    )
}

pub fn resized(resized: &Resized) -> String {
    let (old, new) = (size::display(resized.old_size), size::display(resized.size));
    match (resized.size == resized.old_size, resized.frontend_notified) {
        (true, _) => format!("the size stays {new}\n"),
        (false, true) => format!("grew from {old} to {new}, and told the frontend\n"),
        (false, false) => {
            format!("grew from {old} to {new}; no running frontend could be told yet\n")
        }
    }
}

pub fn limits(limits: &Limits) -> String {
    let describe =
        |rate: Option<u64>, burst: Option<u64>, show: fn(u64) -> String| match rate.zip(burst) {
            Some((rate, burst)) => {
                format!("{} a second, in bursts of up to {}", show(rate), show(burst))
            }
            None => "unlimited".to_owned(),
        };
    format!(
        "iops:       {}\nbandwidth:  {}\n",
        describe(limits.iops, limits.iops_burst, |count| count.to_string()),
        describe(limits.bandwidth, limits.bandwidth_burst, size::display)
    )
}
