//! What a channel is asked, and what it leaves to a thread that may block.

use std::sync::Arc;

use crate::disk::layer::stripe_lock::StripeGuard;
use crate::disk::layer::{Action, Layer, Operation};

/// The next bytes of a read or write, in the offsets of the layer that is asked.
pub struct Request<'d> {
    pub operation: Box<Operation>,
    pub offset: u64,
    pub len: usize,
    /// Keeps a format from moving these bytes, until their I/O has ended.
    pub guard: Option<StripeGuard<'d>>,
    /// Whether the operation must be stable, and is so once these bytes are.
    pub may_write_through: bool,
}

impl Request<'_> {
    /// All that is left of `operation`, in the offsets of the disk.
    #[inline]
    pub fn rest_of(operation: Box<Operation>) -> Self {
        Self {
            offset: operation.position(),
            len: operation.buffers.remaining(),
            guard: None,
            may_write_through: operation.stable && operation.buffers.done() == 0,
            operation,
        }
    }

    /// Whether it is a write.
    #[inline]
    pub fn is_write(&self) -> bool {
        self.operation.action == Action::Write
    }
}

/// A kind of blocking work. Each has threads of its own, so that a slow one holds up no other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    /// Reads.
    Read,
    /// Writes, which a frozen filesystem holds up while reads go on.
    Write,
    /// Discards, zeroing, erasing, block status and wear data.
    Bulk,
    /// Changes that wait for a drain to end.
    Held,
    /// Requests for which a filter must block.
    Filter,
    /// Writes that change metadata, and may wait for a sync.
    Allocate,
    /// Flushes, and changes that must be stable. All that are waiting share one sync, which
    /// therefore starts after each of them arrived.
    Sync,
}

impl Lane {
    /// The lane in which `operation` begins.
    #[inline]
    pub fn of(operation: &Operation) -> Self {
        match operation.action {
            Action::Read => Self::Read,
            Action::Write => Self::Write,
            Action::Flush => Self::Sync,
            _ => Self::Bulk,
        }
    }
}

/// An operation whose rest is for a thread that may block.
pub struct Blocking {
    pub lane: Lane,
    pub operation: Box<Operation>,
    /// The filter at which it goes on, if it has passed those above.
    pub filter: Option<Arc<dyn Layer>>,
}
