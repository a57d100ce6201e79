//! What the daemons that share an image tell each other through its store.

use std::io;
use std::sync::{Arc, Mutex};

use crate::base::log_limit::log_limited;
use crate::base::{lock, random_word};
use crate::disk::store::Store;

/// A fact that one daemon shows the others. The numbers are even, unlike a liveness lock's, and
/// daemons of different releases read each other's, so they must not change.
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

/// The flags and locks on one image.
#[derive(Debug)]
pub struct LockFlags {
    store: Arc<dyn Store>,
    is_enabled: bool,
    /// Whether other daemons' locks and flags show here, wherever they run.
    pub(super) are_shared: bool,
    /// The flags that we show, one bit each.
    shown: Mutex<u8>,
}

impl LockFlags {
    /// Unless `is_enabled`, no flag is shown or seen.
    pub(super) fn new(store: &Arc<dyn Store>, is_enabled: bool) -> Self {
        let are_shared = is_enabled && store.shares_locks();
        Self { store: Arc::clone(store), is_enabled, are_shared, shown: Mutex::default() }
    }

    /// A store that does not answer gives no evidence.
    pub(super) fn can_be_read(&self) -> bool {
        self.store.sees_flag(LockFlag::Source as u64).is_ok()
    }

    /// Shows `flag`, or stops showing it.
    pub fn show(&self, flag: LockFlag, is_shown: bool) {
        let (mut shown, bit) = (lock(&self.shown), 1 << (flag as u8 / 2));
        if !self.is_enabled || (*shown & bit != 0) == is_shown {
            return;
        }
        let result = match is_shown {
            true => self.store.raise_flag(flag as u64),
            false => self.store.lower_flag(flag as u64),
        };
        match result {
            Ok(()) => *shown ^= bit,
            Err(error) => log_limited!(Warn, "cannot change a lock on {}: {error}", self.store),
        }
    }

    /// Whether another daemon shows `flag`.
    pub fn sees(&self, flag: LockFlag) -> bool {
        self.is_enabled && self.store.sees_flag(flag as u64).unwrap_or(false)
    }

    /// Whether another process holds the image lock for writing.
    pub fn has_other_writer(&self) -> bool {
        self.store.has_other_writer().unwrap_or(false)
    }

    /// Takes a liveness lock, which lasts until it is released or this process and its I/O have ended.
    /// Returns its number, which is never zero.
    pub(super) fn take_liveness_lock(&self) -> io::Result<u64> {
        let number = random_word()? >> 3 | 1;
        self.store.raise_flag(number).map(|()| number)
    }

    /// Releases a liveness lock of our own.
    pub(super) fn release_liveness_lock(&self, number: u64) -> io::Result<()> {
        self.store.lower_flag(number)
    }

    /// Whether another process's liveness lock is still held.
    pub(super) fn is_liveness_lock_held(&self, number: u64) -> io::Result<bool> {
        self.store.sees_flag(number)
    }
}
