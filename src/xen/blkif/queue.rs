//! A blkif ring, as the thread that serves it sees it.
//!
//! Data is moved by grant copy. That holds nothing of the guest's afterwards, so no I/O of a dead
//! daemon can land in it, and a frontend never finds a grant still in use.

use std::convert::Infallible;
use std::os::fd::RawFd;
use std::sync::Arc;

use super::bounce::{Bounce, Bounces};
use super::request::{self, Refusal, Status};
use super::{Ledger, Request, Rules, Slot};
use crate::base::clock::Nanos;
use crate::base::log_limit::log_limited;
use crate::disk::{Action, Disk, Operation, Segment, Span};
use crate::queue::{GuestRing, RequestKind, Taken};
use crate::xen::{Channel, Direction, Domain, GrantSpan, Hypervisor};

/// What holds for all queues of a connection.
#[derive(Clone, Debug)]
pub struct Terms {
    pub hypervisor: Arc<dyn Hypervisor>,
    pub disk: Arc<Disk>,
    pub domain: Domain,
    pub rules: Rules,
    pub writes_through: bool,
}

impl Terms {
    /// Copies between `spans` and the start of `local`.
    fn copy(
        &self,
        spans: &[GrantSpan],
        local: &mut [u8],
        direction: Direction,
    ) -> Result<(), Refusal> {
        let local = &mut local[..spans.iter().map(|span| usize::from(span.len)).sum()];
        let local = Segment { start: local.as_mut_ptr(), len: local.len() };
        // SAFETY: the memory is borrowed, and is as long as the spans.
        let copied = unsafe { self.hypervisor.copy(self.domain, spans, local, direction) };
        copied.or(Err(Refusal::BadGrant))
    }
}

/// What answering a request needs.
pub struct Ticket {
    entry: u16,
    slot: Slot,
    kind: RequestKind,
    /// The status if it fails.
    failure: Status,
    bounce: Option<Bounce>,
}

#[derive(Debug)]
pub struct BlockQueue {
    terms: Terms,
    index: u16,
    ledger: Ledger,
    channel: Box<dyn Channel>,
    bounces: Bounces,
    /// The request that [`GuestRing::find_next`] found.
    next: Slot,
    spans: Vec<GrantSpan>,
    in_flight: usize,
    /// Whether a barrier runs, or waits for the requests before it.
    is_at_barrier: bool,
    is_closed: bool,
}

impl BlockQueue {
    pub fn new(terms: Terms, index: u16, ledger: Ledger, channel: Box<dyn Channel>) -> Self {
        Self {
            terms,
            index,
            ledger,
            channel,
            bounces: Bounces::default(),
            next: [0; _],
            spans: Vec::new(),
            in_flight: 0,
            is_at_barrier: false,
            is_closed: false,
        }
    }

    /// Says what the disk must do.
    fn prepare(
        &mut self,
        request: Request,
        ticket: &mut Ticket,
        operation: &mut Operation,
    ) -> Result<(), Refusal> {
        let Request { kind, offset, bytes, flushes } = request;
        operation.offset = offset;
        operation.action = match kind {
            _ if flushes => Action::Flush,
            RequestKind::Read => Action::Read,
            RequestKind::Write => Action::Write,
            RequestKind::SecureErase => Action::Erase,
            _ => Action::Discard,
        };
        // An erase that is still in the cache has erased nothing.
        operation.stable = !flushes
            && (kind == RequestKind::SecureErase
                || kind.changes_data() && self.terms.writes_through);
        if kind.is_transfer() {
            let bounce = ticket.bounce.insert(self.bounces.acquire(&self.spans, bytes as usize));
            if kind == RequestKind::Write {
                self.terms.copy(&bounce.spans, &mut bounce.memory, Direction::FromGuest)?;
            }
            let segment = Segment { start: bounce.memory.as_mut_ptr(), len: bytes as usize };
            // SAFETY: the ticket keeps the memory, and nothing uses that until the operation has ended.
            unsafe { operation.buffers.push(segment) };
        } else if kind.changes_data() {
            operation.spans.push(Span { offset, len: bytes, unmap: false });
        }
        Ok(())
    }

    #[cold]
    fn refuse(&self, kind: RequestKind, refusal: Refusal) -> Status {
        log_limited!(
            Warn,
            "queue {}: refused the guest's {} request: {refusal}",
            self.index,
            kind.name()
        );
        refusal.status()
    }
}

impl GuestRing for BlockQueue {
    type Ticket = Ticket;
    type Update = Infallible;

