//! The directory of an image's persistent bitmaps.

use std::io;
use std::ops::Range;

use super::header::{Geometry, Header, damaged, number};
use crate::disk::store::Store;

/// The bitmap may be out of date.
pub const IN_USE: u8 = 1 << 0;
const ENABLED: u8 = 1 << 1;
const EXTRA_DATA_IS_COMPATIBLE: u8 = 1 << 2;
const DIRTY_TRACKING: u64 = 1;

const MAX_COUNT: u64 = 65_535;
const MAX_DIRECTORY_BYTES: u64 = 16 << 20;
pub const MAX_TABLE_BYTES: u64 = 8 << 20;

#[derive(Clone, Debug)]
pub struct Bitmap {
    /// Where its entry lies: the table's offset, at 8 its length, and at 15 the flags.
    pub entry: u64,
    pub table: Range<u64>,
    pub flags: u8,
    pub granule_bits: u32,
    /// Whether we know how to keep it up.
    pub is_understood: bool,
}

impl Bitmap {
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
    let Some([count, len, offset]) = header.bitmaps else { return Ok(Default::default()) };
    let (geometry, damage) = (&header.geometry, || damaged("the directory of its bitmaps"));
    if count > MAX_COUNT || len > MAX_DIRECTORY_BYTES {
        return Err(damage());
    }
    let place = geometry.table(offset, len).ok_or_else(damage)?;
    let directory = file.read_bytes(offset, len as usize)?;
    let mut at = 0;
    let read_next = |_| {
        let entry = directory.get(at..at + 24).ok_or_else(damage)?;
        let field = |at: usize, len: usize| number(entry, at, len);
        let (table_bytes, extra_bytes) = (8 * field(8, 4), field(20, 4));
        let table =
            geometry.table(field(0, 8), table_bytes).filter(|_| table_bytes <= MAX_TABLE_BYTES);
        let mut bitmap = Bitmap {
            entry: offset + at as u64,
            table: table.ok_or_else(damage)?,
            flags: entry[15],
            granule_bits: entry[17].into(),
            is_understood: false,
        };
        bitmap.is_understood = field(16, 1) == DIRTY_TRACKING
            && field(12, 4) < 8
            && (extra_bytes == 0 || bitmap.flags & EXTRA_DATA_IS_COMPATIBLE != 0)
            && (9..32).contains(&bitmap.granule_bits)
            && table_bytes / 8 == header.size.div_ceil(bitmap.cluster_span(geometry));
        at += (24 + extra_bytes + field(18, 2)).next_multiple_of(8) as usize;
        Ok(bitmap)
    };
    Ok((place, (0..count).map(read_next).collect::<io::Result<_>>()?))
}
