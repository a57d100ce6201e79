//! The logical unit: its properties and its state.

use std::ops::Range;

use super::sense::Sense;
use crate::disk::Topology;

/// The unit attentions that are yet to be reported. The bits are stored, and must not change.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct UnitAttentions(pub u64);

impl UnitAttentions {
    /// The unit has been reset.
    pub const RESET: u64 = 1;
    /// Its capacity has changed.
    pub const RESIZE: u64 = 2;

    pub(super) fn take(&mut self) -> Option<Sense> {
        let all = [(Self::RESET, Sense::WAS_RESET), (Self::RESIZE, Sense::WAS_RESIZED)];
        let (bit, sense) = all.into_iter().find(|(bit, _)| self.0 & bit != 0)?;
        self.0 &= !bit;
        Some(sense)
    }
}

/// A disk, as its initiator sees it.
#[derive(Clone, Debug)]
pub struct Unit {
    /// Its number in its target, which has no other.
    pub lun: u8,
    /// Its serial number, in ASCII.
    pub serial: Vec<u8>,
    /// The number from which its unique designators are made.
    pub id: u64,
    /// In bytes.
    pub size: u64,
    /// Its block sizes.
    pub topology: Topology,
    /// The most bytes that initiators are told to send with a command. Longer transfers still work.
    pub advertised_transfer: u32,
    /// Whether it is write-protected.
    pub is_read_only: bool,
    /// Whether it is thinly provisioned, and so takes UNMAP.
    pub is_thin: bool,
    /// Whether others write to it too, so that no command can be atomic.
    pub has_other_writers: bool,
    /// Whether a write may complete before it is stable.
    pub has_cache: bool,
    /// Whether the initiator may change that.
    pub has_cache_switch: bool,
    /// Whether the initiator has shown that it expects a cache. One that was restored or has
    /// migrated may have turned it off elsewhere.
    pub expects_cache: bool,
    /// What the next commands must report.
    pub attentions: UnitAttentions,
}

impl Unit {
    /// Sets the size, and raises a unit attention if it has changed.
    #[inline]
    pub fn resize(&mut self, size: u64) {
        if std::mem::replace(&mut self.size, size) != size {
            self.attentions.0 |= UnitAttentions::RESIZE;
        }
    }

    /// Whether every change must be stable when it completes.
    #[inline]
    pub fn writes_through(&self) -> bool {
        !self.has_cache || !self.expects_cache && self.has_cache_switch
    }

    pub(super) fn block(&self) -> u64 {
        self.topology.logical_block.into()
    }

    /// The most blocks of a COMPARE AND WRITE, which sends them twice.
    pub(super) fn max_compare_and_write(&self) -> u64 {
        (u64::from(self.advertised_transfer) / 2 / self.block()).min(255)
    }

    /// The bytes of `count` blocks from `first`, if they all lie on the disk.
    pub(super) fn bytes_of(&self, first: u64, count: u64) -> Result<Range<u64>, Sense> {
        let end = first.checked_add(count).filter(|end| *end <= self.size / self.block());
        end.map(|end| first * self.block()..end * self.block()).ok_or(Sense::OUT_OF_RANGE)
    }
}
