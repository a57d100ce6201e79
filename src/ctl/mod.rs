//! The `vblkctl` program.

mod activity;
mod exporter;
mod options;
mod report;
mod table;
mod top;

use std::io::{self, Write};
use std::path::Path;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

pub use options::Options;

use crate::base::fail;
use crate::control::client::{self, Answer};
use crate::control::metrics;
use crate::control::protocol::{Command, Limits, Stats, Status};
use crate::control::registry::{self, Entry};
use options::{Action, Target};

/// How long to wait for a daemon that was asked by name.
const PATIENCE: Duration = Duration::from_secs(3);
/// A resize flushes the disk.
const RESIZE_PATIENCE: Duration = Duration::from_secs(120);

/// Carries out one command line.
pub fn run(options: Options) -> io::Result<()> {
    let directory = &registry::directory(options.runtime_dir.as_deref())?;
    let json = options.json;
    match options.action {
        Action::List { prune } => {
            if prune {
                registry::scan(directory)?
                    .iter()
                    .filter(|entry| entry.is_dead())
                    .for_each(Entry::remove);
            }
            let daemons: Vec<Answer<Status>> =
                client::survey(registry::scan(directory)?, &Command::Status);
            print(json, &as_json(&daemons)?, |_| report::list(&daemons))
        }
        Action::Stats(target) => {
            print(json, &ask(directory, &target, Command::Stats)?, report::stats)
        }
        Action::Health(target) => {
            print(json, &ask(directory, &target, Command::Health)?, report::health)
        }
        Action::Resize { target, size } => {
            print(json, &ask(directory, &target, Command::Resize { size })?, report::resized)
        }
        Action::Limit { target, iops, iops_burst, bandwidth, bandwidth_burst } => {
            let change = Limits { iops, iops_burst, bandwidth, bandwidth_burst };
            print(json, &ask(directory, &target, Command::Limit(change))?, report::limits)
        }
        Action::Top { interval, count } => top::run(directory, interval, count, json),
        Action::Metrics { listen: Some(address) } => exporter::serve(&address, directory),
        Action::Metrics { listen: None } => {
            let daemons = all_stats(directory)?;
            print(json, &as_json(&daemons)?, |_| metrics::render(&daemons))
        }
    }
}

fn all_stats(directory: &Path) -> io::Result<Vec<Answer<Stats>>> {
    Ok(client::survey(registry::scan(directory)?, &Command::Stats))
}

fn print<T: Serialize>(
    json: bool,
    value: &T,
    as_text: impl FnOnce(&T) -> String,
) -> io::Result<()> {
    let text = if json { to_json(value)? } else { as_text(value) };
    io::stdout().write_all(text.as_bytes())
}

/// One line of JSON that is safe on a terminal: serde leaves DEL and the C1 controls as they are.
fn to_json(value: &impl Serialize) -> io::Result<String> {
    let escape =
        |c: char| if c.is_control() { format!("\\u{:04x}", u32::from(c)) } else { c.into() };
    Ok(serde_json::to_string(value)?.chars().map(escape).collect::<String>() + "\n")
}

/// Each daemon's answer, or for one that gave none, its record and state.
fn as_json<T: Serialize>(daemons: &[Answer<T>]) -> io::Result<Vec<serde_json::Value>> {
    let describe = |(entry, answer): &Answer<T>| match answer {
        Ok(answer) => serde_json::to_value(answer),
        Err(failure) => serde_json::to_value(&entry.record).map(|mut record| {
            record["state"] = failure.state().into();
            record
        }),
    };
    Ok(daemons.iter().map(describe).collect::<Result<_, _>>()?)
}

fn ask<T: DeserializeOwned>(directory: &Path, target: &Target, command: Command) -> io::Result<T> {
    let daemon = find(directory, target)?;
    let patience =
        if matches!(command, Command::Resize { .. }) { RESIZE_PATIENCE } else { PATIENCE };
    client::ask(&daemon, command, patience).map_err(|failure| {
        io::Error::other(format!("{} (pid {}): {failure}", daemon.record.name, daemon.record.pid))
    })
}

fn find(directory: &Path, Target { name, pid }: &Target) -> io::Result<Entry> {
    let mut daemons = registry::scan(directory)?;
    let is_a_name = daemons.iter().any(|entry| entry.record.name == *name);
    daemons.retain(|Entry { record, .. }| {
        let is_named =
            if is_a_name { record.name == *name } else { record.pid.to_string() == *name };
        is_named && pid.is_none_or(|pid| pid == record.pid)
    });
    if !daemons.iter().all(Entry::is_dead) {
        daemons.retain(|entry| !entry.is_dead());
    }
    match daemons.as_slice() {
        [] => fail!(
            "there is no such disk as {name:?} in {}; see `vblkctl list`",
            directory.display()
        ),
        [only] => Ok(only.clone()),
        several => {
            let pids: Vec<String> =
                several.iter().map(|entry| entry.record.pid.to_string()).collect();
            fail!(
                "several daemons are named {name:?}; give the pid of one, as --pid or in place of the name: {}",
                pids.join(", ")
            )
        }
    }
}
