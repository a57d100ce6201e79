//! What the device advertises, and the higher limits that it enforces.

/// The default `seg_max`. It is read before the ring's size is known, and suits a ring of 128.
pub const DEFAULT_SEG_MAX: u32 = 126;
/// The largest `seg_max`, which suits QEMU's largest ring.
pub const LARGEST_SEG_MAX: u32 = 1022;
/// The descriptors that a request takes beside its data: the header and the status.
pub const FRAMING_DESCRIPTORS: u32 = 2;

/// The `size_max` that keeps a request of `seg_max` segments within [`MAX_TRANSFER_BYTES`].
pub fn size_max(seg_max: u32) -> u32 {
    (MAX_TRANSFER_BYTES as u32 / seg_max.next_power_of_two()).min(1 << 20)
}

/// The most pieces of data in one request. Windows drivers exceed `seg_max`.
pub const MAX_SEGMENTS: usize = 2048;
/// The most bytes in one read or write. Windows drivers exceed `size_max` too.
pub const MAX_TRANSFER_BYTES: u64 = 256 << 20;

/// The most ranges in one discard, write-zeroes or secure-erase request.
pub const MAX_RANGES: u32 = 256;
/// The most sectors that a driver is told to put in one range of a discard: 1 GiB. Windows reads
/// this limit and the next as numbers of logical blocks, so that many blocks are accepted.
pub const MAX_DISCARD_SECTORS: u32 = 1 << 21;
/// The same for a range to zero or erase, which may mean writing them all: 64 MiB.
pub const MAX_ZERO_SECTORS: u32 = 1 << 17;
