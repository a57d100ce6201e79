//! Writes a whole new image in one pass, from the start of the disk to its end.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use sha2::{Digest, Sha256};
use zerocopy::IntoBytes;

use super::create::{CLUSTER, NewHeader, TABLE_SPAN};
use super::entry::{COMPRESSED, OWNED, READS_AS_ZEROES};
use super::header::{Header, MAX_L1_BYTES, damaged, table_bytes};
use super::layout::{ExtensionHeader, RawHeader, extension, read_at};
use crate::base::fail;
use crate::disk::format::FormatKind;
use crate::disk::layer::{Access, SECTOR, is_zero};
use crate::disk::store::local::LocalFile;

const ZSTD_LEVEL: i32 = 3;
const COUNTS_PER_BLOCK: u64 = CLUSTER / 2;
/// Where a compressed entry has its number of further sectors.
const SECTOR_COUNT_SHIFT: u32 = 62 - (CLUSTER.ilog2() - 8);
/// Our own header extension, which describes a backup.
const LABEL_EXTENSION: u32 = u32::from_be_bytes(*b"vbl1");
/// An autoclear bit that has no meaning in the specification, so whoever writes must clear it.
const UNTOUCHED: u64 = 1 << 63;

/// What an image says of where it comes from.
#[derive(Debug)]
pub struct Lineage {
    /// The size of its disk.
    pub size: u64,
    /// Its backing file, as it is recorded.
    pub parent: Option<PathBuf>,
    /// The token that [`Qcow2Writer::finish`] was given.
    pub token: Option<u64>,
    /// Whether no program has opened it for writing since [`Self::add_label`].
    pub is_untouched: bool,
}

impl Lineage {
    /// Reads the header of the image at `path`.
    pub fn of(path: &Path) -> io::Result<Self> {
        let header = Header::read(&LocalFile::open(path, Access::ReadOnly, false)?)?;
        let is_untouched = header.autoclear & UNTOUCHED != 0;
        let Header { size, links, token, .. } = header;
        Ok(Self { size, parent: links.backing_file, token, is_untouched })
    }

    /// Puts `label` into the header of an image that a [`Qcow2Writer`] has finished.
    pub fn add_label(file: &File, label: &[u8]) -> io::Result<()> {
        let mut header = first_cluster(file)?;
        let (mut raw, extension) =
            (read_at::<RawHeader>(&header, 0), extension(LABEL_EXTENSION, label));
        if raw.backing_name.get() != 0 {
            raw.backing_name += extension.len() as u64;
        }
        raw.autoclear.set(UNTOUCHED);
        header[..size_of::<RawHeader>()].copy_from_slice(raw.as_bytes());
        let start = raw.header_len.get() as usize;
        header.splice(start..start, extension);
        if !is_zero(&header.split_off(CLUSTER as usize)) {
            fail!(LimitExceeded, "the names of the disk and its image do not fit into a header");
        }
        file.write_all_at(&header, 0)
    }

    /// The label in `file`, even if nothing but the header is left of the image.
    pub fn label(file: &File) -> io::Result<Option<Vec<u8>>> {
        let header = first_cluster(file)?;
        let mut at = read_at::<RawHeader>(&header, 0).header_len.get() as usize;
        loop {
            let ExtensionHeader { kind, len } = read_at(&header, at);
            let len = len.get() as usize;
            match kind.get() {
                0 => return Ok(None),
                LABEL_EXTENSION => return Ok(header.get(at + 8..at + 8 + len).map(Vec::from)),
                _ => at += 8 + len.next_multiple_of(8),
            }
        }
    }

    /// The SHA-256 of the disk's size, the L1 table and the table of reference counts. Those lie
    /// at the two ends of a file that a [`Qcow2Writer`] has finished.
    pub fn digest_of_tables(file: &File) -> io::Result<[u8; 32]> {
        let RawHeader { size, l1_table, reftable, .. } = read_at(&first_cluster(file)?, 0);
        let mut digest = Sha256::new_with_prefix(size.as_bytes());
        for (offset, len) in [
            (l1_table.offset.get(), u64::from(l1_table.entries) * 8),
            (reftable.offset.get(), u64::from(reftable.clusters) * CLUSTER),
        ] {
            if len > MAX_L1_BYTES {
                return Err(damaged("its header"));
            }
            let mut table = vec![0; len as usize];
            file.read_exact_at(&mut table, offset)?;
            digest.update(table);
        }
        Ok(digest.finalize().into())
    }
}

/// With zeroes for what the file lacks of it.
fn first_cluster(file: &File) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; CLUSTER as usize];
    file.read_exact_at(&mut bytes[..file.metadata()?.len().min(CLUSTER) as usize], 0)?;
    Ok(bytes)
}

/// An image that is being written. Its clusters must come in order, and it is no image until
/// [`Self::finish`], which puts the reference counts at its end and the header last.
pub struct Qcow2Writer<'f> {
    file: &'f File,
    size: u64,
    l1_table: Vec<u64>,
    /// The L2 table that is being filled, and its index.
    l2_table: Option<(usize, Vec<u64>)>,
    /// The refcount of each cluster of the file. Compressed data starts on a sector, so a byte is enough.
    counts: Vec<u8>,
    /// Where the last compressed cluster ended.
    packed_end: u64,
    compressor: Option<zstd_safe::CCtx<'static>>,
}

impl<'f> Qcow2Writer<'f> {
    /// The unit in which it takes data.
    pub const CLUSTER: u64 = CLUSTER;

