//! The directory of an image's persistent bitmaps.

use std::io;
use std::mem::offset_of;
use std::ops::Range;

use zerocopy::FromBytes;

use super::header::{Geometry, Header, damaged};
use super::layout::BitmapEntry;
use crate::disk::store::Store;

/// The bitmap may be out of date.
pub const IN_USE: u8 = 1 << 0;
const ENABLED: u8 = 1 << 1;
const EXTRA_DATA_IS_COMPATIBLE: u8 = 1 << 2;
const KNOWN_FLAGS: u8 = IN_USE | ENABLED | EXTRA_DATA_IS_COMPATIBLE;
const DIRTY_TRACKING: u8 = 1;

const MAX_COUNT: u32 = 65_535;
const MAX_DIRECTORY_BYTES: u64 = 16 << 20;
pub const MAX_TABLE_BYTES: u64 = 8 << 20;

#[derive(Clone, Debug)]
pub struct Bitmap {
    /// Where its [`BitmapEntry`] lies in the file.
    pub entry: u64,
    pub table: Range<u64>,
    pub flags: u8,
    pub granule_bits: u32,
    /// Whether we know how to keep it up to date.
    pub is_understood: bool,
}

impl Bitmap {
    /// Where the entry's `table_entries` lie in the file.
    pub fn table_entries_place(&self) -> u64 {
        self.entry + offset_of!(BitmapEntry, table_entries) as u64
    }

    pub fn flags_place(&self) -> u64 {
        self.entry + offset_of!(BitmapEntry, flags) as u64
    }

    pub fn is_enabled(&self) -> bool {
        self.flags & ENABLED != 0
    }

    /// The bytes of the disk that one cluster of it covers.
    pub fn cluster_span(&self, geometry: &Geometry) -> u64 {
        (8 * geometry.cluster_size()) << self.granule_bits
    }
}

/// The directory's place in the file, which is empty if there is none, and its bitmaps.
pub fn read_directory(file: &dyn Store, header: &Header) -> io::Result<(Range<u64>, Vec<Bitmap>)> {
    let Some(extension) = header.bitmaps else { return Ok(Default::default()) };
    let (offset, len) = (extension.directory.get(), extension.directory_len.get());
    let (geometry, damage) = (&header.geometry, || damaged("the directory of its bitmaps"));
    if extension.count.get() > MAX_COUNT || len > MAX_DIRECTORY_BYTES {
        return Err(damage());
    }
    let place = geometry.table(offset, len).ok_or_else(damage)?;
    let directory = file.read_bytes(offset, len as usize)?;
    let mut at = 0;
    let read_next = |_| {
        let rest = directory.get(at..).unwrap_or_default();
        let (entry, _) = BitmapEntry::read_from_prefix(rest).map_err(|_| damage())?;
        let (table_bytes, extra_bytes) =
            (8 * u64::from(entry.table_entries), entry.extra_len.get() as usize);
        let table = geometry
            .table(entry.table.get(), table_bytes)
            .filter(|_| table_bytes <= MAX_TABLE_BYTES);
        let mut bitmap = Bitmap {
            entry: offset + at as u64,
            table: table.ok_or_else(damage)?,
            flags: entry.flags,
            granule_bits: entry.granule_bits.into(),
            is_understood: false,
        };
        bitmap.is_understood = entry.kind == DIRTY_TRACKING
            && entry.reserved_flags == [0; 3]
            && entry.flags & !KNOWN_FLAGS == 0
            && (extra_bytes == 0 || bitmap.flags & EXTRA_DATA_IS_COMPATIBLE != 0)
            && (9..32).contains(&bitmap.granule_bits)
            && table_bytes / 8 == header.size.div_ceil(bitmap.cluster_span(geometry));
        at += (size_of::<BitmapEntry>() + extra_bytes + usize::from(entry.name_len))
            .next_multiple_of(8);
        Ok(bitmap)
    };
    Ok((place, (0..extension.count.get()).map(read_next).collect::<io::Result<_>>()?))
}
