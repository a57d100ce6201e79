//! Seeded random requests from many queues, checked against a model of the disk.

use std::collections::HashMap;
use std::ops::Range;

use super::driver::{Done, Ticket};
use super::{Driver, Layout, OK, Req, feature, kind, noise};

/// A guest's driver, for any front end.
pub trait Requester {
    const MAX_RANGES: usize;
    /// In virtio's terms.
    fn features(&self) -> u64;
    fn queue_count(&self) -> usize;
    fn in_flight(&self) -> usize;
    fn submit(&mut self, queue: usize, request: &Req) -> Ticket;
    fn reap(&mut self) -> Done;

    /// Submits a request, which must be the next to complete.
    #[track_caller]
    fn complete(&mut self, request: &Req) -> Done {
        let (ticket, done) = (self.submit(0, request), self.reap());
        assert_eq!(done.ticket, ticket);
        done
    }

    #[track_caller]
    fn status(&mut self, request: &Req) -> u8 {
        self.complete(request).status
    }

    #[track_caller]
    fn ok(&mut self, request: &Req) -> Vec<u8> {
        let done = self.complete(request);
        assert_eq!(done.status, OK);
        done.data
    }
}

impl Requester for Driver {
    const MAX_RANGES: usize = 3;

    fn features(&self) -> u64 {
        self.features
    }

    fn queue_count(&self) -> usize {
        self.queues.len()
    }

    fn in_flight(&self) -> usize {
        self.in_flight()
    }

    fn submit(&mut self, queue: usize, request: &Req) -> Ticket {
        self.submit(queue, request)
    }

    fn reap(&mut self) -> Done {
        self.reap()
    }

    fn ok(&mut self, request: &Req) -> Vec<u8> {
        self.ok(request)
    }
}

/// What a sector holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Content {
    Zeroes,
    /// The noise of this seed.
    Data(u64),
    /// Anything, after a discard or an erase.
    Undefined,
}

impl Content {
    pub fn bytes(self) -> Vec<u8> {
        match self {
            // The second half stays zero, so that qemu-img can compress it.
            Self::Data(seed) => [noise(seed, 256), vec![0; 256]].concat(),
            Self::Zeroes | Self::Undefined => vec![0; 512],
        }
    }

    pub fn matches(self, sector: &[u8]) -> bool {
        self == Self::Undefined || self.bytes() == sector
    }
}

/// What a request does to the model.
#[derive(Clone, Debug)]
pub enum Effect {
    Read(Range<usize>),
    Change(Vec<(usize, Content)>),
    Flush,
}

pub struct Workload {
    pub rng: fastrand::Rng,
    /// What each sector holds once the requests in flight have completed.
    pub model: Vec<Content>,
    /// Requests in flight never overlap, so that each has one right outcome.
    busy: Vec<bool>,
    pending: HashMap<Ticket, Effect>,
    /// The most sectors in one read, write or range.
    pub max_sectors: usize,
    pub completed: u64,
    /// How many requests overtook an earlier one on their queue.
    pub overtakes: u64,
    order: Vec<Ticket>,
}

impl Workload {
    pub fn new(seed: u64, model: Vec<Content>) -> Self {
        println!("seed: {seed}");
        let (rng, busy) = (fastrand::Rng::with_seed(seed), vec![false; model.len()]);
        Self {
            rng,
            model,
            busy,
            pending: HashMap::new(),
            max_sectors: 300,
            completed: 0,
            overtakes: 0,
            order: Vec::new(),
        }
    }

    pub fn on_empty_disk(seed: u64, bytes: u64) -> Self {
        Self::new(seed, vec![Content::Zeroes; bytes as usize / 512])
    }

    /// A disk of which some parts hold data. [`Self::image`] gives its bytes.
    pub fn on_used_disk(seed: u64, bytes: u64) -> Self {
        let content = |sector: u64| {
            if sector / 1000 % 3 == 1 { Content::Zeroes } else { Content::Data(sector) }
        };
        Self::new(seed, (0..bytes / 512).map(content).collect())
    }

    pub fn image(&self) -> Vec<u8> {
        self.model.iter().map(|content| content.bytes()).collect::<Vec<_>>().concat()
    }

    /// Claims a run of idle sectors, which is aligned to 4 KiB half of the time.
    fn claim(&mut self) -> Range<usize> {
        loop {
            let unit = [1, 8][self.rng.usize(..2)];
            let longest = [8, 8, 32, self.max_sectors][self.rng.usize(..4)];
            let start = self.rng.usize(..self.model.len()) / unit * unit;
            let end =
                (start + self.rng.usize(1..=longest).next_multiple_of(unit)).min(self.model.len());
            if !self.busy[start..end].contains(&true) {
                self.busy[start..end].fill(true);
                return start..end;
            }
        }
    }

