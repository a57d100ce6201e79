//! Cuts the power at every point of a run, on storage that forgets what was not synced.

use std::collections::HashMap;

use crate::support::fuse::{Event, FuseDisk};
use crate::support::workload::{Content, Effect, Requester};
use crate::support::*;

/// The three ways in which the specification lets a write become stable.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rule {
    NoFlushFeature,
    WritebackZero,
    FlushAfterCompletion,
}

const RULES: [Rule; 3] = [Rule::NoFlushFeature, Rule::WritebackZero, Rule::FlushAfterCompletion];

/// One change of one sector. Times count the storage's events.
struct Version {
    content: Content,
    submitted: usize,
    stable: usize,
}

/// A run: what the storage saw, and what the guest was promised.
pub struct History {
    start: Vec<u8>,
    events: Vec<Event>,
    sectors: Vec<Vec<Version>>,
}

impl History {
    pub fn record(
        site: &Site,
        flags: &str,
        (rule, journal): (Rule, bool),
        file: Vec<u8>,
        workload: Workload,
        requests: u64,
    ) -> Self {
        println!("{rule:?} {flags}");
        let storage = FuseDisk::mount(site, file.clone());
        let daemon = site.start(&format!("{} --secure-erase overwrite {flags}", FuseDisk::FLAGS));
        let declined =
            if rule == Rule::NoFlushFeature { feature::FLUSH | feature::CONFIG_WCE } else { 0 };
        let mut driver = site.connect(Setup { queues: 3, declined, journal, ..Setup::default() });
        if rule == Rule::WritebackZero {
            driver.set_writeback(0);
        }
        Self::of(&storage, file, (daemon, driver), rule, workload, (requests, 4))
    }

    /// Runs the `workload` on `storage`, which held `file` at first.
    pub fn of(
        storage: &FuseDisk,
        file: Vec<u8>,
        (daemon, mut driver): (Daemon, impl Requester),
        rule: Rule,
        mut workload: Workload,
        (requests, depth): (u64, usize),
    ) -> Self {
        let now = || storage.state().events.len();
        let first =
            |content: &Content| vec![Version { content: *content, submitted: 0, stable: 0 }];
        let mut sectors: Vec<Vec<Version>> = workload.model.iter().map(first).collect();
        // Versions, each as a sector and an index: those that have completed, and those that each
        // request in flight carries or, being a flush, covers.
        let mut completed: Vec<(usize, usize)> = Vec::new();
        let mut in_flight = HashMap::new();
        while workload.completed < requests || driver.in_flight() > 0 {
            while workload.completed < requests && driver.in_flight() < depth {
                let submitted = now();
                let (ticket, effect) = workload.submit(&mut driver);
                let mut add = |&(sector, content): &(usize, Content)| {
                    sectors[sector].push(Version { content, submitted, stable: usize::MAX });
                    (sector, sectors[sector].len() - 1)
                };
                let (is_flush, versions) = match &effect {
                    Effect::Change(changes) => (false, changes.iter().map(&mut add).collect()),
                    Effect::Flush => (true, completed.clone()),
                    Effect::Read(_) => (false, Vec::new()),
                };
                in_flight.insert(ticket, (is_flush, versions));
            }
            let done = driver.reap();
            let (time, (is_flush, versions)) = (now(), in_flight.remove(&done.ticket).unwrap());
            workload.check(&done);
            if is_flush || rule != Rule::FlushAfterCompletion {
                versions.iter().for_each(|&(sector, index)| {
                    sectors[sector][index].stable = sectors[sector][index].stable.min(time)
                });
            } else {
                completed.extend(versions);
            }
        }
        daemon.stop();
        assert!(sectors.iter().flatten().any(|version| (1..usize::MAX).contains(&version.stable)));
        let events = storage.state().events.clone();
        Self { start: file, events, sectors }
    }

