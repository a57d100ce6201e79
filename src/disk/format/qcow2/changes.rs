//! Which parts of the disk have been written, as one bit for each granule.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use crate::base::zeroed::Words;

/// 16 MiB. A larger disk gets larger granules, which only overstates its changes.
const MAX_BITS: u64 = 1 << 27;

#[derive(Debug)]
pub struct Changes {
    granule_bits: u32,
    words: Words,
}

impl Changes {
    pub fn new(size: u64, granule_bits: u32) -> Self {
        let granule_bits = granule_bits.max(size.div_ceil(MAX_BITS).next_power_of_two().ilog2());
        Self {
            granule_bits,
            words: Words::new(size.div_ceil(1 << granule_bits).div_ceil(64) as usize),
        }
    }

    /// The same changes, on a disk of `size` bytes.
    pub fn grown_to(&self, size: u64) -> Self {
        let grown = Self::new(size, self.granule_bits);
        self.within(0..size).for_each(|granule| grown.mark(&granule));
        grown
    }

    /// Each word that has bits for `bytes`, and the mask of those.
    #[inline]
    fn masks(&self, bytes: &Range<u64>) -> impl Iterator<Item = (usize, u64)> + use<> {
        let first = bytes.start >> self.granule_bits;
        let end = bytes.end.div_ceil(1 << self.granule_bits).min(64 * self.words.len() as u64);
        let words = if bytes.is_empty() { 0..0 } else { first / 64..end.div_ceil(64) };
        words.map(move |word| {
            let (low, high) = (first.saturating_sub(64 * word), (end - 64 * word).min(64));
            (word as usize, u64::MAX << low & u64::MAX >> (64 - high))
        })
    }

    #[inline]
    pub fn mark(&self, bytes: &Range<u64>) {
        for (index, mask) in self.masks(bytes) {
            if self.words[index].load(Relaxed) & mask != mask {
                self.words[index].fetch_or(mask, Relaxed);
            }
        }
    }

    /// The changed granules, cut to `bytes`.
    pub fn within(&self, bytes: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let granules = self.masks(&bytes).flat_map(|(index, mask)| {
            let bits = self.words[index].load(Relaxed) & mask;
            let candidates = bits.trailing_zeros()..64 - bits.leading_zeros();
            candidates
                .filter(move |bit| bits >> bit & 1 != 0)
                .map(move |bit| 64 * index as u64 + u64::from(bit))
        });
        granules.map(move |granule| {
            bytes.start.max(granule << self.granule_bits)
                ..bytes.end.min((granule + 1) << self.granule_bits)
        })
    }
}
