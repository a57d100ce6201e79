//! What the daemons that share an image tell each other through its store.

use std::io;

use crate::base::log_limit::log_limited;
use crate::base::{lock, random_word};
use crate::disk::Disk;

/// A fact that one daemon shows the others. The numbers are even, unlike a liveness lock's, and daemons of
/// different releases read each other's, so they must not change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LockFlag {
    /// The guest that last ran here expects each write to be stable when it completes.
    WriteThrough = 2,
    /// A guest is on its way here, and will need the image lock.
    Successor = 4,
    /// The image has been handed over from here, and may be asked for again.
    Source = 6,
    /// The holder of the image lock has had no frontend, so it is no migration's source yet.
    Idle = 8,
}

impl Disk {
    /// Shows `flag`, or stops showing it.
    pub fn show(&self, flag: LockFlag, is_shown: bool) {
        let (mut shown, bit) = (lock(&self.owner.flags), 1 << (flag as u8 / 2));
        if !self.owner.shows_flags || (*shown & bit != 0) == is_shown {
            return;
        }
        let result = match is_shown {
            true => self.store().raise_flag(flag as u64),
            false => self.store().lower_flag(flag as u64),
        };
        match result {
            Ok(()) => *shown ^= bit,
            Err(error) => log_limited!(Warn, "cannot change a lock on {self}: {error}"),
        }
    }

    /// Whether another daemon shows `flag`.
    pub fn sees(&self, flag: LockFlag) -> bool {
        self.owner.shows_flags && self.store().sees_flag(flag as u64).unwrap_or(false)
    }

    /// Whether another process holds the image lock for writing.
    pub fn has_other_writer(&self) -> bool {
        self.store().has_other_writer().unwrap_or(false)
    }

    /// Raises a liveness lock, which stands until it is lowered or this process and its I/O have ended.
    /// Returns its number, which is never zero.
    pub(super) fn take_liveness_lock(&self) -> io::Result<u64> {
        let liveness_lock = random_word()? >> 3 | 1;
        self.store().raise_flag(liveness_lock)?;
        Ok(liveness_lock)
    }

    /// Lowers a liveness lock of our own.
    pub(super) fn release_liveness_lock(&self, liveness_lock: u64) -> io::Result<()> {
        self.store().lower_flag(liveness_lock)
    }

    /// Whether another process's liveness lock still stands.
    pub(super) fn is_liveness_lock_held(&self, liveness_lock: u64) -> io::Result<bool> {
        self.store().sees_flag(liveness_lock)
    }
}
