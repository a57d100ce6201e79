//! Memory that starts as zeroes.

use std::ops::{Deref, DerefMut};
use std::sync::atomic::AtomicU64;

/// Atomic words. A long run of them takes memory only where it is written.
pub struct Words(Box<[AtomicU64]>);

impl Words {
    /// `len` words of zero.
    pub fn new(len: usize) -> Self {
        // SAFETY: zero bytes are a valid `AtomicU64`.
        Self(unsafe { Box::new_zeroed_slice(len).assume_init() })
    }
}

impl Deref for Words {
    type Target = [AtomicU64];

    #[inline]
    fn deref(&self) -> &[AtomicU64] {
        &self.0
    }
}

impl std::fmt::Debug for Words {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} words", self.len())
    }
}

/// Bytes at an address that suits direct I/O.
#[derive(Debug)]
pub struct AlignedBytes {
    memory: Vec<u8>,
    start: usize,
}

impl AlignedBytes {
    /// `len` zero bytes. If memory is short, this waits until it is not.
    pub fn new(len: usize, alignment: usize) -> Self {
        let mut memory: Vec<u8> = Vec::new();
        let _ = super::retry_on_enomem(|| Ok(memory.try_reserve_exact(len + alignment)?));
        let start = memory.as_ptr().align_offset(alignment);
        memory.resize(start + len, 0);
        Self { memory, start }
    }
}

impl Deref for AlignedBytes {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.memory[self.start..]
    }
}

impl DerefMut for AlignedBytes {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.memory[self.start..]
    }
}
