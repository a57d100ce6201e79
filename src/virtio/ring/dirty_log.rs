//! The frontend's bitmap of the guest pages that we have changed during a migration.

use std::fs::File;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};

use vm_memory::VolatileMemory;

use crate::base::bus_fault::Shrinkable;
use crate::base::{fail, shared_memory};

/// The bytes of guest memory that one bit stands for.
const PAGE: u64 = 4096;

/// The bitmap.
#[derive(Debug)]
pub struct DirtyLog(Shrinkable);

impl DirtyLog {
    /// Maps the `len` bytes at `offset` in `file`.
    pub fn map(file: File, offset: u64, len: u64) -> io::Result<Self> {
        shared_memory::map(file, offset, len)
            .map(|mapping| Self(Shrinkable::new(Arc::new(mapping))))
    }

    /// Checks that every address below `end` has its bit.
    pub fn check_covers(&self, end: u64) -> io::Result<()> {
        let (has, needs) = (self.0.len() as u64, end.div_ceil(8 * PAGE));
        if has < needs {
            fail!(
                Protocol,
                "the dirty log is too small: it has {has} bytes, and guest memory needs {needs}"
            );
        }
        Ok(())
    }

    /// Marks the pages of the `len` bytes at `address`. This must follow the write, or the
    /// frontend could copy a page and clear its bit before the write lands.
    pub fn mark(&self, address: u64, len: u64) {
        for page in address / PAGE..address.saturating_add(len).div_ceil(PAGE) {
            if let Ok(bits) = self.0.get_atomic_ref::<AtomicU8>((page / 8) as usize) {
                bits.fetch_or(1 << (page % 8), Ordering::Release);
            }
        }
    }
}