    /// A disk of `size` bytes, in the empty `file`.
    pub fn new(file: &'f File, size: u64, compresses: bool) -> Self {
        let l1_table = vec![0; size.div_ceil(TABLE_SPAN) as usize];
        Self {
            counts: vec![1; 1 + (8 * l1_table.len()).div_ceil(CLUSTER as usize)],
            compressor: compresses.then(zstd_safe::CCtx::create),
            l2_table: None,
            packed_end: 0,
            file,
            size,
            l1_table,
        }
    }

    fn end(&self) -> u64 {
        self.counts.len() as u64 * CLUSTER
    }

    fn take(&mut self, bytes: u64) -> u64 {
        let start = self.end();
        self.counts.resize(self.counts.len() + bytes.div_ceil(CLUSTER) as usize, 1);
        start
    }

    fn close_table(&mut self) -> io::Result<()> {
        let Some((index, entries)) = self.l2_table.take() else { return Ok(()) };
        let place = self.take(CLUSTER);
        self.l1_table[index] = place | OWNED;
        self.file.write_all_at(&table_bytes(&entries), place)
    }

    fn set_entry(&mut self, offset: u64, entry: u64) -> io::Result<()> {
        let index = (offset / TABLE_SPAN) as usize;
        if self.l2_table.as_ref().is_some_and(|(open, _)| *open != index) {
            self.close_table()?;
        }
        let (_, entries) =
            self.l2_table.get_or_insert_with(|| (index, vec![0; CLUSTER as usize / 8]));
        entries[(offset % TABLE_SPAN / CLUSTER) as usize] = entry;
        Ok(())
    }

    /// Has `fill` put `range` of the disk at an offset of the file. Returns whether it did.
    pub fn place(
        &mut self,
        range: Range<u64>,
        fill: impl FnOnce(u64) -> io::Result<bool>,
    ) -> io::Result<bool> {
        if !fill(self.end())? {
            return Ok(false);
        }
        let (start, place) = (range.start, self.take(range.end - range.start));
        let mut clusters = range.step_by(CLUSTER as usize);
        clusters.try_for_each(|offset| self.set_entry(offset, (place + offset - start) | OWNED))?;
        Ok(true)
    }

    /// Writes whole clusters at `offset` of the disk, but for the disk's last.
    pub fn write(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        if self.compressor.is_none() {
            return self.write_plain(offset, bytes);
        }
        let mut clusters = bytes.chunks(CLUSTER as usize).zip((offset..).step_by(CLUSTER as usize));
        clusters.try_for_each(|(cluster, offset)| self.write_packed(offset, cluster))
    }

    fn write_plain(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let file = self.file;
        let fill = |place: u64| file.write_all_at(bytes, place).map(|()| true);
        self.place(offset..offset + bytes.len() as u64, fill).map(drop)
    }

    fn write_packed(&mut self, offset: u64, cluster: &[u8]) -> io::Result<()> {
        let mut packed = Vec::with_capacity((CLUSTER - SECTOR) as usize);
        let compressor = self.compressor.as_mut().filter(|_| cluster.len() as u64 == CLUSTER);
        if compressor.is_none_or(|it| it.compress(&mut packed, cluster, ZSTD_LEVEL).is_err()) {
            return self.write_plain(offset, cluster);
        }
        let len = (packed.len() as u64).next_multiple_of(SECTOR);
        let has_room = (self.end() - CLUSTER + 1..self.end()).contains(&self.packed_end);
        let start = if has_room { self.packed_end } else { self.end() };
        self.packed_end = start + len;
        self.counts.resize(self.packed_end.div_ceil(CLUSTER) as usize, 0);
        self.counts[(start / CLUSTER) as usize..].iter_mut().for_each(|count| *count += 1);
        self.file.write_all_at(&packed, start)?;
        self.set_entry(offset, COMPRESSED | (len / SECTOR - 1) << SECTOR_COUNT_SHIFT | start)
    }

    /// Hides what the parent has in `range`.
    pub fn zero(&mut self, range: Range<u64>) -> io::Result<()> {
        range
            .step_by(CLUSTER as usize)
            .try_for_each(|offset| self.set_entry(offset, READS_AS_ZEROES))
    }

    /// Completes the image, as an overlay on any qcow2 `parent`.
    pub fn finish(mut self, parent: Option<&Path>, token: Option<u64>) -> io::Result<()> {
        self.close_table()?;
        // The counts must count their own blocks and table too.
        let table_len = |blocks: u64| (8 * blocks).next_multiple_of(CLUSTER);
        let mut blocks = 1;
        while blocks * COUNTS_PER_BLOCK < (self.end() + table_len(blocks)) / CLUSTER + blocks {
            blocks += 1;
        }
        let (first_block, table) = (self.take(blocks * CLUSTER), self.take(table_len(blocks)));
        self.file.set_len(self.end())?;
        let places: Vec<u64> = (0..blocks).map(|index| first_block + index * CLUSTER).collect();
        for (counts, place) in self.counts.chunks(COUNTS_PER_BLOCK as usize).zip(&places) {
            self.file.write_all_at(
                &counts.iter().flat_map(|count| [0, *count]).collect::<Vec<u8>>(),
                *place,
            )?;
        }
        self.file.write_all_at(&table_bytes(&places), table)?;
        self.file.write_all_at(&table_bytes(&self.l1_table), CLUSTER)?;
        let header = NewHeader {
            size: self.size,
            l1_table: CLUSTER,
            reftable: table..self.end(),
            base: parent.map(|path| (path, FormatKind::Qcow2)),
            is_zstd: self.compressor.is_some(),
            token,
        };
        self.file.write_all_at(&header.to_bytes(), 0)
    }
}
