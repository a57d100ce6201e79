//! Tracks a ring's requests, so that each is answered exactly once, even across a crash.
//!
//! Responses overwrite the slots, in any order, so each request is copied to the record. It stays
//! there until its response is published, which is one store of the ring's index.

#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

use zerocopy::{Immutable, IntoBytes};

use super::shared::Ring;
use crate::base::crash_point::step;
use crate::base::fail;
use crate::xen::Record;

/// Added to a position, so that zero can mean none.
const IS_SET: u64 = 1 << 32;

/// One request's words in the record.
struct Entry<'r> {
    /// The request's position on the ring, or zero if the entry is free.
    taken: &'r AtomicU64,
    /// The position of its response, or zero.
    answered: &'r AtomicU64,
    slot: &'r [AtomicU64],
}

impl<'r> Entry<'r> {
    fn new(words: &'r [AtomicU64]) -> Self {
        Self { taken: &words[0], answered: &words[1], slot: &words[2..] }
    }
}

/// The guest claims more requests than the ring holds, or fewer than it has posted.
#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error("its producer index has jumped from {0} to {1}")]
pub struct IndexJumped(u32, u32);

#[derive(Debug)]
pub struct Ledger<const SLOT: usize> {
    ring: Ring,
    record: Arc<Record>,
    queue: u16,
    /// The position of the next request.
    consumed: u32,
    /// The position of the first response that the guest has not seen.
    published: u32,
    /// The entries whose responses follow that.
    batch: Vec<u16>,
    free: Vec<u16>,
    /// The entries that a predecessor left, oldest first.
    replay: VecDeque<u16>,
}

impl<const SLOT: usize> Ledger<SLOT> {
    const ENTRY_WORDS: usize = 2 + SLOT / 8;

    /// Picks up a ring where the `record` has it. This too may be cut short at any point.
    pub fn resume(ring: Ring, record: &Arc<Record>, queue: u16) -> io::Result<Self> {
        let published = ring.responses_produced();
        let (mut free, mut unanswered) = (Vec::new(), Vec::new());
        for (index, words) in (0..).zip(record.entries(queue).chunks_exact(Self::ENTRY_WORDS)) {
            let entry = Entry::new(words);
            let (taken, answered) = (entry.taken.load(Acquire), entry.answered.load(Acquire));
            if taken == 0
                || answered != 0 && published.wrapping_sub(answered as u32).cast_signed() > 0
            {
                if taken != 0 {
                    step(|| entry.taken.store(0, Release));
                }
                free.push(index);
            } else {
                step(|| entry.answered.store(0, Release));
                unanswered.push(((taken as u32).wrapping_sub(published).cast_signed(), index));
            }
        }
        if unanswered.len() > ring.size() as usize {
            fail!(Protocol, "the ring is smaller than it was");
        }
        unanswered.sort_unstable();
        free.reverse();
        Ok(Self {
            consumed: published.wrapping_add(unanswered.len() as u32),
            replay: unanswered.into_iter().map(|(_, index)| index).collect(),
            record: Arc::clone(record),
            batch: Vec::new(),
            ring,
            queue,
            published,
            free,
        })
    }

    fn entry(&self, index: u16) -> Entry<'_> {
        let start = usize::from(index) * Self::ENTRY_WORDS;
        Entry::new(&self.record.entries(self.queue)[start..][..Self::ENTRY_WORDS])
    }

    /// A nonzero number that tells an entry's request from other recent ones, even after a crash.
    pub fn request_tag(&self, index: u16) -> u64 {
        self.entry(index).taken.load(Acquire)
    }

    pub fn is_replaying(&self) -> bool {
        !self.replay.is_empty()
    }

    pub fn has_requests(&self) -> bool {
        self.is_replaying() || self.ring.requests_produced() != self.consumed
    }

    /// A copy of the next request.
    pub fn peek(&self) -> Result<Option<[u8; SLOT]>, IndexJumped> {
        if let Some(index) = self.replay.front() {
            let mut slot = [0; SLOT];
            for (bytes, word) in slot.as_chunks_mut().0.iter_mut().zip(self.entry(*index).slot) {
                *bytes = word.load(Acquire).to_ne_bytes();
            }
            return Ok(Some(slot));
        }
        let produced = self.ring.requests_produced();
        let room = self.ring.size() - self.consumed.wrapping_sub(self.published);
        match produced.wrapping_sub(self.consumed) {
            0 => Ok(None),
            waiting if waiting > room => Err(IndexJumped(self.consumed, produced)),
            _ => Ok(Some(self.ring.copy_request(self.consumed))),
        }
    }

    /// Takes the request that was just peeked as `slot`, and returns its entry.
    pub fn take(&mut self, slot: &[u8; SLOT]) -> u16 {
        if let Some(index) = self.replay.pop_front() {
            return index;
        }
        let index = self.free.pop().expect("there is an entry for each slot of the ring");
        let entry = self.entry(index);
        for (word, bytes) in entry.slot.iter().zip(slot.as_chunks().0) {
            step(|| word.store(u64::from_ne_bytes(*bytes), Release));
        }
        step(|| entry.answered.store(0, Release));
        step(|| entry.taken.store(IS_SET | u64::from(self.consumed), Release));
        self.consumed = self.consumed.wrapping_add(1);
        index
    }

    /// Answers the request of an entry. The guest learns of it at the next [`Self::publish`].
    pub fn answer(&mut self, index: u16, response: &(impl IntoBytes + Immutable)) {
        let position = self.published.wrapping_add(self.batch.len() as u32);
        step(|| self.entry(index).answered.store(IS_SET | u64::from(position), Release));
        step(|| self.ring.put_response(position, response.as_bytes()));
        self.batch.push(index);
    }

    /// Returns whether the guest wants an event.
    pub fn publish(&mut self) -> bool {
        if self.batch.is_empty() {
            return false;
        }
        let old = self.published;
        self.published = old.wrapping_add(self.batch.len() as u32);
        step(|| self.ring.publish(self.published));
        let wants_event = self.ring.wants_event(old, self.published);
        while let Some(index) = self.batch.pop() {
            step(|| self.entry(index).taken.store(0, Release));
            self.free.push(index);
        }
        wants_event
    }

    pub fn request_event(&self) {
        self.ring.request_event(self.consumed);
    }
}
