//! Raw images: the store's bytes are the disk's bytes.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::{Format, FormatKind, Place};
use crate::base::{fail, size};
use crate::disk::channel::{Channel, Reactor};
use crate::disk::layer::{Buffers, Capabilities, Clear, Extent, Layer};
use crate::disk::store::Store;

#[derive(Debug)]
pub struct Raw {
    store: Arc<dyn Store>,
}

impl Raw {
    pub fn new(store: Arc<dyn Store>) -> Self {
        Self { store }
    }
}

impl Layer for Raw {
    fn read(&self, buffers: &mut Buffers, offset: u64, len: usize) -> io::Result<()> {
        self.store.read(buffers, offset, len)
    }

    fn write(&self, buffers: &mut Buffers, offset: u64, len: usize) -> io::Result<()> {
        self.store.write(buffers, offset, len)
    }

    fn clear(&self, range: Range<u64>, how: Clear) -> io::Result<()> {
        self.store.clear(range, how)
    }

    fn flush(&self) -> io::Result<()> {
        self.store.flush()
    }

    fn block_status(&self, range: Range<u64>) -> io::Result<Extent> {
        self.store.block_status(range)
    }
}

impl Format for Raw {
    fn kind(&self) -> FormatKind {
        FormatKind::Raw
    }

    fn stores(&self) -> &[Arc<dyn Store>] {
        std::slice::from_ref(&self.store)
    }

    fn capabilities(&self) -> Capabilities {
        self.store.capabilities()
    }

    fn size(&self) -> u64 {
        self.store.length()
    }

    fn is_blank(&self) -> bool {
        self.store.is_blank()
    }

    fn locate(&self, offset: u64, len: usize, _write: bool) -> Place<'_> {
        Place::Stored { store: 0, offset, len, guard: None }
    }

    /// The store's own, so that a raw disk pays nothing for having a format.
    fn channel<'d>(&'d self, reactor: &mut Reactor<'d>) -> io::Result<Box<dyn Channel<'d> + 'd>> {
        self.store.channel(reactor)
    }

    fn grow(&self, known: u64, wanted: u64) -> io::Result<()> {
        if wanted <= known.max(self.size()) {
            return Ok(());
        }
        if !self.capabilities().can_grow && !self.capabilities().can_resize {
            fail!(
                Unsupported,
                "{} has only {}; grow the device first",
                self.store,
                size::display(self.size())
            );
        }
        self.store.grow(wanted)
    }
}
