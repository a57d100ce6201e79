//! Keeps changes of L2 entries in memory that outlives this process. `docs/formats.md` has the
//! layout.
//!
//! Only a later process reads it, so what matters is the order of our stores. Others can write
//! that memory too, so nothing read from it is trusted.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

use super::entry::{Change, Entry};
use crate::base::fail;
use crate::disk::format::JournalMemory;

const MAGIC: u64 = u64::from_le_bytes(*b"vblkdmap");
const VERSION: u64 = 1;
const HEADER_WORDS: usize = 4;
const OLDEST: usize = 2;
const NEXT: usize = 3;
const RECORD_WORDS: usize = 5;
const RECORDS: u64 = 32_768;
pub const JOURNAL_WORDS: usize = HEADER_WORDS + RECORDS as usize * RECORD_WORDS;

/// A ring of records, whose numbers never wrap in practice.
#[derive(Debug)]
pub struct Journal {
    memory: Arc<dyn JournalMemory>,
    oldest: u64,
    next: u64,
}

impl Journal {
    /// Returns `None` if the memory is too small to hold one.
    pub fn open(memory: Arc<dyn JournalMemory>) -> io::Result<Option<Self>> {
        let Some(words) = memory.words().get(..JOURNAL_WORDS) else { return Ok(None) };
        let [magic, version, oldest, next] = [0, 1, OLDEST, NEXT].map(|at| words[at].load(Acquire));
        match (magic, version) {
            (0, 0 | VERSION) if oldest | next == 0 => {
                words[1].store(VERSION, Release);
                words[0].store(MAGIC, Release);
            }
            (MAGIC, VERSION) if oldest <= next && next - oldest <= RECORDS && next < 1 << 63 => {}
            (MAGIC, version) if version != VERSION => {
                fail!(
                    UnknownVersion,
                    "the journal of mappings has version {version}; run the vblkd that wrote it"
                )
            }
            _ => fail!(Corrupt, "the journal of mappings is corrupt; reset the guest"),
        }
        Ok(Some(Self { memory, oldest, next }))
    }

    fn record(&self, number: u64) -> &[AtomicU64] {
        let first = HEADER_WORDS + (number % RECORDS) as usize * RECORD_WORDS;
        &self.memory.words()[first..][..RECORD_WORDS]
    }

    /// The changes that may not have reached the file, oldest first.
    pub fn changes(&self) -> impl Iterator<Item = Change> {
        (self.oldest..self.next).map(|number| {
            let word = |index: usize| self.record(number)[index].load(Acquire);
            let entry = |at: usize| Entry { descriptor: word(at), subclusters: word(at + 1) };
            Change { cluster: word(0), old: entry(1), new: entry(3) }
        })
    }

    /// Returns whether there was room.
    pub fn append(&mut self, Change { cluster, old, new }: &Change) -> bool {
        if self.next - self.oldest == RECORDS {
            return false;
        }
        let words = [*cluster, old.descriptor, old.subclusters, new.descriptor, new.subclusters];
        self.record(self.next).iter().zip(words).for_each(|(slot, word)| slot.store(word, Release));
        self.next += 1;
        self.memory.words()[NEXT].store(self.next, Release);
        true
    }

    /// The number that the next record will get.
    pub fn end(&self) -> u64 {
        self.next
    }

    /// Drops the records before `end`.
    pub fn forget(&mut self, end: u64) {
        self.oldest = end;
        self.memory.words()[OLDEST].store(end, Release);
    }
}
