//! Finds every reference to a cluster of the file, in time that the file's length bounds.
//!
//! A walk goes on past damage, and leaves out what it cannot follow.

use std::io;
use std::ops::Range;

use super::bitmaps::read_directory;
use super::entry::{Entry, OFFSET, OWNED};
use super::header::{Header, MAX_L1_BYTES, read_table};
use super::layout::{SnapshotEntry, read_at};
use crate::disk::store::Store;

const MAX_SNAPSHOTS: u64 = 65_536;
const MAX_SNAPSHOT_EXTRA_BYTES: u64 = 1024;
/// The most that is read of the tables of snapshots and bitmaps, which bounds the memory too.
const MAX_FURTHER_TABLE_BYTES: u64 = 64 << 20;

/// The first thing that a walk found damaged, if any.
pub type Damage = Option<&'static str>;

struct Walk<'w> {
    file: &'w dyn Store,
    header: &'w Header,
    visit: &'w mut dyn FnMut(Range<u64>, u32),
    /// Tables of pointers do not overlap, so together they fit the file.
    table_budget: u64,
    damage: Damage,
}

/// Calls `visit` with runs of clusters, and how many references to each it has found.
pub fn walk(
    file: &dyn Store,
    header: &Header,
    visit: &mut dyn FnMut(Range<u64>, u32),
) -> io::Result<Damage> {
    let mut walk = Walk::new(file, header, visit);
    let mut l2_tables = walk.count_metadata()?;
    l2_tables.iter_mut().for_each(|entry| *entry &= OFFSET);
    // Snapshots share most of their L2 tables, and each is read once.
    l2_tables.sort_unstable();
    for users in l2_tables.chunk_by(u64::eq) {
        walk.count_l2_table(users[0], users.len() as u32)?;
    }
    Ok(walk.damage)
}

/// The same for all but the L2 tables and the data. Returns the L1 entries that point to a table,
/// of which only the disk's own can be `OWNED`.
pub fn walk_metadata(
    file: &dyn Store,
    header: &Header,
    visit: &mut dyn FnMut(Range<u64>, u32),
) -> io::Result<Vec<u64>> {
    Walk::new(file, header, visit).count_metadata()
}

impl<'w> Walk<'w> {
    fn new(
        file: &'w dyn Store,
        header: &'w Header,
        visit: &'w mut dyn FnMut(Range<u64>, u32),
    ) -> Self {
        let table_budget = file.length().min(MAX_FURTHER_TABLE_BYTES);
        Self { file, header, visit, table_budget, damage: None }
    }

    fn note(&mut self, damaged: &'static str) {
        self.damage.get_or_insert(damaged);
    }

    fn count(&mut self, bytes: &Range<u64>, references: u32) {
        if !bytes.is_empty() {
            if bytes.start >= self.file.length() {
                self.note("a table that points past the end of the file");
            }
            (self.visit)(self.header.geometry.clusters(bytes), references);
        }
    }

    fn count_metadata(&mut self) -> io::Result<Vec<u64>> {
        let Header { reftable, l1_table, .. } = self.header;
        self.count(&(0..1), 1);
        self.count_with_pointees(reftable)?;
        let (directory, bitmaps) = read_directory(self.file, self.header)?;
        self.count(&directory, 1);
        for bitmap in bitmaps {
            if self.affords(&bitmap.table) {
                self.count_with_pointees(&bitmap.table)?;
            }
        }
        let mut l2_tables = self.pointers(l1_table, OFFSET | OWNED)?;
        for l1_table in self.snapshots()? {
            if self.affords(&l1_table) {
                l2_tables.extend(self.pointers(&l1_table, OFFSET)?);
            }
        }
        Ok(l2_tables)
    }

    fn affords(&mut self, table: &Range<u64>) -> bool {
        let left = self.table_budget.checked_sub(table.end - table.start);
        match left {
            Some(left) => self.table_budget = left,
            None => self.note("a table of a snapshot or a bitmap"),
        }
        left.is_some()
    }

    /// Counts `table`, and returns the `bits` of each entry that points somewhere.
    fn pointers(&mut self, table: &Range<u64>, bits: u64) -> io::Result<Vec<u64>> {
        self.count(table, 1);
        let entries = read_table(self.file, table)?.into_iter();
        Ok(entries.filter(|entry| entry & OFFSET != 0).map(|entry| entry & bits).collect())
    }

    fn count_with_pointees(&mut self, table: &Range<u64>) -> io::Result<()> {
        for offset in self.pointers(table, OFFSET)? {
            self.count(&(offset..offset + 1), 1);
        }
        Ok(())
    }

    /// Counts the table of snapshots, and returns their L1 tables.
    fn snapshots(&mut self) -> io::Result<Vec<Range<u64>>> {
        let Header { geometry, snapshot_count, snapshot_table, .. } = self.header;
        let (mut at, mut tables) = (*snapshot_table, Vec::new());
        let is_placed = geometry.table(at, 1).is_some() && *snapshot_count <= MAX_SNAPSHOTS;
        while is_placed && (tables.len() as u64) < *snapshot_count {
            let entry: SnapshotEntry =
                read_at(&self.file.read_bytes(at, size_of::<SnapshotEntry>())?, 0);
            let (l1_bytes, extra_bytes) =
                (8 * u64::from(entry.l1_entries), u64::from(entry.extra_len));
            let is_sane = l1_bytes <= MAX_L1_BYTES && extra_bytes <= MAX_SNAPSHOT_EXTRA_BYTES;
            let Some(table) = geometry.table(entry.l1_table.get(), l1_bytes).filter(|_| is_sane)
            else {
                break;
            };
            tables.push(table);
            let names = u64::from(entry.id_len) + u64::from(entry.name_len);
            at += (size_of::<SnapshotEntry>() as u64 + extra_bytes + names).next_multiple_of(8);
        }
        if (tables.len() as u64) < *snapshot_count {
            self.note("the table of snapshots");
        }
        if self.affords(&(*snapshot_table..at)) {
            self.count(&(*snapshot_table..at), 1);
        }
        Ok(tables)
    }

    fn count_l2_table(&mut self, offset: u64, users: u32) -> io::Result<()> {
        let geometry = &self.header.geometry;
        let Some(table) = geometry.table(offset, geometry.cluster_size()) else {
            self.note("an L1 table");
            return Ok(());
        };
        self.count(&table, users);
        if offset >= self.file.length() || self.file.is_hole(table.clone()) {
            return Ok(());
        }
        for words in read_table(self.file, &table)?.chunks(geometry.entry_words() as usize) {
            let entry = Entry::from_words(geometry, words);
            if entry.is_misaligned(geometry) {
                self.note("an L2 table");
            } else if let Some(bytes) = entry.referenced_bytes(geometry) {
                self.count(&bytes, users);
            }
        }
        Ok(())
    }
}
