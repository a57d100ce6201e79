//! What each control command does.

use std::collections::BTreeMap;
use std::io::{self, PipeReader};
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use std::time::Instant;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::job::{Jobs, Kind};
use super::presence::{self, PresenceCheck};
use super::protocol::{
    self, Command, Histogram, Limits, Request, RequestStats, VERSION, reply_line,
};

use super::{copy, flatten, resize};
use crate::base::{clock, fail, logger};
use crate::disk::{Ownership, Reserve};
use crate::queue::stats::{KindStats, QueueStats, bucket_limit};
use crate::queue::{CacheMode, CachePolicy, Device, FrontEnd, Rate, RateLimits, RequestKind};

/// One daemon, as its operator sees it.
pub struct Service {
    /// The disk's name.
    pub name: String,
    /// The absolute path of its image.
    pub image: String,
    /// The path of its vhost-user socket, if that has one.
    pub socket: Option<String>,
    /// The device.
    pub device: Arc<Device>,
    /// The connection to the frontend.
    pub link: Arc<dyn FrontEnd>,
    /// When it started.
    pub started: Instant,
    /// The host's boot id.
    pub boot: u64,
    /// Whether its image is still in place.
    pub presence: PresenceCheck,
    /// Its jobs.
    pub jobs: Jobs,
}

/// What a client may ask for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Rights {
    All,
    ReadOnly,
}

/// How a request is answered.
pub(super) enum Answer {
    /// With this line.
    Now(Vec<u8>),
    /// With the line that another thread will write to this pipe, before it closes it.
    Later(PipeReader),
    /// A job has taken the connection over.
    Elsewhere,
}

impl Answer {
    fn now(result: impl Serialize) -> Self {
        Self::Now(reply_line(Ok(result)))
    }
}

fn parse(line: &[u8]) -> io::Result<Command> {
    // The version comes first: another one may have commands that this one cannot read.
    let request: Value = match serde_json::from_slice(line) {
        Ok(request) => request,
        Err(error) => fail!(Protocol, "the request is not JSON: {error}"),
    };
    if request["version"] != VERSION {
        fail!(
            UnknownVersion,
            "the request has version {}, and this daemon speaks version {VERSION}",
            request["version"]
        );
    }
    // Every argument is optional, so the name of a command that we know parses alone.
    let is_unknown = |name: &str| Command::deserialize(json!({"command": name})).is_err();
    match Request::deserialize(&request) {
        Ok(request) => Ok(request.command),
        Err(error) if request["command"].as_str().is_some_and(is_unknown) => {
            fail!(UnknownCommand, "bad request: {error}")
        }
        Err(error) => fail!(Protocol, "bad request: {error}"),
    }
}

impl Service {
    /// Answers a request line that came over `stream`. This never waits for storage.
    pub(super) fn answer(
        &self,
        line: &[u8],
        rights: Rights,
        stream: &UnixStream,
    ) -> io::Result<Answer> {
        let command = parse(line)?;
        if rights == Rights::ReadOnly && !command.only_reads() {
            fail!(
                PermissionDenied,
                "your access is read-only; make changes as root, or as the daemon's owner"
            );
        }
        let owner = &self.device.owner;
        Ok(match command {
            Command::Status => Answer::now(self.status()),
            Command::Stats => Answer::now(self.stats()),
            Command::Health => Answer::now(self.health()),
            Command::Limit(change) => Answer::now(self.limit(change)?),
            Command::Detach => Answer::now(self.detach()?),
            Command::Resize { size } => {
                Answer::Later(resize::start(&self.jobs, owner, &self.link, size)?)
            }
            Command::Copy => {
                copy::start(&self.jobs, owner, stream, self.boot)?;
                Answer::Elsewhere
            }
            Command::Flatten => {
                flatten::start(&self.jobs, owner, stream)?;
                Answer::Elsewhere
            }
        })
    }

    fn waiting_for_space(&self) -> u64 {
        self.device.stats.used_queues().map(|(_, queue)| queue.waiting_for_space.get()).sum()
    }

    fn status(&self) -> protocol::Status {
        let (disk, link) = (&self.device.disk, self.link.status());
        let state = match self.device.owner.ownership() {
            Ownership::WrongImage { .. } => "wrong-disk",
            Ownership::Recovering => "recovering",
            Ownership::Active if disk.health().is_full => "no-space",
            Ownership::Active if disk.health().is_stalled => "stalled",
            Ownership::Active if self.waiting_for_space() > 0 => "no-space",
            Ownership::Active if link.running_queues > 0 => "serving",
            Ownership::Active if link.is_connected => "connected",
            Ownership::Active => "listening",
            _ => "migrating",
        };
        let cache_mode = match link.cache_mode {
            _ if self.device.options.write_cache == CachePolicy::Off => "writethrough",
            CacheMode::WriteBack => "writeback",
            CacheMode::WriteThrough => "writethrough",
            CacheMode::Unknown => "writethrough-until-flush",
        };
        protocol::Status {
            name: self.name.clone(),
            pid: std::process::id(),
            image: self.image.clone(),
            state: state.to_owned(),
            daemon_version: env!("CARGO_PKG_VERSION").to_owned(),
            socket: self.socket.clone(),
            front_end: Some(self.link.protocol().to_owned()),
            format: disk.format().name().to_owned(),
            size: disk.size(),
            highest_offset: disk.highest_offset(),
            read_only: disk.is_read_only(),
            direct: disk.is_direct(),
            engine: self.device.engine.name().to_owned(),
            queues: link.running_queues,
            max_queues: self.device.options.count,
            cache_mode: cache_mode.to_owned(),
            sync_failed: disk.syncs().has_failed(),
            image_state: Some(presence::name(self.presence.poll(disk)).to_owned()),
            log_lines_dropped: logger::dropped_lines(),
            protection_errors: self.device.faults.protection_failures(),
            copy: disk.copy_progress(),
            jobs: Some(self.jobs.status()),
            last_backup: disk.last_backup(),
            uptime_ns: self.started.elapsed().as_nanos() as u64,
            limits: self.limits(),
        }
    }

