//! Where recently used clusters lie, readable without a lock or any I/O.
//!
//! imago may read a table to answer a lookup, which a queue's thread must never wait for. This
//! cache holds only mappings that have reached the file, and is changed under the image's lock.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};

use super::chain::MAX_LAYERS;
use crate::disk::whole_units;

/// 8 MiB at most, touched only where used, which map 64 GiB of 64 KiB clusters.
const INDEX_BITS: u32 = 20;
/// From its low end, an entry holds a kind, a layer, a tag and a place in the file.
const LAYER_SHIFT: u32 = 3;
const TAG_SHIFT: u32 = LAYER_SHIFT + MAX_LAYERS.ilog2();
const PLACE_SHIFT: u32 = TAG_SHIFT + 20;

/// What a run of the disk's bytes is made of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    Zeroes,
    Compressed {
        layer: usize,
    },
    /// Bytes of a backing file or a snapshot, which a write must copy first.
    Shared {
        layer: usize,
        offset: u64,
    },
    /// Bytes of the image's own file that may be written in place.
    Owned {
        offset: u64,
    },
}

impl Source {
    /// The source of the byte that comes `bytes` later in the same run.
    #[inline]
    fn after(self, bytes: u64) -> Self {
        match self {
            Self::Shared { layer, offset } => Self::Shared { layer, offset: offset + bytes },
            Self::Owned { offset } => Self::Owned { offset: offset + bytes },
            other => other,
        }
    }
}

#[derive(Debug)]
pub struct MapCache {
    entries: Box<[AtomicU64]>,
    /// Each entry maps one unit: the smallest cluster in the chain.
    unit_bits: u32,
}

impl MapCache {
    pub fn new(unit_bits: u32) -> Self {
        // SAFETY: zero is a valid `AtomicU64`. Zeroed memory takes no room until it is written.
        let entries = unsafe {
            Box::from_raw(
                Box::into_raw(vec![0u64; 1 << INDEX_BITS].into_boxed_slice()) as *mut [AtomicU64]
            )
        };
        const { assert!(align_of::<u64>() == align_of::<AtomicU64>()) };
        Self { entries, unit_bits }
    }

    pub fn unit(&self) -> u64 {
        1 << self.unit_bits
    }

    #[inline]
    fn entry(&self, index: u64) -> &AtomicU64 {
        &self.entries[(index % (1 << INDEX_BITS)) as usize]
    }

    /// The source of the byte at `offset`, and for how many of the next `len` bytes it holds.
    #[inline]
    pub fn get(&self, offset: u64, len: u64) -> Option<(Source, u64)> {
        let first = self.get_byte(offset)?;
        let mut run = self.unit() - offset % self.unit();
        while run < len && self.get_byte(offset + run) == Some(first.after(run)) {
            run += self.unit();
        }
        Some((first, run.min(len)))
    }

    #[inline]
    fn get_byte(&self, offset: u64) -> Option<Source> {
        let index = offset >> self.unit_bits;
        let entry = self.entry(index).load(Ordering::Acquire);
        let field = |from: u32, to: u32| (entry % (1 << to)) >> from;
        if field(TAG_SHIFT, PLACE_SHIFT) != index >> INDEX_BITS {
            return None;
        }
        let layer = field(LAYER_SHIFT, TAG_SHIFT) as usize;
        let offset = (entry >> PLACE_SHIFT << self.unit_bits) + offset % self.unit();
        match field(0, LAYER_SHIFT) {
            1 => Some(Source::Zeroes),
            2 => Some(Source::Compressed { layer }),
            3 => Some(Source::Shared { layer, offset }),
            4 => Some(Source::Owned { offset }),
            _ => None,
        }
    }

    /// Remembers the whole units of `range`, whose first byte comes from `source`.
    pub fn insert(&self, range: Range<u64>, source: Source) {
        for start in whole_units(&range, self.unit()).step_by(self.unit() as usize) {
            let (kind, layer, offset) = match source.after(start - range.start) {
                Source::Zeroes => (1, 0, 0),
                Source::Compressed { layer } => (2, layer, 0),
                Source::Shared { layer, offset } => (3, layer, offset),
                Source::Owned { offset } => (4, 0, offset),
            };
            let index = start >> self.unit_bits;
            let (tag, place) = (index >> INDEX_BITS, offset >> self.unit_bits);
            if tag >> (PLACE_SHIFT - TAG_SHIFT) == 0 && place >> (u64::BITS - PLACE_SHIFT) == 0 {
                let entry =
                    kind | (layer as u64) << LAYER_SHIFT | tag << TAG_SHIFT | place << PLACE_SHIFT;
                self.entry(index).store(entry, Ordering::Release);
            }
        }
    }

    /// Forgets every unit that `range` touches.
    pub fn forget(&self, range: Range<u64>) {
        for index in (range.start >> self.unit_bits..range.end.div_ceil(self.unit()))
            .take(self.entries.len())
        {
            // Looking first keeps untouched pages out of memory.
            if self.entry(index).load(Ordering::Relaxed) != 0 {
                self.entry(index).store(0, Ordering::Release);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn runs_join_only_where_the_file_is_contiguous_and_aliases_miss() {
        let cache = MapCache::new(12);
        cache.insert(0..8192, Source::Owned { offset: 1 << 20 });
        cache.insert(8192..13000, Source::Shared { layer: 31, offset: 1 << 40 });
        assert_eq!(
            cache.get(512, 1 << 20),
            Some((Source::Owned { offset: (1 << 20) + 512 }, 7680))
        );
        assert_eq!(
            cache.get(8192, 1 << 20),
            Some((Source::Shared { layer: 31, offset: 1 << 40 }, 4096))
        );
        assert_eq!(cache.get(12288, 512), None);
        assert_eq!(cache.get(4096 << INDEX_BITS, 512), None);
        cache.forget(4095..4097);
        assert_eq!((cache.get(0, 512), cache.get(4096, 512)), (None, None));
    }
}
