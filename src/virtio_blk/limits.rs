//! What the device advertises, and the higher limits that it enforces.

/// `seg_max`. It is read before the ring's size is known, and suits a ring of 128.
pub const ADVERTISED_SEGMENTS: u32 = 126;
/// `size_max`. libblkio multiplies it by `seg_max` in an `i32`.
pub const ADVERTISED_SEGMENT_BYTES: u32 = 1 << 20;

/// The most pieces of data in one request. Windows drivers exceed `seg_max`.
pub const MAX_SEGMENTS: usize = 2048;
/// The most bytes in one read or write. Windows drivers exceed `size_max` too.
pub const MAX_TRANSFER_BYTES: u64 = 256 << 20;

/// The most ranges in one discard, write-zeroes or secure-erase request.
pub const MAX_RANGES: u32 = 256;
/// The most sectors in one range of a discard: 1 GiB.
pub const MAX_DISCARD_SECTORS: u32 = 1 << 21;
/// The most sectors in one range to zero or erase, which may mean writing them all: 64 MiB.
pub const MAX_ZERO_SECTORS: u32 = 1 << 17;
