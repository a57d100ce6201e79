//! A cache of slices of L2 tables, which is read without taking a lock or writing to memory.
//!
//! Each slice has one slot that it can be in. A slot's version is odd while it changes, and a
//! reader trusts what it has read only if the version was even and the same before and after.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, fence};
use std::sync::{Mutex, MutexGuard};

use super::entry::Entry;
use super::header::Geometry;
use crate::base::lock;
use crate::base::zeroed::Words;

pub const SLICE_BYTES: usize = 4096;
const SLICE_WORDS: usize = SLICE_BYTES / 8;
/// 24 MiB, which maps 192 GiB of 64 KiB clusters.
const SLOTS: usize = 6144;
const LOCKS: usize = 1024;

/// Where an L2 entry lies, in terms of slices.
#[derive(Clone, Copy, Debug)]
pub struct Position {
    /// Names the slice, and is never zero.
    key: u64,
    slot: usize,
    /// The first word of the entry in its slice.
    pub word: usize,
    /// The words of the slice.
    pub slice_words: usize,
}

impl Position {
    #[inline]
    pub fn of(level: usize, geometry: &Geometry, cluster: u64) -> Self {
        let slice_words = SLICE_WORDS.min(geometry.cluster_size() as usize / 8);
        let word = (cluster * geometry.entry_words()) as usize;
        let slice = word >> slice_words.trailing_zeros();
        Self {
            key: (level as u64 + 1) << 48 | slice as u64,
            // Neighbours never collide, and neither do most strides or levels.
            slot: (slice + slice / SLOTS + level * 2347) % SLOTS,
            word: word & (slice_words - 1),
            slice_words,
        }
    }

    pub fn shares_slice_with(&self, other: &Self) -> bool {
        self.key == other.key
    }
}

#[derive(Debug)]
pub struct Slices {
    /// The version and the key of each slot.
    tags: Words,
    words: Words,
    locks: Box<[Mutex<()>]>,
}

/// The right to change a slice, in the cache and in the file, or to read it from the file.
pub struct SliceGuard<'s> {
    slices: &'s Slices,
    position: Position,
    _guard: MutexGuard<'s, ()>,
}

impl Default for Slices {
    fn default() -> Self {
        Self {
            tags: Words::new(2 * SLOTS),
            words: Words::new(SLOTS * SLICE_WORDS),
            locks: (0..LOCKS).map(|_| Mutex::default()).collect(),
        }
    }
}

impl Slices {
    #[inline]
    fn slot(&self, slot: usize) -> (&AtomicU64, &AtomicU64, &[AtomicU64]) {
        let words = &self.words[slot * SLICE_WORDS..][..SLICE_WORDS];
        (&self.tags[2 * slot], &self.tags[2 * slot + 1], words)
    }

    #[inline]
    pub fn get(&self, position: &Position, geometry: &Geometry) -> Option<Entry> {
        let (version, key, words) = self.slot(position.slot);
        let before = version.load(Acquire);
        if before % 2 == 1 || key.load(Relaxed) != position.key {
            return None;
        }
        let word = |index: usize| words[position.word + index].load(Relaxed);
        let subclusters = if geometry.has_subclusters { word(1) } else { 0 };
        let entry = Entry { descriptor: word(0), subclusters };
        fence(Acquire);
        (version.load(Relaxed) == before).then_some(entry)
    }

    pub fn lock(&self, position: Position) -> SliceGuard<'_> {
        SliceGuard { slices: self, position, _guard: lock(&self.locks[position.slot % LOCKS]) }
    }

    pub fn try_lock(&self, position: Position) -> Option<SliceGuard<'_>> {
        let _guard = self.locks[position.slot % LOCKS].try_lock().ok()?;
        Some(SliceGuard { slices: self, position, _guard })
    }

    /// Nothing else may be using the cache.
    pub fn clear(&self) {
        let keys = (0..SLOTS).map(|slot| self.slot(slot).1);
        keys.filter(|key| key.load(Relaxed) != 0).for_each(|key| key.store(0, Release));
    }
}

impl SliceGuard<'_> {
    fn change(&self, new_key: u64, first: usize, new_words: impl Iterator<Item = u64>) {
        let (version, key, words) = self.slices.slot(self.position.slot);
        let before = version.load(Relaxed);
        version.store(before + 1, Relaxed);
        fence(Release);
        key.store(new_key, Relaxed);
        words[first..].iter().zip(new_words).for_each(|(word, new)| word.store(new, Relaxed));
        version.store(before + 2, Release);
    }

    /// Caches the whole slice.
    pub fn fill(&self, words: impl Iterator<Item = u64>) {
        self.change(self.position.key, 0, words);
    }

    /// Changes the slice from its word `first` on, if it is cached.
    pub fn update(&self, first: usize, words: impl Iterator<Item = u64>) {
        if self.slices.slot(self.position.slot).1.load(Relaxed) == self.position.key {
            self.change(self.position.key, first, words);
        }
    }

    pub fn forget(&self) {
        self.change(0, 0, std::iter::empty());
    }
}
