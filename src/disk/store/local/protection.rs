//! A failed check of a device's protection information, and where it failed.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;

use super::probe::Properties;
use crate::base::zeroed::AlignedBytes;
use crate::disk::layer::{Buffers, SECTOR};

/// The data and its checksum or tag did not agree.
#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error("the check of protection information failed at sector {sector}")]
pub struct ProtectionFailure {
    /// Of the file or device, in units of 512 bytes.
    pub sector: u64,
}

impl ProtectionFailure {
    /// The failure that `error` holds, if it is one.
    pub fn of(error: &io::Error) -> Option<Self> {
        error.get_ref()?.downcast_ref().copied()
    }
}

/// Names the sector, if the error of an aligned transfer is a failed check. Only direct I/O
/// reports one as such.
pub fn explain(
    file: &File,
    properties: &Properties,
    error: io::Error,
    offset: u64,
    read: Option<usize>,
) -> io::Error {
    if error.raw_os_error() != Some(libc::EILSEQ) {
        return error;
    }
    let first_bad = read.and_then(|len| first_unreadable(file, properties, offset, len as u64));
    let failure = ProtectionFailure { sector: first_bad.unwrap_or(offset) / SECTOR };
    io::Error::new(io::ErrorKind::InvalidData, failure)
}

fn first_unreadable(
    file: &File,
    properties: &Properties,
    mut start: u64,
    mut len: u64,
) -> Option<u64> {
    let block = properties.offset_alignment.max(SECTOR);
    for step in [block * 128, block] {
        let mut memory = AlignedBytes::new(step as usize, properties.memory_alignment);
        let end = start + len;
        start = (start..end).step_by(step as usize).find(|at| {
            let len = step.min(end - at) as usize;
            Buffers::lend(&mut memory, |into| into.read_at(file.as_fd(), *at, len, 0)).is_err()
        })?;
        len = step.min(end - start);
    }
    Some(start)
}
