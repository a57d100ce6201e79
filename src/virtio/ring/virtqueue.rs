//! A virtqueue, as the thread that serves it sees it.

use std::os::fd::{AsRawFd, RawFd};
use std::rc::Rc;
use std::sync::Arc;

use vmm_sys_util::event::EventConsumer;

use super::ledger::RingError;
use super::memory::Translator;
use super::requests::Ticket;
use super::{DirtyLog, GuestMemory, Ledger, Notifier, Parking, chain};
use crate::base::clock::Nanos;
use crate::base::log_limit::log_limited;
use crate::disk::Operation;
use crate::queue::{Device, GuestRing, Taken};
use crate::virtio::blk::{Features, WriteCache};

/// How many waiting chains are fetched into the CPU's cache ahead of need.
const PREFETCHED: u16 = 16;

/// What driver and device have agreed on, which is fixed while a ring runs.
#[derive(Clone, Debug)]
pub struct Negotiated {
    /// The queue's index.
    pub index: u16,
    /// The features.
    pub features: Features,
    /// The cache mode, which changes in place.
    pub cache: Arc<WriteCache>,
}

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
    /// Reports a ring that is past saving.
    pub error: Option<Arc<Notifier>>,
}

/// Which requests are taken from the ring.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Intake {
    All,
    /// The ring is stopping, but what a predecessor took must still complete, and so must the
    /// requests before this position.
    Until(u16),
    /// The ring is past saving, or its frontend has gone.
    None,
}

/// A ring, and all that serving it needs of its guest.
pub struct Virtqueue {
    pub(super) device: Arc<Device>,
    pub(super) ledger: Ledger,
    pub(super) negotiated: Negotiated,
    pub(super) settings: Settings,
    pub(super) memory: Rc<Translator>,
    pub(super) intake: Intake,
    /// The head that [`GuestRing::find_next`] found.
    pub(super) next_head: u16,
    kick: Option<EventConsumer>,
    /// What the ring must wait for first, and its available index until then.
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

    /// Sets what the guest signals, and what the ring must wait for first.
    pub fn with_kick(self, kick: EventConsumer, parking: Option<Arc<Parking>>) -> Self {
        // Read now, since the guest may run on as soon as the frontend has its reply.
        let parking =
            parking.map(|parking| (Arc::clone(&parking), parking.idle_index(&self.ledger)));
        Self { kick: Some(kick), parking, ..self }
    }

    /// The position of the first request that was not taken.
    pub fn next_available(&self) -> u16 {
        self.ledger.next_available()
    }

    #[inline]
    fn interrupt(&self) {
        self.settings.call.as_ref().inspect(|call| call.notify());
    }

    #[cold]
    fn stop_broken_ring(&mut self, error: RingError) {
        let index = self.negotiated.index;
        log_limited!(Warn, "queue {index} is stopped until the guest resets it: {error}");
        self.intake = Intake::None;
        self.settings.error.as_ref().inspect(|notifier| notifier.notify());
    }
}

impl GuestRing for Virtqueue {
    type Ticket = Ticket;
    type Update = Settings;

    fn doorbells(&self) -> Vec<RawFd> {
        let release = self.parking.iter().map(|(parking, _)| parking.as_raw_fd());
        self.kick.iter().map(AsRawFd::as_raw_fd).chain(release).collect()
    }

    fn is_parked(&self) -> bool {
        self.parking
            .as_ref()
            .is_some_and(|(parking, index)| parking.stays_parked(&self.ledger, *index))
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
        self.take_request(operation, now, pay)
    }

    #[inline]
    fn finish(&mut self, ticket: Ticket, operation: &mut Operation, is_ok: bool) -> bool {
        self.answer(ticket, operation, is_ok);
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

    /// What a predecessor left is still served, and in a migration all that is on the ring: a
    /// request that is found there later then shows that the guest has run on.
    fn close(&mut self, requested: bool, holds_requests: bool) {
        // Requests that wait for space can go back on the ring only while they are the last taken.
        let empties_ring = self.settings.log.is_some() && !holds_requests;
        self.intake = match () {
            () if !requested || self.intake == Intake::None => Intake::None,
            () if empties_ring => Intake::Until(self.ledger.last_waiting()),
            () => Intake::Until(self.ledger.next_available()),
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
