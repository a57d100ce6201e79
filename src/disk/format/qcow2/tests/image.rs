//! Builds small images and checks their refcounts, from the specification. It shares no code with
//! the driver.

use std::collections::BTreeMap;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use crate::disk::layer::Layer;
use crate::disk::store::Store;
use crate::disk::store::memory::MemoryStore;

/// The size of every new disk.
pub const SIZE: u64 = 192 << 10;
/// A snapshot shares so many bytes at the start of the disk.
pub const SNAPSHOT_BYTES: u64 = 4096;

const OFFSET: u64 = 0x00ff_ffff_ffff_fe00;
const COPIED: u64 = 1 << 63;
const BITMAPS_EXTENSION: u64 = 0x2385_2875;
/// Where the extension for bitmaps lies, in an image that has it.
const FIRST_EXTENSION: u64 = 104;

/// What a new image is like. Version 3 has 64-bit refcounts, so that a block holds few.
#[derive(Clone, Copy, Debug)]
pub struct Layout {
    pub version: u64,
    pub cluster_bits: u64,
    pub has_subclusters: bool,
    pub has_base: bool,
    pub has_snapshot: bool,
    /// How many enabled bitmaps it has, with a bit for each sector.
    pub bitmaps: u64,
    /// Leaked clusters make the file this many clusters long.
    pub padded_to: u64,
}

impl Layout {
    /// Makes the image. `snapshot` is the data that its snapshot has, if it has one.
    pub fn build(&self, base: &Path, snapshot: &[u8]) -> Arc<MemoryStore> {
        let (store, cluster) = (MemoryStore::holding(&[]), 1 << self.cluster_bits);
        let put = |at: u64, len: usize, value: u64| {
            store.write_bytes(at, &value.to_be_bytes()[8 - len..]).unwrap()
        };
        let mut refcounts = vec![1];
        let mut take = |refcount: u64| {
            refcounts.push(refcount);
            (refcounts.len() as u64 - 1) * cluster
        };
        let (reftable, l1_table) = (take(1), take(1));
        let l1_entries = SIZE.div_ceil((cluster * cluster / 8) >> u32::from(self.has_subclusters));
        store.write_bytes(0, b"QFI\xfb").unwrap();
        put(4, 4, self.version);
        put(20, 4, self.cluster_bits);
        put(24, 8, SIZE);
        put(36, 4, l1_entries);
        put(40, 8, l1_table);
        put(48, 8, reftable);
        put(56, 4, 1);
        if self.version == 3 {
            put(72, 8, u64::from(self.has_subclusters) << 4);
            put(96, 4, 6);
            put(100, 4, FIRST_EXTENSION);
        }
        if self.has_base {
            store.write_bytes(200, base.as_os_str().as_bytes()).unwrap();
            put(8, 8, 200);
            put(16, 4, base.as_os_str().len() as u64);
        }
        if self.has_snapshot {
            let (snapshots, its_l1_table, l2_table) = (take(1), take(1), take(2));
            put(60, 4, 1);
            put(64, 8, snapshots);
            put(snapshots, 8, its_l1_table);
            put(snapshots + 8, 4, l1_entries);
            put(its_l1_table, 8, l2_table);
            put(l1_table, 8, l2_table);
            for (index, data) in snapshot.chunks(cluster as usize).enumerate() {
                let host = take(2);
                store.write_bytes(host, data).unwrap();
                put(l2_table + 8 * index as u64, 8, host);
            }
        }
        if self.bitmaps > 0 {
            let directory = take(1);
            put(88, 8, 1);
            put(FIRST_EXTENSION, 8, BITMAPS_EXTENSION << 32 | 24);
            put(FIRST_EXTENSION + 8, 4, self.bitmaps);
            put(FIRST_EXTENSION + 16, 8, 32 * self.bitmaps);
            put(FIRST_EXTENSION + 24, 8, directory);
            for index in 0..self.bitmaps {
                let entry = directory + 32 * index;
                put(entry, 8, take(1));
                put(entry + 8, 4, 1);
                // Enabled, for dirty tracking, with 512-byte granules and a name of one letter.
                put(entry + 12, 8, 0x0000_0002_0109_0001);
                put(entry + 24, 1, u64::from(b'a') + index);
            }
        }
        let width = if self.version == 3 { 8 } else { 2 };
        let blocks = self.padded_to.div_ceil(cluster / width).max(1);
        let blocks: Vec<u64> = (0..blocks).map(|_| take(1)).collect();
        refcounts.resize(refcounts.len().max(self.padded_to as usize), 1);
        for (index, block) in blocks.iter().enumerate() {
            put(reftable + 8 * index as u64, 8, *block);
        }
        for (index, refcount) in refcounts.iter().enumerate() {
            put(blocks[0] + index as u64 * width, width as usize, *refcount);
        }
        store.grow(refcounts.len() as u64 * cluster).and_then(|()| store.flush()).unwrap();
        store
    }
}

/// What [`check`] has found in an image.
#[derive(Debug, Default)]
pub struct Report {
    pub length: u64,
    pub reftable: u64,
    pub l1_table: u64,
    pub refcount_blocks: usize,
    pub l2_tables: usize,
    pub data_clusters: usize,
    pub leaks: usize,
    pub has_base: bool,
    /// The data clusters of all snapshots.
    pub snapshot_data: Vec<u8>,
    /// The start of each bitmap, or `None` if it is marked as in use.
    pub bitmaps: Vec<Option<Vec<u8>>>,
}

