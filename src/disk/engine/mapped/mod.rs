//! Copies cached reads from a mapping of the image, with no system call.
//!
//! Only parts that are read again and again, and are cached in whole, get a [`Window`]. A thread
//! of its own opens and closes them. A window shows the page cache itself, at a file's offsets, so
//! it stays true through writes, discards and whatever a format moves.

mod mapper;
mod reader;
mod window;

use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, PoisonError, RwLock};

pub(super) use reader::{Copier, MappedReads};

use crate::base::clock::{self, Nanos, SECOND};
use crate::disk::Disk;
use crate::disk::store::Store;
use mapper::Mapper;
use window::{WINDOW_BYTES, Window};

/// This bounds the windows to 8 GiB, and their page tables to 16 MiB, or twice that if the kernel
/// does not align them.
const SLOTS: usize = 4096;
/// A part that is only read through once would cost more to map than it saves.
const VISITS_TO_MAP: u32 = 2;
const VISITS_TO_TRY_AGAIN: u32 = 64;
/// For how long after its last read a window keeps its slot from another.
const TENURE: Nanos = 10 * SECOND;

/// A part of a store that one window would show.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Part(u64);

impl Part {
    /// The bits below the store's number. That is counted from one, so that no part is the default.
    const SHIFT: u32 = u64::BITS - WINDOW_BYTES.ilog2();

    #[inline]
    fn at(store: usize, offset: u64) -> Self {
        Self(((store as u64 + 1) << Self::SHIFT) | (offset / WINDOW_BYTES as u64))
    }

    #[inline]
    fn store(self) -> usize {
        (self.0 >> Self::SHIFT) as usize - 1
    }

    fn offset(self) -> u64 {
        self.0 % (1 << Self::SHIFT) * WINDOW_BYTES as u64
    }

    /// The files of a chain are spread out, since each is used from its start.
    #[inline]
    fn slot(self) -> usize {
        (self.0 as usize + self.store().reverse_bits() / (usize::MAX / SLOTS + 1)) % SLOTS
    }
}

/// The place of a window. Its atomics are hints, on which queues may race.
#[derive(Debug, Default)]
#[repr(align(64))]
struct Slot {
    /// Readers never wait for this lock.
    window: RwLock<Option<(Part, Window)>>,
    /// The window's part and address, for those who need not be sure.
    shown: AtomicU64,
    address: AtomicUsize,
    used_at: AtomicU64,
    /// The last part that found no window here, and how often it has yet to come.
    visitor: AtomicU64,
    visits_left: AtomicU32,
}

impl Slot {
    /// Calls `look` with the window of `part`, if that is open.
    #[inline]
    fn with_window<T>(&self, part: Part, look: impl FnOnce(&Window) -> T) -> Option<T> {
        let held = self.window.try_read().ok()?;
        held.as_ref().filter(|(shown, _)| *shown == part).map(|(_, window)| look(window))
    }

    /// Counts a visit, and returns whether `part` should now get the slot.
    #[inline]
    fn visit(&self, part: Part) -> bool {
        if self.visitor.load(Relaxed) != part.0 {
            self.visitor.store(part.0, Relaxed);
            self.visits_left.store(VISITS_TO_MAP, Relaxed);
        }
        let left = self.visits_left.load(Relaxed).saturating_sub(1);
        self.visits_left.store(if left == 0 { VISITS_TO_TRY_AGAIN } else { left }, Relaxed);
        left == 0 && !self.was_read_within(TENURE)
    }

    fn is_open(&self) -> bool {
        self.shown.load(Relaxed) != Part::default().0
    }

    fn was_read_within(&self, time: Nanos) -> bool {
        let used_at = self.used_at.load(Relaxed);
        used_at != 0 && clock::now() < used_at + time
    }

    /// Waits for the slot's readers.
    fn set(&self, window: Option<(Part, Window)>) {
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

/// A disk's windows.
#[derive(Debug)]
pub struct Mapping {
    stores: Vec<Arc<dyn Store>>,
    slots: Box<[Slot; SLOTS]>,
    mapper: Mapper,
}

impl Mapping {
    #[inline]
    fn slot(&self, part: Part) -> &Slot {
        &self.slots[part.slot()]
    }
}

impl Disk {
    /// Lets the queues that start from now on copy from a mapping, where the storage allows it.
    /// The process must have the handler of [`crate::base::bus_fault`].
    pub fn map_reads(&self) {
        if self.stores().iter().filter_map(|store| store.local()).any(|file| file.is_mappable()) {
            let slots: Box<[Slot]> = (0..SLOTS).map(|_| Slot::default()).collect();
            let (stores, slots) = (self.stores().to_vec(), slots.try_into().expect("so many"));
            self.mapping.get_or_init(|| Arc::new(Mapping { stores, slots, mapper: Mapper::new() }));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parts_keep_their_place_and_a_chain_shares_the_slots() {
        for (store, offset) in [(0, 0), (1, 10 << 40), (255, u64::MAX << 21)] {
            let part = Part::at(store, offset + 5);
            assert_eq!((part.store(), part.offset()), (store, offset));
        }
        assert_eq!([0, 1, 2, 3].map(|store| Part::at(store, 0).slot()), [0, 2048, 1024, 3072]);
    }

    #[test]
    fn only_a_part_that_returns_gets_a_slot_that_is_idle() {
        let (slot, [one, other]) = (Slot::default(), [0, 8 << 30].map(|at| Part::at(0, at)));
        let wishes = [one, other, one, one, one].map(|part| slot.visit(part));
        assert_eq!(wishes, [false, false, false, true, false]);
        slot.used_at.store(clock::now(), Relaxed);
        assert!((0..200).all(|_| !slot.visit(other)));
    }
}
