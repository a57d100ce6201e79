//! Where an image keeps its tables, and how its reference counts are packed.

use std::collections::HashMap;
use std::io;
use std::ops::Range;

use super::header::{self, FIXED_LEN, Header, REFTABLE_POINTER};

/// The kinds of metadata, in the order in which changes to them must become stable: nothing may
/// point to a table or cluster until that is on the disk, and counted as in use.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Refblock,
    Reftable,
    ReftablePointer,
    L2Table,
    L1Table,
    Header,
}

#[derive(Debug)]
pub struct Layout {
    pub header: Header,
    /// For the offset of each refcount block, its index in the refcount table.
    refblocks: HashMap<u64, u64>,
}

impl Layout {
    /// Reads the layout through `read`, which takes an offset and a length.
    pub fn load(read: impl Fn(u64, usize) -> io::Result<Vec<u8>>) -> io::Result<Self> {
        let header = Header::parse(&read(0, FIXED_LEN)?)?;
        let table =
            read(header.reftable.start, (header.reftable.end - header.reftable.start) as usize)?;
        let offsets = table.chunks_exact(8).map(|entry| header::number(entry, 0, 8) & !0x1ff);
        Ok(Self {
            refblocks: offsets.zip(0..).filter(|(offset, _)| *offset != 0).collect(),
            header,
        })
    }

    /// What a write at `offset` changes.
    pub fn kind(&self, offset: u64) -> Kind {
        match offset {
            REFTABLE_POINTER => Kind::ReftablePointer,
            _ if offset < self.header.cluster_size() => Kind::Header,
            _ if self.refblocks.contains_key(&offset) => Kind::Refblock,
            _ if self.header.reftable.contains(&offset) => Kind::Reftable,
            _ if self.header.l1_table.contains(&offset) => Kind::L1Table,
            _ => Kind::L2Table,
        }
    }

    /// Marks as used, in a copy of the refcount block at `offset`, the free clusters that follow
    /// the byte `from`, up to `limit` bytes of them. Returns the bytes that they cover.
    pub fn claim_free_run(
        &self,
        offset: u64,
        refblock: &mut [u8],
        from: u64,
        limit: u64,
    ) -> Range<u64> {
        let (cluster, bits) = (self.header.cluster_size(), self.header.refcount_bits);
        let per_block = cluster * 8 / bits;
        let first = from.div_ceil(cluster);
        let mut end = first;
        while self.refblocks.get(&offset) == Some(&(end / per_block))
            && (end - first) * cluster < limit
        {
            // Counts narrower than a byte fill it from the low end. Wider ones are big-endian.
            let bit = end % per_block * bits;
            let count = &mut refblock[(bit / 8) as usize..(bit + bits).div_ceil(8) as usize];
            let mask = (u8::MAX >> 8u64.saturating_sub(bits)) << (bit % 8);
            if count.iter().any(|byte| byte & mask != 0) {
                break;
            }
            count[count.len() - 1] |= 1 << (bit % 8);
            end += 1;
        }
        first * cluster..end * cluster
    }
}
