//! Which clusters of the image file hold metadata, so that nothing else is written there.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::Range;
use std::sync::{PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

use super::entry::{OFFSET, OWNED};
use super::header::Header;
use super::references;
use crate::base::zeroed::Words;
use crate::disk::layer::bits::Bits;
use crate::disk::store::Store;

/// 2 MiB. With 64 KiB clusters, two share a bit only in a file of more than 1 TiB.
const FILTER_BITS: u64 = 1 << 24;

/// The header, the L1, L2 and refcount tables, the refcount blocks, and all that belongs to
/// snapshots and bitmaps but for the snapshots' data.
#[derive(Debug)]
pub struct MetadataClusters {
    /// A bit for each cluster that is or was metadata, which spares most writes the lock.
    filter: Words,
    clusters: RwLock<Clusters>,
}

#[derive(Debug, Default)]
struct Clusters {
    /// How many pointers each has. Only an L2 table may have several.
    pointers: BTreeMap<u64, u32>,
    /// The clusters in which two pieces of metadata overlap.
    overlaps: BTreeSet<u64>,
}

impl Default for MetadataClusters {
    fn default() -> Self {
        Self { filter: Words::new(FILTER_BITS as usize / 64), clusters: RwLock::default() }
    }
}

impl MetadataClusters {
    /// Finds all metadata in `file`. This reads no L2 table and no refcount block.
    pub fn load(&self, file: &dyn Store, header: &Header) -> io::Result<()> {
        // Each pointer is a cluster's number, with OWNED unless the cluster may be shared.
        let mut found = Vec::new();
        let l1_entries = references::walk_metadata(file, header, &mut |clusters, _| {
            found.extend(clusters.map(|cluster| cluster | OWNED))
        })?;
        let geometry = &header.geometry;
        let sound =
            l1_entries.into_iter().filter(|entry| geometry.table(entry & OFFSET, 1).is_some());
        found.extend(sound.map(|entry| (entry & OFFSET) >> geometry.cluster_bits | entry & OWNED));
        found.sort_unstable_by_key(|pointer| pointer & !OWNED);

        let mut overlaps = BTreeSet::new();
        let pointers = found.chunk_by(|a, b| a & !OWNED == b & !OWNED).map(|pointers| {
            let cluster = pointers[0] & !OWNED;
            if pointers.len() > 1 && pointers.iter().any(|pointer| pointer & OWNED != 0) {
                overlaps.insert(cluster);
            }
            self.set_filter(cluster);
            (cluster, pointers.len() as u32)
        });
        *self.write() = Clusters { pointers: pointers.collect(), overlaps };
        Ok(())
    }

    fn read(&self) -> RwLockReadGuard<'_, Clusters> {
        self.clusters.read().unwrap_or_else(PoisonError::into_inner)
    }

    fn write(&self) -> RwLockWriteGuard<'_, Clusters> {
        self.clusters.write().unwrap_or_else(PoisonError::into_inner)
    }

    fn set_filter(&self, cluster: u64) {
        let bit = cluster % FILTER_BITS;
        Bits(&self.filter).set(bit..bit + 1);
    }

    pub fn add(&self, clusters: Range<u64>) {
        let mut known = self.write();
        for cluster in clusters {
            *known.pointers.entry(cluster).or_default() += 1;
            self.set_filter(cluster);
        }
    }

    /// Drops one pointer to each of `clusters`. That must come before their counts are lowered.
    pub fn remove(&self, clusters: Range<u64>) {
        let mut known = self.write();
        for cluster in clusters {
            if let Some(pointers @ 2..) = known.pointers.remove(&cluster) {
                known.pointers.insert(cluster, pointers - 1);
            }
        }
    }

    /// Whether none of `clusters` is metadata, as far as that can be told without waiting.
    #[inline]
    pub fn surely_misses(&self, clusters: Range<u64>) -> bool {
        let first = clusters.start % FILTER_BITS;
        let bits = first..first + (clusters.end - clusters.start);
        let misses =
            |known: RwLockReadGuard<'_, Clusters>| known.pointers.range(clusters).next().is_none();
        bits.end <= FILTER_BITS
            && Bits(&self.filter).runs(bits.clone()).next() == Some((bits, false))
            || self.clusters.try_read().is_ok_and(misses)
    }

    /// The first of `clusters` that is metadata.
    pub fn first_in(&self, clusters: Range<u64>) -> Option<u64> {
        if clusters.is_empty() || self.surely_misses(clusters.clone()) {
            return None;
        }
        self.read().pointers.range(clusters).next().map(|(cluster, _)| *cluster)
    }

    /// The first of `clusters` in which two pieces of metadata overlap.
    pub fn first_overlap(&self, clusters: Range<u64>) -> Option<u64> {
        self.read().overlaps.range(clusters).next().copied()
    }

    /// How many clusters it takes.
    pub fn cluster_count(&self) -> u64 {
        self.read().pointers.len() as u64
    }
}
