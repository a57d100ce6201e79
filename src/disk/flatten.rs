//! Makes an overlay stand on its own, while it is in use.

use std::io;

use super::Disk;
use crate::base::fail;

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
            done = self.format.stream(done..self.size(), &|step| self.flattening(step))?;
            report(done)?;
        }
        self.flattening(|| self.format.drop_base().map(|()| self.track_flattening()))?;
        Ok(true)
    }

    fn flattening<T>(&self, step: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        let _changing = self.lock_for_change("flatten")?;
        self.watch.writing(step)
    }
}
