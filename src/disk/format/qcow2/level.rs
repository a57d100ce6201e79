//! One qcow2 file of a chain, and its L1 table.

use std::io;
use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

use super::entry::OFFSET;
use super::header::{Geometry, Header, MAX_L1_BYTES, damaged, words};
use crate::base::zeroed::Words;
use crate::disk::store::Store;

#[derive(Debug)]
pub struct Level {
    pub geometry: Geometry,
    /// Which of the chain's stores holds its tables, and which its data.
    pub store: usize,
    pub data_store: usize,
    /// From here on it reads as zeroes.
    size: AtomicU64,
    /// Where the L1 table lies in the file.
    l1_offset: AtomicU64,
    l1_table: Words,
}

impl Level {
    /// A level that maps nothing until it is loaded.
    pub fn new(header: &Header, store: usize, data_store: usize, may_grow: bool) -> Self {
        let l1_bytes = header.l1_table.end - header.l1_table.start;
        Self {
            geometry: header.geometry,
            store,
            data_store,
            size: AtomicU64::new(0),
            l1_offset: AtomicU64::new(0),
            // Room for the largest table costs nothing until it is used, and spares readers a lock.
            l1_table: Words::new((if may_grow { MAX_L1_BYTES } else { l1_bytes } / 8) as usize),
        }
    }

    /// Reads the L1 table, and takes the size.
    pub fn load(&self, header: &Header, file: &dyn Store) -> io::Result<()> {
        let Range { start, end } = header.l1_table;
        self.adopt_l1_table(start, &file.read_bytes(start, (end - start) as usize)?);
        self.set_size(header.size);
        Ok(())
    }

    /// Takes the `table` that lies at `offset` in the file.
    pub fn adopt_l1_table(&self, offset: u64, table: &[u8]) {
        for (slot, entry) in self.l1_table.iter().zip(words(table)) {
            // Storing a zero would take a page.
            if slot.load(Acquire) != entry {
                slot.store(entry, Release);
            }
        }
        self.l1_offset.store(offset, Release);
    }

    #[inline]
    pub fn size(&self) -> u64 {
        self.size.load(Acquire)
    }

    /// The L1 table must cover `size`.
    pub fn set_size(&self, size: u64) {
        self.size.store(size, Release);
    }

    #[inline]
    fn l1_index(&self, offset: u64) -> u64 {
        offset >> self.geometry.table_span().trailing_zeros()
    }

    /// The L1 entry for the disk's byte at `offset`.
    #[inline]
    pub fn l1_entry(&self, offset: u64) -> u64 {
        self.l1_table[self.l1_index(offset) as usize].load(Acquire)
    }

    pub fn set_l1_entry(&self, offset: u64, entry: u64) {
        self.l1_table[self.l1_index(offset) as usize].store(entry, Release);
    }

    /// Where that entry lies in the file.
    pub fn l1_entry_place(&self, offset: u64) -> u64 {
        self.l1_offset.load(Acquire) + 8 * self.l1_index(offset)
    }

    #[inline]
    pub fn has_table(&self, offset: u64) -> bool {
        self.l1_entry(offset) & OFFSET != 0
    }

    /// Where the L2 table for the disk's byte at `offset` lies, given that there is one.
    pub fn table(&self, offset: u64) -> io::Result<u64> {
        let table =
            self.geometry.table(self.l1_entry(offset) & OFFSET, self.geometry.cluster_size());
        Ok(table.ok_or_else(|| damaged("the L1 table"))?.start)
    }
}
