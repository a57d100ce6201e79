//! The reference counts of the file's clusters. Only their table is kept in memory.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use zerocopy::IntoBytes;

use super::header::{
    Geometry, Header, MAX_OFFSET, MAX_REFTABLE_BYTES, damaged, number, read_table, table_bytes,
};
use super::image_file::ImageFile;
use super::layout::{ReftablePointer, field};
use crate::base::fail;

/// How many counts are read at a time.
const CHUNK: u64 = 8192;

#[derive(Debug)]
pub struct Refcounts {
    pub file: Arc<ImageFile>,
    pub geometry: Geometry,
    /// Where the table lies.
    place: Range<u64>,
    /// The offset of each refcount block, or zero.
    table: Vec<u64>,
}

impl Refcounts {
    pub fn load(file: &Arc<ImageFile>, header: &Header) -> io::Result<Self> {
        let (geometry, table) = (header.geometry, read_table(&*file.store, &header.reftable)?);
        let is_sane = |block: &u64| *block == 0 || geometry.table(*block, 1).is_some();
        if !table.iter().all(is_sane) {
            return Err(damaged("the table of reference counts"));
        }
        Ok(Self { file: Arc::clone(file), geometry, place: header.reftable.clone(), table })
    }

    /// How many counts a block holds.
    pub fn per_block(&self) -> u64 {
        self.geometry.cluster_size() * 8 / self.geometry.refcount_bits
    }

    fn block(&self, index: u64) -> Option<u64> {
        self.table.get(index as usize).copied().filter(|offset| *offset != 0)
    }

    /// Whether there is a block for the count of `cluster`.
    pub fn covers(&self, cluster: u64) -> bool {
        self.block(cluster / self.per_block()).is_some()
    }

    /// The clusters from `first` on whose counts are read together.
    pub fn chunk_from(&self, first: u64) -> Range<u64> {
        let len = CHUNK.min(self.per_block());
        first..(first / len + 1) * len
    }

    /// Gives `change` each of `clusters` and its count, and stores the counts that it returns.
    pub fn update(
        &self,
        mut clusters: Range<u64>,
        mut change: impl FnMut(u64, u64) -> u64,
    ) -> io::Result<()> {
        let (bits, per_block) = (self.geometry.refcount_bits, self.per_block());
        while !clusters.is_empty() {
            let chunk = clusters.start..clusters.end.min(self.chunk_from(clusters.start).end);
            clusters.start = chunk.end;
            let first_bit = chunk.start % per_block * bits;
            let place = self.block(chunk.start / per_block).map(|block| block + first_bit / 8);
            let len = (first_bit % 8 + (chunk.end - chunk.start) * bits).div_ceil(8) as usize;
            let read = |place: u64| self.file.store.read_bytes(place, len);
            let mut bytes = place.map_or_else(|| Ok(vec![0; len]), read)?;
            let mut has_changed = false;
            for (cluster, bit) in chunk.zip((first_bit % 8..).step_by(bits as usize)) {
                let old = get(&bytes, bit, bits);
                let new = change(cluster, old);
                if new != old {
                    if place.is_none() || new > u64::MAX >> (64 - bits) {
                        fail!(
                            Corrupt,
                            "its reference counts are damaged; repair it with `qemu-img check -r all IMAGE`"
                        );
                    }
                    set(&mut bytes, bit, bits, new);
                    has_changed = true;
                }
            }
            if let Some(place) = place.filter(|_| has_changed) {
                self.file.store.write_bytes(place, &bytes)?;
            }
        }
        Ok(())
    }

    pub fn read(&self, clusters: Range<u64>) -> io::Result<Vec<u64>> {
        let mut counts = Vec::new();
        self.update(clusters, |_, count| {
            counts.push(count);
            count
        })?;
        Ok(counts)
    }

    /// The cluster after the last one that is in use, near or before the end of the store.
    pub fn end(&self) -> io::Result<u64> {
        let in_store = self.file.store.length().div_ceil(self.geometry.cluster_size());
        let mut end = self.chunk_from(in_store).end.min(self.table.len() as u64 * self.per_block());
        while end > 0 {
            if !self.covers(end - 1) {
                end = (end - 1) / self.per_block() * self.per_block();
                continue;
            }
            let start = end - CHUNK.min(self.per_block());
            if let Some(last) = self.read(start..end)?.iter().rposition(|count| *count != 0) {
                return Ok(start + last as u64 + 1);
            }
            end = start;
        }
        Ok(0)
    }

