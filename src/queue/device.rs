//! What all of a daemon's queues share, from one connection to the next.

use std::sync::Arc;

use super::faults::FaultLog;
use super::stats::DeviceStats;
use super::{CachePolicy, Serial, Throttle};
use crate::base::clock::Nanos;
use crate::disk::engine::Engine;
use crate::disk::{Disk, Owner};

/// The most queues that a Xen guest may use, whatever is advertised.
pub const MAX_XEN_QUEUES: u16 = 16;

/// What to do with a request that finds the host out of space.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum OnEnospc {
    /// Fail it
    #[default]
    Error,
    /// Hold it, and retry until space is freed
    Wait,
}

/// The user's choices for the queues.
#[derive(Clone, Debug, Default)]
pub struct QueueOptions {
    /// How many queues are advertised.
    pub count: u16,
    /// The answer to GET_ID.
    pub serial: Serial,
    /// The most segments that a driver is told to put in one request.
    pub seg_max: u32,
    /// Who decides whether there is a write cache.
    pub write_cache: CachePolicy,
    /// Whether a running guest is served even if the image does not look like its own.
    pub image_moved: bool,
    /// The longest that a queue polls before it sleeps.
    pub max_poll: Nanos,
    /// The CPUs that queues are pinned to in turn. Empty leaves them free.
    pub cpus: Vec<usize>,
    /// What to do when the host is out of space.
    pub on_enospc: OnEnospc,
}

/// The block device.
#[derive(Debug)]
pub struct Device {
    /// The storage.
    pub disk: Arc<Disk>,
    /// Whether we may use it now.
    pub owner: Arc<Owner>,
    /// What does its reads and writes.
    pub engine: Engine,
    /// The user's choices.
    pub options: QueueOptions,
    /// The rate limits.
    pub throttle: Throttle,
    /// Counters since the daemon started.
    pub stats: DeviceStats,
    /// The latest errors of the storage.
    pub faults: FaultLog,
}

impl Device {
    /// A device with no rate limits.
    pub fn new(owner: Arc<Owner>, engine: Engine, options: QueueOptions) -> Self {
        Self {
            disk: Arc::clone(owner.disk()),
            owner,
            engine,
            throttle: Throttle::default(),
            // A Xen guest may have accepted the kernel's offer of queues before it got ours.
            stats: DeviceStats::new(options.count.max(MAX_XEN_QUEUES)),
            faults: FaultLog::default(),
            options,
        }
    }
}
