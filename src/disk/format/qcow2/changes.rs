//! Which parts of the disk have been written, as one bit for each granule.

use std::ops::Range;

use crate::base::zeroed::Words;
use crate::disk::bits::Bits;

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
        self.within(0..size).for_each(|run| grown.mark(&run));
        grown
    }

    #[inline]
    fn granules(&self, bytes: &Range<u64>) -> Range<u64> {
        let end = bytes.end.div_ceil(1 << self.granule_bits).min(64 * self.words.len() as u64);
        if bytes.is_empty() { 0..0 } else { bytes.start >> self.granule_bits..end }
    }

    #[inline]
    pub fn mark(&self, bytes: &Range<u64>) {
        Bits(&self.words).set(self.granules(bytes));
    }

    /// The runs of changed granules, cut to `bytes`.
    pub fn within(&self, bytes: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let runs = Bits(&self.words).runs(self.granules(&bytes)).filter(|(_, is_set)| *is_set);
        runs.map(move |(run, _)| {
            bytes.start.max(run.start << self.granule_bits)
                ..bytes.end.min(run.end << self.granule_bits)
        })
    }
}
