//! Tests of whole disks, with no daemon and no guest.

mod filters;
mod structure;
mod trivial_filter;
mod trivial_store;

use std::io;
use std::ops::Range;
use std::sync::Arc;

use crate::disk::engine::{DiskQueue, Engine, Pool};
use crate::disk::format::{self, FormatKind};
use crate::disk::layer::{Access, Action, Operation, Segment, Span};
use crate::disk::options::DiskOptions;
use crate::disk::ownership::Owner;
use crate::disk::store::Store;
use crate::disk::virtual_disk::Disk;

const SIZE: u64 = 256 << 10;
const FORMATS: [FormatKind; 2] = [FormatKind::Raw, FormatKind::Qcow2];

/// A disk of [`SIZE`] bytes on any store.
struct Rig {
    owner: Arc<Owner>,
    pool: Pool,
}

impl Rig {
    fn create(store: Arc<dyn Store>, kind: FormatKind) -> Self {
        format::open::create(&*store, Some(SIZE), &Self::options(kind).for_format()).unwrap();
        Self::open(store, kind)
    }

    fn open(store: Arc<dyn Store>, kind: FormatKind) -> Self {
        let options = Self::options(kind);
        let format = format::open::open(store, Access::ReadWrite, &options.for_format()).unwrap();
        let owner = Owner::new(Disk::new(format, &options).unwrap(), &options);
        Self { pool: Pool::new(Arc::clone(owner.disk())), owner }
    }

    fn options(kind: FormatKind) -> DiskOptions {
        DiskOptions { format: Some(kind), is_new: true, ..DiskOptions::default() }
    }

    fn disk(&self) -> &Disk {
        self.owner.disk()
    }

    fn queue(&self) -> Queue<'_> {
        Queue::on(&self.pool, &Engine::Threads)
    }
}

struct Queue<'d> {
    /// Declared first, so that its I/O ends before the memory goes.
    queue: DiskQueue<'d>,
    memory: Vec<Vec<u8>>,
}

impl<'d> Queue<'d> {
    fn on(pool: &'d Pool, engine: &'d Engine) -> Self {
        Self { queue: DiskQueue::new(pool, engine, &[]).unwrap(), memory: Vec::new() }
    }

    fn start(&mut self, action: Action, bytes: Range<u64>, fill: u8) {
        self.submit(action, bytes, fill);
        self.queue.poll();
    }

    /// Adds an operation on `bytes` to the batch. A write fills them with `fill`.
    fn submit(&mut self, action: Action, bytes: Range<u64>, fill: u8) {
        let (offset, len) = (bytes.start, bytes.end - bytes.start);
        let mut operation = Box::new(Operation { action, offset, ..Operation::default() });
        let mut data = vec![fill; len as usize];
        if matches!(action, Action::Read | Action::Write) {
            // SAFETY: `memory` keeps the bytes, and nothing touches them before the operation ends.
            unsafe {
                operation.buffers.push(Segment { start: data.as_mut_ptr(), len: data.len() })
            };
        } else {
            operation.spans.push(Span { offset, len, unmap: true });
        }
        self.memory.push(data);
        self.queue.start(operation);
    }

    /// Waits for the next operation that ends.
    fn finish(&mut self) -> io::Result<()> {
        loop {
            if let Some(completion) = self.queue.next_completion() {
                return completion.result;
            }
            self.queue.reactor().sleep(None);
            self.queue.poll();
        }
    }

    fn run(&mut self, action: Action, bytes: Range<u64>, fill: u8) -> io::Result<()> {
        self.start(action, bytes, fill);
        self.finish()
    }

    fn write(&mut self, bytes: Range<u64>, fill: u8) {
        self.run(Action::Write, bytes, fill).unwrap();
    }

    fn contents(&mut self) -> Vec<u8> {
        self.run(Action::Read, 0..SIZE, 0xee).unwrap();
        self.memory.pop().unwrap()
    }
}

/// The contents of a disk that has got these writes, in this order.
fn written(writes: &[(Range<u64>, u8)]) -> Vec<u8> {
    let mut disk = vec![0; SIZE as usize];
    for (bytes, fill) in writes {
        disk[bytes.start as usize..bytes.end as usize].fill(*fill);
    }
    disk
}
