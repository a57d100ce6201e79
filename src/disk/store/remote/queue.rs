//! A queue's channel to a network store, and its transfers in flight.

use rustix::net::RecvFlags;

use super::channel::HelperChannel;
use super::connection::Remote;
use super::wire::Opcode;
use crate::disk::channel::{Channel, Reactor, Request};
use crate::disk::layer::stripe_lock::StripeGuard;
use crate::disk::layer::{Action, Operation};

/// A part of an operation that the helper has.
struct Transfer<'d> {
    operation: Box<Operation>,
    len: usize,
    /// Whether it was asked to be stable when it ends.
    writes_through: bool,
    _guards: [Option<StripeGuard<'d>>; 2],
}

pub struct RemoteChannel<'d> {
    remote: &'d Remote,
    helper: HelperChannel,
    /// Indexed by the unit of the shared memory.
    transfers: Vec<Option<Transfer<'d>>>,
}

impl<'d> RemoteChannel<'d> {
    pub fn new(remote: &'d Remote, helper: HelperChannel) -> Self {
        Self { remote, helper, transfers: Vec::new() }
    }
}

impl<'d> Channel<'d> for RemoteChannel<'d> {
    fn submit(&mut self, request: Request<'d>, reactor: &mut Reactor<'d>) {
        let is_write = request.is_write();
        let Request { mut operation, offset, len, guard, may_write_through } = request;
        let Some((len, own_guard)) = self.remote.admit(offset, len, is_write) else {
            return reactor.retry_blocking(operation);
        };
        let writes_through = is_write
            && may_write_through
            && len == operation.buffers.remaining()
            && !self.remote.syncs.has_failed();
        let opcode = match (is_write, writes_through) {
            (false, _) => Opcode::Read,
            (true, false) => Opcode::Write,
            (true, true) => Opcode::WriteThrough,
        };
        let Some(unit) = self.helper.enqueue(opcode, offset, len as u32) else {
            return reactor.retry_blocking(operation);
        };
        if is_write {
            operation.buffers.copy_out(self.helper.data(unit, len));
        }
        let index = usize::from(unit);
        self.transfers.resize_with(self.transfers.len().max(index + 1), || None);
        self.transfers[index] =
            Some(Transfer { operation, len, writes_through, _guards: [guard, own_guard] });
        reactor.lend();
    }

    fn poll(&mut self, reactor: &mut Reactor<'d>) {
        if !self.helper.is_busy() {
            return;
        }
        self.helper.send();
        self.helper.receive(RecvFlags::DONTWAIT);
        while let Some((unit, outcome)) = self.helper.next_reply()
            && let Some(transfer) = self.transfers[usize::from(unit)].take()
        {
            let Transfer { mut operation, len, writes_through, .. } = transfer;
            reactor.reclaim();
            match outcome {
                Err(error) => reactor.finish(operation, Err(error)),
                // The reply says whether the server has made it stable.
                Ok(1..) if writes_through => reactor.finish(operation, Ok(())),
                Ok(_) => {
                    if operation.action == Action::Read {
                        operation.buffers.fill_from(self.helper.data(unit, len));
                    }
                    reactor.resume(operation);
                }
            }
        }
    }
}
