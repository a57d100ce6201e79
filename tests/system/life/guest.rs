//! A guest on a thread of its own. It sends requests by the clock, not in answer to completions.

use std::collections::{HashMap, VecDeque};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Mutex, MutexGuard};

use fastrand::Rng;

use super::front::Front;
use super::habit::{Habit, Kind, Request};
use super::model::{self, Content, Loss, Model, SECTOR, Time, Word};
use super::plan::{Plan, pick};
use crate::support::driver::{Done, Ticket};
use crate::support::*;

/// A pvSCSI ring has 16 slots, and pings come on top.
const MAX_IN_FLIGHT: usize = 12;

pub struct Guest {
    state: Mutex<State>,
    /// How many small writes it is to send anywhere on the disk, whatever its habit.
    pub burst: AtomicUsize,
    pub is_over: AtomicBool,
}

pub struct State {
    pub model: Model,
    /// There is none between one VM and the next.
    pub front: Option<Front>,
    pub habit: Habit,
    /// Whether it follows its habit.
    pub is_busy: bool,
    /// Requests that it sends whether or not it is busy.
    pub script: VecDeque<Request>,
    /// Whether changes and flushes may fail.
    pub is_short_of_space: bool,
    pub completed: u64,
    in_flight: HashMap<Ticket, (Request, Time)>,
    recent: usize,
    writes_through: bool,
    rng: Rng,
}

impl Guest {
    pub fn new(mut rng: Rng, plan: &Plan, model: Model) -> Self {
        let state = State {
            habit: Habit::new(&mut rng, plan, model.len()),
            model,
            front: None,
            is_busy: false,
            script: VecDeque::new(),
            is_short_of_space: false,
            completed: 0,
            in_flight: HashMap::new(),
            recent: 0,
            writes_through: plan.writes_through(),
            rng,
        };
        Self { state: state.into(), burst: 0.into(), is_over: false.into() }
    }

    #[track_caller]
    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("the guest has found a fault")
    }

    pub fn run(&self) {
        while !self.is_over.load(SeqCst) {
            let Ok(mut state) = self.state.lock() else { return };
            state.reap();
            if state.front.is_some() {
                state.go_on(&self.burst);
            }
            let pause = state.habit.pause / if state.is_busy { 1 } else { 3 };
            drop(state);
            std::thread::sleep(pause);
        }
    }
}

impl State {
    pub fn is_quiet(&self) -> bool {
        !self.is_busy && self.in_flight.is_empty() && self.script.is_empty()
    }

    pub fn has_requests_in_flight(&self) -> bool {
        !self.in_flight.is_empty()
    }

    pub fn ping(&mut self) {
        self.submit(Request { kind: Kind::Ping, sectors: 0..1 });
    }

    pub fn awaits_a_ping(&self) -> bool {
        self.in_flight.values().any(|(request, _)| request.kind == Kind::Ping)
    }

    /// Ends the VM, and returns what is left of it.
    pub fn die(&mut self, loss: Loss) -> Option<Front> {
        self.reap();
        self.model.crash(loss);
        self.in_flight.clear();
        self.script.clear();
        self.is_busy = false;
        self.front.take()
    }

    fn go_on(&mut self, burst: &AtomicUsize) {
        while self.in_flight.len() < MAX_IN_FLIGHT
            && let Some(request) = self.script.pop_front()
        {
            self.offer(request);
        }
        while self.is_busy
            && self.in_flight.len() < MAX_IN_FLIGHT
            && burst.fetch_update(SeqCst, SeqCst, |left| left.checked_sub(1)).is_ok()
        {
            let sector = self.rng.usize(..self.model.len());
            self.offer(Request { kind: Kind::Write, sectors: sector..sector + 1 });
        }
        for _ in 0..self.rng.u8(1..=3) {
            if self.is_busy && self.in_flight.len() < self.habit.depth {
                let request = self.habit.request(&mut self.rng, self.recent);
                self.offer(request);
            }
        }
    }

    /// Submits `request` unless it overlaps one in flight, since it would have no one right outcome.
    fn offer(&mut self, mut request: Request) {
        let (start, end) = (request.sectors.start, request.sectors.end);
        if self.in_flight.values().any(|(it, _)| it.sectors.start < end && start < it.sectors.end) {
            return;
        }
        if matches!(request.kind, Kind::Zero { .. })
            && !self.front.as_ref().unwrap().can_write_zeroes()
        {
            request.kind = Kind::Discard;
        }
        self.recent = start;
        self.submit(request);
    }

    fn submit(&mut self, request: Request) {
        let (now, sectors) = (self.model.tick(), request.sectors.clone());
        let (offset, len) = ((sectors.start * SECTOR) as u64, (sectors.len() * SECTOR) as u64);
        let encoded = match request.kind {
            Kind::Read | Kind::Ping => Req::read(offset, len),
            Kind::Flush => Req::flush(),
            Kind::Write => {
                self.model.submit(sectors.clone(), |sector| Content::Is(Word::new(now, sector)));
                Req::write(offset, &model::encode(sectors.map(|sector| Word::new(now, sector))))
            }
            Kind::Zero { unmaps } => {
                self.model.submit(sectors, |_| Content::Is(Word::ZERO));
                Req::ranges(kind::WRITE_ZEROES, &[(offset, len, unmaps.into())])
            }
            Kind::Discard => {
                self.model.submit(sectors, |_| Content::Discarded);
                Req::ranges(kind::DISCARD, &[(offset, len, 0)])
            }
        };
        let ragged = Layout::Ragged(self.rng.u64(..));
        let layouts = [(4, Layout::Plain), (1, Layout::Pieces(4096)), (1, ragged)];
        let encoded = encoded.laid_out(pick(&mut self.rng, &layouts));
        let ticket = self.front.as_mut().unwrap().submit(self.rng.u16(..), &encoded);
        self.in_flight.insert(ticket, (request, now));
    }

    pub fn reap(&mut self) {
        while let Some(done) = self.front.as_mut().and_then(Front::try_reap) {
            self.conclude(&done);
        }
    }

    fn conclude(&mut self, done: &Done) {
        let (request, submitted) = self.in_flight.remove(&done.ticket).unwrap();
        let has_failed = done.status != OK;
        let may_fail = self.is_short_of_space && !matches!(request.kind, Kind::Read | Kind::Ping);
        assert!(!has_failed || may_fail, "{request:?} of time {submitted} has failed");
        self.model.tick();
        self.completed += 1;
        match request.kind {
            Kind::Read => {
                assert_eq!(done.data.len(), request.sectors.len() * SECTOR);
                self.model.read(request.sectors.start, &model::decode(&done.data));
            }
            Kind::Flush if !has_failed => self.model.flush(submitted),
            Kind::Flush | Kind::Ping => {}
            _ => self.model.complete(request.sectors, has_failed, self.writes_through),
        }
    }
}
