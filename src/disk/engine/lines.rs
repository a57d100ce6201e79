//! One queue's lines to network stores, and the transfers that are out on them.

use std::io;
use std::os::fd::{AsRawFd, RawFd};

use rustix::net::RecvFlags;

use crate::disk::gate::Pass;
use crate::disk::store::remote::{Line, Verb};
use crate::disk::{Action, Disk, Operation};

/// A part of an operation that a line can take as it is.
pub struct Parcel<'d> {
    pub operation: Box<Operation>,
    /// The store's place among the disk's.
    pub store: usize,
    pub offset: u64,
    pub len: usize,
    /// Whether to ask that it be stable when it ends.
    pub writes_through: bool,
    pub _passes: [Option<Pass<'d>>; 2],
}

struct Route<'d> {
    store: usize,
    line: Line,
    /// Indexed by the unit of the line's memory.
    parcels: Vec<Option<Parcel<'d>>>,
}

/// Empty for a disk that is all local.
pub struct Lines<'d>(Vec<Route<'d>>);

impl<'d> Lines<'d> {
    pub fn new(disk: &Disk) -> Self {
        let routes = disk.stores().iter().enumerate().filter_map(|(store, it)| {
            Some(Route { store, line: it.remote()?.line_for_queue()?, parcels: Vec::new() })
        });
        Self(routes.collect())
    }

    /// Each becomes readable when replies have come.
    pub fn sockets(&self) -> impl Iterator<Item = RawFd> {
        self.0.iter().map(|route| route.line.as_raw_fd())
    }

    /// Queues a transfer, or gives its operation back if there is no room.
    pub fn start(&mut self, mut parcel: Parcel<'d>) -> Result<(), Box<Operation>> {
        let verb = match parcel.operation.action {
            Action::Read => Verb::Read,
            _ if parcel.writes_through => Verb::WriteThrough,
            _ => Verb::Write,
        };
        let route = self.0.iter_mut().find(|route| route.store == parcel.store);
        let ask = |route: &mut Route<'d>| route.line.ask(verb, parcel.offset, parcel.len as u32);
        let Some((unit, route)) = route.and_then(|route| Some((ask(route)?, route))) else {
            return Err(parcel.operation);
        };
        if verb != Verb::Read {
            parcel.operation.buffers.copy_out(route.line.data(unit, parcel.len));
        }
        let index = usize::from(unit);
        route.parcels.resize_with(route.parcels.len().max(index + 1), || None);
        route.parcels[index] = Some(parcel);
        Ok(())
    }

    /// Sends what is queued, and takes in the replies that have come.
    pub fn exchange(&mut self) {
        for Route { line, .. } in self.0.iter_mut().filter(|route| route.line.is_busy()) {
            line.send();
            line.receive(RecvFlags::DONTWAIT);
        }
    }

    /// The next transfer that has ended, with its cursor moved on, and whether it is stable.
    pub fn reap(&mut self) -> Option<(Box<Operation>, io::Result<bool>)> {
        self.0.iter_mut().find_map(|Route { line, parcels, .. }| {
            let (unit, outcome) = line.next_reply()?;
            let Parcel { mut operation, len, writes_through, .. } =
                parcels[usize::from(unit)].take()?;
            if outcome.is_ok() && operation.action == Action::Read {
                operation.buffers.fill_from(line.data(unit, len));
            }
            Some((operation, outcome.map(|is_stable| writes_through && is_stable != 0)))
        })
    }

    #[inline]
    pub fn has_unsent(&self) -> bool {
        self.0.iter().any(|route| route.line.has_unsent())
    }

    #[inline]
    pub fn is_busy(&self) -> bool {
        self.0.iter().any(|route| route.line.is_busy())
    }
}
