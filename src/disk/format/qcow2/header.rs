//! The parts of a qcow2 header that we must see for ourselves.
//!
//! imago does not check for encryption, does not say how to mend an image that it refuses, and
//! skips the extensions of version 2.

use std::ffi::OsString;
use std::io;
use std::ops::Range;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use crate::base::fail;
use crate::disk::Store;
use crate::disk::format::kind::QCOW2_MAGIC;

/// The length of the fixed fields of version 3.
pub const FIXED_LEN: usize = 104;
/// Where the header points to the refcount table.
pub const REFTABLE_POINTER: u64 = 48;
/// The length of that pointer: an offset, and a number of clusters.
pub const REFTABLE_POINTER_LEN: usize = 12;

const V2_LEN: usize = 72;
const BACKING_FORMAT_EXTENSION: u64 = 0xe279_2aca;
/// QEMU's own limits. They bound the memory that a hostile image can ask for.
const MAX_L1_BYTES: u64 = 32 << 20;
const MAX_REFTABLE_BYTES: u64 = 8 << 20;

const REWRITE: &str = "make a plain copy with `qemu-img convert -O qcow2 IMAGE COPY`";
const REPAIR: &str = "repair it with `qemu-img check -r all IMAGE`";
/// The incompatible feature bits, from bit 0 on.
const INCOMPATIBLE: [(&str, &str); 5] = [
    ("it is marked dirty, so its reference counts are out of date", REPAIR),
    ("it is marked corrupt", REPAIR),
    ("it keeps its data in an external file", REWRITE),
    ("it is compressed with zstd", REWRITE),
    ("it has extended L2 entries", REWRITE),
];

/// The fixed fields of a header that we can serve.
#[derive(Clone, Debug)]
pub struct Header {
    pub version: u32,
    pub cluster_bits: u32,
    pub size: u64,
    pub l1_table: Range<u64>,
    pub reftable: Range<u64>,
    pub refcount_bits: u64,
    pub has_bitmaps: bool,
    backing_name: Range<u64>,
    extensions_start: usize,
}

/// The backing file that an image names.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BackingReference {
    pub name: PathBuf,
    pub format: Option<String>,
}

/// The big-endian number in the `len` bytes at `at`, or zero if they are missing.
pub fn number(bytes: &[u8], at: usize, len: usize) -> u64 {
    bytes
        .get(at..at + len)
        .unwrap_or(&[])
        .iter()
        .fold(0, |value, byte| value << 8 | u64::from(*byte))
}

impl Header {
    pub fn read(file: &dyn Store) -> io::Result<Self> {
        let header = Self::parse(&file.read_bytes(0, FIXED_LEN)?)?;
        if header.l1_table.end.max(header.reftable.start + 1) > file.length() {
            fail!(
                "the file is cut short; copy it again, or inspect it with `qemu-img check IMAGE`"
            );
        }
        Ok(header)
    }

    pub fn parse(bytes: &[u8]) -> io::Result<Self> {
        if !bytes.starts_with(QCOW2_MAGIC) {
            fail!("it is not a qcow2 image; see what it is with `qemu-img info IMAGE`");
        }
        let field = |at: usize, len: usize| number(bytes, at, len);
        let version = field(4, 4) as u32;
        if !(2..=3).contains(&version) {
            fail!("it has qcow version {version}; {REWRITE}");
        }
        if field(32, 4) != 0 {
            fail!(
                "it is encrypted; make a decrypted copy with `qemu-img convert --object secret,... --image-opts`"
            );
        }
        let v3_field =
            |at: usize, len: usize, in_v2: u64| if version == 3 { field(at, len) } else { in_v2 };
        let incompatible = v3_field(72, 8, 0);
        if incompatible != 0 {
            let bit = incompatible.ilog2();
            match INCOMPATIBLE.get(bit as usize) {
                Some((reason, fix)) => fail!("{reason}; {fix}"),
                None => fail!(
                    "it has the unknown incompatible feature {bit}; {REWRITE}, using a newer QEMU"
                ),
            }
        }
        let (cluster_bits, refcount_order) = (field(20, 4), v3_field(96, 4, 4));
        let span = |start: u64, len: u64| start..start.saturating_add(len);
        let (l1_bytes, reftable_bytes) = (field(36, 4) * 8, field(56, 4) << cluster_bits.min(21));
        if !(9..=21).contains(&cluster_bits)
            || refcount_order > 6
            || l1_bytes > MAX_L1_BYTES
            || !(1..=MAX_REFTABLE_BYTES).contains(&reftable_bytes)
            || field(24, 8) > l1_bytes << (2 * cluster_bits - 6)
            || field(48, 8) >= 1 << 56
        {
            fail!("its header is damaged; inspect it with `qemu-img check IMAGE`");
        }
        Ok(Self {
            version,
            cluster_bits: cluster_bits as u32,
            size: field(24, 8),
            l1_table: span(field(40, 8), l1_bytes),
            reftable: span(field(48, 8), reftable_bytes),
            refcount_bits: 1 << refcount_order,
            has_bitmaps: v3_field(88, 8, 0) & 1 != 0,
            backing_name: span(field(8, 8), field(16, 4)),
            extensions_start: v3_field(100, 4, V2_LEN as u64) as usize,
        })
    }

    pub fn cluster_size(&self) -> u64 {
        1 << self.cluster_bits
    }

    /// The bytes of the disk that one L2 table maps.
    pub fn l2_span(&self) -> u64 {
        self.cluster_size() * (self.cluster_size() / 8)
    }

    pub fn backing(&self, file: &dyn Store) -> io::Result<Option<BackingReference>> {
        if self.backing_name.start == 0 || self.backing_name.is_empty() {
            return Ok(None);
        }
        let cluster = file.read_bytes(0, self.cluster_size() as usize)?;
        let Some(name) =
            cluster.get(self.backing_name.start as usize..self.backing_name.end as usize)
        else {
            fail!("the name of its backing file is damaged; set it with `qemu-img rebase -u`");
        };
        let mut format = None;
        let mut at = self.extensions_start;
        while at < self.backing_name.start as usize && number(&cluster, at, 4) != 0 {
            let data = at + 8..at + 8 + number(&cluster, at + 4, 4) as usize;
            if number(&cluster, at, 4) == BACKING_FORMAT_EXTENSION {
                format = cluster
                    .get(data.clone())
                    .map(|text| String::from_utf8_lossy(text).into_owned());
            }
            at = data.end.next_multiple_of(8);
        }
        Ok(Some(BackingReference { name: OsString::from_vec(name.to_vec()).into(), format }))
    }
}
