//! A pvSCSI ring, as the thread that serves it sees it.
//!
//! All of a disk's requests pass this one ring. So a request that must be atomic runs alone, and an
//! abort or a reset stays on the ring until what it covers has been answered.

use std::convert::Infallible;
use std::io;
use std::os::fd::RawFd;

use super::ScsiAddress;
use super::request::{Act, Outcome, Request, SLOT_LEN, Slot, safe_transfer, truncate_spans};
use crate::base::clock::Nanos;
use crate::base::hash;
use crate::base::log_limit::log_limited;
use crate::disk::{Action, Operation, Segment};
use crate::queue::{CachePolicy, GuestRing, RequestKind, Taken};
use crate::scsi::{self, Command, MAX_TRANSFER, Sense, Step, Task, Unit, UnitAttentions};
use crate::xen::record::Field;
use crate::xen::ring::{BackRing, BounceBuffer, QueueNodes};
use crate::xen::{Direction, Domain, GrantSpan, Resources};

/// What answering a request needs.
pub struct Ticket {
    entry: u16,
    id: u16,
    /// The length of the guest's buffer.
    room: usize,
    /// What is left to do, or else how it has ended.
    task: Result<Task, Outcome>,
    data_out: Option<BounceBuffer>,
    /// How many bytes of that buffer came from the guest.
    data_out_len: usize,
    /// How many of them the command uses.
    used: usize,
    work: Option<BounceBuffer>,
}

#[derive(Debug)]
pub struct ScsiQueue {
    resources: Resources,
    back_ring: BackRing<{ size_of::<Slot>() }>,
    address: ScsiAddress,
    unit: Unit,
    /// The request that [`GuestRing::find_next`] found.
    next: Slot,
    spans: Vec<GrantSpan>,
    /// The ids of the requests in flight.
    in_flight: Vec<u16>,
    /// Whether nothing may be taken until a request ends.
    is_blocked: bool,
}

fn memory(bounce: &mut Option<BounceBuffer>) -> &mut [u8] {
    bounce.as_mut().map_or(&mut [], |bounce| &mut bounce.memory)
}

impl ScsiQueue {
    /// Picks up the `ring` and the state of its unit, which is the disk `name`.
    pub fn open(
        resources: &Resources,
        domain: Domain,
        ring: &QueueNodes,
        name: &str,
        address: ScsiAddress,
    ) -> io::Result<Self> {
        let (disk, options, record) =
            (&resources.device.disk, &resources.device.options, &resources.record);
        let serial = Vec::from_iter(options.serial.0.into_iter().take_while(|byte| *byte != 0));
        if record.get(Field::KnownSize) == 0 {
            record.set(Field::KnownSize, disk.size());
        }
        let unit = Unit {
            lun: address.lun,
            // Two images may have one file name, and so one serial.
            id: hash(&[name.as_bytes(), &serial].join(&0)),
            serial,
            size: record.get(Field::KnownSize),
            topology: disk.topology(),
            advertised_transfer: safe_transfer(disk.topology().logical_block),
            is_read_only: disk.is_read_only(),
            is_thin: disk.discards(),
            has_other_writers: disk.has_other_writers(),
            has_cache: !resources.writes_through(),
            has_cache_switch: options.write_cache == CachePolicy::Guest,
            expects_cache: record.get(Field::ExpectsCache) != 0,
            attentions: UnitAttentions(record.get(Field::Attentions)),
        };
        Ok(Self {
            back_ring: BackRing::open(resources.grants(domain), record, (0, ring), SLOT_LEN)?,
            resources: resources.clone(),
            address,
            unit,
            next: [0; _],
            spans: Vec::new(),
            in_flight: Vec::new(),
            is_blocked: false,
        })
    }