    fn stats(&self) -> protocol::Stats {
        let queues: Vec<(u16, &QueueStats)> = self.device.stats.used_queues().collect();
        let totals = RequestKind::ALL.map(|kind| {
            (kind.name().to_owned(), sum(queues.iter().map(|(_, queue)| queue.of(kind))))
        });
        let of_queue = |stats: &QueueStats| -> BTreeMap<String, RequestStats> {
            let kinds =
                RequestKind::ALL.into_iter().map(|kind| (kind, sum([stats.of(kind)].into_iter())));
            kinds
                .filter(|(_, stats)| stats.count + stats.in_flight > 0)
                .map(|(kind, stats)| {
                    (
                        kind.name().to_owned(),
                        RequestStats { histogram: Histogram::default(), ..stats },
                    )
                })
                .collect()
        };
        protocol::Stats {
            status: self.status(),
            requests: totals.into(),
            per_queue: queues
                .iter()
                .map(|&(queue, stats)| protocol::QueueStats { queue, requests: of_queue(stats) })
                .collect(),
        }
    }

    fn health(&self) -> protocol::Health {
        let disk = &self.device.disk;
        let wear = disk.wear().map(|source| {
            source.read().map(|wear| protocol::Wear {
                source: source.technology().to_owned(),
                reserve: match wear.reserve {
                    Reserve::Undefined => "unknown",
                    Reserve::Normal => "normal",
                    Reserve::Warning => "warning",
                    Reserve::Urgent => "urgent",
                }
                .to_owned(),
                life_used_a: wear.life_used[0],
                life_used_b: wear.life_used[1],
                read_at: wear.read_at,
            })
        });
        let errors = self.device.faults.latest().into_iter().map(|fault| protocol::IoError {
            time: fault.time,
            queue: fault.queue,
            request: fault.kind.name().to_owned(),
            offset: fault.offset,
            bytes: fault.bytes,
            error: fault.cause,
            kind: Some(if fault.protection.is_some() { "protection" } else { "io" }.to_owned()),
            sector: fault.protection.map(|failure| failure.sector),
        });
        protocol::Health {
            status: self.status(),
            truncated_at: disk.health().truncated_at,
            waiting_for_space: self.waiting_for_space(),
            wear_error: wear.as_ref().and_then(|wear| Some(wear.as_ref().err()?.to_string())),
            wear: wear.and_then(Result::ok),
            errors: errors.collect(),
        }
    }

    fn detach(&self) -> io::Result<protocol::Detaching> {
        self.jobs.create(Kind::Detach, &self.device.disk, None)?.wait_for_turn()?;
        if !self.link.detach() {
            fail!(
                Unsupported,
                "it is no --xen-scsi disk; detach it in its VMM, or with `xl block-detach`"
            );
        }
        Ok(protocol::Detaching { is_attached: self.link.status().is_connected })
    }

    fn limits(&self) -> Limits {
        let RateLimits { requests, bytes } = self.device.throttle.limits();
        Limits {
            iops: requests.map(|rate| rate.per_second.get()),
            iops_burst: requests.map(|rate| rate.burst),
            bandwidth: bytes.map(|rate| rate.per_second.get()),
            bandwidth_burst: bytes.map(|rate| rate.burst),
        }
    }

    fn limit(&self, change: Limits) -> io::Result<Limits> {
        if change != Limits::default() {
            self.device.throttle.set_limits(change.applied_to(self.device.throttle.limits())?);
        }
        Ok(self.limits())
    }
}

impl Limits {
    /// The limits that result from making this change to `old`.
    pub fn applied_to(self, old: RateLimits) -> io::Result<RateLimits> {
        let change = |name: &str, old: Option<Rate>, rate: Option<u64>, burst: Option<u64>| match (
            rate, burst, old,
        ) {
            (Some(rate), ..) => Ok(Rate::new(rate, burst)),
            (None, Some(burst), Some(old)) => Ok(Some(Rate { burst, ..old })),
            (None, Some(_), None) => {
                fail!(InvalidArgument, "--{name}-burst needs a limit; pass --{name} too")
            }
            (None, None, _) => Ok(old),
        };
        Ok(RateLimits {
            requests: change("iops", old.requests, self.iops, self.iops_burst)?,
            bytes: change("bandwidth", old.bytes, self.bandwidth, self.bandwidth_burst)?,
        })
    }
}

fn sum<'s>(parts: impl Iterator<Item = &'s KindStats> + Clone) -> RequestStats {
    let now = clock::now();
    let total =
        |field: &dyn Fn(&KindStats) -> u64| parts.clone().map(field).fold(0, u64::wrapping_add);
    let buckets = parts.clone().flat_map(|part| part.histogram.iter().enumerate());
    let histogram: Histogram =
        buckets.map(|(bucket, count)| (bucket_limit(bucket), count.get())).collect();
    RequestStats {
        count: histogram.count_below(u64::MAX),
        bytes: total(&|part| part.bytes.get()),
        errors: total(&|part| part.errors.get()),
        in_flight: total(&|part| part.in_flight.get()),
        busy_ns: total(&|part| part.busy_time(now)),
        total_latency_ns: total(&|part| part.total_latency.get()),
        latency_ns: histogram.percentiles(),
        histogram,
    }
}