    /// The times at which the first bytes of the file were written.
    pub fn header_writes(&self) -> Vec<usize> {
        (0..self.len())
            .filter(|time| matches!(self.events[*time], Event::Write(0..512, _)))
            .collect()
    }

    pub fn len(&self) -> usize {
        self.events.len()
    }

    /// The file after a power cut at `time`. Of what was not synced, each 4 KiB page keeps a
    /// random share of its changes, or with no `rng` none.
    pub fn file_at(&self, time: usize, rng: Option<&mut fastrand::Rng>) -> Vec<u8> {
        let synced =
            self.events[..time].iter().rposition(|event| matches!(event, Event::Sync)).unwrap_or(0);
        let mut file = self.start.clone();
        self.events[..synced].iter().for_each(|event| event.apply(&mut file));
        let Some(rng) = rng else { return file };
        let mut cache = file.clone();
        for event in &self.events[synced..time] {
            event.apply(&mut cache);
            let Event::Write(offset, data) = event else { continue };
            for page in (offset / 4096..(offset + data.len()).div_ceil(4096)).filter(|_| rng.bool())
            {
                Event::Write(
                    page * 4096,
                    cache[page * 4096..cache.len().min(page * 4096 + 4096)].to_vec(),
                )
                .apply(&mut file);
            }
        }
        file
    }

    /// Checks that each sector of `disk` holds its last stable version at `time`, or a later one.
    pub fn check(&self, time: usize, disk: &[u8]) {
        for (sector, versions) in self.sectors.iter().enumerate() {
            let stable = versions.iter().rposition(|version| version.stable <= time).unwrap();
            let mut allowed = versions[stable..].iter().filter(|version| version.submitted <= time);
            let bytes = &disk[sector * 512..][..512];
            assert!(
                allowed.any(|version| version.content.matches(bytes)),
                "a cut at {time} lost sector {sector}"
            );
        }
    }
}

#[test]
fn every_stable_write_survives_a_power_cut_at_every_point() {
    require_root!();
    let mut rng = fastrand::Rng::with_seed(1);
    for flags in ["", "--direct"] {
        for rule in RULES {
            for site in Site::on_each_engine() {
                let mut workload = Workload::on_used_disk(rng.u64(..), 256 * KIB);
                workload.max_sectors = 32;
                let history =
                    History::record(&site, flags, (rule, true), workload.image(), workload, 200);
                for time in 0..=history.len() {
                    history.check(time, &history.file_at(time, None));
                    history.check(time, &history.file_at(time, Some(&mut rng)));
                }
            }
        }
    }
}

#[test]
fn flushes_that_arrive_together_share_one_sync() {
    require_root!();
    let site = Site::new();
    let storage = FuseDisk::mount(&site, vec![0; 1 << 20]);
    let (_daemon, mut driver) = site.serve(FuseDisk::FLAGS);
    for round in 1..=200 {
        let heads = [(); 16].map(|()| driver.prepare(0, &Req::flush()).1);
        driver.post(0, &heads);
        heads.iter().for_each(|_| assert_eq!(driver.reap().status, OK));
        assert_eq!(storage.state().syncs(), round);
    }
}

#[test]
fn a_flush_never_rides_on_a_sync_that_began_before_it() {
    require_root!();
    for site in Site::on_each_engine() {
        let storage = FuseDisk::mount(&site, vec![0; MIB as usize]);
        let _daemon = site.start(FuseDisk::FLAGS);
        let mut driver = site.connect(Setup { queues: 4, ..Setup::default() });
        storage.state().stalling = Some(fuse::Call::Sync);
        driver.submit(0, &Req::flush());
        storage.wait_for_stall();
        (1..4).for_each(|queue| _ = driver.submit(queue, &Req::flush()));
        wait_until("all have arrived", || {
            site.ask("stats disk")["requests"]["flush"]["in_flight"] == 4
        });
        storage.release();
        (0..4).for_each(|_| assert_eq!(driver.reap().status, OK));
        assert_eq!(storage.state().syncs(), 2, "the three that came late share one new sync");
    }
}
