//! The header of a qcow2 image, checked so that every later calculation stays in range.

use std::ffi::OsStr;
use std::io;
use std::mem::offset_of;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use super::layout::{BitmapsExtension, ExtensionHeader, RawHeader, read_at};
use crate::base::error::Code;
use crate::base::fail;
use crate::disk::format::kind::{QCOW2_MAGIC, check_unpacked};
use crate::disk::store::Store;

pub const DIRTY: u64 = 1 << 0;
pub const CORRUPT: u64 = 1 << 1;
const DATA_FILE: u64 = 1 << 2;
pub const COMPRESSION_TYPE: u64 = 1 << 3;
const EXTENDED_L2: u64 = 1 << 4;

const BITMAPS_ARE_VALID: u64 = 1 << 0;
const DATA_FILE_IS_RAW: u64 = 1 << 1;
pub const KNOWN_AUTOCLEAR: u64 = BITMAPS_ARE_VALID | DATA_FILE_IS_RAW;

pub const BACKING_FORMAT_EXTENSION: u32 = 0xe279_2aca;
const BITMAPS_EXTENSION: u32 = 0x2385_2875;
/// Our own, which names a backup.
pub const TOKEN_EXTENSION: u32 = u32::from_be_bytes(*b"vbk1");
/// Our own, which pin a base: versions 1 and 2.
pub const PIN_EXTENSION: u32 = u32::from_be_bytes(*b"vbp1");
pub const PIN_2_EXTENSION: u32 = u32::from_be_bytes(*b"vbp2");
const DATA_FILE_EXTENSION: u32 = 0x4441_5441;

const V2_LEN: u64 = offset_of!(RawHeader, incompatible) as u64;
const V3_LEN: u64 = offset_of!(RawHeader, compression) as u64;
pub const ZSTD: u8 = 1;
/// QEMU's own limits. They bound the memory that a hostile image can ask for.
pub const MAX_L1_BYTES: u64 = 32 << 20;
pub const MAX_REFTABLE_BYTES: u64 = 8 << 20;
/// No table can point further.
pub const MAX_OFFSET: u64 = 1 << 56;

const REWRITE: &str = "make a plain copy with `qemu-img convert -O qcow2 IMAGE COPY`";

/// The error for metadata that makes no sense.
#[cold]
pub fn damaged(what: &str) -> io::Error {
    Code::Corrupt.error(format!("{what} is damaged; inspect it with `qemu-img check IMAGE`"))
}

/// The big-endian number in the `len` bytes at `at`, or zero if they are missing.
pub fn number(bytes: &[u8], at: usize, len: usize) -> u64 {
    let bytes = bytes.get(at..at + len).unwrap_or_default();
    bytes.iter().fold(0, |value, byte| value << 8 | u64::from(*byte))
}

/// The 64-bit entries of a table.
pub fn words(bytes: &[u8]) -> impl Iterator<Item = u64> {
    bytes.as_chunks().0.iter().map(|word| u64::from_be_bytes(*word))
}

/// The bytes of a table.
pub fn table_bytes(words: &[u64]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}

/// Reads a table whose length has been checked.
pub fn read_table(file: &dyn Store, table: &Range<u64>) -> io::Result<Vec<u64>> {
    Ok(words(&file.read_bytes(table.start, (table.end - table.start) as usize)?).collect())
}

/// What never changes in the life of an image.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    pub version: u32,
    pub cluster_bits: u32,
    pub refcount_bits: u64,
    pub has_subclusters: bool,
    pub has_data_file: bool,
    /// Whether the data file must also stay readable as a raw image.
    pub has_raw_data_file: bool,
    pub is_zstd: bool,
}

impl Geometry {
    #[inline]
    pub fn cluster_size(&self) -> u64 {
        1 << self.cluster_bits
    }

    /// The 64-bit words of one L2 entry.
    #[inline]
    pub fn entry_words(&self) -> u64 {
        1 << u32::from(self.has_subclusters)
    }

