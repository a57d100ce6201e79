//! From the available ring to the disk.

use std::rc::Rc;

use super::{Intake, Pending, Processor};
use crate::base::clock::{self, Nanos};
use crate::base::log_limit::log_limited;
use crate::disk::{Action, Operation};
use crate::queue::chain::{self, Chain, ChainError};
use crate::virtio_blk::{
    CacheMode, Features, Frame, Request, RequestError, RequestKind, Rules, Status,
};

/// Completions are published between batches, so that the guest works while we do.
const BATCH_REQUESTS: usize = 16;
const BATCH_BYTES: u64 = 512 << 10;

/// Why a request is not carried out.
#[derive(Debug, thiserror::Error)]
enum Refusal {
    #[error(transparent)]
    Chain(#[from] ChainError),
    #[error(transparent)]
    Request(#[from] RequestError),
}

impl Processor<'_> {
    /// Returns the number of requests taken.
    #[inline]
    pub(super) fn take_batch(&mut self) -> usize {
        let (mut taken, mut bytes) = (0, 0);
        let mut batch_time = None;
        while taken < BATCH_REQUESTS && bytes < BATCH_BYTES && self.is_taking() {
            let head = match self.ledger.peek() {
                Ok(Some(head)) => head,
                Ok(None) => break,
                Err(error) => {
                    self.give_up(error);
                    break;
                }
            };
            let now = *batch_time.get_or_insert_with(clock::now);
            if self.intake_paused_until.is_some_and(|until| now < until) {
                break;
            }
            if taken == 0 {
                chain::prefetch(
                    self.ledger.ring(),
                    &self.memory,
                    self.ledger.upcoming(BATCH_REQUESTS as u16),
                );
            }
            match self.take(head, now) {
                Ok(size) => {
                    (taken, bytes, self.intake_paused_until) = (taken + 1, bytes + size, None)
                }
                Err(until) => self.intake_paused_until = Some(until),
            }
        }
        taken
    }

    /// Starts the request at `head` and returns the bytes that it transfers, or leaves it on the
    /// ring and returns when to try again.
    #[inline]
    fn take(&mut self, head: u16, now: Nanos) -> Result<u64, Nanos> {
        let mut operation = self.slots.acquire();
        // SAFETY: the buffers are cleared when the operation is released. Until then `Pending`
        // holds the translator, and dropping `self.disk` waits for the kernel.
        let Chain { frame, status } =
            unsafe { chain::read(self.ledger.ring(), head, &self.memory, &mut operation.buffers) };
        let request =
            frame.map_err(Refusal::from).and_then(|frame| Ok(self.parse(&frame, &mut operation)?));
        let transfer_bytes = match request {
            Ok(Request { kind: RequestKind::Read | RequestKind::Write, bytes, .. }) => bytes,
            _ => 0,
        };
        if let Err(until) = self.admit(&request, transfer_bytes, now) {
            self.slots.release(operation);
            return Err(until);
        }

        let pending = Pending {
            position: self.ledger.take(head),
            kind: frame.as_ref().map_or(RequestKind::Other, Frame::kind),
            bytes: request.as_ref().map_or(0, |request| request.bytes),
            memory: Rc::clone(&self.memory),
            start: now,
            head,
            status,
        };
        self.stats.of(pending.kind).begin(now);
        match request {
            Ok(request) => self.start(request, pending, operation),
            Err(refusal) => self.refuse(&refusal, pending, operation),
        }
        Ok(transfer_bytes)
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
        &mut self,
        request: &Result<Request, Refusal>,
        bytes: u64,
        now: Nanos,
    ) -> Result<(), Nanos> {
        let settled_at = self.memory.memory().unsettled_until();
        match request {
            Err(Refusal::Chain(ChainError::Unmapped))
                if now < settled_at && self.intake == Intake::All =>
            {
                Err(settled_at)
            }
            // A replay has paid already, and nothing may hold up a stop.
            Ok(_) if !self.ledger.is_replaying() && self.intake == Intake::All => {
                self.allowance.pay(&self.device.throttle, bytes, now)
            }
            _ => Ok(()),
        }
    }

    #[inline]
    fn start(&mut self, request: Request, pending: Pending, mut operation: Box<Operation>) {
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
                if pending.position.is_some() && self.negotiated.features.has(Features::CONFIG_WCE)
                {
                    cache.replace_mode(CacheMode::Unknown, CacheMode::WriteBack);
                }
                Action::Flush
            }
            RequestKind::GetId | RequestKind::Other => {
                operation.buffers.fill_from(&self.device.options.serial.0);
                return self.finish(pending, operation, Status::Ok, clock::now());
            }
        };
        operation.offset = request.offset;
        // An erase that is still in the cache has erased nothing.
        operation.stable = request.kind == RequestKind::SecureErase
            || request.kind.changes_data() && cache.writes_through(self.negotiated.features);
        self.slots.attach(&operation, pending);
        self.disk.start(operation);
    }

    #[cold]
    fn refuse(&mut self, refusal: &Refusal, pending: Pending, mut operation: Box<Operation>) {
        log_limited!(
            Warn,
            "queue {}: refused the guest's {} request: {refusal}",
            self.negotiated.index,
            pending.kind.name()
        );
        let status = match refusal {
            Refusal::Chain(_) => Status::IoError,
            Refusal::Request(error) => error.status(),
        };
        operation.buffers.clear();
        let start = pending.start;
        self.finish(pending, operation, status, start);
    }
}
