//! What a guest asks of its disk for a while.
//!
//! A guest that wrote everywhere and flushed all the time would hide most losses: it would write
//! again what a backup had missed, and leave nothing in the journal. So it keeps to a small part
//! of the disk, comes back to what it has just used, and often does not flush at all.

use std::ops::Range;
use std::time::Duration;

use fastrand::Rng;

use super::model::SECTOR;
use super::plan::{Plan, pick};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Read,
    Write,
    Zero {
        unmaps: bool,
    },
    Discard,
    Flush,
    /// A read that only shows that the guest is being served.
    Ping,
}

#[derive(Clone, Debug)]
pub struct Request {
    pub kind: Kind,
    pub sectors: Range<usize>,
}

#[derive(Clone, Debug)]
pub struct Habit {
    /// In sectors.
    focus: Range<usize>,
    cluster: usize,
    /// Weights, beside 10 for writes.
    clears: u32,
    flushes: u32,
    pub depth: usize,
    pub pause: Duration,
}

impl Habit {
    pub fn new(rng: &mut Rng, plan: &Plan, sectors: usize) -> Self {
        let cluster = plan.qcow2.map_or(4096, |it| it.cluster_size) as usize / SECTOR;
        let len = pick(rng, &[(2, 4 * cluster), (3, 512), (1, 2048), (1, sectors)]).min(sectors);
        let start = if rng.u8(..7) == 0 { sectors - len } else { rng.usize(..=sectors - len) };
        Self {
            focus: start / cluster * cluster..start + len,
            cluster,
            clears: pick(rng, &[(2, 0), (2, 2), (2, 6)]),
            flushes: if plan.writes_through() { 0 } else { pick(rng, &[(4, 0), (1, 1), (1, 3)]) },
            depth: rng.usize(2..=8),
            pause: Duration::from_micros(rng.u64(200..1500)),
        }
    }

    /// One that leaves the most to go wrong: it keeps to a few clusters, and never flushes.
    pub fn careless(rng: &mut Rng, plan: &Plan, sectors: usize, clears: bool) -> Self {
        let mut habits = std::iter::repeat_with(|| Self::new(rng, plan, sectors));
        let is_narrow =
            |it: &Self| it.focus.len() <= (5 * it.cluster).max(if clears { 0 } else { 640 });
        let habit = habits.find(is_narrow).unwrap();
        Self { flushes: 0, clears: if clears { 4 } else { habit.clears }, ..habit }
    }

    /// Leaves only reads and writes, none of which makes a commit.
    pub fn only_write(&mut self) {
        (self.clears, self.flushes) = (0, 0);
    }

    /// A request, perhaps near the `recent` sector.
    pub fn request(&self, rng: &mut Rng, recent: usize) -> Request {
        let kinds = [
            (4, Kind::Read),
            (10, Kind::Write),
            (self.clears / 2, Kind::Zero { unmaps: rng.bool() }),
            (self.clears, Kind::Discard),
            (self.flushes, Kind::Flush),
        ];
        let kind = pick(rng, &kinds);
        let (unit, most) = match kind {
            Kind::Flush => return Request { kind, sectors: 0..0 },
            Kind::Read | Kind::Write => pick(rng, &[(4, (1, 8)), (4, (8, 2)), (1, (1, 300))]),
            _ => pick(rng, &[(4, (self.cluster, 1)), (1, (self.cluster, 3)), (1, (1, 300))]),
        };
        let is_recent = self.focus.contains(&recent) && rng.u8(..3) == 0;
        let start = if is_recent { recent } else { rng.usize(self.focus.clone()) } / unit * unit;
        Request { kind, sectors: start..self.focus.end.min(start + unit * rng.usize(1..=most)) }
    }
}