    /// Makes the store hold the clusters before `end`.
    pub fn make_room(&self, end: u64) -> io::Result<()> {
        let (store, length) = (&self.file.store, end << self.geometry.cluster_bits);
        if length > MAX_OFFSET {
            return Err(io::ErrorKind::StorageFull.into());
        }
        if length > store.length() && !store.capabilities().can_grow {
            store.refresh_length()?;
        }
        store.grow(length)
    }

    /// Counts `wanted` clusters as used by a table, after the blocks and any new refcount table
    /// that this takes. All these start at the cluster `start`, and must be free. Returns the first
    /// of the wanted ones, and the old refcount table if it must now be freed.
    pub fn extend(&mut self, start: u64, wanted: u64) -> io::Result<(u64, Option<Range<u64>>)> {
        let (cluster_size, per_block) = (self.geometry.cluster_size(), self.per_block());
        let (mut overhead, mut missing, mut table_clusters) = (0, Vec::new(), 0);
        loop {
            let blocks =
                start / per_block..(start + (overhead + wanted).max(1)).div_ceil(per_block);
            missing.clear();
            missing.extend(blocks.clone().filter(|index| self.block(*index).is_none()));
            // New blocks may hold each other's refcounts, so several must appear at once. Only a
            // switch to a new table can do that.
            if missing.len() > 1 || blocks.end > self.table.len() as u64 {
                let bytes =
                    (blocks.end * 12).min(MAX_REFTABLE_BYTES).max(self.table.len() as u64 * 8);
                table_clusters = bytes.div_ceil(cluster_size);
            }
            if blocks.end * 8 > MAX_REFTABLE_BYTES {
                fail!(
                    LimitExceeded,
                    "the image has reached its largest size; convert it to larger clusters"
                );
            }
            let needed = missing.len() as u64 + table_clusters;
            if needed == std::mem::replace(&mut overhead, needed) {
                break;
            }
        }
        let first_wanted = start + overhead;
        self.file.check_free(start..first_wanted + wanted)?;
        for index in &missing {
            self.file.check_free(index * per_block..(index + 1) * per_block)?;
        }
        self.make_room(first_wanted + wanted)?;
        let blocks = start..start + missing.len() as u64;
        self.file.store.overwrite(self.geometry.bytes(&blocks))?;

        let (file, geometry) = (Arc::clone(&self.file), self.geometry);
        let mut new = Self { file, geometry, place: self.place.clone(), table: self.table.clone() };
        if table_clusters > 0 {
            new.place = geometry.bytes(&(blocks.end..first_wanted));
            new.table.resize((table_clusters * cluster_size / 8) as usize, 0);
        }
        for (index, cluster) in missing.iter().zip(blocks) {
            new.table[*index as usize] = cluster * cluster_size;
        }
        new.update(start..first_wanted + wanted, |_, _| 1)?;
        if table_clusters > 0 {
            self.file.store.write_bytes(new.place.start, &table_bytes(&new.table))?;
            let pointer = ReftablePointer {
                offset: new.place.start.into(),
                clusters: (table_clusters as u32).into(),
            };
            self.file.patch_with_barriers(field::REFTABLE, pointer.as_bytes())?;
        } else if let [index] = missing[..] {
            // A cluster that the block counts may hold the next block, so this too must be stable.
            self.file.patch_with_barriers(
                self.place.start + 8 * index,
                &(start * cluster_size).to_be_bytes(),
            )?;
        }
        let old = Some(std::mem::replace(self, new).place).filter(|_| table_clusters > 0);
        self.file.metadata.add(start..first_wanted + wanted);
        if let Some(old) = &old {
            self.file.metadata.remove(geometry.clusters(old));
        }
        Ok((first_wanted, old))
    }
}

/// Counts narrower than a byte fill it from the low end. Wider ones are big-endian.
fn get(bytes: &[u8], bit: u64, bits: u64) -> u64 {
    number(bytes, bit as usize / 8, bits.div_ceil(8) as usize) >> (bit % 8)
        & u64::MAX >> (64 - bits)
}

fn set(bytes: &mut [u8], bit: u64, bits: u64, count: u64) {
    let (at, len) = (bit as usize / 8, bits.div_ceil(8) as usize);
    let others = number(bytes, at, len) & !(u64::MAX >> (64 - bits) << (bit % 8));
    bytes[at..][..len].copy_from_slice(&(others | count << (bit % 8)).to_be_bytes()[8 - len..]);
}
