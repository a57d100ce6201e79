//! The backend's end of a ring: its requests, its event channel and its bounce buffers.

use std::io;
use std::os::fd::RawFd;
use std::sync::Arc;

use super::bounce::BouncePool;
use super::ledger::Ledger;
use super::shared::Ring;
use crate::base::Context;
use crate::base::log_limit::log_limited;
use crate::disk::Segment;
use crate::xen::{Direction, Domain, EventChannel, GrantSpan, Hypervisor, Record};

/// One queue, as the guest has set it up.
#[derive(Debug)]
pub struct QueueNodes {
    pub grants: Vec<u32>,
    pub port: u32,
}

/// The pages that one guest has granted.
///
/// Data is moved by grant copy. That holds nothing of the guest's afterwards, so no I/O of a dead
/// daemon can land in it, and a frontend never finds a grant still in use.
#[derive(Clone, Debug)]
pub struct Grants {
    pub hypervisor: Arc<dyn Hypervisor>,
    pub domain: Domain,
}

impl Grants {
    /// Copies between `spans` and the start of `local`, and returns whether it could.
    pub fn copy(&self, spans: &[GrantSpan], local: &mut [u8], direction: Direction) -> bool {
        let local = &mut local[..GrantSpan::total(spans)];
        let local = Segment { start: local.as_mut_ptr(), len: local.len() };
        // SAFETY: the memory is borrowed, and is as long as the spans.
        unsafe { self.hypervisor.copy(self.domain, spans, local, direction) }.is_ok()
    }
}

/// A ring whose requests are copied to `SLOT` bytes, and its event channel.
#[derive(Debug)]
pub struct BackRing<const SLOT: usize> {
    pub grants: Grants,
    pub index: u16,
    pub ledger: Ledger<SLOT>,
    pub bounces: BouncePool,
    pub is_closed: bool,
    channel: Box<dyn EventChannel>,
}

impl<const SLOT: usize> BackRing<SLOT> {
    /// Picks up queue `index`, whose slots have `slot_len` bytes, where the `record` has it.
    pub fn open(
        grants: Grants,
        record: &Arc<Record>,
        (index, nodes): (u16, &QueueNodes),
        slot_len: usize,
    ) -> io::Result<Self> {
        let Grants { hypervisor, domain } = &grants;
        let pages = hypervisor.map(*domain, &nodes.grants).context("cannot map its ring")?;
        let channel =
            hypervisor.bind(index, *domain, nodes.port).context("cannot bind its event channel")?;
        let ledger = Ledger::resume(Ring::new(pages, slot_len), record, index)?;
        Ok(Self {
            grants,
            index,
            ledger,
            bounces: BouncePool::default(),
            is_closed: false,
            channel,
        })
    }

    pub fn doorbells(&self) -> Vec<RawFd> {
        vec![self.channel.as_raw_fd()]
    }

    /// Sends one event, since a predecessor may have died before it sent its last.
    pub fn begin(&self) {
        self.channel.notify();
    }

    pub fn is_open(&self) -> bool {
        !self.is_closed && self.bounces.has_room()
    }

    /// A copy of the next request. A broken ring is closed here.
    pub fn peek(&mut self) -> Option<[u8; SLOT]> {
        self.ledger.peek().unwrap_or_else(|error| {
            log_limited!(
                Warn,
                "queue {} is stopped until the guest reconnects: {error}",
                self.index
            );
            self.is_closed = true;
            None
        })
    }

    pub fn publish(&mut self) {
        if self.ledger.publish() {
            self.channel.notify();
        }
    }

    /// The channel stays masked while we work, so a flood of events costs nothing then.
    pub fn ask_for_kicks(&self) {
        self.channel.unmask();
        self.ledger.request_event();
    }
}