    fn doorbells(&self) -> Vec<RawFd> {
        vec![self.channel.as_raw_fd()]
    }

    /// A predecessor may have lost an event.
    fn begin(&mut self) {
        self.channel.notify();
    }

    fn update(&mut self, _: Infallible) {}

    fn is_open(&self) -> bool {
        !self.is_closed && !self.is_at_barrier && self.bounces.has_room()
    }

    fn has_requests(&self) -> bool {
        self.ledger.has_requests()
    }

    fn find_next(&mut self, _starts_batch: bool) -> bool {
        match self.ledger.peek() {
            Ok(Some(slot)) => {
                self.next = slot;
                self.is_at_barrier = request::is_barrier(&slot) && self.in_flight > 0;
                return !self.is_at_barrier;
            }
            Ok(None) => {}
            Err(error) => {
                log_limited!(
                    Warn,
                    "queue {} is stopped until the guest reconnects: {error}",
                    self.index
                );
                self.is_closed = true;
            }
        }
        false
    }

    fn take(
        &mut self,
        operation: &mut Operation,
        _now: Nanos,
        pay: impl FnOnce(u64) -> Result<(), Nanos>,
    ) -> Result<Taken<Ticket>, Nanos> {
        let (slot, terms) = (self.next, &self.terms);
        let fetch = |grant: u32, list: &mut [u8]| {
            let span = GrantSpan { grant, offset: 0, len: list.len() as u16 };
            terms.copy(&[span], list, Direction::FromGuest).is_ok()
        };
        self.spans.clear();
        let request =
            Request::parse(&slot, &terms.rules, terms.disk.size(), &mut self.spans, fetch);
        let (kind, bytes) = (request::kind(&slot, &terms.rules), request.map_or(0, |it| it.bytes));
        // A replay has paid already.
        if !self.ledger.is_replaying() {
            pay(if kind.is_transfer() { bytes } else { 0 })?;
        }
        let entry = self.ledger.take(&slot);
        self.in_flight += 1;
        self.is_at_barrier = request::is_barrier(&slot);
        let mut ticket = Ticket { entry, slot, kind, failure: Status::Error, bounce: None };
        let refusal = request.and_then(|it| self.prepare(it, &mut ticket, operation)).err();
        if let Some(refusal) = refusal {
            (ticket.failure, operation.action) = (self.refuse(kind, refusal), Action::default());
        }
        Ok(Taken { kind, bytes, ticket, verdict: refusal.map(|_| false) })
    }

    /// The data of a flush or barrier follows that flush, and is stable itself.
    fn next_step(&mut self, ticket: &mut Ticket, operation: &mut Operation) -> bool {
        let has_data = operation.action == Action::Flush && ticket.kind == RequestKind::Write;
        if has_data {
            (operation.action, operation.stable) = (Action::Write, true);
        }
        has_data
    }

    fn finish(&mut self, ticket: Ticket, operation: &mut Operation, is_ok: bool) -> bool {
        // Linux answers a failed flush by never sending another, and reporting success. So from
        // then on, no change may be acknowledged.
        let syncs = self.terms.disk.syncs();
        if !is_ok && operation.action == Action::Flush && !syncs.has_failed() {
            syncs.mark_failed();
        }
        let is_unsafe = ticket.kind.changes_data() && syncs.has_failed();
        let mut status = if is_ok && !is_unsafe { Status::Okay } else { ticket.failure };
        if let Some(mut bounce) = ticket.bounce {
            if is_ok
                && ticket.kind == RequestKind::Read
                && let Err(refusal) =
                    self.terms.copy(&bounce.spans, &mut bounce.memory, Direction::ToGuest)
            {
                status = self.refuse(ticket.kind, refusal);
            }
            self.bounces.release(bounce);
        }
        self.ledger.answer(ticket.entry, self.terms.rules.abi.response(&ticket.slot, status));
        self.in_flight -= 1;
        self.is_at_barrier &= self.in_flight > 0;
        status == Status::Okay
    }

    fn publish(&mut self) {
        if self.ledger.publish() {
            self.channel.notify();
        }
    }

    /// The channel stays masked while we work, so a flood of events costs nothing then.
    fn ask_for_kicks(&mut self) {
        self.channel.unmask();
        self.ledger.ask_for_event();
    }

    fn close(&mut self, _requested: bool, _holds_requests: bool) {
        self.is_closed = true;
    }

    fn is_recorded(&self) -> bool {
        true
    }
}