    /// The bytes of the disk that one L2 table maps.
    #[inline]
    pub fn table_span(&self) -> u64 {
        1 << (2 * self.cluster_bits - 3 - u32::from(self.has_subclusters))
    }

    /// The numbers of the clusters that `bytes` touch.
    pub fn clusters(&self, bytes: &Range<u64>) -> Range<u64> {
        bytes.start >> self.cluster_bits..bytes.end.div_ceil(self.cluster_size())
    }

    pub fn bytes(&self, clusters: &Range<u64>) -> Range<u64> {
        clusters.start << self.cluster_bits..clusters.end << self.cluster_bits
    }

    /// The table of `len` bytes at `offset`, if one can lie there.
    pub fn table(&self, offset: u64, len: u64) -> Option<Range<u64>> {
        let is_placed = (1..MAX_OFFSET).contains(&offset) || len == 0;
        (is_placed && offset.is_multiple_of(self.cluster_size())).then(|| offset..offset + len)
    }
}

/// The header and its extensions.
#[derive(Clone, Debug)]
pub struct Header {
    pub geometry: Geometry,
    pub size: u64,
    pub l1_table: Range<u64>,
    pub reftable: Range<u64>,
    pub snapshot_count: u64,
    pub snapshot_table: u64,
    pub incompatible: u64,
    pub autoclear: u64,
    /// Present if the image has bitmaps, and they are valid.
    pub bitmaps: Option<BitmapsExtension>,
    pub links: Links,
    pub token: Option<u64>,
    /// The type and the data of each extension that pins a base.
    pub pins: Vec<(u32, Vec<u8>)>,
    /// Where another extension would go.
    pub extensions_end: u64,
    /// Whether the name of a former backing file lies there, in place of an end marker. Images
    /// that had no marker and were flattened by vblkd 0.2 are like that.
    pub has_stray_name: bool,
}

/// The other files that an image names.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Links {
    pub backing_file: Option<PathBuf>,
    pub backing_format: Option<String>,
    pub data_file: Option<PathBuf>,
}

impl Header {
    pub fn read(file: &dyn Store) -> io::Result<Self> {
        let start = file.read_bytes(0, 512)?;
        check_unpacked(&start, file)?;
        let mut header = Self::parse(&start)?;
        if header.l1_table.end.max(header.reftable.start + 1) > file.length() {
            fail!(
                Corrupt,
                "the file is cut short; copy it again, or inspect it with `qemu-img check IMAGE`"
            );
        }
        header.parse_extensions(&file.read_bytes(0, header.geometry.cluster_size() as usize)?)?;
        Ok(header)
    }

