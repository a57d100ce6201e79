//! What the daemons that share an image tell each other through its store.

use std::io;

use crate::base::log_limit::log_limited;
use crate::base::{lock, random_word};
use crate::disk::Disk;

/// A fact that one daemon shows the others. The numbers are even, unlike a fence's, and daemons of
/// different releases read each other's, so they must not change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mark {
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
    /// Shows `mark`, or stops showing it.
    pub fn show(&self, mark: Mark, is_shown: bool) {
        let (mut shown, bit) = (lock(&self.owner.marks), 1 << (mark as u8 / 2));
        if !self.owner.shows_marks || (*shown & bit != 0) == is_shown {
            return;
        }
        let result = match is_shown {
            true => self.store().raise_mark(mark as u64),
            false => self.store().lower_mark(mark as u64),
        };
        match result {
            Ok(()) => *shown ^= bit,
            Err(error) => log_limited!(Warn, "cannot change a lock on {self}: {error}"),
        }
    }

    /// Whether another daemon shows `mark`.
    pub fn sees(&self, mark: Mark) -> bool {
        self.owner.shows_marks && self.store().sees_mark(mark as u64).unwrap_or(false)
    }

    /// Whether another process holds the image lock for writing.
    pub fn has_other_writer(&self) -> bool {
        self.store().has_other_writer().unwrap_or(false)
    }

    /// Raises a fence, which stands until it is lowered or this process and its I/O have ended.
    /// Returns its number, which is never zero.
    pub(super) fn raise_fence(&self) -> io::Result<u64> {
        let fence = random_word()? >> 3 | 1;
        self.store().raise_mark(fence)?;
        Ok(fence)
    }

    /// Lowers a fence of our own.
    pub(super) fn lower_fence(&self, fence: u64) -> io::Result<()> {
        self.store().lower_mark(fence)
    }

    /// Whether another process's fence still stands.
    pub(super) fn fence_stands(&self, fence: u64) -> io::Result<bool> {
        self.store().sees_mark(fence)
    }
}