struct Checker<'s> {
    store: &'s MemoryStore,
    cluster: u64,
    /// For each cluster, how many pointers it has, and whether one of them claims it alone.
    references: BTreeMap<u64, (u64, bool)>,
}

impl Checker<'_> {
    fn bytes(&self, at: u64, len: u64) -> Vec<u8> {
        self.store.read_bytes(at, len as usize).unwrap()
    }

    fn number(&self, at: u64, len: u64) -> u64 {
        big_endian(&self.bytes(at, len))
    }

    fn count(&mut self, at: u64, len: u64, is_exclusive: bool) {
        assert_eq!(at % self.cluster, 0, "a pointer is misaligned");
        for cluster in at / self.cluster..(at + len).div_ceil(self.cluster) {
            let found = self.references.entry(cluster).or_default();
            *found = (found.0 + 1, found.1 || is_exclusive);
        }
    }

    fn table(&mut self, at: u64, entries: u64, is_exclusive: bool) -> Vec<u64> {
        self.count(at, 8 * entries, is_exclusive);
        self.bytes(at, 8 * entries).chunks(8).map(big_endian).collect()
    }

    /// Returns how many L2 tables an L1 table has, and their data clusters.
    fn map(&mut self, at: u64, entries: u64, entry_words: usize) -> (usize, Vec<u64>) {
        let (mut tables, mut data) = (self.table(at, entries, true), Vec::new());
        tables.retain(|entry| entry & OFFSET != 0);
        for table in &tables {
            let entries = self.table(table & OFFSET, self.cluster / 8, table & COPIED != 0);
            for entry in entries.iter().step_by(entry_words).filter(|it| *it & OFFSET != 0) {
                self.count(entry & OFFSET, self.cluster, entry & COPIED != 0);
                data.push(entry & OFFSET);
            }
        }
        (tables.len(), data)
    }

    fn bitmap(&mut self, entry: u64) -> Option<Vec<u8>> {
        let table = self.table(self.number(entry, 8), self.number(entry + 8, 4), true);
        for host in table.iter().filter(|host| **host != 0) {
            self.count(*host, self.cluster, true);
        }
        let bits = table.iter().take(2).flat_map(|host| match host {
            0 => vec![0; self.cluster as usize],
            host => self.bytes(*host, self.cluster),
        });
        (self.number(entry + 12, 4) & 1 == 0).then(|| bits.collect())
    }
}

fn big_endian(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |value, byte| value << 8 | u64::from(*byte))
}

/// Panics if a cluster is used twice or has too low a refcount, or the image is marked as corrupt.
pub fn check(store: &MemoryStore) -> Report {
    let header = store.read_bytes(0, 512).unwrap();
    let field = |at: u64, len: usize| big_endian(&header[at as usize..][..len]);
    let (cluster, is_v3) = (1 << field(20, 4), field(4, 4) == 3);
    let features = if is_v3 { field(72, 8) } else { 0 };
    assert_eq!(features & 3, 0, "the image is marked as dirty or corrupt");
    let entry_words = 1 << (features >> 4 & 1);
    let mut checker = Checker { store, cluster, references: BTreeMap::new() };
    let mut report = Report {
        length: store.length(),
        reftable: field(48, 8),
        l1_table: field(40, 8),
        has_base: field(8, 8) != 0 && field(16, 4) != 0,
        ..Report::default()
    };

    checker.count(0, cluster, true);
    let (l2_tables, data) = checker.map(report.l1_table, field(36, 4), entry_words);
    (report.l2_tables, report.data_clusters) = (l2_tables, data.len());
    if field(60, 4) > 0 {
        let entry = field(64, 8);
        checker.count(entry, 40, true);
        let (_, data) =
            checker.map(checker.number(entry, 8), checker.number(entry + 8, 4), entry_words);
        report.snapshot_data = data.iter().flat_map(|it| checker.bytes(*it, cluster)).collect();
    }
    if field(FIRST_EXTENSION, 4) == BITMAPS_EXTENSION {
        let (count, directory) = (field(FIRST_EXTENSION + 8, 4), field(FIRST_EXTENSION + 24, 8));
        checker.count(directory, 32 * count, true);
        report.bitmaps = (0..count).map(|index| checker.bitmap(directory + 32 * index)).collect();
    }

    let width = if is_v3 { (1 << field(96, 4)) / 8 } else { 2 };
    let blocks = checker.table(report.reftable, field(56, 4) * cluster / 8, true);
    let mut refcounts = Vec::new();
    for (index, block) in blocks.iter().enumerate().filter(|(_, block)| **block != 0) {
        checker.count(*block, cluster, true);
        report.refcount_blocks += 1;
        refcounts.resize(index * cluster as usize / width, 0);
        refcounts.extend(checker.bytes(*block, cluster).chunks(width).map(big_endian));
    }
    for (cluster, (pointers, is_exclusive)) in checker.references {
        assert!(pointers == 1 || !is_exclusive, "cluster {cluster} is used twice");
        let refcount = refcounts.get(cluster as usize).copied().unwrap_or(0);
        assert!(refcount >= pointers, "cluster {cluster} has the refcount {refcount}");
        refcounts[cluster as usize] -= pointers;
    }
    report.leaks = refcounts.iter().filter(|left| **left != 0).count();
    report
}
