//! Tracks a ring's requests, so that each completes exactly once, even across a crash.

#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::io;

use super::{QueueRecord, Ring};
use crate::base::crash_point::step;

/// Why a ring is broken. Skipping an entry would put the two indices out of step for good.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RingError {
    #[error("the available index jumped from {0} to {1}")]
    IndexJumped(u16, u16),
    #[error("head {0} is out of range")]
    HeadOutOfRange(u16),
    #[error("head {0} was posted again while in flight")]
    HeadInFlight(u16),
}

/// A ring, with the requests that have been taken from it.
#[derive(Debug)]
pub struct Ledger {
    ring: Ring,
    record: Option<QueueRecord>,
    next_available: u16,
    /// The available index when last loaded, so that a batch loads it once.
    known_available: u16,
    /// The used index that the driver has seen.
    published: u16,
    /// The heads whose used entries follow `published`.
    batch: Vec<u16>,
    /// One bit for each head that is in flight.
    in_flight: Box<[u64]>,
    /// The heads that a predecessor left in flight, oldest first.
    replay: VecDeque<u16>,
}

impl Ledger {
    /// Picks up a ring at `base`. A `record` overrides that, since after a crash QEMU passes the
    /// used index and cloud-hypervisor the available index, and neither is right.
    pub fn resume(ring: Ring, mut record: Option<QueueRecord>, base: u16) -> io::Result<Self> {
        let published = ring.used_index();
        let replay = record.as_mut().map(|record| record.recover(published)).transpose()?;
        let next_available =
            replay.as_ref().map_or(base, |heads| published.wrapping_add(heads.len() as u16));
        let mut ledger = Self {
            in_flight: vec![0; usize::from(ring.size()).div_ceil(64)].into(),
            replay: VecDeque::new(),
            batch: Vec::new(),
            known_available: next_available,
            next_available,
            published,
            record,
            ring,
        };
        for head in replay.into_iter().flatten() {
            ledger.flip_in_flight(head);
            ledger.replay.push_back(head);
        }
        Ok(ledger)
    }

    #[inline]
    pub(super) fn ring(&self) -> &Ring {
        &self.ring
    }

    pub(super) fn ring_mut(&mut self) -> &mut Ring {
        &mut self.ring
    }

    /// Whether a successor could find the requests in flight.
    pub(super) fn is_recorded(&self) -> bool {
        self.record.is_some()
    }

    /// The position of the next request to take from the available ring.
    #[inline]
    pub fn next_available(&self) -> u16 {
        self.next_available
    }

    /// The position after the last request that is on the ring now.
    pub(super) fn last_waiting(&self) -> u16 {
        let waiting = self.ring.available_index().wrapping_sub(self.next_available);
        self.next_available.wrapping_add(waiting.min(self.ring.size()))
    }

    /// Whether the next request is one that a predecessor left.
    #[inline]
    pub fn is_replaying(&self) -> bool {
        !self.replay.is_empty()
    }

    /// Whether [`Self::peek`] would find anything.
    #[inline]
    pub(super) fn has_requests(&self) -> bool {
        self.is_replaying() || self.ring.available_index() != self.next_available
    }

    #[inline]
    fn flip_in_flight(&mut self, head: u16) {
        self.in_flight[usize::from(head / 64)] ^= 1 << (head % 64);
    }

    /// The head of the next request, which stays the next until it is taken.
    #[inline]
    pub fn peek(&mut self) -> Result<Option<u16>, RingError> {
        if let Some(head) = self.replay.front() {
            return Ok(Some(*head));
        }
        if self.known_available == self.next_available {
            let index = self.ring.available_index();
            match index.wrapping_sub(self.next_available) {
                0 => return Ok(None),
                waiting if waiting > self.ring.size() => {
                    return Err(RingError::IndexJumped(self.next_available, index));
                }
                _ => self.known_available = index,
            }
        }
        match self.ring.available_head(self.next_available) {
            head if head >= self.ring.size() => Err(RingError::HeadOutOfRange(head)),
            head if self.in_flight[usize::from(head / 64)] >> (head % 64) & 1 != 0 => {
                Err(RingError::HeadInFlight(head))
            }
            head => Ok(Some(head)),
        }
    }

    /// Up to `limit` heads that are known to be waiting. They are unchecked, so only for prefetching.
    #[inline]
    pub(super) fn upcoming(&self, limit: u16) -> impl Iterator<Item = u16> + Clone {
        let waiting = self.known_available.wrapping_sub(self.next_available);
        (0..waiting.min(limit))
            .map(|ahead| self.ring.available_head(self.next_available.wrapping_add(ahead)))
    }

    /// Takes the `head` that was just peeked. Returns its position, or `None` for a replay.
    #[inline]
    pub fn take(&mut self, head: u16) -> Option<u16> {
        if self.replay.pop_front().is_some() {
            return None;
        }
        self.flip_in_flight(head);
        if let Some(record) = &mut self.record {
            record.begin(head);
        }
        let position = self.next_available;
        self.next_available = position.wrapping_add(1);
        Some(position)
    }

    /// Whether `head`, taken at `position`, is the last request taken and is still in the ring.
    pub(super) fn can_put_back(&self, head: u16, position: Option<u16>) -> bool {
        let last = self.next_available.wrapping_sub(1);
        position == Some(last) && self.ring.available_head(last) == head
    }

    /// Undoes the last [`Self::take`], which was of `head`.
    pub(super) fn put_back(&mut self, head: u16) {
        self.flip_in_flight(head);
        if let Some(record) = &self.record {
            record.end(head);
        }
        self.next_available = self.next_available.wrapping_sub(1);
    }

    /// Completes `head`. The driver learns of it at the next [`Self::publish`].
    #[inline]
    pub fn complete(&mut self, head: u16, written: u32) {
        self.ring.put_used(self.published.wrapping_add(self.batch.len() as u16), head, written);
        if let Some(record) = &self.record {
            record.add_to_batch(head);
        }
        self.batch.push(head);
    }

    /// Hands the completed requests to the driver, and returns whether it wants an interrupt.
    #[inline]
    pub fn publish(&mut self) -> bool {
        if self.batch.is_empty() {
            return false;
        }
        let old = self.published;
        self.published = old.wrapping_add(self.batch.len() as u16);
        step(|| self.ring.publish(self.published));
        while let Some(head) = self.batch.pop() {
            self.flip_in_flight(head);
            if let Some(record) = &self.record {
                record.end(head);
            }
        }
        if let Some(record) = &self.record {
            record.end_batch(self.published);
        }
        self.ring.wants_interrupt(old, self.published)
    }
}
