//! Makes an overlay stand on its own, while it is in use.

use std::io;
use std::sync::atomic::Ordering::Relaxed;

use super::Disk;
use crate::base::log_limit::log_limited;
use crate::base::{fail, lock};

impl Disk {
    /// Copies the rest of the base into the image, and drops the base's name. `report` gets the
    /// bytes that are done, and may end the work. Returns whether there was a base.
    pub fn flatten(&self, mut report: impl FnMut(u64) -> io::Result<()>) -> io::Result<bool> {
        if !self.format.has_base() {
            return Ok(false);
        }
        if self.is_read_only() {
            fail!("the disk is read-only");
        }
        let mut done = 0;
        while done < self.size() {
            done = self.flattening(|| self.format.absorb(done..self.size()))?;
            report(done)?;
        }
        self.flattening(|| self.format.drop_base()).map(|()| true)
    }

    fn flattening<T>(&self, step: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        let _changing = lock(&self.changing);
        if !self.holds_lock() {
            fail!("the disk is being migrated or stopped; flatten it again afterwards");
        }
        self.has_absorbed.store(true, Relaxed);
        self.watch.writing(step)
    }

    /// Unlike a guest, flattening goes on between settling the disk and letting go of it.
    pub(super) fn settle_flattening(&self) {
        if self.has_absorbed.swap(false, Relaxed)
            && let Err(error) = self.settle()
        {
            log_limited!(Error, "cannot flush {self}: {error}");
        }
    }
}
