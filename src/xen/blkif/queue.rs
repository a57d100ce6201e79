//! A blkif ring, as the thread that serves it sees it.

use std::convert::Infallible;
use std::os::fd::RawFd;
use std::sync::Arc;

use super::request::{self, Refusal, Status};
use super::{Request, Rules, Slot};
use crate::base::clock::Nanos;
use crate::base::log_limit::log_limited;
use crate::disk::{Action, Disk, Operation, Segment, Span};
use crate::queue::{GuestRing, RequestKind, Taken};
use crate::xen::ring::{BackRing, BounceBuffer};
use crate::xen::{Direction, GrantSpan, Link};

/// What is fixed for all queues of a connection.
#[derive(Clone, Debug)]
pub struct Negotiated {
    pub disk: Arc<Disk>,
    pub link: Arc<Link>,
    pub rules: Rules,
    pub writes_through: bool,
}

/// What answering a request needs.
pub struct Ticket {
    entry: u16,
    slot: Slot,
    kind: RequestKind,
    /// The status if it fails.
    failure: Status,
    bounce: Option<BounceBuffer>,
}

#[derive(Debug)]
pub struct BlockQueue {
    negotiated: Negotiated,
    back_ring: BackRing<{ size_of::<Slot>() }>,
    /// The request that [`GuestRing::find_next`] found.
    next: Slot,
    spans: Vec<GrantSpan>,
    in_flight: usize,
    /// Whether a barrier runs, or waits for the requests before it.
    is_at_barrier: bool,
}

impl BlockQueue {
    pub fn new(negotiated: Negotiated, back_ring: BackRing<{ size_of::<Slot>() }>) -> Self {
        Self {
            negotiated,
            back_ring,
            next: [0; _],
            spans: Vec::new(),
            in_flight: 0,
            is_at_barrier: false,
        }
    }

    fn copy(&self, bounce: &mut BounceBuffer, direction: Direction) -> Result<(), Refusal> {
        let has_copied = self.back_ring.grants.copy(&bounce.spans, &mut bounce.memory, direction);
        if has_copied { Ok(()) } else { Err(Refusal::BadGrant) }
    }

    /// Fills `operation` for the disk, and copies a write's data from the guest.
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
                || kind.changes_data() && self.negotiated.writes_through);
        if kind.is_transfer() {
            let bounce =
                ticket.bounce.insert(self.back_ring.bounces.acquire(&self.spans, bytes as usize));
            if kind == RequestKind::Write {
                self.copy(bounce, Direction::FromGuest)?;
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
            self.back_ring.index,
            kind.name()
        );
        refusal.status()
    }
}

impl GuestRing for BlockQueue {
    type Ticket = Ticket;
    type Update = Infallible;

    fn doorbells(&self) -> Vec<RawFd> {
        self.back_ring.doorbells()
    }

    fn begin(&mut self) {
        self.back_ring.begin();
        // The backend may be waiting for the image lock, to write the disk's size to xenstore.
        self.negotiated.link.signal();
    }

    fn update(&mut self, _: Infallible) {}

    fn is_open(&self) -> bool {
        !self.is_at_barrier && self.back_ring.is_open()
    }

    fn has_requests(&self) -> bool {
        self.back_ring.ledger.has_requests()
    }

    fn find_next(&mut self, _starts_batch: bool) -> bool {
        let Some(slot) = self.back_ring.peek() else { return false };
        self.next = slot;
        self.is_at_barrier = request::is_barrier(&slot) && self.in_flight > 0;
        !self.is_at_barrier
    }

    fn take(
        &mut self,
        operation: &mut Operation,
        _now: Nanos,
        pay: impl FnOnce(u64) -> Result<(), Nanos>,
    ) -> Result<Taken<Ticket>, Nanos> {
        let (slot, negotiated) = (self.next, &self.negotiated);
        let fetch = |grant: u32, list: &mut [u8]| {
            let span = GrantSpan { grant, offset: 0, len: list.len() as u16 };
            self.back_ring.grants.copy(&[span], list, Direction::FromGuest)
        };
        self.spans.clear();
        let request = Request::parse(
            &slot,
            &negotiated.rules,
            negotiated.disk.size(),
            &mut self.spans,
            fetch,
        );
        let (kind, bytes) =
            (request::kind(&slot, &negotiated.rules), request.map_or(0, |it| it.bytes));
        // A replayed request was charged to the rate limits before the crash.
        if !self.back_ring.ledger.is_replaying() {
            pay(if kind.is_transfer() { bytes } else { 0 })?;
        }
        let entry = self.back_ring.ledger.take(&slot);
        self.in_flight += 1;
        self.is_at_barrier = request::is_barrier(&slot);
        let mut ticket = Ticket { entry, slot, kind, failure: Status::Error, bounce: None };
        let refusal = request.and_then(|it| self.prepare(it, &mut ticket, operation)).err();
        if let Some(refusal) = refusal {
            (ticket.failure, operation.action) = (self.refuse(kind, refusal), Action::default());
        }
        Ok(Taken { kind, bytes, ticket, verdict: refusal.map(|_| false) })
    }

    /// A flush or barrier with data takes two steps: the flush, and then a stable write.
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
        let syncs = self.negotiated.disk.syncs();
        if !is_ok && operation.action == Action::Flush && !syncs.has_failed() {
            syncs.mark_failed();
        }
        let is_unsafe = ticket.kind.changes_data() && syncs.has_failed();
        let mut status = if is_ok && !is_unsafe { Status::Okay } else { ticket.failure };
        if let Some(mut bounce) = ticket.bounce {
            if is_ok
                && ticket.kind == RequestKind::Read
                && let Err(refusal) = self.copy(&mut bounce, Direction::ToGuest)
            {
                status = self.refuse(ticket.kind, refusal);
            }
            self.back_ring.bounces.release(bounce);
        }
        self.back_ring
            .ledger
            .answer(ticket.entry, &self.negotiated.rules.abi.response(&ticket.slot, status));
        self.in_flight -= 1;
        self.is_at_barrier &= self.in_flight > 0;
        status == Status::Okay
    }

    fn publish(&mut self) {
        self.back_ring.publish();
    }

    fn ask_for_kicks(&mut self) {
        self.back_ring.ask_for_kicks();
    }

    fn close(&mut self, _requested: bool, _holds_requests: bool) {
        self.back_ring.is_closed = true;
    }

    fn is_recorded(&self) -> bool {
        true
    }
}
