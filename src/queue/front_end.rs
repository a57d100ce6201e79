//! What a front end gives the queues and the control service.

use std::io;
use std::os::fd::RawFd;

use super::{CacheMode, RequestKind};
use crate::base::clock::Nanos;
use crate::disk::Operation;

/// A request that has been taken from its ring.
pub struct Taken<T> {
    /// Its type.
    pub kind: RequestKind,
    /// The bytes of the disk that it reads, writes or clears.
    pub bytes: u64,
    /// What answering it needs. That consumes it, so no request is answered twice.
    pub ticket: T,
    /// Whether it has succeeded, if that is settled without the disk.
    pub verdict: Option<bool>,
}

/// One ring of a guest. No call may wait, and only one thread makes them at a time.
pub trait GuestRing: Send + 'static {
    /// Keeps the memory of its operation's buffers alive. It changes threads only with the ring.
    type Ticket;
    /// What may change while the ring runs.
    type Update: Send;

    /// The descriptors that become readable when the guest has news.
    fn doorbells(&self) -> Vec<RawFd>;

    /// Whether the ring must not be served yet.
    fn is_parked(&self) -> bool {
        false
    }

    /// Called once, when the disk is ours.
    fn begin(&mut self);

    /// Applies a change, before or after [`Self::begin`].
    fn update(&mut self, update: Self::Update);

    /// Whether a request would be taken now, if there were one.
    fn is_open(&self) -> bool;

    /// Whether a request seems to wait. This makes no system call.
    fn has_requests(&self) -> bool;

    /// Whether [`Self::take`] may be called. A ring that is past saving closes here.
    fn find_next(&mut self, starts_batch: bool) -> bool;

    /// Takes the next request into the empty `operation`, or leaves it on the ring and returns
    /// when to try again. `pay` charges the rate limits for so many bytes.
    fn take(
        &mut self,
        operation: &mut Operation,
        now: Nanos,
        pay: impl FnOnce(u64) -> Result<(), Nanos>,
    ) -> Result<Taken<Self::Ticket>, Nanos>;

    /// Turns an `operation` that has succeeded into its request's next one, if there is one.
    #[inline]
    fn next_step(&mut self, _ticket: &mut Self::Ticket, _operation: &mut Operation) -> bool {
        false
    }

    /// Learns why the `operation` of a request has failed, before [`Self::finish`].
    fn note_error(&mut self, _ticket: &mut Self::Ticket, _operation: &Operation, _: &io::Error) {}

    /// Answers a request, and returns whether that was with success.
    fn finish(&mut self, ticket: Self::Ticket, operation: &mut Operation, is_ok: bool) -> bool;

    /// Shows the guest the answers so far.
    fn publish(&mut self);

    /// Has the guest ring a doorbell for its next request.
    fn ask_for_kicks(&mut self);

    /// Tells the guest that it need not.
    fn decline_kicks(&mut self) {}

    /// Takes no new request from now on. For a stop that was `requested` the ring may stay open
    /// for those that must still complete. `holds_requests` says whether some wait for space.
    fn close(&mut self, requested: bool, holds_requests: bool);

    /// Leaves a request to be taken again, if that can be done, and returns whether it was.
    fn put_back(&mut self, _ticket: &Self::Ticket) -> bool {
        false
    }

    /// Whether a successor would find the requests that are not answered.
    fn is_recorded(&self) -> bool;

    /// Called once, when the ring has drained.
    fn end(&mut self) {}
}

/// A front end, as the rest of the daemon sees it.
pub trait FrontEnd: Send + Sync {
    /// What reports call its protocol.
    fn protocol(&self) -> &'static str;

    /// The state now.
    fn status(&self) -> FrontEndStatus;

    /// Has the guest told that the disk has `size` bytes. Returns whether it knows or will at once.
    fn announce_size(&self, size: u64) -> bool;

    /// Begins to take the device from its guest, and returns whether that is ours to do.
    fn detach(&self) -> bool {
        false
    }
}

/// A view of the connection, for reports.
#[derive(Clone, Copy, Debug)]
pub struct FrontEndStatus {
    /// Whether a frontend is connected.
    pub is_connected: bool,
    /// Whether one has been, now or before.
    pub has_had_frontend: bool,
    /// How many rings are being served.
    pub running_queues: u16,
    /// The cache mode in effect.
    pub cache_mode: CacheMode,
}
