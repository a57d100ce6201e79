//! Follows a byte of the disk down the chain, and reads it.
//!
//! What is found stays true for as long as the caller holds a stripe guard or a cluster lock on
//! those bytes.

use std::io;
use std::ops::Range;

use super::Qcow2;
use super::compressed::Cluster;
use super::entry::Content;
use super::source::Source;
use super::tables::Wait;
use crate::disk::layer::{Buffers, Extent, SECTOR};

/// The longest run of up to `len` bytes that `piece` finds from `offset` on.
#[inline]
fn run(
    offset: u64,
    len: u64,
    piece: impl Fn(u64) -> io::Result<(Source, u64)>,
) -> io::Result<(Source, u64)> {
    let (source, mut found) = piece(offset)?;
    while found < len
        && let Some(expected) = source.after(found)
        // A failure belongs to the next run.
        && let Ok((next, more)) = piece(offset + found)
        && next == expected
    {
        found = found.saturating_add(more);
    }
    Ok((source, found.min(len)))
}

impl Qcow2 {
    /// Looks through the `levels`, and the raw base if it is given.
    #[inline]
    fn piece(
        &self,
        offset: u64,
        levels: Range<usize>,
        raw_base: Option<usize>,
        wait: Wait,
    ) -> io::Result<(Source, u64)> {
        let mut len = u64::MAX;
        for (index, level) in levels.clone().zip(&self.tables.chain.levels[levels]) {
            let Some(rest @ 1..) = level.size().checked_sub(offset) else {
                return Ok((Source::Zeroes, len));
            };
            let geometry = &level.geometry;
            if !level.has_table(offset) {
                len = len.min(rest).min(geometry.table_span() - offset % geometry.table_span());
                continue;
            }
            let entry = self.tables.entry(index, offset >> geometry.cluster_bits, wait)?;
            let (content, same) =
                entry.content(geometry, offset & (geometry.cluster_size() - 1))?;
            len = len.min(rest).min(same);
            let source = match content {
                Content::Backing => continue,
                Content::Zeroes => Source::Zeroes,
                Content::Stored { offset, is_owned } => Source::Stored {
                    store: level.data_store,
                    offset,
                    is_owned: is_owned && index == 0,
                },
                Content::Compressed { offset, len } => {
                    Source::Compressed(Cluster { level: index, offset, len })
                }
            };
            return Ok((source, len));
        }
        let end = |store: usize| self.tables.chain.stores[store].length().next_multiple_of(SECTOR);
        Ok(match raw_base.filter(|store| offset < end(*store)) {
            Some(store) => {
                (Source::Stored { store, offset, is_owned: false }, len.min(end(store) - offset))
            }
            None => (Source::Zeroes, len),
        })
    }

    /// Where the first of the `len` bytes at `offset` come from, and how many of them do.
    #[inline]
    pub(super) fn find(&self, offset: u64, len: u64, wait: Wait) -> io::Result<(Source, u64)> {
        let chain = &self.tables.chain;
        let (depth, raw_base) =
            if chain.has_backing_file() { (chain.levels.len(), chain.raw_base) } else { (1, None) };
        run(offset, len, |offset| self.piece(offset, 0..depth, raw_base, wait))
    }

    /// As [`Self::find`], in the backing files alone. Those never change, so this needs no lock.
    pub(super) fn find_in_base(&self, offset: u64, len: u64) -> io::Result<(Source, u64)> {
        let (levels, raw_base) = (1..self.tables.chain.levels.len(), self.tables.chain.raw_base);
        run(offset, len, |offset| self.piece(offset, levels.clone(), raw_base, Wait::IfNeeded))
    }

    /// Whether the first of the `len` bytes at `source` may hold data.
    pub(super) fn extent_at(&self, source: Source, len: u64) -> io::Result<Extent> {
        let chain = &self.tables.chain;
        match source {
            Source::Stored { store, offset, .. } if Some(store) == chain.raw_base => {
                chain.stores[store].block_status(offset..offset + len)
            }
            Source::Stored { store, offset, .. } => {
                Ok(Extent { has_data: !chain.stores[store].is_hole(offset..offset + len), len })
            }
            source => Ok(Extent { has_data: source != Source::Zeroes, len }),
        }
    }

    /// The first part of those bytes in the data store, if it may be written in place.
    #[inline]
    pub(super) fn find_owned(
        &self,
        offset: u64,
        len: u64,
        wait: Wait,
    ) -> io::Result<Option<Range<u64>>> {
        Ok(match run(offset, len, |offset| self.piece(offset, 0..1, None, wait))? {
            (Source::Stored { offset, is_owned: true, .. }, len) => Some(offset..offset + len),
            _ => None,
        })
    }

    /// Fills the next bytes of `buffers` from `range` of the disk.
    pub(super) fn read_part(&self, buffers: &mut Buffers, range: Range<u64>) -> io::Result<()> {
        self.read_through(buffers, range, |offset, len| self.find(offset, len, Wait::IfNeeded))
    }

    /// The same, from wherever `find` says.
    pub(super) fn read_through(
        &self,
        buffers: &mut Buffers,
        mut range: Range<u64>,
        find: impl Fn(u64, u64) -> io::Result<(Source, u64)>,
    ) -> io::Result<()> {
        let chain = &self.tables.chain;
        while !range.is_empty() {
            let (source, len) = find(range.start, range.end - range.start)?;
            match source {
                Source::Zeroes => buffers.fill_zeroes(len as usize),
                Source::Stored { store, offset, .. } => {
                    chain.stores[store].read(buffers, offset, len as usize)?
                }
                Source::Compressed(cluster) => self.decompressed.read(
                    chain,
                    cluster,
                    range.start..range.start + len,
                    buffers,
                )?,
            }
            range.start += len;
        }
        Ok(())
    }

    /// Whether `range` is known to read as zeroes, and will until its entries change.
    pub(super) fn reads_as_zeroes(&self, mut range: Range<u64>) -> io::Result<bool> {
        while !range.is_empty() {
            match self.find(range.start, range.end - range.start, Wait::IfNeeded)? {
                (Source::Zeroes, len) => range.start += len,
                (Source::Stored { store, offset, is_owned: false }, len)
                    if self.tables.chain.stores[store].is_hole(offset..offset + len) =>
                {
                    range.start += len
                }
                _ => return Ok(false),
            }
        }
        Ok(true)
    }
}
