//! The interface that stores, formats and filters share, and the types that it is written in.

pub mod bits;
mod buffers;
mod dirty_bitmap;
mod operation;
pub mod range_lock;
mod setting;
pub mod stripe_lock;

use std::fmt::Debug;
use std::io;
use std::ops::Range;

pub use buffers::{Buffers, Segment};
pub use dirty_bitmap::DirtyBitmap;
pub use operation::{Action, Admission, Completion, OnEnd, Operation, Reserve, Span, Wear};
pub use setting::Setting;

/// The smallest unit that a disk's user transfers.
pub const SECTOR: u64 = 512;

/// Bytes that can be read and changed, at any offset and alignment. Every call may block.
///
/// A queue may not block, so each layer also makes it a [`Channel`](super::channel::Channel).
pub trait Layer: Debug + Send + Sync {
    /// Fills the next `len` bytes of `buffers` from `offset`. Bytes past the end read as zeroes.
    fn read(&self, buffers: &mut Buffers, offset: u64, len: usize) -> io::Result<()>;

    /// Stores the next `len` bytes of `buffers` at `offset`. A store grows if need be.
    fn write(&self, buffers: &mut Buffers, offset: u64, len: usize) -> io::Result<()>;

    /// Clears `range` with the best means that the layer has.
    fn clear(&self, range: Range<u64>, how: Clear) -> io::Result<()>;

    /// Makes every completed change stable. After a sync has failed, it always fails.
    fn flush(&self) -> io::Result<()>;

    /// The first run of data, or of none, in `range`.
    fn block_status(&self, range: Range<u64>) -> io::Result<Extent>;

    /// The `len` bytes at `offset`.
    fn read_bytes(&self, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; len];
        self.read_into(offset, &mut bytes)?;
        Ok(bytes)
    }

    /// Fills `bytes` from `offset`.
    fn read_into(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        Buffers::lend(bytes, |buffers| self.read(buffers, offset, buffers.remaining()))
    }

    /// Stores `bytes` at `offset`.
    fn write_bytes(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let mut buffers = Buffers::default();
        // SAFETY: `bytes` outlives `buffers`, which is only read from.
        unsafe { buffers.push(Segment { start: bytes.as_ptr().cast_mut(), len: bytes.len() }) };
        self.write(&mut buffers, offset, bytes.len())
    }
}

/// How to clear a range.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Clear {
    /// Give back the space of its whole blocks, where the storage can.
    Discard,
    /// Make it read as zeroes. Its space stays allocated unless `unmap` is set.
    Zero { unmap: bool },
    /// Destroy its contents: by secure discard, or else by writing zeroes in place.
    Erase,
}

/// A run of bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    /// Whether they may be anything but zeroes.
    pub has_data: bool,
    /// How many they are, at least one.
    pub len: u64,
}

/// Whether a layer is opened for writing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Other readers may share it.
    ReadOnly,
    /// Nobody else may use it.
    ReadWrite,
}

/// The sizes, in bytes, that I/O on a disk does best to respect.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Topology {
    /// The unit of addressing.
    pub logical_block: u32,
    /// The smallest write that needs no read.
    pub physical_block: u32,
    /// Where the first physical block starts.
    pub alignment_offset: u32,
    /// The smallest transfer that is efficient.
    pub minimum_io: u32,
    /// The best size for long transfers, or zero.
    pub optimal_io: u32,
    /// The unit in which space is given back.
    pub discard_granularity: u32,
}

/// What a store, or a format on top of it, is like.
#[derive(Clone, Copy, Debug)]
pub struct Capabilities {
    /// Its own sizes.
    pub topology: Topology,
    /// A write that is not aligned to this reads the rest of its blocks first.
    pub alignment: u64,
    /// Whether we can make it longer. A device grows only from outside.
    pub can_grow: bool,
    /// Whether we can make it longer on request, though it is like a device otherwise.
    pub can_resize: bool,
    /// Whether I/O bypasses the host's page cache.
    pub is_direct: bool,
    /// Whether other hosts may share it.
    pub may_be_remote: bool,
    /// Whether zeroing can give space back.
    pub zeroing_may_unmap: bool,
    /// Whether erasing destroys every copy of the data.
    pub has_secure_discard: bool,
}

impl Default for Capabilities {
    /// Those of plain sectors, of which there are never more.
    fn default() -> Self {
        let sector = SECTOR as u32;
        Self {
            topology: Topology {
                logical_block: sector,
                physical_block: sector,
                alignment_offset: 0,
                minimum_io: sector,
                optimal_io: 0,
                discard_granularity: sector,
            },
            alignment: 1,
            can_grow: false,
            can_resize: false,
            is_direct: false,
            may_be_remote: false,
            zeroing_may_unmap: false,
            has_secure_discard: false,
        }
    }
}

/// The largest part of `range` that starts and ends on a multiple of `unit`. It may be empty.
pub fn whole_units(range: &Range<u64>, unit: u64) -> Range<u64> {
    let start = range.start.next_multiple_of(unit).min(range.end);
    start..(range.end - range.end % unit).max(start)
}

/// Whether all of `bytes` are zero.
pub fn is_zero(bytes: &[u8]) -> bool {
    // With no early exit inside a chunk, this compiles to vector instructions.
    bytes.chunks(512).all(|chunk| chunk.iter().fold(0, |all, byte| all | byte) == 0)
}

/// Whether `error` means that the host is out of space, so that a later try may work.
pub fn is_out_of_space(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}
