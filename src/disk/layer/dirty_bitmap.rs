//! Which parts of a disk have changed. Backups and qcow2's own bitmaps both use it.

use std::ops::{Deref, Range};
use std::sync::atomic::Ordering::{AcqRel, Acquire, Release};

use super::bits::{Bits, Word};
use crate::base::zeroed::Words;

/// One bit for each granule of a disk, in words of its own or in borrowed ones. Any thread may
/// mark it at any time. Bytes past its last word are ignored.
#[derive(Debug)]
pub struct DirtyBitmap<S = Words> {
    granule_bits: u32,
    words: S,
}

impl DirtyBitmap {
    /// A clean one for a disk of `size` bytes, with granules of 2^`granule_bits` bytes.
    pub fn new(size: u64, granule_bits: u32) -> Self {
        Self::over(Words::new(size.div_ceil(1 << granule_bits).div_ceil(64) as usize), granule_bits)
    }
}

impl<W: Word, S: Deref<Target = [W]>> DirtyBitmap<S> {
    /// The one that these `words` hold.
    #[inline]
    pub fn over(words: S, granule_bits: u32) -> Self {
        Self { granule_bits, words }
    }

    pub fn granule_bits(&self) -> u32 {
        self.granule_bits
    }

    pub fn words(&self) -> &[W] {
        &self.words
    }

    #[inline]
    fn granules(&self, bytes: &Range<u64>) -> Range<u64> {
        let end = bytes.end.div_ceil(1 << self.granule_bits).min(64 * self.words.len() as u64);
        if bytes.is_empty() { 0..0 } else { bytes.start >> self.granule_bits..end }
    }

    /// Marks every granule that `bytes` touch.
    #[inline]
    pub fn mark(&self, bytes: &Range<u64>) {
        Bits(&self.words).set(self.granules(bytes));
    }

    /// The dirty runs, cut to `bytes`.
    pub fn within<'b>(&'b self, bytes: Range<u64>) -> impl Iterator<Item = Range<u64>>
    where
        W: 'b,
    {
        let runs = Bits(&self.words).runs(self.granules(&bytes)).filter(|(_, is_set)| *is_set);
        runs.map(move |(run, _)| {
            bytes.start.max(run.start << self.granule_bits)
                ..bytes.end.min(run.end << self.granule_bits)
        })
    }

    /// Each word that has a bit set, beside that of `other`. Words that are never stored take no
    /// memory, so the rest are left alone.
    fn dirty_words<'b>(&'b self, other: &'b [W]) -> impl Iterator<Item = (u64, &'b W, &'b W)> {
        let pairs = self.words.iter().zip(other);
        pairs.map(|(ours, theirs)| (ours.load(Acquire), ours, theirs)).filter(|it| it.0 != 0)
    }

    /// Adds the dirty granules to `other`, whose granules are as large.
    pub fn add_to(&self, other: &DirtyBitmap<impl Deref<Target = [W]>>) {
        for (bits, _, theirs) in self.dirty_words(&other.words) {
            theirs.fetch_or(bits, AcqRel);
        }
    }

    /// The same, and cleans them here. A granule that is marked meanwhile is dirty in one of the two.
    pub fn move_to(&self, other: &DirtyBitmap<impl Deref<Target = [W]>>) {
        for (bits, ours, theirs) in self.dirty_words(&other.words) {
            theirs.fetch_or(bits, AcqRel);
            ours.fetch_and(!bits, AcqRel);
        }
    }

    pub fn clean(&self) {
        self.words.iter().for_each(|word| word.store(0, Release));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn runs(bitmap: &DirtyBitmap, bytes: Range<u64>) -> Vec<(u64, u64)> {
        bitmap.within(bytes).map(|run| (run.start, run.end)).collect()
    }

    #[test]
    fn a_mark_dirties_the_granules_that_it_touches_and_no_others() {
        let bitmap = DirtyBitmap::new(1 << 20, 12);
        for bytes in [4095..4097, 20_000..20_000, 63 << 12..65 << 12, (1 << 20) - 1..u64::MAX] {
            bitmap.mark(&bytes);
        }
        let last = ((1 << 20) - 4096, 1 << 20);
        assert_eq!(runs(&bitmap, 0..1 << 20), [(0, 8192), (63 << 12, 65 << 12), last]);
        assert_eq!(runs(&bitmap, 100..5000), [(100, 5000)]);
    }

    #[test]
    fn moving_keeps_what_the_other_had() {
        let [one, other] = [0..1, 8192..8193].map(|bytes| {
            let bitmap = DirtyBitmap::new(1 << 20, 12);
            bitmap.mark(&bytes);
            bitmap
        });
        one.move_to(&other);
        assert_eq!(runs(&one, 0..1 << 20), []);
        assert_eq!(runs(&other, 0..1 << 20), [(0, 4096), (8192, 12288)]);
    }
}
