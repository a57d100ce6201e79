//! Image formats, and recognising a file that should not be served as raw by default.

use std::io;

use crate::base::fail;
use crate::disk::store::Store;

/// The first bytes of a qcow2 image.
pub const QCOW2_MAGIC: &[u8] = b"QFI\xfb";

/// The offset of a mark, the mark, the format's name, and `qemu-img`'s name for it.
const OTHER_IMAGES: [(usize, &[u8], &str, &str); 12] = [
    (0, b"KDMV", "VMDK", "vmdk"),
    (0, b"COWD", "VMDK", "vmdk"),
    (0, b"# Disk DescriptorFile", "VMDK", "vmdk"),
    (0, b"vhdxfile", "VHDX", "vhdx"),
    (0, b"conectix", "VHD", "vpc"),
    (64, b"\x7f\x10\xda\xbe", "VDI", "vdi"),
    (0, b"QED\0", "QED", "qed"),
    (0, b"QFI\xfb\0\0\0\x01", "qcow version 1", "qcow"),
    (0, b"WithoutFreeSpace", "Parallels", "parallels"),
    (0, b"WithouFreSpacExt", "Parallels", "parallels"),
    (0, b"Bochs Virtual HD Image", "Bochs", "bochs"),
    (0, b"#!/bin/sh\n#V2.0 Format", "cloop", "cloop"),
];

/// What a tar file starts with if it holds a machine. A guest may write any other to its disk.
const MACHINE_FILES: [&str; 8] =
    [".ovf", ".vmdk", ".raw", ".img", ".qcow2", ".vhd", "metadata.json", "Vagrantfile"];

/// A mark, and the command that unpacks a file which starts with it.
const ARCHIVES: [(&[u8], &str); 10] = [
    (b"\x1f\x8b\x08", "gzip -d"),
    (b"\xfd7zXZ\0", "xz -d"),
    (b"\x28\xb5\x2f\xfd", "zstd -d"),
    (b"BZh", "bzip2 -d"),
    (b"\x04\x22\x4d\x18", "lz4 -d"),
    (b"PK\x03\x04", "unzip"),
    (b"7z\xbc\xaf\x27\x1c", "7z x"),
    (b"Rar!\x1a\x07", "unrar x"),
    (b"VMA\0\0\0\0\x01", "vma extract"),
    (b"\x3a\xff\x26\xed", "simg2img"),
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
        match stated {
            Some(Self::Raw) if file.read_bytes(0, 4).is_ok_and(|head| head == QCOW2_MAGIC) => {
                log::warn!("{file} is served as raw, as stated, but looks like qcow2; see {flag}")
            }
            Some(_) => {}
            None => check_looks_raw(file, flag)?,
        }
        Ok(stated.unwrap_or(Self::Raw))
    }
}

fn check_looks_raw(file: &dyn Store, flag: &str) -> io::Result<()> {
    let head = file.read_bytes(0, 512)?;
    let tail = file.read_bytes(file.length().saturating_sub(512), 512).unwrap_or_default();
    let as_raw = format!("or pass {flag} raw to serve its bytes as they are");
    let other = OTHER_IMAGES.iter().find(|(at, mark, ..)| head[*at..].starts_with(mark));
    let apple = tail.starts_with(b"koly\0\0\0\x04").then_some(("DMG", "dmg"));
    if let Some((name, driver)) = other.map(|other| (other.2, other.3)).or(apple) {
        fail!(
            "it looks like a {name} image; convert it with \
             `qemu-img convert -f {driver} -O raw {file} NEW`, {as_raw}"
        );
    }
    if head.starts_with(QCOW2_MAGIC) {
        fail!("it looks like a qcow2 image; pass {flag} qcow2, {as_raw}");
    }
    let member = head[..100].split(|byte| *byte == 0).next().unwrap_or_default();
    let is_machine = head[257..].starts_with(b"ustar")
        && MACHINE_FILES.iter().any(|end| member.ends_with(end.as_bytes()));
    let archive = ARCHIVES.iter().find(|(mark, _)| head.starts_with(mark));
    if let Some(command) = archive.map(|archive| archive.1).or(is_machine.then_some("tar xf")) {
        fail!("it looks like an archive; unpack it with `{command} {file}`, {as_raw}");
    }
    if head.trim_ascii_start().to_ascii_lowercase().starts_with(b"<!doctype html") {
        fail!("it looks like a web page; download it again, {as_raw}");
    }
    if tail.starts_with(b"conectix") {
        log::warn!(
            "{file} looks like a fixed VHD, whose footer the guest could overwrite; \
             convert it with `qemu-img convert -f vpc -O raw {file} NEW`"
        );
    }
    Ok(())
}
