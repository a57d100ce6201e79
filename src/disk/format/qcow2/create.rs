//! Makes a new image: version 3, with 64 KiB clusters and 16-bit reference counts.

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::header::{BACKING_FORMAT_EXTENSION, Header, MAX_L1_BYTES, V3_LEN};
use crate::base::{Context, fail, size};
use crate::disk::format::kind::QCOW2_MAGIC;
use crate::disk::store::local::LocalFile;
use crate::disk::{Access, BackingOptions, FormatKind, SECTOR, Store};

const CLUSTER: u64 = 64 << 10;
const TABLE_SPAN: u64 = CLUSTER * (CLUSTER / 8);
const REFTABLE: u64 = CLUSTER;
const REFBLOCK: u64 = 2 * CLUSTER;
const L1_TABLE: u64 = 3 * CLUSTER;
const MAX_NAME_LEN: usize = 1023;

struct Base {
    path: PathBuf,
    format: FormatKind,
    size: u64,
}

impl Base {
    fn inspect(path: &Path, format: Option<FormatKind>) -> io::Result<Self> {
        let path = std::fs::canonicalize(path)?;
        if path.as_os_str().len() > MAX_NAME_LEN {
            fail!("its path is longer than {MAX_NAME_LEN} bytes; move it");
        }
        let base = LocalFile::open(&path, Access::ReadOnly, false)?;
        let format = FormatKind::stated_or_raw(format, &base, "--backing-format")?;
        let size = match format {
            FormatKind::Raw => base.length().next_multiple_of(SECTOR),
            FormatKind::Qcow2 => Header::read(&base)?.size,
        };
        Ok(Self { path, format, size })
    }
}

/// Writes a new image to the empty `file`. With no `size`, it takes that of its backing file.
pub fn create(file: &dyn Store, size: Option<u64>, backing: &BackingOptions) -> io::Result<()> {
    let base = backing.file.as_ref().map(|path| {
        Base::inspect(path, backing.format)
            .context(format_args!("--backing-file {}", path.display()))
    });
    let base = base.transpose()?;
    let Some(size) = size.or(base.as_ref().map(|base| base.size)) else {
        fail!("--create needs a size, or --backing-file")
    };
    let l1_entries = size.div_ceil(TABLE_SPAN);
    if l1_entries * 8 > MAX_L1_BYTES {
        fail!("a qcow2 image holds at most {}", size::display(MAX_L1_BYTES / 8 * TABLE_SPAN));
    }
    let length = L1_TABLE + (l1_entries * 8).next_multiple_of(CLUSTER);
    file.grow(length)?;
    file.write_bytes(REFTABLE, &REFBLOCK.to_be_bytes())?;
    file.write_bytes(REFBLOCK, &1u16.to_be_bytes().repeat((length / CLUSTER) as usize))?;
    file.write_bytes(0, &header(size, l1_entries, base.as_ref()))
}

fn header(size: u64, l1_entries: u64, base: Option<&Base>) -> Vec<u8> {
    // One extension, for the format, and the mark of their end.
    const NAME: u64 = V3_LEN + 16 + 8;
    let mut bytes = vec![0; NAME as usize];
    let mut put = |at: u64, len: usize, value: u64| {
        bytes[at as usize..][..len].copy_from_slice(&value.to_be_bytes()[8 - len..]);
    };
    put(4, 4, 3);
    put(20, 4, CLUSTER.ilog2().into());
    put(24, 8, size);
    put(36, 4, l1_entries);
    put(40, 8, L1_TABLE);
    put(48, 8, REFTABLE);
    put(56, 4, 1);
    put(96, 4, 4);
    put(100, 4, V3_LEN);
    if let Some(base) = base {
        let (name, format) = (base.path.as_os_str().as_bytes(), base.format.name().as_bytes());
        put(8, 8, NAME);
        put(16, 4, name.len() as u64);
        put(V3_LEN, 4, BACKING_FORMAT_EXTENSION);
        put(V3_LEN + 4, 4, format.len() as u64);
        bytes[V3_LEN as usize + 8..][..format.len()].copy_from_slice(format);
        bytes.extend(name);
    }
    bytes[..4].copy_from_slice(QCOW2_MAGIC);
    bytes
}
