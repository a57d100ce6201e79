//! How one thread does reads and writes without blocking.
//!
//! Each layer makes the thread a [`Channel`]. A format's passes a request on to the channel of one
//! of its stores, and a store's starts the I/O. All of them share the thread's [`Reactor`], which
//! has its io_uring, and collects what has ended and what is left to a thread that may block.

mod clear_lock;
mod doorbells;
mod file;
mod inline;
mod mailbox;
mod mapped;
mod reactor;
mod request;
mod uring;
mod uring_source;

pub use clear_lock::{CacheGuard, ClearLock};
pub use doorbells::Doorbells;
pub use file::{Cache, FileId, FileTransfer, KernelFile};
pub use inline::InlineKind;
pub use mailbox::{Deliveries, Mailbox};
pub use mapped::Mapping;
pub use reactor::Reactor;
pub use request::{Blocking, Lane, Request};
pub use uring_source::{LocalRings, MAX_IN_FLIGHT, RingSource};

/// One thread's way to one layer. No call may block.
pub trait Channel<'d>: Send {
    /// Starts `request`, or the first part of it. Its operation must come back to the `reactor`,
    /// now or in a later [`Self::poll`]. Whatever is left of it is then submitted again.
    fn submit(&mut self, request: Request<'d>, reactor: &mut Reactor<'d>);

    /// Goes on with the requests that it has kept. See [`Reactor::lend`].
    fn poll(&mut self, _reactor: &mut Reactor<'d>) {}
}

/// The channel of a store that can only block. The pool does all of its work.
pub struct BlockingChannel;

impl<'d> Channel<'d> for BlockingChannel {
    fn submit(&mut self, request: Request<'d>, reactor: &mut Reactor<'d>) {
        reactor.retry_blocking(request.operation);
    }
}
