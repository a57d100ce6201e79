//! Image formats, and recognising a file that should not be served as raw by default.

use std::io;

use crate::base::error::reworded;
use crate::base::fail;
use crate::disk::layer::{SECTOR, Setting};
use crate::disk::store::Store;

/// The first bytes of a qcow2 image.
pub const QCOW2_MAGIC: &[u8; 4] = b"QFI\xfb";
const QCOW1_MAGIC: &[u8] = b"QFI\xfb\0\0\0\x01";
const VHD_MAGIC: &[u8] = b"conectix";
/// Of versions 1 and 2.
const LUKS_MAGIC: &[u8] = b"LUKS\xba\xbe";

/// The offset of a mark, the mark, the format's name, and `qemu-img`'s name for it.
const OTHER_IMAGES: [(usize, &[u8], &str, &str); 12] = [
    (0, b"KDMV", "VMDK", "vmdk"),
    (0, b"COWD", "VMDK", "vmdk"),
    (0, b"# Disk DescriptorFile", "VMDK", "vmdk"),
    (0, b"vhdxfile", "VHDX", "vhdx"),
    (0, VHD_MAGIC, "VHD", "vpc"),
    (64, b"\x7f\x10\xda\xbe", "VDI", "vdi"),
    (0, b"QED\0", "QED", "qed"),
    (0, QCOW1_MAGIC, "qcow version 1", "qcow"),
    (0, b"WithoutFreeSpace", "Parallels", "parallels"),
    (0, b"WithouFreSpacExt", "Parallels", "parallels"),
    (0, b"Bochs Virtual HD Image", "Bochs", "bochs"),
    (0, b"#!/bin/sh\n#V2.0 Format", "cloop", "cloop"),
];

/// The same, for marks in the last sector.
const FOOTERS: [(usize, &[u8], &str, &str); 2] =
    [(0, b"koly\0\0\0\x04", "DMG", "dmg"), (0, VHD_MAGIC, "fixed VHD", "vpc")];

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

const ARCHIVE_SUFFIXES: [&str; 13] =
    ["gz", "tgz", "xz", "zst", "bz2", "lz4", "zip", "7z", "rar", "vma", "tar", "ova", "box"];

/// How a file holds a disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum FormatKind {
    /// The file's bytes are the disk's bytes
    Raw,
    /// QEMU's copy-on-write format, version 2 or 3
    Qcow2,
}

impl FormatKind {
    /// The name that QEMU and our users use.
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
        flag: Setting,
    ) -> io::Result<Self> {
        match stated {
            // Storage that cannot be read now does not keep a raw disk from starting.
            Some(Self::Raw) => {
                if let Some(look) = ends_of(file).ok().and_then(|ends| suspected_format(&ends)) {
                    log::warn!(
                        "{file} is served as raw, as stated, but looks like {look}; see {flag}"
                    )
                }
            }
            Some(Self::Qcow2) => {}
            None => check_looks_raw(file, flag)?,
        }
        Ok(stated.unwrap_or(Self::Raw))
    }

    /// The same for the base of a new overlay, which is refused if it is still packed. No guest
    /// can give its disk such a name or length.
    pub fn of_new_base(stated: Option<Self>, base: &dyn Store) -> io::Result<Self> {
        let has_suffix = |suffix: &&str| base.path().extension().is_some_and(|it| it == *suffix);
        if ARCHIVE_SUFFIXES.iter().any(has_suffix) || !base.length().is_multiple_of(SECTOR) {
            check_unpacked(&base.read_bytes(0, 512)?, base)?;
        }
        Self::stated_or_raw(stated, base, Setting::BackingFormat)
    }
}

/// The first and the last sector of a file.
struct Ends {
    head: Vec<u8>,
    tail: Vec<u8>,
}

fn ends_of(file: &dyn Store) -> io::Result<Ends> {
    let head = file.read_bytes(0, 512)?;
    let tail = file.read_bytes(file.length().saturating_sub(512), 512).unwrap_or_default();
    Ok(Ends { head, tail })
}

/// What a file looks like, if that suggests that it was stated to be raw by mistake.
fn suspected_format(Ends { head, tail }: &Ends) -> Option<&'static str> {
    (head.starts_with(QCOW2_MAGIC).then_some("qcow2"))
        .or(unpacker(head).map(|_| "an archive"))
        .or((tail.starts_with(VHD_MAGIC) && !head.starts_with(VHD_MAGIC)).then_some("a fixed VHD"))
}

/// The command that unpacks a file whose first sector is `head`, if it is an archive.
fn unpacker(head: &[u8]) -> Option<&'static str> {
    let member = head[..100].split(|byte| *byte == 0).next().unwrap_or_default();
    let is_machine = head[257..].starts_with(b"ustar")
        && MACHINE_FILES.iter().any(|end| member.ends_with(end.as_bytes()));
    let archive = ARCHIVES.iter().find(|(mark, _)| head.starts_with(mark));
    archive.map(|archive| archive.1).or(is_machine.then_some("tar xf"))
}

/// Fails if `head`, the first sector of `file`, is that of an archive.
pub fn check_unpacked(head: &[u8], file: &dyn Store) -> io::Result<()> {
    match unpacker(head) {
        Some(command) => {
            fail!(WrongFormat, "it looks like an archive; unpack it with `{command} {file}`")
        }
        None => Ok(()),
    }
}

fn check_looks_raw(file: &dyn Store, flag: Setting) -> io::Result<()> {
    let Ends { head, tail } = ends_of(file)?;
    let as_raw = format!("or pass {flag} raw to serve its bytes as they are");
    if head.starts_with(QCOW2_MAGIC) && !head.starts_with(QCOW1_MAGIC) {
        fail!(WrongFormat, "it looks like a qcow2 image; pass {flag} qcow2, {as_raw}");
    }
    if head.starts_with(LUKS_MAGIC) {
        fail!(
            WrongFormat,
            "it looks like a LUKS volume; serve the device that `cryptsetup open {file} NAME` \
             makes, {as_raw}"
        );
    }
    check_unpacked(&head, file).map_err(|error| reworded(&error, format!("{error}, {as_raw}")))?;
    let by_head = OTHER_IMAGES.iter().find(|(at, mark, ..)| head[*at..].starts_with(mark));
    let by_tail = || FOOTERS.iter().find(|(at, mark, ..)| tail[*at..].starts_with(mark));
    if let Some((.., name, driver)) = by_head.or_else(by_tail) {
        fail!(
            WrongFormat,
            "it looks like a {name} image; convert it with \
             `qemu-img convert -f {driver} -O raw {file} NEW`, {as_raw}"
        );
    }
    if head.trim_ascii_start().to_ascii_lowercase().starts_with(b"<!doctype html") {
        fail!(WrongFormat, "it looks like a web page; download it again, {as_raw}");
    }
    Ok(())
}
