//! The structures of a qcow2 file as they are stored. Nothing here is checked.

use zerocopy::big_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// Where the header's fields lie that are changed in place.
pub mod field {
    use std::mem::offset_of;

    use super::RawHeader;

    pub const BACKING_NAME: u64 = offset_of!(RawHeader, backing_name) as u64;
    pub const BACKING_NAME_LEN: u64 = offset_of!(RawHeader, backing_name_len) as u64;
    pub const SIZE: u64 = offset_of!(RawHeader, size) as u64;
    pub const L1_TABLE: u64 = offset_of!(RawHeader, l1_table) as u64;
    pub const REFTABLE: u64 = offset_of!(RawHeader, reftable) as u64;
    pub const INCOMPATIBLE: u64 = offset_of!(RawHeader, incompatible) as u64;
    pub const AUTOCLEAR: u64 = offset_of!(RawHeader, autoclear) as u64;
}

#[derive(Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct RawHeader {
    pub magic: [u8; 4],
    pub version: U32,
    pub backing_name: U64,
    pub backing_name_len: U32,
    pub cluster_bits: U32,
    pub size: U64,
    pub encryption: U32,
    pub l1_table: L1Pointer,
    pub reftable: ReftablePointer,
    pub snapshot_count: U32,
    pub snapshot_table: U64,
    /// Version 2 ends before this.
    pub incompatible: U64,
    pub compatible: U64,
    pub autoclear: U64,
    pub refcount_order: U32,
    pub header_len: U32,
    /// Present only if `header_len` includes it.
    pub compression: u8,
    pub padding: [u8; 7],
}

#[derive(Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct L1Pointer {
    pub entries: U32,
    pub offset: U64,
}

#[derive(Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct ReftablePointer {
    pub offset: U64,
    pub clusters: U32,
}

/// Comes before the data of a header extension. A `kind` of zero ends the extensions.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct ExtensionHeader {
    pub kind: U32,
    pub len: U32,
}

#[derive(Clone, Copy, Debug, FromBytes, IntoBytes)]
#[repr(C)]
pub struct BitmapsExtension {
    pub count: U32,
    reserved: U32,
    pub directory_len: U64,
    pub directory: U64,
}

/// The start of a `vbp2` extension. The version of the base follows.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct PinHeader {
    pub name_hash: [u8; 8],
    pub generation: U64,
}

/// An entry of the bitmap directory. Its extra data and its name follow.
#[derive(FromBytes, IntoBytes)]
#[repr(C)]
pub struct BitmapEntry {
    pub table: U64,
    pub table_entries: U32,
    pub reserved_flags: [u8; 3],
    pub flags: u8,
    pub kind: u8,
    pub granule_bits: u8,
    pub name_len: U16,
    pub extra_len: U32,
}

/// An entry of the snapshot table. Its extra data, its id and its name follow.
#[derive(FromBytes, IntoBytes)]
#[repr(C)]
pub struct SnapshotEntry {
    pub l1_table: U64,
    pub l1_entries: U32,
    pub id_len: U16,
    pub name_len: U16,
    date: [U32; 2],
    guest_clock: U64,
    vm_state_len: U32,
    pub extra_len: U32,
}

const _: () = {
    assert!(size_of::<RawHeader>() == 112);
    assert!(size_of::<ExtensionHeader>() == 8);
    assert!(size_of::<BitmapsExtension>() == 24);
    assert!(size_of::<PinHeader>() == 16);
    assert!(size_of::<BitmapEntry>() == 24);
    assert!(size_of::<SnapshotEntry>() == 40);
};

/// The structure at `at` in `bytes`, with zeroes for any part of it that lies past their end.
pub fn read_at<T: FromBytes + IntoBytes>(bytes: &[u8], at: usize) -> T {
    let (mut value, bytes) = (T::new_zeroed(), bytes.get(at..).unwrap_or_default());
    let len = bytes.len().min(size_of::<T>());
    value.as_mut_bytes()[..len].copy_from_slice(&bytes[..len]);
    value
}

/// A whole header extension, with its padding.
pub fn extension(kind: u32, data: &[u8]) -> Vec<u8> {
    let header = ExtensionHeader { kind: kind.into(), len: (data.len() as u32).into() };
    let mut bytes = [header.as_bytes(), data].concat();
    bytes.resize(bytes.len().next_multiple_of(8), 0);
    bytes
}
