//! From a chain to an operation, and from its outcome to the used ring.

use std::rc::Rc;

use super::DirtyLog;
use super::chain::{self, Chain, ChainError};
use super::memory::Translator;
use super::virtqueue::{Intake, Virtqueue};
use crate::base::clock::Nanos;
use crate::base::log_limit::log_limited;
use crate::disk::{Action, Operation, Segment};
use crate::queue::{CacheMode, RequestKind, Taken};
use crate::virtio::blk::{Features, Frame, Request, RequestError, Rules, Status, encode_lifetime};

/// What answering a request needs.
pub struct Ticket {
    pub(super) head: u16,
    /// Its place in the available ring, unless it is a replay.
    pub(super) position: Option<u16>,
    has_reply: bool,
    /// The status if it fails.
    failure: Status,
    status: Option<*mut u8>,
    /// Keeps the status byte and the operation's buffers mapped.
    memory: Rc<Translator>,
}

/// Why a request is not carried out.
#[derive(Debug, thiserror::Error)]
enum Refusal {
    #[error(transparent)]
    Chain(#[from] ChainError),
    #[error(transparent)]
    Request(#[from] RequestError),
}

impl Virtqueue {
    #[inline]
    pub(super) fn take_request(
        &mut self,
        operation: &mut Operation,
        now: Nanos,
        pay: impl FnOnce(u64) -> Result<(), Nanos>,
    ) -> Result<Taken<Ticket>, Nanos> {
        let head = self.next_head;
        // SAFETY: the buffers are cleared when the operation is released, and the ticket holds the
        // translator until the kernel has finished with them.
        let Chain { frame, status } =
            unsafe { chain::read(self.ledger.ring(), head, &self.memory, &mut operation.buffers) };
        let request =
            frame.map_err(Refusal::from).and_then(|frame| Ok(self.parse(&frame, operation)?));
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
        let (bytes, verdict) = match request {
            Ok(request) => (request.bytes, self.prepare(request, &ticket, operation)),
            Err(refusal) => {
                ticket.failure = self.refuse(kind, &refusal, operation);
                (0, Some(false))
            }
        };
        Ok(Taken { kind, bytes, ticket, verdict })
    }

    #[inline]
    fn parse(&self, frame: &Frame, operation: &mut Operation) -> Result<Request, RequestError> {
        let disk = &self.device.disk;
        let rules = Rules {
            features: self.negotiated.features,
            read_only: disk.is_read_only(),
            size: disk.size(),
            block: disk.topology().logical_block,
        };
        Request::parse(frame, &rules, &mut operation.buffers, &mut operation.spans)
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
            // A replay has paid already.
            Ok(request) if !self.ledger.is_replaying() => {
                pay(if request.kind.is_transfer() { request.bytes } else { 0 })
            }
            _ => Ok(()),
        }
    }

    /// Says what the disk must do, or else returns the verdict.
    #[inline]
    fn prepare(
        &self,
        request: Request,
        ticket: &Ticket,
        operation: &mut Operation,
    ) -> Option<bool> {
        let cache = &self.negotiated.cache;
        operation.action = match request.kind {
            RequestKind::Read => Action::Read,
            RequestKind::Write => Action::Write,
            RequestKind::Discard => Action::Discard,
            RequestKind::WriteZeroes => Action::Zero,
            RequestKind::SecureErase => Action::Erase,
            RequestKind::GetLifetime => Action::ReadWear,
            RequestKind::Flush => {
                // A replayed flush may be older than the driver's last choice of mode, and one from
                // a driver with no choice says nothing of what the next driver will be told.
                if ticket.position.is_some() && self.negotiated.features.has(Features::CONFIG_WCE) {
                    cache.replace_mode(CacheMode::Unknown, CacheMode::WriteBack);
                }
                Action::Flush
            }
            RequestKind::GetId | RequestKind::Other => {
                operation.buffers.fill_from(&self.device.options.serial.0);
                return Some(true);
            }
        };
        operation.offset = request.offset;
        // An erase that is still in the cache has erased nothing.
        operation.stable = request.kind == RequestKind::SecureErase
            || request.kind.changes_data() && cache.writes_through(self.negotiated.features);
        None
    }

    #[cold]
    fn refuse(&self, kind: RequestKind, refusal: &Refusal, operation: &mut Operation) -> Status {
        let (index, name) = (self.negotiated.index, kind.name());
        log_limited!(Warn, "queue {index}: refused the guest's {name} request: {refusal}");
        operation.buffers.clear();
        match refusal {
            Refusal::Chain(_) => Status::IoError,
            Refusal::Request(error) => error.status(),
        }
    }

    /// Writes the status, logs what changed in guest memory, and fills the used entry.
    #[inline]
    pub(super) fn answer(&mut self, ticket: Ticket, operation: &mut Operation, is_ok: bool) {
        if let Some(wear) = operation.wear.take() {
            operation.buffers.fill_from(&encode_lifetime(wear));
        }
        let mut written =
            if ticket.has_reply && is_ok { operation.buffers.done() as u32 } else { 0 };
        if let Some(byte) = ticket.status {
            let status = if is_ok { Status::Ok } else { ticket.failure };
            // SAFETY: the byte is in guest memory that `ticket.memory` keeps mapped.
            unsafe { byte.write_volatile(status as u8) };
            written += 1;
        }
        if let Some(log) = &self.settings.log {
            // Even a read that failed may have filled some of its buffers.
            log_changes(
                log,
                &ticket,
                if ticket.has_reply { operation.buffers.segments() } else { &[] },
            );
        }
        self.ledger.complete(ticket.head, written);
    }
}

#[cold]
fn log_changes(log: &DirtyLog, ticket: &Ticket, data: &[Segment]) {
    let status = ticket.status.map(|start| Segment { start, len: 1 });
    for segment in data.iter().chain(&status) {
        ticket
            .memory
            .memory()
            .for_each_guest_range(*segment, |address, len| log.mark(address, len));
    }
}