    fn parse(bytes: &[u8]) -> io::Result<Self> {
        if !bytes.starts_with(QCOW2_MAGIC) {
            fail!(
                WrongFormat,
                "it is not a qcow2 image; see what it is with `qemu-img info IMAGE`"
            );
        }
        let raw: RawHeader = read_at(bytes, 0);
        let version = raw.version.get();
        if !(2..=3).contains(&version) {
            fail!(UnknownVersion, "it has qcow version {version}; {REWRITE}");
        }
        if raw.encryption.get() != 0 {
            fail!(
                Unsupported,
                "it is encrypted; make a decrypted copy with `qemu-img convert --object secret,... --image-opts`"
            );
        }
        let (incompatible, autoclear, refcount_order) = match version {
            2 => (0, 0, 4),
            _ => (raw.incompatible.get(), raw.autoclear.get(), raw.refcount_order.get()),
        };
        if incompatible >= EXTENDED_L2 << 1 {
            let bit = incompatible.ilog2();
            fail!(
                Unsupported,
                "it has the unknown incompatible feature {bit}; {REWRITE}, using a newer QEMU"
            );
        }
        let is_zstd = incompatible & COMPRESSION_TYPE != 0;
        if is_zstd && (u64::from(raw.header_len) <= V3_LEN || raw.compression != ZSTD) {
            fail!(
                Unsupported,
                "it has an unknown kind of compression; {REWRITE}, using a newer QEMU"
            );
        }
        let cluster_bits = raw.cluster_bits.get();
        let has_subclusters = incompatible & EXTENDED_L2 != 0;
        let smallest = if has_subclusters { 14 } else { 9 };
        if !(smallest..=21).contains(&cluster_bits) || refcount_order > 6 {
            return Err(damaged("its header"));
        }
        let has_data_file = incompatible & DATA_FILE != 0;
        let geometry = Geometry {
            version,
            cluster_bits,
            refcount_bits: 1 << refcount_order,
            has_subclusters,
            has_data_file,
            has_raw_data_file: has_data_file && autoclear & DATA_FILE_IS_RAW != 0,
            is_zstd,
        };
        let (size, l1_bytes) = (raw.size.get(), u64::from(raw.l1_table.entries) * 8);
        let reftable_bytes = u64::from(raw.reftable.clusters) << cluster_bits;
        let is_sane = l1_bytes <= MAX_L1_BYTES
            && (1..=MAX_REFTABLE_BYTES).contains(&reftable_bytes)
            && size.div_ceil(geometry.table_span()) <= l1_bytes / 8;
        let table = |offset: u64, len: u64| {
            let table = geometry.table(offset, len).filter(|_| is_sane);
            table.ok_or_else(|| damaged("its header"))
        };
        Ok(Self {
            geometry,
            size,
            l1_table: table(raw.l1_table.offset.get(), l1_bytes)?,
            reftable: table(raw.reftable.offset.get(), reftable_bytes)?,
            snapshot_count: raw.snapshot_count.into(),
            snapshot_table: raw.snapshot_table.get(),
            incompatible,
            autoclear,
            bitmaps: None,
            token: None,
            pins: Vec::new(),
            extensions_end: 0,
            has_stray_name: false,
            links: Links::default(),
        })
    }

    fn parse_extensions(&mut self, cluster: &[u8]) -> io::Result<()> {
        let raw: RawHeader = read_at(cluster, 0);
        let part = |at: u64, len: u64| cluster.get(at as usize..at.saturating_add(len) as usize);
        let path = |bytes: &[u8]| PathBuf::from(OsStr::from_bytes(bytes));
        let (name_at, name_len) = (raw.backing_name.get(), u64::from(raw.backing_name_len));
        if name_at != 0 && name_len != 0 {
            let Some(name) = part(name_at, name_len) else {
                fail!(
                    Corrupt,
                    "the name of its backing file is damaged; set it with `qemu-img rebase -u`"
                );
            };
            self.links.backing_file = Some(path(name));
        }
        // Even an empty name ends the extensions.
        let end =
            if name_at == 0 { cluster.len() as u64 } else { name_at.min(cluster.len() as u64) };
        let mut at =
            if self.geometry.version == 3 { u64::from(raw.header_len).max(V3_LEN) } else { V2_LEN };
        while at + 8 <= end
            && let ExtensionHeader { kind, len } = read_at(cluster, at as usize)
            && kind.get() != 0
        {
            // The fifth byte of an extension is zero, since it is the first of its length.
            if name_at == 0 && cluster[at as usize..][..5].iter().all(|byte| *byte >= b' ') {
                self.has_stray_name = true;
                break;
            }
            let data = part(at + 8, len.into()).ok_or_else(|| damaged("its header"))?;
            match kind.get() {
                BACKING_FORMAT_EXTENSION => {
                    self.links.backing_format = Some(String::from_utf8_lossy(data).into_owned())
                }
                TOKEN_EXTENSION => self.token = Some(number(data, 0, 8)),
                kind @ (PIN_EXTENSION | PIN_2_EXTENSION) => self.pins.push((kind, data.to_vec())),
                DATA_FILE_EXTENSION => self.links.data_file = Some(path(data)),
                BITMAPS_EXTENSION if self.autoclear & BITMAPS_ARE_VALID != 0 => {
                    self.bitmaps = Some(read_at(data, 0))
                }
                _ => {}
            }
            at += 8 + data.len().next_multiple_of(8) as u64;
        }
        self.extensions_end = at;
        Ok(())
    }
}
