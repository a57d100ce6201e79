//! Raw images: the store's bytes are the disk's bytes.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::{Format, FormatKind, Place, Progress};
use crate::base::{fail, size};
use crate::disk::store::{Capabilities, Extent, Store};
use crate::disk::{Action, Operation};

#[derive(Debug)]
pub struct Raw {
    store: Arc<dyn Store>,
}

impl Raw {
    pub fn new(store: Arc<dyn Store>) -> Self {
        Self { store }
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

    fn is_identity(&self) -> bool {
        true
    }

    fn is_blank(&self) -> bool {
        self.store.is_blank()
    }

    fn extent(&self, range: Range<u64>) -> io::Result<Extent> {
        Ok(self.store.extent(range))
    }

    fn locate(&self, offset: u64, len: usize, _write: bool) -> Place<'_> {
        Place::Stored { store: 0, offset, len, guard: None }
    }

    fn transfer(&self, operation: &mut Operation) -> io::Result<Progress> {
        let (offset, len) = (operation.position(), operation.buffers.remaining());
        match operation.action {
            Action::Write => self.store.write(&mut operation.buffers, offset, len)?,
            _ => self.store.read(&mut operation.buffers, offset, len)?,
        }
        Ok(Progress::Done)
    }

    fn discard(&self, range: Range<u64>) -> io::Result<()> {
        self.store.discard(range)
    }

    fn zero(&self, range: Range<u64>, unmap: bool) -> io::Result<()> {
        self.store.zero(range, unmap)
    }

    fn erase(&self, range: Range<u64>) -> io::Result<()> {
        self.store.erase(range)
    }

    fn flush(&self) -> io::Result<()> {
        self.store.sync()
    }

    fn grow(&self, known: u64, wanted: u64) -> io::Result<()> {
        if wanted <= known.max(self.size()) {
            return Ok(());
        }
        if !self.capabilities().can_grow && !self.capabilities().can_resize {
            fail!("{} has only {}; grow the device first", self.store, size::display(self.size()));
        }
        self.store.grow(wanted)
    }
}
