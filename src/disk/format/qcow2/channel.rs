//! Takes a read or write to the store that holds its next part, if that is known without waiting.

use std::io;

use crate::disk::channel::{Channel, Lane, Reactor, Request};
use crate::disk::format::{Format, Place};

pub struct Qcow2Channel<'d> {
    image: &'d dyn Format,
    stores: Vec<Box<dyn Channel<'d> + 'd>>,
}

impl<'d> Qcow2Channel<'d> {
    pub fn new(image: &'d dyn Format, reactor: &mut Reactor<'d>) -> io::Result<Self> {
        let stores = image.stores().iter().map(|store| store.channel(reactor));
        Ok(Self { image, stores: stores.collect::<io::Result<_>>()? })
    }
}

impl<'d> Channel<'d> for Qcow2Channel<'d> {
    fn submit(&mut self, request: Request<'d>, reactor: &mut Reactor<'d>) {
        let place = self.image.locate(request.offset, request.len, request.is_write());
        let mut operation = request.operation;
        match place {
            Place::Stored { store, offset, len, guard } => {
                // Stable data is not enough, since its table entry may not be stable yet.
                let part = Request { operation, offset, len, guard, may_write_through: false };
                self.stores[store].submit(part, reactor);
            }
            Place::Zeroes(len) => {
                operation.buffers.fill_zeroes(len);
                reactor.resume(operation);
            }
            Place::Unallocated => reactor.block(Lane::Allocate, operation),
            Place::Unknown => reactor.retry_blocking(operation),
        }
    }

    fn poll(&mut self, reactor: &mut Reactor<'d>) {
        self.stores.iter_mut().for_each(|store| store.poll(reactor));
    }
}
