//! Decides what goes to the server, and what becomes of its answers.

use std::collections::VecDeque;
use std::io;

use super::super::host;
use super::super::job::{Job, Replies};
use super::connection::{Command, Connection, Terms};
use super::unflushed::{Change, Unflushed};
use crate::disk::store::remote::wire::{Request, Verb};

const FLUSH: Request = Request { verb: Verb::Flush, unit: 0, offset: 0, len: 0 };

pub enum Order {
    Job(Job),
    /// With the daemon's job if it has asked for it, and the lock flag of what it covers.
    Flush(Option<Job>, u64),
    Again(Change),
}

// SAFETY: a job's data is in its channel's memory and a change's on the heap, each of the request's
// length. A change is no read, so its data is only read.
unsafe impl Command for Order {
    fn parts(&mut self) -> (Request, *mut u8) {
        match self {
            Self::Job(job) => (job.request, job.data().as_mut_ptr()),
            Self::Flush(..) => (FLUSH, std::ptr::null_mut()),
            Self::Again(change) => (change.request, change.data.as_ptr().cast_mut()),
        }
    }
}

pub struct Traffic {
    pub terms: Terms,
    pub connections: Vec<Connection<Order>>,
    pub waiting: VecDeque<Job>,
    pub unflushed: Unflushed,
    /// Whether a connection has failed, so that nothing is sent until all are new.
    pub is_broken: bool,
    /// Why every flush fails from now on.
    loss: Option<String>,
    /// Whether everything is to be made stable, as the daemon has gone.
    pub is_closing: bool,
    is_flushing_unasked: bool,
}

impl Traffic {
    pub fn new(terms: Terms, connections: Vec<Connection<Order>>) -> Self {
        Self {
            terms,
            connections,
            waiting: VecDeque::new(),
            unflushed: Unflushed::default(),
            is_broken: false,
            loss: None,
            is_closing: false,
            is_flushing_unasked: false,
        }
    }

    /// Takes a job, and answers it at once if the server has no part in it.
    pub fn take(&mut self, job: Job, replies: &mut Replies) {
        match job.request.verb {
            Verb::Measure => replies.add(job, Ok(self.terms.length)),
            Verb::Lock | Verb::ProbeLock | Verb::Unlock => replies.add(job, Ok(1)),
            Verb::Grow | Verb::Verify | Verb::RaiseFlag | Verb::LowerFlag | Verb::ProbeFlag => {
                replies.add(job, Err(io::ErrorKind::Unsupported.into()));
            }
            // Each change was stable when it ended, or else nothing can make it so.
            Verb::Flush if !self.terms.can_flush => replies.add(job, Ok(0)),
            _ => self.waiting.push_back(job),
        }
    }

    /// Handles the answers that have come, and sends what may be sent.
    pub fn turn(&mut self, replies: &mut Replies) {
        self.collect(replies);
        for _ in 0..self.waiting.len() {
            let Some(mut job) = self.waiting.pop_front_if(|_| !self.is_broken) else { break };
            if self.unflushed.holds_back(job.request.verb) {
                self.waiting.push_back(job);
                continue;
            }
            if job.request.verb == Verb::WriteThrough
                && (!self.terms.can_fua || self.unflushed.may_overlap(&job.request))
            {
                job.request.verb = Verb::Write;
            }
            let order = match job.request.verb {
                Verb::Flush => Order::Flush(Some(job), self.unflushed.flag()),
                _ => Order::Job(job),
            };
            self.send(order, replies);
        }
        let wants_flush =
            self.unflushed.wants_flush() || self.is_closing && !self.unflushed.changes.is_empty();
        if wants_flush && !self.is_broken && !std::mem::replace(&mut self.is_flushing_unasked, true)
        {
            self.send(Order::Flush(None, self.unflushed.flag()), replies);
        }
        // Sending can read answers too, of which no event would tell.
        if self.collect(replies) && (!self.waiting.is_empty() || self.is_closing) {
            self.turn(replies);
        }
    }

    fn send(&mut self, order: Order, replies: &mut Replies) {
        let Some(connection) = self.connections.iter_mut().min_by_key(|it| it.load()) else {
            return self.put_back(order);
        };
        if let Err((order, error)) = connection.send(order) {
            let is_lost = connection.is_lost();
            self.conclude(order, Err(error), is_lost, replies);
        }
    }

    /// Returns whether any order had ended.
    fn collect(&mut self, replies: &mut Replies) -> bool {
        let mut has_any = false;
        for index in 0..self.connections.len() {
            let is_lost = self.connections[index].is_lost();
            self.is_broken |= is_lost;
            while let Some((order, outcome)) = self.connections[index].retire() {
                self.conclude(order, outcome, is_lost, replies);
                has_any = true;
            }
        }
        has_any
    }

    fn conclude(
        &mut self,
        order: Order,
        outcome: io::Result<()>,
        is_lost: bool,
        replies: &mut Replies,
    ) {
        if outcome.as_ref().is_err_and(|it| is_lost || it.kind() == io::ErrorKind::NotConnected) {
            self.is_broken = true;
            return self.put_back(order);
        }
        match order {
            Order::Job(mut job) => {
                let request = job.request;
                let is_volatile = self.terms.can_flush
                    && matches!(request.verb, Verb::Write | Verb::Zero | Verb::ZeroInPlace);
                if is_volatile && outcome.is_ok() {
                    self.unflushed.add(request, job.data());
                }
                replies.add(job, outcome.map(|()| u64::from(!is_volatile)));
            }
            Order::Flush(job, flag) => {
                self.unflushed.forget_up_to(flag);
                self.is_flushing_unasked &= job.is_some();
                if let Err(error) = outcome {
                    self.note_loss(error.to_string());
                }
                let outcome = self.loss.as_deref().map_or(Ok(0), |why| Err(io::Error::other(why)));
                job.into_iter().zip([outcome]).for_each(|(job, outcome)| replies.add(job, outcome));
            }
            Order::Again(_) => {}
        }
    }

    /// Makes every flush fail from now on. The daemon may be killed before it asks for one.
    pub fn note_loss(&mut self, why: String) {
        if self.loss.is_none() {
            host::note_loss();
            self.loss = Some(why);
        }
    }

    fn put_back(&mut self, order: Order) {
        match order {
            Order::Job(job) | Order::Flush(Some(job), _) => self.waiting.push_back(job),
            Order::Flush(None, _) => self.is_flushing_unasked = false,
            Order::Again(_) => {}
        }
    }

    /// Whether no connection that is alive has an order, which could still land.
    pub fn is_quiet(&self) -> bool {
        self.connections.iter().all(|it| it.load() == 0 || it.is_lost())
    }

    pub fn hang_up(&mut self) {
        let orders = std::mem::take(&mut self.connections).into_iter().flat_map(Connection::close);
        orders.for_each(|order| self.put_back(order));
    }

    /// How many changes have been given to us and not been answered.
    pub fn unanswered_changes(&self) -> usize {
        self.unanswered().filter(|verb| verb.changes()).count()
    }

    fn unanswered(&self) -> impl Iterator<Item = Verb> {
        let out = self.connections.iter().flat_map(Connection::commands).map(|order| match order {
            Order::Job(job) => job.request.verb,
            Order::Flush(..) => Verb::Flush,
            Order::Again(change) => change.request.verb,
        });
        out.chain(self.waiting.iter().map(|job| job.request.verb))
    }

    /// Whether all is stable, and nothing can still land. Reads need not be waited for.
    pub fn is_settled(&self) -> bool {
        self.unflushed.changes.is_empty() && self.unanswered().all(|verb| verb == Verb::Read)
    }
}
