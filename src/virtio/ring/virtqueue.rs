//! A virtqueue, as the thread that serves it sees it.

use std::os::fd::{AsRawFd, RawFd};
use std::rc::Rc;
use std::sync::Arc;

use vmm_sys_util::event::EventConsumer;

use super::chain::{self, Chain, ChainError};
use super::ledger::RingError;
use super::memory::Translator;
use super::requests::{Negotiated, Refusal, Ticket};
use super::{DirtyLog, GuestMemory, Ledger, Notifier, Parking};
use crate::base::clock::Nanos;
use crate::base::log_limit::log_limited;
use crate::disk::Operation;
use crate::queue::{Device, GuestRing, RequestKind, Taken};
use crate::virtio::blk::{Frame, Request, Status};

/// How many waiting chains are fetched into the CPU's cache ahead of need.
const PREFETCHED: u16 = 16;

/// What the frontend may change while a ring runs.
#[derive(Clone, Debug, Default)]
pub struct Settings {
    /// The guest's memory.
    pub memory: Arc<GuestMemory>,
    /// The dirty log, while logging is on.
    pub log: Option<Arc<DirtyLog>>,
    /// The address under which the used ring is logged, if the frontend gave one.
    pub used_log_address: Option<u64>,
    /// Interrupts the guest.
    pub call: Option<Arc<Notifier>>,
    /// Reports a broken ring.
    pub error: Option<Arc<Notifier>>,
}

/// Which requests are taken from the ring.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Intake {
    All,
    /// The ring is stopping, but what a predecessor took must still complete, and so must the
    /// requests before this position.
    Until(u16),
    /// The ring is broken, or its frontend has gone.
    None,
}

/// A ring, and all that serving it needs of its guest.
pub struct Virtqueue {
    device: Arc<Device>,
    ledger: Ledger,
    negotiated: Negotiated,
    settings: Settings,
    memory: Rc<Translator>,
    intake: Intake,
    /// The head that [`GuestRing::find_next`] found.
    next_head: u16,
    kick: Option<EventConsumer>,
    /// Set if the ring starts parked, with the available index that it has while its guest is idle.
    parking: Option<(Arc<Parking>, u16)>,
    is_running: bool,
    is_mapped: bool,
}

// SAFETY: the counted references and pointers are in here or in tickets, and move together. They
// lead into shared mappings that any thread may use.
unsafe impl Send for Virtqueue {}

impl Virtqueue {
    /// A ring that is yet to be served.
    pub fn new(
        device: &Arc<Device>,
        ledger: Ledger,
        negotiated: Negotiated,
        settings: Settings,
    ) -> Self {
        Self {
            device: Arc::clone(device),
            memory: Rc::new(Translator::new(Arc::clone(&settings.memory))),
            ledger,
            negotiated,
            settings,
            intake: Intake::All,
            next_head: 0,
            kick: None,
            parking: None,
            is_running: false,
            is_mapped: true,
        }
    }

    /// Sets the kick descriptor, and the parking that the ring must wait for, if any.
    pub fn with_kick(self, kick: EventConsumer, parking: Option<Arc<Parking>>) -> Self {
        // Read now, since the guest may run on as soon as the frontend has its reply.
        let parking = parking.map(|parking| {
            (Arc::clone(&parking), parking.idle_index(self.ledger.ring(), self.next_available()))
        });
        Self { kick: Some(kick), parking, ..self }
    }

    /// The position of the first request that was not taken.
    pub fn next_available(&self) -> u16 {
        self.ledger.next_available()
    }

    #[inline]
    fn interrupt(&self) {
        if let Some(call) = &self.settings.call {
            call.notify();
        }
    }

    /// Decides whether a request must wait on the ring, and until when.
    #[inline]
    fn admit(
        &self,
        request: &Result<Request, Refusal>,
        now: Nanos,
        pay: impl FnOnce(u64) -> Result<(), Nanos>,
    ) -> Result<(), Nanos> {
        match request {
            // Nothing may hold up a stop.
            _ if self.intake != Intake::All => Ok(()),
            Err(Refusal::Chain(ChainError::Unmapped)) => {
                self.memory.memory().retry_at(now).map_or(Ok(()), Err)
            }
            // A replayed request was charged to the rate limits before the crash.
            Ok(request) if !self.ledger.is_replaying() => {
                pay(if request.kind.is_transfer() { request.bytes } else { 0 })
            }
            _ => Ok(()),
        }
    }

    #[cold]
    fn stop_broken_ring(&mut self, error: RingError) {
        let index = self.negotiated.index;
        log_limited!(Warn, "queue {index} is stopped until the guest resets it: {error}");
        self.intake = Intake::None;
        if let Some(notifier) = &self.settings.error {
            notifier.notify();
        }
    }
}

impl GuestRing for Virtqueue {
    type Ticket = Ticket;
    type Update = Settings;

    fn doorbells(&self) -> Vec<RawFd> {
        let unparked = self.parking.iter().map(|(parking, _)| parking.as_raw_fd());
        self.kick.iter().map(AsRawFd::as_raw_fd).chain(unparked).collect()
    }

