//! Image formats, and recognising a file that should not be served as raw by default.

use std::io;

use crate::base::fail;
use crate::disk::store::Store;

/// The first bytes of a qcow2 image.
pub const QCOW2_MAGIC: &[u8] = b"QFI\xfb";

const OTHER_IMAGES: [(&[u8], &str); 7] = [
    (b"KDMV", "VMDK"),
    (b"COWD", "VMDK"),
    (b"# Disk DescriptorFile", "VMDK"),
    (b"vhdxfile", "VHDX"),
    (b"conectix", "VHD"),
    (b"<<< Oracle VM VirtualBox", "VDI"),
    (b"QED\0", "QED"),
];

const ARCHIVES: [(&[u8], &str); 7] = [
    (b"\x1f\x8b\x08", "gzip"),
    (b"\xfd7zXZ\0", "xz"),
    (b"\x28\xb5\x2f\xfd", "zstd"),
    (b"BZh", "bzip2"),
    (b"\x04\x22\x4d\x18", "lz4"),
    (b"PK\x03\x04", "zip"),
    (b"7z\xbc\xaf\x27\x1c", "7z"),
];

/// How a file holds a disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum FormatKind {
    /// The file's bytes are the disk's bytes
    Raw,
    /// QEMU's copy-on-write format, version 2 or 3
    Qcow2,
}

impl FormatKind {
    /// The name that QEMU and our flags use.
    pub fn name(self) -> &'static str {
        match self {
            Self::Raw => "raw",
            Self::Qcow2 => "qcow2",
        }
    }

    /// The `stated` format. With none, raw, unless `file` looks like something else: a guest can
    /// write any header to a raw disk, so the look of a file is never a reason to parse it.
    pub(super) fn stated_or_raw(
        stated: Option<Self>,
        file: &dyn Store,
        flag: &str,
    ) -> io::Result<Self> {
        if let Some(format) = stated {
            return Ok(format);
        }
        let head = file.read_bytes(0, 32)?;
        let find = |known: &[(&[u8], &'static str)]| {
            known.iter().find(|(magic, _)| head.starts_with(magic)).map(|(_, name)| *name)
        };
        let as_raw = format!("or pass {flag} raw to serve its bytes as they are");
        if head.starts_with(QCOW2_MAGIC) {
            fail!("it looks like a qcow2 image; pass {flag} qcow2, {as_raw}");
        }
        if let Some(name) = find(&OTHER_IMAGES) {
            fail!(
                "it looks like a {name} image; convert it with `qemu-img convert -O raw`, {as_raw}"
            );
        }
        if let Some(name) = find(&ARCHIVES) {
            fail!("it looks like a {name} compressed file; unpack it first, {as_raw}");
        }
        Ok(Self::Raw)
    }
}
