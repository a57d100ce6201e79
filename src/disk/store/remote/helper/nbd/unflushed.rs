//! The changes that a server has completed, and would lose if it died now.

use std::collections::VecDeque;
use std::sync::Arc;

use crate::disk::store::remote::wire::{Opcode, Request};

/// At this size a flush is sent unasked, and at twice this size changes wait for it.
const FLUSH_AT: usize = 32 << 20;
/// What a change counts for at least, which bounds the time that sending all again takes.
const LEAST_COST: usize = 4096;
/// Searching more would cost more than a flush does.
const MAX_SEARCHED: usize = 256;

#[derive(Clone)]
pub struct Change {
    pub request: Request,
    pub data: Arc<[u8]>,
}

impl Change {
    fn cost(&self) -> usize {
        self.data.len().max(LEAST_COST)
    }
}

/// In the order in which they completed.
#[derive(Default)]
pub struct Unflushed {
    pub changes: VecDeque<Change>,
    /// How many there have been before the first.
    forgotten: u64,
    bytes: usize,
}

impl Unflushed {
    pub fn add(&mut self, request: Request, data: &[u8]) {
        let change = Change { request, data: data.into() };
        self.bytes += change.cost();
        self.changes.push_back(change);
    }

    /// The sequence number of the latest change. A flush sent now covers all up to it.
    pub fn sequence(&self) -> u64 {
        self.forgotten + self.changes.len() as u64
    }

    pub fn forget_up_to(&mut self, sequence: u64) {
        let count = sequence.saturating_sub(self.forgotten);
        self.bytes -= self.changes.drain(..count as usize).map(|it| it.cost()).sum::<usize>();
        self.forgotten += count;
    }

    pub fn wants_flush(&self) -> bool {
        self.bytes >= FLUSH_AT
    }

    /// Whether `opcode` must wait for a flush to make room.
    pub fn must_wait(&self, opcode: Opcode) -> bool {
        self.bytes >= 2 * FLUSH_AT && !matches!(opcode, Opcode::Read | Opcode::Flush)
    }

    /// Whether sending these again could undo `write`.
    pub fn may_overlap(&self, write: &Request) -> bool {
        let overlaps =
            |it: &Change| it.request.offset < write.end() && write.offset < it.request.end();
        self.changes.len() > MAX_SEARCHED || self.changes.iter().any(overlaps)
    }
}
