//! Looks for a migration's source, whose lock shows only if it has the same image as we do.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::flags::{LockFlag, LockFlags};
use crate::base::lock;

/// What an image has shown of a migration's source.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Evidence {
    None,
    /// A daemon that has had no guest, or whose guest has left: perhaps long ago, for a copy.
    Possible,
    /// A writer with a guest.
    Source,
}

#[derive(Debug)]
pub struct Source {
    /// Whether the next guest comes from a migration's source.
    pub is_awaited: AtomicBool,
    best: Mutex<Evidence>,
}

impl Source {
    pub fn new(is_awaited: bool) -> Self {
        Self { is_awaited: AtomicBool::new(is_awaited), best: Mutex::new(Evidence::None) }
    }

    /// Notes whether another daemon has the image or has handed it over, and returns the best
    /// evidence so far.
    pub fn look(&self, flags: &LockFlags) -> Evidence {
        if *lock(&self.best) == Evidence::Source {
            return Evidence::Source;
        }
        // In this order, since a source shows its flag before it unlocks, and an idle daemon
        // unlocks before its flag goes.
        let now = match flags.has_other_writer() {
            true if !flags.sees(LockFlag::Idle) && flags.has_other_writer() => Evidence::Source,
            true => Evidence::Possible,
            false if flags.sees(LockFlag::Source) => Evidence::Possible,
            false => Evidence::None,
        };
        let mut best = lock(&self.best);
        *best = now.max(*best);
        *best
    }

    /// Whether one would have been seen by now, and none has.
    pub fn is_missing(&self, flags: &LockFlags) -> bool {
        flags.are_shared
            && self.is_awaited.load(Relaxed)
            && self.look(flags) == Evidence::None
            && flags.can_be_read()
    }
}
