//! The filter that marks each change in the record for the next backup.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::change_record::ChangeRecord;
use super::stack::Filter;
use crate::disk::channel::{Channel, Reactor, Request};
use crate::disk::layer::{Buffers, Clear, Extent, Layer};

/// A change is marked before it begins, so that a kill cannot leave it unmarked.
#[derive(Debug)]
pub struct DirtyTracking {
    pub below: Arc<dyn Layer>,
    pub record: Arc<ChangeRecord>,
}

impl Layer for DirtyTracking {
    fn read(&self, buffers: &mut Buffers, offset: u64, len: usize) -> io::Result<()> {
        self.below.read(buffers, offset, len)
    }

    fn write(&self, buffers: &mut Buffers, offset: u64, len: usize) -> io::Result<()> {
        self.record.mark(&(offset..offset + len as u64));
        self.record.writing(|| self.below.write(buffers, offset, len))
    }

    fn clear(&self, range: Range<u64>, how: Clear) -> io::Result<()> {
        self.record.mark(&range);
        self.record.writing(|| self.below.clear(range, how))
    }

    fn flush(&self) -> io::Result<()> {
        let flushed = self.record.writing(|| self.below.flush());
        self.record.invalidate_after_failed_sync();
        flushed
    }

    fn block_status(&self, range: Range<u64>) -> io::Result<Extent> {
        self.below.block_status(range)
    }
}

impl Filter for DirtyTracking {
    fn channel<'d>(
        self: Arc<Self>,
        below: Box<dyn Channel<'d> + 'd>,
    ) -> Option<Box<dyn Channel<'d> + 'd>> {
        Some(Box::new(TrackingChannel { record: Arc::clone(&self.record), below }))
    }
}

struct TrackingChannel<'d> {
    record: Arc<ChangeRecord>,
    below: Box<dyn Channel<'d> + 'd>,
}

impl<'d> Channel<'d> for TrackingChannel<'d> {
    fn submit(&mut self, mut request: Request<'d>, reactor: &mut Reactor<'d>) {
        if request.is_write() {
            self.record.mark(&request.operation.rest());
            self.record.begin_writing();
            request.operation.on_end.push(Arc::clone(&self.record) as _);
        }
        self.below.submit(request, reactor);
    }
}
