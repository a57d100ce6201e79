//! The `vblkctl` program.

mod activity;
mod attach;
mod connection;
pub mod copy;
mod drives;
mod exporter;
mod flatten;
mod generator;
mod host;
mod incoming;
mod options;
mod output;
mod program;
mod progress;
mod report;
mod table;
mod top;
mod units;

use std::io::{self, Write};
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

pub use options::Options;

use crate::base::text::printable;
use crate::base::{Context, clock, fail};
use crate::control::client::{self, Answer, TIMEOUT};
use crate::control::protocol::{Command, Detaching, Limits, Status};
use crate::control::registry::Entry;
use host::{Host, Target};
use options::Action;
use output::{print, warn};

/// A resize or a detach flushes the disk.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(120);

/// Carries out one command line.
pub fn run(options: Options) -> io::Result<()> {
    let host = &Host::new(options.runtime_dir.as_deref());
    if let Some(warning) = host.warning() {
        warn(warning);
    }
    let json = options.json;
    match options.action {
        Action::List { prune } => {
            if prune {
                host.disks()?.iter().try_for_each(Entry::prune)?;
            }
            let daemons: Vec<Answer<Status>> = host.ask_all(&Command::Status)?;
            print(json, &as_json(&daemons)?, |_| report::list(&daemons))
        }
        Action::Stats(target) => print(json, &ask(host, &target, Command::Stats)?, report::stats),
        Action::Health(target) => {
            print(json, &ask(host, &target, Command::Health)?, report::health)
        }
        Action::Resize { target, size } => {
            print(json, &ask(host, &target, Command::Resize { size })?, report::resized)
        }
        Action::Limit { target, iops, iops_burst, bandwidth, bandwidth_burst } => {
            let change = Limits { iops, iops_burst, bandwidth, bandwidth_burst };
            print(json, &ask(host, &target, Command::Limit(change))?, report::limits)
        }
        Action::Attach(request) => {
            let disk = host.find(&request.disk)?;
            let status = client::ask(&disk, Command::Status, TIMEOUT).inspect_err(|failure| {
                warn(format_args!("{}: {}: {failure}", disk.info.name, failure.state()))
            });
            let attachment = attach::describe(&request, &disk, status.ok().as_ref())?;
            print(json, &attachment, attach::Attachment::text)
        }
        Action::Detach(target) => print(json, &detach(host, &target)?, |_| {
            format!("{} is detached, until its daemon starts again\n", printable(&target.name))
        }),
        Action::Top { interval, count } => top::run(host, interval, count, json),
        Action::Metrics { listen: Some(address) } => exporter::serve(&address, host),
        Action::Metrics { listen: None } if json => {
            print(json, &as_json(&host.stats()?)?, |_| String::new())
        }
        Action::Metrics { listen: None } => {
            io::stdout().write_all(exporter::page(host)?.as_bytes())
        }
        Action::Drives { drive: None, .. } => {
            print(json, &drives::all(&host.disks()?), |all| drives::list(all))
        }
        Action::Drives { drive: Some(name), interval } => {
            print(json, &drives::one(&host.disks()?, &name, interval)?, drives::details)
        }
        Action::Incoming { name } => print(json, &incoming::run(host, &name)?, report::headline),
        Action::Snapshot(request) => copy::snapshot(host, &request, json),
        Action::Backup(request) => copy::backup(host, &request, json),
        Action::Export(request) => copy::export(host, &request, json),
        Action::Supervise(commands) => copy::supervise(&commands),
        Action::Flatten(target) => {
            let disk = host.find(&target)?;
            print(json, &flatten::run(&disk)?, |outcome| flatten::text(&disk.info.name, outcome))
        }
        Action::Names => host
            .disks()?
            .iter()
            .try_for_each(|disk| writeln!(io::stdout(), "{}", printable(&disk.info.name))),
        Action::GenerateUnits { directory } => generator::run(&directory),
    }
}

fn detach(host: &Host, target: &Target) -> io::Result<Detaching> {
    let is_done = || ask(host, target, Command::Detach).map(|it: Detaching| !it.is_attached);
    if !clock::retry(FLUSH_TIMEOUT, is_done)? {
        fail!(
            TimedOut,
            "{}: the guest has not let go yet; the disk goes when it does",
            target.name
        );
    }
    Ok(Detaching { is_attached: false })
}

/// Each daemon's answer, or for one that gave none, what else is known of it.
fn as_json<T: Serialize>(daemons: &[Answer<T>]) -> io::Result<Vec<Value>> {
    let describe = |(Entry { id, info, .. }, answer): &Answer<T>| {
        let mut value = match answer {
            Ok(answer) => serde_json::to_value(answer)?,
            Err(failure) => json!({
                "name": info.name,
                "pid": info.pid,
                "image": info.image,
                "state": failure.state(),
                "socket": info.socket,
                "daemon_version": info.daemon_version,
            }),
        };
        value["id"] = json!(id);
        value["reason"] = json!(answer.as_ref().err().map(ToString::to_string));
        Ok(value)
    };
    daemons.iter().map(describe).collect()
}

fn ask<T: DeserializeOwned>(host: &Host, target: &Target, command: Command) -> io::Result<T> {
    let disk = host.find(target)?;
    let timeout = if matches!(command, Command::Resize { .. }) { FLUSH_TIMEOUT } else { TIMEOUT };
    let pid = disk.info.pid.map(|pid| format!(" (pid {pid})")).unwrap_or_default();
    client::ask(&disk, command, timeout).context(format_args!("{}{pid}", disk.info.name))
}
