//! From a chain to an operation, and from its outcome to the used ring.

use std::rc::Rc;
use std::sync::Arc;

use zerocopy::IntoBytes;

use super::DirtyLog;
use super::chain::ChainError;
use super::memory::Translator;
use crate::base::log_limit::log_limited;
use crate::disk::{Action, Disk, Operation, Segment};
use crate::queue::{CacheMode, RequestKind, Serial};
use crate::virtio::blk::{
    Features, Frame, Lifetime, Request, RequestError, Rules, Status, WriteCache,
};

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

/// What answering a request needs.
pub struct Ticket {
    pub(super) head: u16,
    /// Its place in the available ring, unless it is a replay.
    pub(super) position: Option<u16>,
    /// Whether the request fills the guest's buffers.
    pub(super) has_reply: bool,
    /// The status if it fails.
    pub(super) failure: Status,
    pub(super) status: Option<*mut u8>,
    /// Keeps the status byte and the operation's buffers mapped.
    pub(super) memory: Rc<Translator>,
}

/// Why a request is not carried out.
#[derive(Debug, thiserror::Error)]
pub(super) enum Refusal {
    #[error(transparent)]
    Chain(#[from] ChainError),
    #[error(transparent)]
    Request(#[from] RequestError),
}

impl Negotiated {
    #[inline]
    pub(super) fn parse(
        &self,
        frame: &Frame,
        disk: &Disk,
        operation: &mut Operation,
    ) -> Result<Request, RequestError> {
        let rules = Rules {
            features: self.features,
            read_only: disk.is_read_only(),
            size: disk.size(),
            block: disk.topology().logical_block,
        };
        Request::parse(frame, &rules, &mut operation.buffers, &mut operation.spans)
    }

    /// Fills `operation` for the disk. Returns whether the request has succeeded, if it needs no I/O.
    #[inline]
    pub(super) fn prepare(
        &self,
        request: Request,
        ticket: &Ticket,
        serial: &Serial,
        operation: &mut Operation,
    ) -> Option<bool> {
        let cache = &self.cache;
        operation.action = match request.kind {
            RequestKind::Read => Action::Read,
            RequestKind::Write => Action::Write,
            RequestKind::Discard => Action::Discard,
            RequestKind::WriteZeroes => Action::Zero,
            RequestKind::SecureErase => Action::Erase,
            RequestKind::GetLifetime => Action::ReadWear,
            RequestKind::Flush => {
                // A flush shows that the driver expects a cache. That does not hold for a replay, which
                // may predate a switch of the mode, or for a driver that cannot switch it.
                if ticket.position.is_some() && self.features.has(Features::CONFIG_WCE) {
                    cache.replace_mode(CacheMode::Unknown, CacheMode::WriteBack);
                }
                Action::Flush
            }
            RequestKind::GetId | RequestKind::Other => {
                operation.buffers.fill_from(&serial.0);
                return Some(true);
            }
        };
        operation.offset = request.offset;
        // An erase that is still in the cache has erased nothing.
        operation.stable = request.kind == RequestKind::SecureErase
            || request.kind.changes_data() && cache.writes_through(self.features);
        None
    }

    #[cold]
    pub(super) fn refuse(
        &self,
        kind: RequestKind,
        refusal: &Refusal,
        operation: &mut Operation,
    ) -> Status {
        let (index, name) = (self.index, kind.name());
        log_limited!(Warn, "queue {index}: refused the guest's {name} request: {refusal}");
        operation.buffers.clear();
        match refusal {
            Refusal::Chain(_) => Status::IoError,
            Refusal::Request(error) => error.status(),
        }
    }
}

impl Ticket {
    /// Writes the status, and logs what has changed in guest memory. Returns the bytes written.
    #[inline]
    pub(super) fn reply(
        &self,
        operation: &mut Operation,
        is_ok: bool,
        log: Option<&DirtyLog>,
    ) -> u32 {
        if let Some(wear) = operation.wear.take() {
            operation.buffers.fill_from(Lifetime::from(wear).as_bytes());
        }
        let mut written = if self.has_reply && is_ok { operation.buffers.done() as u32 } else { 0 };
        if let Some(byte) = self.status {
            let status = if is_ok { Status::Ok } else { self.failure };
            // SAFETY: the byte is in guest memory that `self.memory` keeps mapped.
            unsafe { byte.write_volatile(status as u8) };
            written += 1;
        }
        if let Some(log) = log {
            // Even a read that failed may have filled some of its buffers.
            log_changes(log, self, if self.has_reply { operation.buffers.segments() } else { &[] });
        }
        written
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
