//! The fixed table of places for windows.

use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{PoisonError, RwLock};

use super::window::{WINDOW_BYTES, Window};
use crate::base::clock::{self, Nanos, SECOND};

/// This bounds the windows to 8 GiB, and their page tables to 16 MiB, or twice that if the kernel
/// does not align them.
pub const SLOTS: usize = 4096;
/// A part that is only read through once would cost more to map than it saves.
const VISITS_TO_MAP: u32 = 2;
const VISITS_TO_TRY_AGAIN: u32 = 64;
/// For how long after its last read a window keeps its slot from another.
pub const SLOT_LEASE: Nanos = 10 * SECOND;

/// A part of a file that one window would show.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Part(pub u64);

impl Part {
    /// The bits below the file's number. That is counted from one, so that no part is the default.
    const SHIFT: u32 = u64::BITS - WINDOW_BYTES.ilog2();

    #[inline]
    pub fn at(file: usize, offset: u64) -> Self {
        Self(((file as u64 + 1) << Self::SHIFT) | (offset / WINDOW_BYTES as u64))
    }

    #[inline]
    pub fn file(self) -> usize {
        (self.0 >> Self::SHIFT) as usize - 1
    }

    pub fn offset(self) -> u64 {
        self.0 % (1 << Self::SHIFT) * WINDOW_BYTES as u64
    }

    /// The files of a chain are spread out, since each is used from its start.
    #[inline]
    pub fn slot(self) -> usize {
        (self.0 as usize + self.file().reverse_bits() / (usize::MAX / SLOTS + 1)) % SLOTS
    }
}

/// The place of a window. Its atomics are hints, on which queues may race.
#[derive(Debug, Default)]
#[repr(align(64))]
pub struct Slot {
    /// Readers never wait for this lock.
    window: RwLock<Option<(Part, Window)>>,
    /// The window's part and address, for those who need not be sure.
    pub shown: AtomicU64,
    pub address: AtomicUsize,
    pub used_at: AtomicU64,
    /// The last part that found no window here, and how often it has yet to come.
    visitor: AtomicU64,
    visits_left: AtomicU32,
}

impl Slot {
    /// Calls `look` with the window of `part`, if that is open.
    #[inline]
    pub fn with_window<T>(&self, part: Part, look: impl FnOnce(&Window) -> T) -> Option<T> {
        let held = self.window.try_read().ok()?;
        held.as_ref().filter(|(shown, _)| *shown == part).map(|(_, window)| look(window))
    }

    /// Counts a visit, and returns whether `part` should now get the slot.
    #[inline]
    pub fn visit(&self, part: Part) -> bool {
        if self.visitor.load(Relaxed) != part.0 {
            self.visitor.store(part.0, Relaxed);
            self.visits_left.store(VISITS_TO_MAP, Relaxed);
        }
        let left = self.visits_left.load(Relaxed).saturating_sub(1);
        self.visits_left.store(if left == 0 { VISITS_TO_TRY_AGAIN } else { left }, Relaxed);
        left == 0 && !self.was_read_within(SLOT_LEASE)
    }

    pub fn is_open(&self) -> bool {
        self.shown.load(Relaxed) != Part::default().0
    }

    pub fn was_read_within(&self, time: Nanos) -> bool {
        let used_at = self.used_at.load(Relaxed);
        used_at != 0 && clock::now() < used_at + time
    }

    /// Waits for the slot's readers.
    pub fn set(&self, window: Option<(Part, Window)>) {
        self.used_at.store(if window.is_some() { clock::now() } else { 0 }, Relaxed);
        let hints = window.as_ref().map(|(part, window)| (part.0, window.address()));
        let (part, address) = hints.unwrap_or_default();
        self.shown.store(part, Relaxed);
        self.address.store(address, Relaxed);
        let mut held = self.window.write().unwrap_or_else(PoisonError::into_inner);
        let _closed_without_the_lock = std::mem::replace(&mut *held, window);
        drop(held);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parts_keep_their_place_and_a_chain_shares_the_slots() {
        for (file, offset) in [(0, 0), (1, 10 << 40), (255, u64::MAX << 21)] {
            let part = Part::at(file, offset + 5);
            assert_eq!((part.file(), part.offset()), (file, offset));
        }
        assert_eq!([0, 1, 2, 3].map(|file| Part::at(file, 0).slot()), [0, 2048, 1024, 3072]);
    }

    #[test]
    fn only_a_part_that_returns_gets_a_slot_that_is_idle() {
        let (slot, [one, other]) = (Slot::default(), [0, 8 << 30].map(|at| Part::at(0, at)));
        let asked = [one, other, one, one, one].map(|part| slot.visit(part));
        assert_eq!(asked, [false, false, false, true, false]);
        slot.used_at.store(clock::now(), Relaxed);
        assert!((0..200).all(|_| !slot.visit(other)));
    }
}
