//! Runs of bits in atomic words.

use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{self, AcqRel, Acquire};

/// An atomic word: the processor's own, or a model checker's.
pub trait Word {
    fn load(&self, order: Ordering) -> u64;
    fn store(&self, value: u64, order: Ordering);
    fn fetch_or(&self, value: u64, order: Ordering) -> u64;
    fn fetch_and(&self, value: u64, order: Ordering) -> u64;
}

macro_rules! impl_word {
    ($atomic:ty) => {
        impl Word for $atomic {
            #[inline]
            fn load(&self, order: Ordering) -> u64 {
                self.load(order)
            }

            #[inline]
            fn store(&self, value: u64, order: Ordering) {
                self.store(value, order)
            }

            impl_word!(@updates fetch_or fetch_and);
        }
    };
    (@updates $($update:ident)*) => {$(
        #[inline]
        fn $update(&self, value: u64, order: Ordering) -> u64 {
            self.$update(value, order)
        }
    )*};
}

impl_word!(AtomicU64);
#[cfg(test)]
impl_word!(loom::sync::atomic::AtomicU64);

/// The words must hold every bit that is named.
#[derive(Debug)]
pub struct Bits<'w, W = AtomicU64>(pub &'w [W]);

impl<W> Clone for Bits<'_, W> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<W> Copy for Bits<'_, W> {}

impl<'w, W: Word> Bits<'w, W> {
    /// Each word that has some of `bits`, and the mask of those.
    #[inline]
    fn masks(self, bits: Range<u64>) -> impl Iterator<Item = (&'w W, u64)> {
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