    /// Finds out what `request` asks for. Its data goes into the `ticket`.
    fn decode(&mut self, request: &Request, ticket: &mut Ticket) -> Result<Task, Outcome> {
        let [channel, target, lun] = request.address();
        if [channel, target] != [self.address.channel, self.address.target] {
            return Err(Outcome::NoTarget);
        }
        let cdb = match request.act() {
            Act::Command(cdb) => cdb,
            Act::Abort(_) | Act::Reset => return Err(Outcome::TmfComplete),
            Act::Unknown => return Err(Outcome::Malformed),
        };
        let (grants, spans) = (&self.back_ring.grants, &mut self.spans);
        let fetch = |from: &[GrantSpan], to: &mut [u8]| grants.copy(from, to, Direction::FromGuest);
        spans.clear();
        let direction = request.buffer(spans, fetch).ok_or(Outcome::Malformed)?;
        ticket.room = GrantSpan::total(spans);
        if direction == Direction::FromGuest {
            ticket.data_out_len = ticket.room.min(MAX_TRANSFER);
            truncate_spans(spans, ticket.data_out_len);
            let data_out =
                ticket.data_out.insert(self.back_ring.bounces.acquire(&[], ticket.data_out_len));
            fetch(spans, &mut data_out.memory).then(|| spans.clear()).ok_or(Outcome::Malformed)?;
        }
        let (data_out, data_in_len) =
            (&memory(&mut ticket.data_out)[..ticket.data_out_len], GrantSpan::total(spans));
        scsi::decode(&mut self.unit, Command { lun, cdb, data_out, data_in_len })
            .map_err(Outcome::CheckCondition)
    }

    /// Makes `operation` the next step of the ticket's task, and returns whether there is one.
    fn advance(&mut self, ticket: &mut Ticket, operation: &mut Operation) -> bool {
        let Ok(task) = &mut ticket.task else { return false };
        let is_after_compare = matches!(task, Task::Compare { .. });
        let (data_out, work) =
            (&mut memory(&mut ticket.data_out)[..ticket.data_out_len], memory(&mut ticket.work));
        let step = task.advance(data_out, work, &operation.spans);
        operation.buffers.clear();
        operation.spans.clear();
        let (action, is_fua) = match step {
            Ok(Step::Transfer { offset, memory, is_write, is_fua }) => {
                // A successor must not compare with what we may have written.
                if is_after_compare {
                    self.resources
                        .record
                        .set(Field::Matched, self.back_ring.ledger.request_tag(ticket.entry));
                }
                let segment = Segment { start: memory.as_mut_ptr(), len: memory.len() };
                // SAFETY: the ticket keeps the memory, and nothing uses that until the operation has ended.
                unsafe { operation.buffers.push(segment) };
                operation.offset = offset;
                (if is_write { Action::Write } else { Action::Read }, is_fua)
            }
            Ok(Step::Act(action, spans)) => {
                operation.spans.extend(spans);
                (action, false)
            }
            Ok(Step::SetCache(is_on)) => {
                self.unit.has_cache = is_on;
                self.resources.record.set(Field::WritesThrough, (!is_on).into());
                self.resources.show_cache_mode();
                return self.advance(ticket, operation);
            }
            Ok(Step::End(len)) => return ticket.end(Outcome::Good(len)),
            Err(sense) => return ticket.end(Outcome::CheckCondition(sense)),
        };
        operation.action = action;
        operation.stable = operation.is_change() && (is_fua || self.unit.writes_through());
        true
    }

    /// Copies back the `len` bytes that a command has produced.
    fn copy_data_in(&self, ticket: &mut Ticket, len: usize) -> Outcome {
        let Some(BounceBuffer { memory, spans }) = ticket.work.as_mut().filter(|_| len > 0) else {
            return Outcome::Good(ticket.data_out_len.min(ticket.used));
        };
        truncate_spans(spans, len);
        let has_copied = self.back_ring.grants.copy(spans, memory, Direction::ToGuest);
        if has_copied { Outcome::Good(len) } else { Outcome::Malformed }
    }

    fn release(&mut self, ticket: Ticket) {
        for bounce in ticket.data_out.into_iter().chain(ticket.work) {
            self.back_ring.bounces.release(bounce);
        }
    }
}

impl Ticket {
    /// Records the outcome, and returns `false`: no step is left.
    fn end(&mut self, outcome: Outcome) -> bool {
        self.task = Err(outcome);
        false
    }
}

impl GuestRing for ScsiQueue {
    type Ticket = Ticket;
    type Update = Infallible;

    fn doorbells(&self) -> Vec<RawFd> {
        self.back_ring.doorbells()
    }

    fn begin(&mut self) {
        self.back_ring.begin();
    }

    fn update(&mut self, _: Infallible) {}

    fn is_open(&self) -> bool {
        !self.is_blocked && self.back_ring.is_open()
    }

    fn has_requests(&self) -> bool {
        self.back_ring.ledger.has_requests()
    }

    fn find_next(&mut self, _starts_batch: bool) -> bool {
        let Some(slot) = self.back_ring.peek() else { return false };
        self.next = slot;
        self.is_blocked = match Request::of(&slot).act() {
            Act::Command(cdb) => scsi::is_exclusive(cdb) && !self.in_flight.is_empty(),
            Act::Abort(id) => self.in_flight.contains(&id),
            Act::Reset => !self.in_flight.is_empty(),
            Act::Unknown => false,
        };
        !self.is_blocked
    }

