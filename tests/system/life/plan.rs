//! The disk and the guest that a seed makes.

use fastrand::Rng;

use crate::support::driver::Resume;
use crate::support::released::{self, Release};
use crate::support::{KIB, MIB};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Store {
    File,
    LoopDevice,
    Nbd,
    Rbd,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FrontEnd {
    VhostUser { has_inflight: bool },
    Blkif,
    Pvscsi,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cache {
    Writeback,
    FixedOn,
    FixedOff,
    /// The driver does not negotiate FLUSH.
    NoFlush,
    /// The driver sets `writeback` to 0.
    SwitchedOff,
}

#[derive(Clone, Copy, Debug)]
pub struct Base {
    pub format: &'static str,
    pub size: u64,
    pub is_by_url: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Qcow2 {
    pub version: u8,
    pub cluster_size: u64,
    pub refcount_bits: u8,
    pub has_subclusters: bool,
    pub has_data_file: bool,
    pub is_compressed: bool,
    pub base: Option<Base>,
}

#[derive(Clone, Copy, Debug)]
pub struct Plan {
    pub size: u64,
    /// Raw, if there is none.
    pub qcow2: Option<Qcow2>,
    pub store: Store,
    pub is_direct: bool,
    pub engine: &'static str,
    pub cache: Cache,
    pub waits_for_space: bool,
    pub front_end: FrontEnd,
    pub queues: usize,
    pub resume: Resume,
    /// The release that the life begins on, if not today's build.
    pub release: Option<Release>,
}

/// One of `choices`, each as likely as its weight says.
pub fn pick<T: Copy>(rng: &mut Rng, choices: &[(u32, T)]) -> T {
    let mut lot = rng.u32(..choices.iter().map(|(weight, _)| weight).sum::<u32>());
    for (weight, choice) in choices {
        match lot.checked_sub(*weight) {
            Some(rest) => lot = rest,
            None => return *choice,
        }
    }
    unreachable!()
}

impl Qcow2 {
    fn new(rng: &mut Rng, size: u64, store: Store) -> Self {
        let version = pick(rng, &[(2, 2), (3, 3)]);
        let cluster_size =
            pick(rng, &[(1, 512), (3, 4 * KIB), (2, 16 * KIB), (5, 64 * KIB), (1, 512 * KIB)]);
        let base = Base {
            format: pick(rng, &[(1, "raw"), (1, "qcow2")]),
            size: pick(rng, &[(1, size), (1, size / 1024 * 512), (3, size + 4 * MIB)]),
            is_by_url: rng.u8(..6) == 0,
        };
        let has_data_file = version == 3 && store == Store::File && rng.u8(..6) == 0;
        Self {
            version,
            cluster_size,
            refcount_bits: if version == 3 { pick(rng, &[(4, 16), (1, 8), (1, 64)]) } else { 16 },
            has_subclusters: version == 3 && cluster_size >= 16 * KIB && rng.u8(..3) == 0,
            has_data_file,
            is_compressed: !has_data_file && rng.u8(..3) == 0,
            base: Some(base).filter(|_| rng.u8(..3) > 0),
        }
    }
}

impl Plan {
    /// A random plan, which is taken with the `odds` that it has, from 0 to 1.
    pub fn new(rng: &mut Rng, odds: impl Fn(&Self) -> f32) -> Self {
        let mut plan = Self::any(rng);
        while !plan.is_possible() || rng.f32() >= odds(&plan) {
            plan = Self::any(rng);
        }
        plan
    }

    fn any(rng: &mut Rng) -> Self {
        let size = rng.u64(2..=4) * MIB + pick(rng, &[(2, 0), (1, 1536), (1, 100 * KIB)]);
        let stores = [(40, Store::File), (5, Store::LoopDevice), (5, Store::Nbd), (1, Store::Rbd)];
        let store = pick(rng, &stores);
        let caches = [
            (12, Cache::Writeback),
            (2, Cache::FixedOn),
            (1, Cache::FixedOff),
            (1, Cache::NoFlush),
            (1, Cache::SwitchedOff),
        ];
        let front_ends = [
            (7, FrontEnd::VhostUser { has_inflight: true }),
            (1, FrontEnd::VhostUser { has_inflight: false }),
            (1, FrontEnd::Blkif),
            (1, FrontEnd::Pvscsi),
        ];
        Self {
            size,
            qcow2: Some(Qcow2::new(rng, size, store)).filter(|_| rng.u8(..3) > 0),
            store,
            is_direct: rng.u8(..3) == 0,
            engine: pick(rng, &[(1, "io-uring"), (1, "threads")]),
            cache: pick(rng, &caches),
            waits_for_space: rng.bool(),
            front_end: pick(rng, &front_ends),
            queues: rng.usize(1..=3),
            resume: pick(rng, &[(1, Resume::UsedIndex), (1, Resume::AvailableIndex)]),
            release: pick(rng, &[(6, None), (2, Some(released::V0_1)), (1, Some(released::V0_2))]),
        }
    }

    fn is_possible(&self) -> bool {
        let is_plain = |it: Qcow2| !it.has_subclusters && !it.has_data_file && !self.has_url();
        let suits_the_first_release = !self.is_xen()
            && matches!(self.store, Store::File | Store::LoopDevice)
            && !matches!(self.cache, Cache::FixedOn | Cache::FixedOff)
            && self.qcow2.is_none_or(is_plain);
        (self.release != Some(released::V0_1) || suits_the_first_release)
            && !(self.is_xen() && matches!(self.cache, Cache::NoFlush | Cache::SwitchedOff))
    }

    pub fn base(&self) -> Option<Base> {
        self.qcow2?.base
    }

    pub fn has_url(&self) -> bool {
        self.base().is_some_and(|base| base.is_by_url)
    }

    pub fn is_xen(&self) -> bool {
        matches!(self.front_end, FrontEnd::Blkif | FrontEnd::Pvscsi)
    }

    /// Whether the requests that a killed daemon had begun are known to the next.
    pub fn tracks_requests(&self) -> bool {
        self.front_end != FrontEnd::VhostUser { has_inflight: false }
    }

    /// Whether the image may lack completed writes until they are flushed.
    pub fn has_journal(&self) -> bool {
        self.qcow2.is_some() && self.tracks_requests()
    }

    pub fn writes_through(&self) -> bool {
        !matches!(self.cache, Cache::Writeback | Cache::FixedOn)
    }

    /// The daemon's flags, but for those of the storage.
    pub fn flags(&self) -> String {
        let flags = [
            (self.qcow2.is_some(), "--format qcow2"),
            (self.is_direct, "--direct"),
            (self.waits_for_space, "--on-enospc wait"),
            (self.cache == Cache::FixedOn, "--write-cache on"),
            (self.cache == Cache::FixedOff, "--write-cache off"),
            (!self.is_xen(), "--socket-path disk.sock"),
            (self.front_end == FrontEnd::Blkif, "--xen"),
            (self.front_end == FrontEnd::Pvscsi, "--xen-scsi vm"),
        ];
        let flags: Vec<_> = flags.iter().filter(|it| it.0).map(|it| it.1).collect();
        format!("--name disk --engine {} {}", self.engine, flags.join(" "))
    }
}
