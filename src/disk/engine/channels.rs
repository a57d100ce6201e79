//! One queue's channels to network stores, and the transfers that are out on them.

use std::io;
use std::os::fd::{AsRawFd, RawFd};

use rustix::net::RecvFlags;

use crate::disk::store::remote::{HelperChannel, Verb};
use crate::disk::stripe_lock::StripeGuard;
use crate::disk::{Action, Disk, Operation};

/// A part of an operation that a channel can take as it is.
pub struct RemoteTransfer<'d> {
    pub operation: Box<Operation>,
    /// The store's place among the disk's.
    pub store: usize,
    pub offset: u64,
    pub len: usize,
    /// Whether to ask that it be stable when it ends.
    pub writes_through: bool,
    pub _guards: [Option<StripeGuard<'d>>; 2],
}

struct Route<'d> {
    store: usize,
    channel: HelperChannel,
    /// Indexed by the unit of the channel's memory.
    transfers: Vec<Option<RemoteTransfer<'d>>>,
}

/// Empty for a disk that is all local.
pub struct HelperChannels<'d>(Vec<Route<'d>>);

impl<'d> HelperChannels<'d> {
    pub fn new(disk: &Disk) -> Self {
        let routes = disk.stores().iter().enumerate().filter_map(|(store, it)| {
            Some(Route { store, channel: it.remote()?.channel_for_queue()?, transfers: Vec::new() })
        });
        Self(routes.collect())
    }

    /// Each becomes readable when replies have come.
    pub fn sockets(&self) -> impl Iterator<Item = RawFd> {
        self.0.iter().map(|route| route.channel.as_raw_fd())
    }

    /// Queues a transfer, or gives its operation back if there is no room.
    pub fn start(&mut self, mut transfer: RemoteTransfer<'d>) -> Result<(), Box<Operation>> {
        let verb = match transfer.operation.action {
            Action::Read => Verb::Read,
            _ if transfer.writes_through => Verb::WriteThrough,
            _ => Verb::Write,
        };
        let route = self.0.iter_mut().find(|route| route.store == transfer.store);
        let ask =
            |route: &mut Route<'d>| route.channel.ask(verb, transfer.offset, transfer.len as u32);
        let Some((unit, route)) = route.and_then(|route| Some((ask(route)?, route))) else {
            return Err(transfer.operation);
        };
        if verb != Verb::Read {
            transfer.operation.buffers.copy_out(route.channel.data(unit, transfer.len));
        }
        let index = usize::from(unit);
        route.transfers.resize_with(route.transfers.len().max(index + 1), || None);
        route.transfers[index] = Some(transfer);
        Ok(())
    }

    /// Sends what is queued, and takes in the replies that have come.
    pub fn exchange(&mut self) {
        for Route { channel, .. } in self.0.iter_mut().filter(|route| route.channel.is_busy()) {
            channel.send();
            channel.receive(RecvFlags::DONTWAIT);
        }
    }

    /// The next transfer that has ended, with its cursor moved on, and whether it is stable.
    pub fn reap(&mut self) -> Option<(Box<Operation>, io::Result<bool>)> {
        self.0.iter_mut().find_map(|Route { channel, transfers, .. }| {
            let (unit, outcome) = channel.next_reply()?;
            let RemoteTransfer { mut operation, len, writes_through, .. } =
                transfers[usize::from(unit)].take()?;
            if outcome.is_ok() && operation.action == Action::Read {
                operation.buffers.fill_from(channel.data(unit, len));
            }
            Some((operation, outcome.map(|is_stable| writes_through && is_stable != 0)))
        })
    }

    #[inline]
    pub fn has_unsent(&self) -> bool {
        self.0.iter().any(|route| route.channel.has_unsent())
    }

    #[inline]
    pub fn is_busy(&self) -> bool {
        self.0.iter().any(|route| route.channel.is_busy())
    }
}