    fn is_parked(&self) -> bool {
        self.parking
            .as_ref()
            .is_some_and(|(parking, index)| parking.stays_parked(self.ledger.ring(), *index))
    }

    fn begin(&mut self) {
        self.is_running = true;
        self.update(self.settings.clone());
        // A predecessor may have lost an interrupt.
        self.interrupt();
        self.ledger.ring().log_everything();
        self.ledger.ring().decline_kicks();
    }

    /// Requests in flight keep their memory, and use the new log.
    fn update(&mut self, settings: Settings) {
        let old = std::mem::replace(&mut self.settings, settings);
        let (ring, new) = (self.ledger.ring_mut(), &self.settings);
        self.is_mapped = ring.relocate(&new.memory);
        if self.is_running {
            ring.set_log(new.log.clone(), new.used_log_address);
            self.memory = Rc::new(Translator::new(Arc::clone(&new.memory)));
            // An interrupt may have been lost on the old descriptor.
            if new.call.as_ref().map(Arc::as_ptr) != old.call.as_ref().map(Arc::as_ptr) {
                self.interrupt();
            }
        }
    }

    #[inline]
    fn is_open(&self) -> bool {
        let is_open = match self.intake {
            Intake::All => true,
            Intake::Until(end) => {
                self.ledger.is_replaying()
                    || self.ledger.next_available() != end && self.ledger.has_requests()
            }
            Intake::None => false,
        };
        is_open && self.is_mapped
    }

    #[inline]
    fn has_requests(&self) -> bool {
        self.ledger.has_requests()
    }

    #[inline]
    fn find_next(&mut self, starts_batch: bool) -> bool {
        let Some(head) = self.ledger.peek().unwrap_or_else(|error| {
            self.stop_broken_ring(error);
            None
        }) else {
            return false;
        };
        self.next_head = head;
        if starts_batch {
            chain::prefetch(self.ledger.ring(), &self.memory, self.ledger.upcoming(PREFETCHED));
        }
        true
    }

    #[inline]
    fn take(
        &mut self,
        operation: &mut Operation,
        now: Nanos,
        pay: impl FnOnce(u64) -> Result<(), Nanos>,
    ) -> Result<Taken<Ticket>, Nanos> {
        let (head, negotiated) = (self.next_head, &self.negotiated);
        // SAFETY: the buffers are cleared when the operation is released, and the ticket holds the
        // translator until the kernel has finished with them.
        let Chain { frame, status } =
            unsafe { chain::read(self.ledger.ring(), head, &self.memory, &mut operation.buffers) };
        let request = frame
            .map_err(Refusal::from)
            .and_then(|frame| Ok(negotiated.parse(&frame, &self.device.disk, operation)?));
        self.admit(&request, now, pay)?;

        let kind = frame.as_ref().map_or(RequestKind::Other, Frame::kind);
        let mut ticket = Ticket {
            position: self.ledger.take(head),
            has_reply: matches!(
                kind,
                RequestKind::Read | RequestKind::GetId | RequestKind::GetLifetime
            ),
            failure: Status::IoError,
            memory: Rc::clone(&self.memory),
            head,
            status,
        };
        let serial = &self.device.options.serial;
        let (bytes, verdict) = match request {
            Ok(request) => (request.bytes, negotiated.prepare(request, &ticket, serial, operation)),
            Err(refusal) => {
                ticket.failure = negotiated.refuse(kind, &refusal, operation);
                (0, Some(false))
            }
        };
        Ok(Taken { kind, bytes, ticket, verdict })
    }

    #[inline]
    fn finish(&mut self, ticket: Ticket, operation: &mut Operation, is_ok: bool) -> bool {
        let written = ticket.reply(operation, is_ok, self.settings.log.as_deref());
        self.ledger.complete(ticket.head, written);
        is_ok
    }

    #[inline]
    fn publish(&mut self) {
        if self.ledger.publish() {
            self.interrupt();
        }
    }

    fn ask_for_kicks(&mut self) {
        self.ledger.ring().ask_for_kicks(self.ledger.next_available());
    }

    fn decline_kicks(&mut self) {
        self.ledger.ring().decline_kicks();
    }

    /// Replays are still served. In a migration so is all that is on the ring, so that a request
    /// found there later shows that the guest has resumed here.
    fn close(&mut self, requested: bool, holds_requests: bool) {
        // Requests that wait for space can go back on the ring only while they are the last taken.
        let empties_ring = self.settings.log.is_some() && !holds_requests;
        self.intake = if !requested || self.intake == Intake::None {
            Intake::None
        } else if empties_ring {
            Intake::Until(self.ledger.last_waiting())
        } else {
            Intake::Until(self.ledger.next_available())
        };
    }

    fn put_back(&mut self, ticket: &Ticket) -> bool {
        let is_last = self.ledger.can_put_back(ticket.head, ticket.position);
        if is_last {
            self.ledger.put_back(ticket.head);
        }
        is_last
    }

    fn is_recorded(&self) -> bool {
        self.ledger.is_recorded()
    }

    fn end(&mut self) {
        if self.is_mapped {
            self.ask_for_kicks();
        }
    }
}