    fn take(
        &mut self,
        operation: &mut Operation,
        _now: Nanos,
        pay: impl FnOnce(u64) -> Result<(), Nanos>,
    ) -> Result<Taken<Ticket>, Nanos> {
        let (slot, is_replay) = (self.next, self.back_ring.ledger.is_replaying());
        let request = Request::of(&slot);
        self.unit.resize(self.resources.device.disk.size());
        // A replayed command may have had its effect already, so no unit attention may fail it.
        let attentions = self.unit.attentions;
        if is_replay {
            self.unit.attentions = UnitAttentions::default();
        }
        let mut ticket = Ticket {
            entry: 0,
            id: request.id(),
            room: 0,
            task: Err(Outcome::Malformed),
            data_out: None,
            data_out_len: 0,
            used: 0,
            work: None,
        };
        ticket.task = self.decode(request, &mut ticket);
        let (kind, bytes) = ticket.task.as_ref().map_or((RequestKind::Other, 0), Task::kind);
        // It was also charged to the rate limits before the crash.
        let paid = if is_replay { Ok(()) } else { pay(if kind.is_transfer() { bytes } else { 0 }) };
        if is_replay || paid.is_err() {
            self.unit.attentions = attentions;
        }
        if let Err(until) = paid {
            self.release(ticket);
            return Err(until);
        }

        ticket.entry = self.back_ring.ledger.take(&slot);
        self.in_flight.push(ticket.id);
        match (&mut ticket.task, request.act()) {
            (Ok(task), Act::Command(cdb)) => {
                self.is_blocked = scsi::is_exclusive(cdb);
                ticket.used = task.data_out_len().unwrap_or(ticket.data_out_len);
                let (record, request_tag) =
                    (&self.resources.record, self.back_ring.ledger.request_tag(ticket.entry));
                if is_replay && record.get(Field::Matched) == request_tag {
                    task.assume_match();
                }
                let len = Some(task.work_len()).filter(|len| *len > 0);
                ticket.work = len.map(|len| self.back_ring.bounces.acquire(&self.spans, len));
            }
            (Err(Outcome::TmfComplete), Act::Reset) => {
                self.unit.attentions.0 |= UnitAttentions::RESET;
                self.resources.record.set(Field::Attentions, self.unit.attentions.0);
            }
            _ => {}
        }
        let verdict = (!self.advance(&mut ticket, operation)).then_some(true);
        Ok(Taken { kind, bytes, ticket, verdict })
    }

    fn next_step(&mut self, ticket: &mut Ticket, operation: &mut Operation) -> bool {
        self.advance(ticket, operation)
    }

    fn note_error(&mut self, ticket: &mut Ticket, operation: &Operation, error: &io::Error) {
        let is_read = matches!(operation.action, Action::Read | Action::BlockStatus);
        ticket.end(Outcome::CheckCondition(Sense::of_error(error, is_read)));
    }

    fn finish(&mut self, mut ticket: Ticket, _: &mut Operation, _: bool) -> bool {
        let outcome = match ticket.task {
            Err(Outcome::Good(len)) => self.copy_data_in(&mut ticket, len),
            Err(outcome) => outcome,
            Ok(_) => Outcome::Malformed,
        };
        match outcome {
            // Guests probe for commands and pages, so a refusal is normal.
            Outcome::CheckCondition(sense) => {
                log_limited!(Debug, "a command has ended with {sense}")
            }
            Outcome::Malformed => log_limited!(Warn, "refused a request with a bad buffer or type"),
            _ => {}
        }
        self.back_ring.ledger.answer(ticket.entry, &outcome.response(ticket.id, ticket.room));
        if let Some(place) = self.in_flight.iter().position(|id| *id == ticket.id) {
            self.in_flight.swap_remove(place);
        }
        self.is_blocked = false;
        self.release(ticket);
        matches!(outcome, Outcome::Good(_) | Outcome::TmfComplete)
    }

    /// The record forgets an attention only once the guest has it.
    fn publish(&mut self) {
        self.back_ring.publish();
        let record = &self.resources.record;
        record.set(Field::Attentions, self.unit.attentions.0);
        record.set(Field::KnownSize, self.unit.size);
        record.set(Field::ExpectsCache, self.unit.expects_cache.into());
        if self.in_flight.is_empty() && !self.back_ring.ledger.is_replaying() {
            record.set(Field::Matched, 0);
        }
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
