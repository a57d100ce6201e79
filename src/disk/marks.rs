//! What the daemons that share an image tell each other through its store.

use std::io;

use super::Disk;

impl Disk {
    /// Raises a fence, which stands until it is lowered or this process and its I/O have ended.
    /// Returns its number, which is never zero.
    pub fn raise_fence(&self) -> io::Result<u64> {
        let mut random = [0; 8];
        rustix::rand::getrandom(&mut random, rustix::rand::GetRandomFlags::INSECURE)?;
        let fence = u64::from_ne_bytes(random) >> 3 | 1;
        self.store().raise_mark(fence)?;
        Ok(fence)
    }

    /// Lowers a fence of our own.
    pub fn lower_fence(&self, fence: u64) -> io::Result<()> {
        self.store().lower_mark(fence)
    }

    /// Whether another process's fence still stands.
    pub fn fence_stands(&self, fence: u64) -> io::Result<bool> {
        self.store().sees_mark(fence)
    }
}
