//! Runs of bits in atomic words.

use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{AcqRel, Acquire};

/// The words must hold every bit that is named.
#[derive(Clone, Copy, Debug)]
pub struct Bits<'w>(pub &'w [AtomicU64]);

impl<'w> Bits<'w> {
    /// Each word that has some of `bits`, and the mask of those.
    #[inline]
    fn masks(self, bits: Range<u64>) -> impl Iterator<Item = (&'w AtomicU64, u64)> {
        let words = if bits.is_empty() { 0..0 } else { bits.start / 64..bits.end.div_ceil(64) };
        words.map(move |word| {
            let (low, high) =
                (bits.start.saturating_sub(64 * word), (bits.end - 64 * word).min(64));
            (&self.0[word as usize], u64::MAX << low & u64::MAX >> (64 - high))
        })
    }

    #[inline]
    pub fn are_set(self, bits: Range<u64>) -> bool {
        self.masks(bits).all(|(word, mask)| word.load(Acquire) & mask == mask)
    }

    #[inline]
    pub fn set(self, bits: Range<u64>) {
        let lacking = self.masks(bits).filter(|(word, mask)| word.load(Acquire) & mask != *mask);
        lacking.for_each(|(word, mask)| _ = word.fetch_or(mask, AcqRel));
    }

    pub fn clear(self, bits: Range<u64>) {
        self.masks(bits).for_each(|(word, mask)| _ = word.fetch_and(!mask, AcqRel));
    }

    /// Cuts `bits` into runs that are set, and runs that are not. Each is read when it is asked for.
    pub fn runs(self, mut bits: Range<u64>) -> impl Iterator<Item = (Range<u64>, bool)> + 'w {
        std::iter::from_fn(move || {
            let start = bits.clone().next()?;
            let is_set = self.are_set(start..start + 1);
            let mut words = self.masks(start + 1..bits.end).zip((start + 1) / 64..);
            let first_unlike = words.find_map(|((word, mask), index)| {
                let unlike = (word.load(Acquire) ^ if is_set { u64::MAX } else { 0 }) & mask;
                (unlike != 0).then(|| 64 * index + u64::from(unlike.trailing_zeros()))
            });
            bits.start = first_unlike.unwrap_or(bits.end);
            Some((start..bits.start, is_set))
        })
    }
}
