//! Memory in which a format keeps what it has promised, and cannot write to the image yet.

use std::fmt::Debug;
use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use super::Disk;
use crate::base::log_limit::log_limited;
use crate::base::{Context, lock};

/// Memory that lives as long as the guest does, and that a successor gets if this process dies.
pub trait Keepsake: Debug + Send + Sync {
    /// Zeroes at first. Others can write them.
    fn words(&self) -> &[AtomicU64];
}

impl Disk {
    /// How many words of keepsake the disk can use.
    pub fn keepsake_words(&self) -> usize {
        if self.is_read_only() { 0 } else { self.format.keepsake_words() }
    }

    /// Changes the keepsake, and takes over what a predecessor left in the new one. No operation
    /// may be in flight.
    pub fn set_keepsake(&self, keepsake: Option<Arc<dyn Keepsake>>) -> io::Result<()> {
        if self.keepsake_words() == 0 {
            return Ok(());
        }
        let _changing = lock(&self.changing);
        self.empty_keepsake();
        let is_given = keepsake.is_some();
        self.format.set_keepsake(keepsake)?;
        if is_given && self.holds_lock() { self.recover() } else { Ok(()) }
    }

    /// Writes to the image what only the keepsake has, which the guest may soon leave behind.
    pub fn empty_keepsake(&self) {
        if self.holds_lock() {
            self.try_to_empty_keepsake();
        }
    }

    /// What fails here stays in memory and in the keepsake, and the next flush tries again.
    fn try_to_empty_keepsake(&self) {
        if let Err(error) = self.watch.writing(|| self.format.empty_keepsake()) {
            log_limited!(Error, "cannot write the mappings of {self}: {error}");
        }
    }

    /// Mends what a writer that was killed has left. The image lock must be ours.
    pub fn recover(&self) -> io::Result<()> {
        if !self.is_read_only() {
            let recovered = self.watch.writing(|| self.format.recover());
            if recovered.context(format_args!("cannot recover {self}"))? {
                self.watch.note_late_writes();
            }
            self.try_to_empty_keepsake();
        }
        Ok(())
    }
}
