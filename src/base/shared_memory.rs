//! Maps files that another process shares with us.

use std::fs::File;
use std::io;
use std::sync::atomic::AtomicU64;

use rustix::fs::{FileType, MemfdFlags, SealFlags};
use rustix::mm::{Advice, madvise};
use vm_memory::{FileOffset, MmapRegion};

use super::{Code, Context, fail};

/// Maps `len` bytes of `file` from `offset`, after checking that the file holds them.
pub fn map(file: File, offset: u64, len: u64) -> io::Result<MmapRegion> {
    let stat = rustix::fs::fstat(&file)?;
    let size = stat.st_size.cast_unsigned();
    match FileType::from_raw_mode(stat.st_mode) {
        FileType::RegularFile if offset.checked_add(len).is_none_or(|end| end > size) => {
            fail!(
                Protocol,
                "{len} bytes at offset {offset} are larger than their file of {size} bytes"
            )
        }
        // Device DAX is a character device, which has no size to check.
        FileType::RegularFile | FileType::CharacterDevice => {}
        _ => fail!(Protocol, "the descriptor is not shared memory"),
    }
    let len = usize::try_from(len).map_err(|error| Code::LimitExceeded.error(error))?;
    let region = MmapRegion::from_file(FileOffset::new(file, offset), len)
        .map_err(|error| Code::Io.error(error))
        .context(format_args!("cannot map {len} bytes at offset {offset}"))?;
    // SAFETY: the range is the mapping just made, and the advice does not change its contents.
    // It keeps the peer's data out of our core dumps, and failure is harmless.
    let _ = unsafe { madvise(region.as_ptr().cast(), len, Advice::LinuxDontDump) };
    Ok(region)
}

/// A mapping that every process uses only as atomic words.
#[inline]
pub fn words(mapping: &MmapRegion) -> &[AtomicU64] {
    // SAFETY: a mapping is aligned to a page, and atomics allow others to write it.
    unsafe { std::slice::from_raw_parts(mapping.as_ptr().cast(), mapping.size() / 8) }
}

/// Makes a file in memory, full of zeroes, whose size nobody can change.
pub fn create(name: &str, len: u64) -> io::Result<File> {
    let file = File::from(rustix::fs::memfd_create(
        name,
        MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING,
    )?);
    file.set_len(len)?;
    rustix::fs::fcntl_add_seals(&file, SealFlags::GROW | SealFlags::SHRINK | SealFlags::SEAL)?;
    Ok(file)
}
