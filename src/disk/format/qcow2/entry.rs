//! The entries of L1 and L2 tables.

use std::io;
use std::ops::Range;

use super::header::{Geometry, damaged};
use crate::disk::layer::SECTOR;

/// The bits of an entry that hold an offset in the file.
pub const OFFSET: u64 = 0x00ff_ffff_ffff_fe00;
/// QEMU's `QCOW_OFLAG_COPIED`: the refcount is one, so the cluster may be changed in place.
pub const OWNED: u64 = 1 << 63;
pub const COMPRESSED: u64 = 1 << 62;
pub const READS_AS_ZEROES: u64 = 1;
const SUBCLUSTERS: u64 = 32;

/// An L2 entry: what one cluster of the disk holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Entry {
    pub descriptor: u64,
    /// In an extended entry, a bit for each subcluster with data, and above those for each of zeroes.
    pub subclusters: u64,
}

/// What a part of a cluster holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Content {
    /// Whatever the backing file has.
    Backing,
    Zeroes,
    Stored {
        offset: u64,
        is_owned: bool,
    },
    /// The whole cluster is in these bytes of the file.
    Compressed {
        offset: u64,
        len: u64,
    },
}

impl Entry {
    /// The entry that starts `words`.
    pub fn from_words(geometry: &Geometry, words: &[u64]) -> Self {
        Self {
            descriptor: words[0],
            subclusters: if geometry.has_subclusters { words[1] } else { 0 },
        }
    }

    pub fn words(self, geometry: &Geometry) -> impl Iterator<Item = u64> {
        [self.descriptor, self.subclusters].into_iter().take(geometry.entry_words() as usize)
    }

    /// An entry with no cluster. Version 2 cannot say zeroes, and shows the backing file.
    pub fn unmapped(geometry: &Geometry) -> Self {
        match (geometry.version, geometry.has_subclusters) {
            (2, _) => Self::default(),
            (_, false) => Self { descriptor: READS_AS_ZEROES, subclusters: 0 },
            (_, true) => Self { descriptor: 0, subclusters: u64::MAX << SUBCLUSTERS },
        }
    }

    #[inline]
    pub fn is_compressed(self) -> bool {
        self.descriptor & COMPRESSED != 0
    }

    /// Where its uncompressed cluster lies, even a preallocated one that reads as zeroes.
    #[inline]
    pub fn host(self, geometry: &Geometry) -> Option<u64> {
        let offset = self.descriptor & OFFSET;
        let is_mapped = offset != 0 || geometry.has_data_file && self.descriptor & OWNED != 0;
        (is_mapped && !self.is_compressed()).then_some(offset)
    }

    /// The same, if that may be changed in place.
    pub fn owned_host(self, geometry: &Geometry) -> Option<u64> {
        self.host(geometry).filter(|_| self.descriptor & OWNED != 0)
    }

    /// Whether it points into the middle of a cluster, and so cannot be followed.
    pub fn is_misaligned(self, geometry: &Geometry) -> bool {
        self.host(geometry).is_some_and(|host| !host.is_multiple_of(geometry.cluster_size()))
    }

    /// The bytes of the image file to which it holds a counted reference.
    pub fn referenced_bytes(self, geometry: &Geometry) -> Option<Range<u64>> {
        if self.is_compressed() {
            return Some(self.compressed_bytes(geometry));
        }
        let host = self.host(geometry).filter(|_| !geometry.has_data_file)?;
        Some(host..host + geometry.cluster_size())
    }

    fn compressed_bytes(self, geometry: &Geometry) -> Range<u64> {
        let offset_bits = 62 - (geometry.cluster_bits - 8);
        let offset = self.descriptor & ((1 << offset_bits) - 1);
        let sectors = ((self.descriptor & (COMPRESSED - 1)) >> offset_bits) + 1;
        offset..offset - offset % SECTOR + sectors * SECTOR
    }

    /// What lies `within` bytes into the cluster, and for how many bytes.
    #[inline]
    pub fn content(self, geometry: &Geometry, within: u64) -> io::Result<(Content, u64)> {
        let rest = geometry.cluster_size() - within;
        if self.is_compressed() {
            let Range { start, end } = self.compressed_bytes(geometry);
            return Ok((Content::Compressed { offset: start, len: end - start }, rest));
        }
        let host = self.host(geometry);
        let (has_data, has_zeroes, len) = if geometry.has_subclusters {
            self.subcluster_run(geometry, within)
        } else {
            let has_zeroes = self.descriptor & READS_AS_ZEROES != 0;
            (host.is_some() && !has_zeroes, has_zeroes, rest)
        };
        let content = match (host, has_data, has_zeroes) {
            (Some(host), ..) if host & (geometry.cluster_size() - 1) != 0 => None,
            (Some(host), true, false) => Some(Content::Stored {
                offset: host + within,
                is_owned: self.descriptor & OWNED != 0,
            }),
            (_, true, _) => None,
            (_, false, true) => Some(Content::Zeroes),
            (_, false, false) => Some(Content::Backing),
        };
        Ok((content.ok_or_else(|| damaged("an L2 table"))?, len))
    }

    fn subcluster_run(self, geometry: &Geometry, within: u64) -> (bool, bool, u64) {
        let unit = geometry.cluster_size() / SUBCLUSTERS;
        let index = within / unit;
        let [data, zeroes] =
            [0, SUBCLUSTERS].map(|half| (self.subclusters >> half) as u32 >> index);
        let alike = |bits: u32| bits.trailing_ones().max(bits.trailing_zeros());
        let end = SUBCLUSTERS.min(index + u64::from(alike(data).min(alike(zeroes))));
        (data & 1 != 0, zeroes & 1 != 0, end * unit - within)
    }

    /// The smallest part of the cluster that a write can give data to. What is shared or
    /// compressed must move whole.
    pub fn allocation_unit(self, geometry: &Geometry) -> u64 {
        let moves =
            self.referenced_bytes(geometry).is_some() && self.owned_host(geometry).is_none();
        geometry.cluster_size() / if geometry.has_subclusters && !moves { SUBCLUSTERS } else { 1 }
    }

    /// This entry, once the bytes `within` its cluster have been written to the cluster at `host`.
    pub fn with_data(self, geometry: &Geometry, host: u64, within: Range<u64>) -> Self {
        let mut subclusters = 0;
        if geometry.has_subclusters {
            let unit = geometry.cluster_size() / SUBCLUSTERS;
            let written = (1 << within.end.div_ceil(unit)) - (1 << (within.start / unit));
            subclusters = self.subclusters & !(written << SUBCLUSTERS) | written;
        }
        Self { descriptor: host | OWNED, subclusters }
    }
}

/// A change of one L2 entry.
#[derive(Clone, Copy, Debug)]
pub struct Change {
    pub cluster: u64,
    pub old: Entry,
    pub new: Entry,
}

/// A reference to bytes of the file that has been given up.
#[derive(Clone, Debug)]
pub struct DroppedReference {
    pub host: Range<u64>,
    /// The bytes of the disk whose transfers may still be using them.
    pub users: Range<u64>,
}

impl Change {
    pub fn dropped_reference(&self, geometry: &Geometry) -> Option<DroppedReference> {
        let host = self.old.referenced_bytes(geometry);
        let host = host.filter(|old| Some(old) != self.new.referenced_bytes(geometry).as_ref())?;
        Some(DroppedReference { host, users: geometry.bytes(&(self.cluster..self.cluster + 1)) })
    }
}