    fn clearing(&mut self, max_ranges: usize, kind: u32) -> (Req, Effect) {
        let content = if kind == kind::WRITE_ZEROES { Content::Zeroes } else { Content::Undefined };
        let runs: Vec<Range<usize>> =
            (0..self.rng.usize(1..=max_ranges)).map(|_| self.claim()).collect();
        let range = |run: &Range<usize>| {
            (
                run.start as u64 * 512,
                run.len() as u64 * 512,
                u32::from(kind == kind::WRITE_ZEROES && self.rng.bool()),
            )
        };
        let request = Req::ranges(kind, &runs.iter().map(range).collect::<Vec<_>>());
        (
            request,
            Effect::Change(runs.into_iter().flatten().map(|sector| (sector, content)).collect()),
        )
    }

    fn invent<D: Requester>(&mut self, driver: &D) -> (Req, Effect) {
        let features = driver.features();
        // Flushes come by count, so that even a short run has some.
        let is_flush_due = (self.completed + self.pending.len() as u64) % 25 == 24;
        match self.rng.u32(4..100) {
            _ if is_flush_due && features & feature::FLUSH != 0 => (Req::flush(), Effect::Flush),
            4..7 if features & feature::DISCARD != 0 => self.clearing(D::MAX_RANGES, kind::DISCARD),
            7..12 if features & feature::WRITE_ZEROES != 0 => {
                self.clearing(D::MAX_RANGES, kind::WRITE_ZEROES)
            }
            12..14 if features & feature::SECURE_ERASE != 0 => {
                self.clearing(D::MAX_RANGES, kind::SECURE_ERASE)
            }
            14..60 if features & feature::RO == 0 => {
                let changes: Vec<_> =
                    self.claim().map(|sector| (sector, Content::Data(self.rng.u64(..)))).collect();
                let data =
                    changes.iter().map(|(_, content)| content.bytes()).collect::<Vec<_>>().concat();
                (Req::write(changes[0].0 as u64 * 512, &data), Effect::Change(changes))
            }
            _ => {
                let run = self.claim();
                (Req::read(run.start as u64 * 512, run.len() as u64 * 512), Effect::Read(run))
            }
        }
    }

    /// Submits one random request.
    pub fn submit(&mut self, driver: &mut impl Requester) -> (Ticket, Effect) {
        let (request, effect) = self.invent(driver);
        let layouts =
            [Layout::Plain, Layout::Plain, Layout::Pieces(4096), Layout::Ragged(self.rng.u64(..))];
        let ticket = driver.submit(
            self.rng.usize(..driver.queue_count()),
            &request.laid_out(layouts[self.rng.usize(..4)]),
        );
        if let Effect::Change(changes) = &effect {
            changes.iter().for_each(|&(sector, content)| self.model[sector] = content);
        }
        self.pending.insert(ticket, effect.clone());
        self.order.push(ticket);
        (ticket, effect)
    }

    /// Checks a completion against the model.
    pub fn check(&mut self, done: &Done) {
        let effect = self.pending.remove(&done.ticket).unwrap();
        assert_eq!((done.status, done.used_len as usize), (OK, done.data.len() + 1), "{effect:?}");
        match effect {
            Effect::Read(run) => {
                self.verify_from(run.start, &done.data);
                self.busy[run].fill(false);
            }
            Effect::Change(changes) => {
                changes.iter().for_each(|(sector, _)| self.busy[*sector] = false)
            }
            Effect::Flush => {}
        }
        self.overtakes += u64::from(
            self.order.iter().find(|ticket| ticket.0 == done.ticket.0) != Some(&done.ticket),
        );
        self.order.retain(|ticket| *ticket != done.ticket);
        self.completed += 1;
    }

    pub fn fill(&mut self, driver: &mut impl Requester, depth: usize) {
        while driver.in_flight() < depth {
            self.submit(driver);
        }
    }

    /// Completes `count` requests, keeping `depth` in flight to the end.
    pub fn run(&mut self, driver: &mut impl Requester, count: usize, depth: usize) {
        self.fill(driver, depth);
        for _ in 0..count {
            self.check(&driver.reap());
            self.fill(driver, depth);
        }
    }

    pub fn drain(&mut self, driver: &mut impl Requester) {
        while driver.in_flight() > 0 {
            self.check(&driver.reap());
        }
    }

    /// Drains, and then checks the whole disk through the device. Returns what it read.
    pub fn finish(&mut self, driver: &mut impl Requester) -> Vec<u8> {
        self.drain(driver);
        let len = self.model.len() as u64 * 512;
        let read = |offset: u64| driver.ok(&Req::read(offset, (len - offset).min(1 << 20)));
        let image = (0..len).step_by(1 << 20).map(read).collect::<Vec<_>>().concat();
        self.verify(&image);
        image
    }

    /// Checks a whole image, but for the sectors that a request in flight is using.
    pub fn verify(&self, image: &[u8]) {
        assert_eq!(image.len(), self.model.len() * 512);
        (0..self.model.len())
            .filter(|sector| !self.busy[*sector])
            .for_each(|sector| self.verify_from(sector, &image[sector * 512..][..512]));
    }

    fn verify_from(&self, first: usize, data: &[u8]) {
        for (bytes, sector) in data.chunks(512).zip(first..) {
            assert!(
                self.model[sector].matches(bytes),
                "sector {sector} is not {:?}: {:x?}",
                self.model[sector],
                &bytes[..16]
            );
        }
    }
}
