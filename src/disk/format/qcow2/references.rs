//! Finds every reference to a cluster of the file, in time that the file's length bounds.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;

use super::bitmaps::read_directory;
use super::entry::{Entry, OFFSET};
use super::header::{Header, MAX_L1_BYTES, damaged, number, read_table};
use crate::disk::Store;

const MAX_SNAPSHOTS: u64 = 65_536;
const MAX_SNAPSHOT_EXTRA_BYTES: u64 = 1024;
const MAX_L2_TABLES: usize = 1 << 20;

struct Walk<'w> {
    file: &'w dyn Store,
    header: &'w Header,
    visit: &'w mut dyn FnMut(Range<u64>, u32),
    /// Tables of pointers do not overlap, so together they fit the file.
    table_budget: u64,
}

/// Calls `visit` with runs of clusters, and how many references to each it has found.
pub fn walk(
    file: &dyn Store,
    header: &Header,
    visit: &mut dyn FnMut(Range<u64>, u32),
) -> io::Result<()> {
    let table_budget = file.length().next_multiple_of(header.geometry.cluster_size());
    let mut walk = Walk { file, header, visit, table_budget };
    walk.count(&(0..1), 1)?;
    walk.count_with_pointees(&header.reftable)?;
    let (directory, bitmaps) = read_directory(file, header)?;
    walk.count(&directory, 1)?;
    bitmaps.iter().try_for_each(|bitmap| walk.count_with_pointees(&bitmap.table))?;

    // Snapshots share most of their L2 tables, and each is read once.
    let mut l2_tables: BTreeMap<u64, u32> = BTreeMap::new();
    for l1_table in walk.l1_tables()? {
        for table in walk.pointers(&l1_table)? {
            let users = l2_tables.entry(table).or_default();
            *users = users.saturating_add(1);
            if l2_tables.len() > MAX_L2_TABLES {
                return Err(damaged("an L1 table"));
            }
        }
    }
    l2_tables.into_iter().try_for_each(|(table, users)| walk.count_l2_table(table, users))
}

impl Walk<'_> {
    fn count(&mut self, bytes: &Range<u64>, references: u32) -> io::Result<()> {
        if !bytes.is_empty() {
            if bytes.start >= self.file.length() {
                return Err(damaged("a table that points past the end of the file"));
            }
            (self.visit)(self.header.geometry.clusters(bytes), references);
        }
        Ok(())
    }

    /// Counts `table`, and returns the offsets in it.
    fn pointers(&mut self, table: &Range<u64>) -> io::Result<impl Iterator<Item = u64> + use<>> {
        let left = self.table_budget.checked_sub(table.end - table.start);
        self.table_budget = left.ok_or_else(|| damaged("a table that overlaps another"))?;
        self.count(table, 1)?;
        let offsets = read_table(self.file, table)?.into_iter().map(|entry| entry & OFFSET);
        Ok(offsets.filter(|offset| *offset != 0))
    }

    fn count_with_pointees(&mut self, table: &Range<u64>) -> io::Result<()> {
        self.pointers(table)?.try_for_each(|offset| self.count(&(offset..offset + 1), 1))
    }

    /// Counts the table of snapshots, and returns their L1 tables and the disk's own.
    fn l1_tables(&mut self) -> io::Result<Vec<Range<u64>>> {
        let Header { geometry, snapshot_count, snapshot_table, l1_table, .. } = self.header;
        let damage = || damaged("the table of snapshots");
        let mut tables = vec![l1_table.clone()];
        if *snapshot_count == 0 {
            return Ok(tables);
        }
        let place = geometry.table(*snapshot_table, 1).filter(|_| *snapshot_count <= MAX_SNAPSHOTS);
        let mut at = place.ok_or_else(damage)?.start;
        for _ in 0..*snapshot_count {
            let entry = self.file.read_bytes(at, 40)?;
            let field = |at: usize, len: usize| number(&entry, at, len);
            let (l1_bytes, extra_bytes) = (8 * field(8, 4), field(36, 4));
            let is_sane = l1_bytes <= MAX_L1_BYTES && extra_bytes <= MAX_SNAPSHOT_EXTRA_BYTES;
            tables.push(
                geometry.table(field(0, 8), l1_bytes).filter(|_| is_sane).ok_or_else(damage)?,
            );
            at += (40 + extra_bytes + field(12, 2) + field(14, 2)).next_multiple_of(8);
        }
        self.count(&(*snapshot_table..at), 1)?;
        Ok(tables)
    }

    fn count_l2_table(&mut self, offset: u64, users: u32) -> io::Result<()> {
        let geometry = &self.header.geometry;
        let table = geometry.table(offset, geometry.cluster_size());
        let table = table.ok_or_else(|| damaged("an L1 table"))?;
        self.count(&table, users)?;
        if self.file.is_hole(table.clone()) {
            return Ok(());
        }
        let words = read_table(self.file, &table)?;
        let entries =
            words.chunks(geometry.entry_words() as usize).map(|it| Entry::from_words(geometry, it));
        entries
            .flat_map(|it| it.footprint(geometry))
            .try_for_each(|bytes| self.count(&bytes, users))
    }
}
