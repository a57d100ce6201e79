//! Makes a new image: version 3, with 64 KiB clusters and 16-bit reference counts.

use std::fs;
use std::io;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

use zerocopy::IntoBytes;

use super::header::{
    BACKING_FORMAT_EXTENSION, COMPRESSION_TYPE, Header, MAX_L1_BYTES, TOKEN_EXTENSION, ZSTD,
};
use super::layout::{L1Pointer, RawHeader, ReftablePointer, extension};
use super::pin::Pin;
use crate::base::{Context, directory_of, fail, size};
use crate::disk::format::kind::QCOW2_MAGIC;
use crate::disk::format::{FormatKind, FormatOptions};
use crate::disk::layer::{Access, SECTOR, Setting};
use crate::disk::store::Store;
use crate::disk::store::local::LocalFile;
use crate::disk::store::remote::{Address, Remote, shown};

pub const CLUSTER: u64 = 64 << 10;
pub const TABLE_SPAN: u64 = CLUSTER * (CLUSTER / 8);
const REFTABLE: u64 = CLUSTER;
const REFBLOCK: u64 = 2 * CLUSTER;
const L1_TABLE: u64 = 3 * CLUSTER;
const MAX_NAME_LEN: usize = 1023;

struct Base {
    path: PathBuf,
    format: FormatKind,
    size: u64,
    pin: Option<Pin>,
}

impl Base {
    fn inspect(path: &Path, options: &FormatOptions) -> io::Result<Self> {
        let (base, path): (Box<dyn Store>, _) = match Address::of(path)? {
            Some(address) => (
                Box::new(Remote::open(&address, Access::ReadOnly, &options.store)?),
                address.shown.into(),
            ),
            None => {
                let path = lasting_name(path)?;
                (Box::new(LocalFile::open(&path, Access::ReadOnly, false)?), path)
            }
        };
        let base = &*base;
        if path.as_os_str().len() > MAX_NAME_LEN {
            fail!(LimitExceeded, "its path is longer than {MAX_NAME_LEN} bytes; move it");
        }
        let format = FormatKind::of_new_base(options.backing.format, base)?;
        let size = match format {
            FormatKind::Raw => base.length().next_multiple_of(SECTOR),
            FormatKind::Qcow2 => Header::read(base)?.size,
        };
        Ok(Self { path, format, size, pin: Pin::of(base) })
    }
}

/// The name that will still mean this base after a reboot. A link to a file is resolved, since
/// `latest` moves on. With a device it is the number that changes, so its last link is kept.
fn lasting_name(path: &Path) -> io::Result<PathBuf> {
    let real = fs::canonicalize(path)?;
    let mut name = path.to_owned();
    if real.metadata()?.file_type().is_block_device() {
        while let (Ok(target), Some(last_part)) = (name.read_link(), name.file_name()) {
            let directory = fs::canonicalize(directory_of(&name))?;
            let (link, target) = (directory.join(last_part), directory.join(target));
            if !target.is_symlink() && !link.starts_with("/proc") {
                return Ok(link);
            }
            name = target;
        }
    }
    Ok(real)
}

/// Writes a new image to the empty `file`. With no `size`, it takes that of its backing file.
pub fn create(file: &dyn Store, size: Option<u64>, options: &FormatOptions) -> io::Result<()> {
    let base = options.backing.file.as_ref().map(|path| {
        Base::inspect(path, options).context(format_args!(
            "{} {}",
            Setting::BackingFile,
            shown(path).display()
        ))
    });
    let base = base.transpose()?;
    let Some(size) = size.or(base.as_ref().map(|base| base.size)) else {
        fail!(InvalidArgument, "{} needs a size, or {}", Setting::Create, Setting::BackingFile)
    };
    let l1_entries = size.div_ceil(TABLE_SPAN);
    if l1_entries * 8 > MAX_L1_BYTES {
        fail!(
            LimitExceeded,
            "a qcow2 image holds at most {}",
            size::display(MAX_L1_BYTES / 8 * TABLE_SPAN)
        );
    }
    let length = L1_TABLE + (l1_entries * 8).next_multiple_of(CLUSTER);
    file.grow(length)?;
    file.write_bytes(REFTABLE, &REFBLOCK.to_be_bytes())?;
    file.write_bytes(REFBLOCK, &1u16.to_be_bytes().repeat((length / CLUSTER) as usize))?;
    let pin = base.as_ref().and_then(|base| base.pin.as_ref());
    let base = base.as_ref().map(|base| (&*base.path, base.format));
    let reftable = REFTABLE..REFTABLE + CLUSTER;
    file.write_bytes(
        0,
        &NewHeader { size, l1_table: L1_TABLE, reftable, base, is_zstd: false, token: None }
            .to_bytes(),
    )?;
    pin.map_or(Ok(()), |pin| pin.write_to(file))
}

/// What the header of a new image says.
pub struct NewHeader<'b> {
    pub size: u64,
    pub l1_table: u64,
    pub reftable: Range<u64>,
    pub base: Option<(&'b Path, FormatKind)>,
    pub is_zstd: bool,
    pub token: Option<u64>,
}

impl NewHeader<'_> {
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut extensions = Vec::new();
        if let Some((_, format)) = self.base {
            extensions.extend(extension(BACKING_FORMAT_EXTENSION, format.name().as_bytes()));
        }
        if let Some(token) = self.token {
            extensions.extend(extension(TOKEN_EXTENSION, &token.to_be_bytes()));
        }
        extensions.extend(extension(0, &[]));
        let name = self.base.map_or(&[][..], |(path, _)| path.as_os_str().as_bytes());
        let name_offset =
            if name.is_empty() { 0 } else { size_of::<RawHeader>() + extensions.len() };
        let l1_entries = self.size.div_ceil(TABLE_SPAN) as u32;
        let reftable_clusters = ((self.reftable.end - self.reftable.start) / CLUSTER) as u32;
        let header = RawHeader {
            magic: *QCOW2_MAGIC,
            version: 3.into(),
            backing_name: (name_offset as u64).into(),
            backing_name_len: (name.len() as u32).into(),
            cluster_bits: CLUSTER.ilog2().into(),
            size: self.size.into(),
            l1_table: L1Pointer { entries: l1_entries.into(), offset: self.l1_table.into() },
            reftable: ReftablePointer {
                offset: self.reftable.start.into(),
                clusters: reftable_clusters.into(),
            },
            incompatible: if self.is_zstd { COMPRESSION_TYPE } else { 0 }.into(),
            refcount_order: 4.into(),
            header_len: (size_of::<RawHeader>() as u32).into(),
            compression: if self.is_zstd { ZSTD } else { 0 },
            ..RawHeader::default()
        };
        [header.as_bytes(), &extensions, name].concat()
    }
}
