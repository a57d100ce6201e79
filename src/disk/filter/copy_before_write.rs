//! The filter that keeps for a snapshot what each change would destroy.
//!
//! Whatever goes wrong here fails the snapshot, and never the change.

use std::io;
use std::ops::Range;
use std::sync::{Arc, Weak};

use super::granules;
use super::snapshot::Snapshot;
use super::stack::Filter;
use crate::disk::channel::{Channel, Reactor, Request};
use crate::disk::layer::{Buffers, Clear, Extent, Layer};

#[derive(Debug)]
pub struct CopyBeforeWrite {
    pub below: Arc<dyn Layer>,
    /// Weak, since an idle queue keeps its channel after the snapshot has ended.
    pub snapshot: Weak<Snapshot>,
}

impl CopyBeforeWrite {
    fn keep(&self, bytes: Range<u64>) {
        if let Some(snapshot) = self.snapshot.upgrade() {
            snapshot.keep(&*self.below, granules(bytes));
        }
    }
}

impl Layer for CopyBeforeWrite {
    fn read(&self, buffers: &mut Buffers, offset: u64, len: usize) -> io::Result<()> {
        self.below.read(buffers, offset, len)
    }

    fn write(&self, buffers: &mut Buffers, offset: u64, len: usize) -> io::Result<()> {
        self.keep(offset..offset + len as u64);
        self.below.write(buffers, offset, len)
    }

    fn clear(&self, range: Range<u64>, how: Clear) -> io::Result<()> {
        self.keep(range.clone());
        self.below.clear(range, how)
    }

    fn flush(&self) -> io::Result<()> {
        self.below.flush()
    }

    fn block_status(&self, range: Range<u64>) -> io::Result<Extent> {
        self.below.block_status(range)
    }
}

impl Filter for CopyBeforeWrite {
    fn channel<'d>(
        self: Arc<Self>,
        below: Box<dyn Channel<'d> + 'd>,
    ) -> Option<Box<dyn Channel<'d> + 'd>> {
        Some(Box::new(CopyingChannel { filter: self, below }))
    }
}

struct CopyingChannel<'d> {
    filter: Arc<CopyBeforeWrite>,
    below: Box<dyn Channel<'d> + 'd>,
}

impl<'d> Channel<'d> for CopyingChannel<'d> {
    fn submit(&mut self, request: Request<'d>, reactor: &mut Reactor<'d>) {
        let is_needed = |it: Arc<Snapshot>| it.needs(granules(request.operation.rest()));
        if request.is_write() && self.filter.snapshot.upgrade().is_some_and(is_needed) {
            reactor.block_in(Arc::clone(&self.filter) as _, request.operation);
        } else {
            self.below.submit(request, reactor);
        }
    }
}
