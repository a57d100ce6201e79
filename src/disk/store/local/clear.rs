//! Discards, zeroes and erases ranges with the best means that the storage has.

use std::io;
use std::ops::Range;

use rustix::fs::{FallocateFlags, SeekFrom};

use super::file::LocalFile;
use super::ioctl;
use crate::base::retry_on_enomem;
use crate::disk::layer::{Extent, stripe_lock, whole_units};
use crate::disk::store::Store;

pub fn discard(local: &LocalFile, range: Range<u64>) -> io::Result<()> {
    let blocks = whole_units(&clip(local, range)?, clear_alignment(local));
    in_pieces(local, blocks, |piece| {
        if local.properties.is_block_device {
            supported(ioctl::discard(&local.file, piece))
        } else {
            fallocate(local, FallocateFlags::PUNCH_HOLE, piece)
        }
    })?;
    Ok(())
}

pub fn zero(local: &LocalFile, range: Range<u64>, unmap: bool) -> io::Result<()> {
    clear_with(local, range, |piece| {
        Ok(unmap && fallocate(local, FallocateFlags::PUNCH_HOLE, piece)?
            || fallocate(local, FallocateFlags::ZERO_RANGE, piece)?)
    })
}

pub fn erase(local: &LocalFile, range: Range<u64>) -> io::Result<()> {
    clear_with(local, range, |piece| {
        if local.properties.has_secure_discard {
            ioctl::secure_discard(&local.file, piece)?;
        }
        Ok(local.properties.has_secure_discard)
    })
}

pub fn has_no_data_in(local: &LocalFile, range: Range<u64>) -> bool {
    match rustix::fs::seek(&local.file, rustix::fs::SeekFrom::Data(range.start)) {
        Ok(data) => data >= range.end && local.check_intact(range.end).is_ok(),
        // There is no data from here to the end, wherever that is now.
        Err(rustix::io::Errno::NXIO) => clip(local, range).is_ok(),
        Err(_) => false,
    }
}

pub fn extent(local: &LocalFile, range: Range<u64>) -> Extent {
    /// Looking for the end of data can take a walk over the whole file.
    const WORTH_A_SEARCH: u64 = 1 << 20;
    let (start, all) = (range.start, range.end - range.start);
    let distance =
        |to: SeekFrom| rustix::fs::seek(&local.file, to).map(|found| (found - start).min(all));
    match distance(SeekFrom::Data(start)) {
        _ if has_no_data_in(local, range) => Extent { has_data: false, len: all },
        Ok(len @ 1..) if len < all => Extent { has_data: false, len },
        Ok(0) if all > WORTH_A_SEARCH => {
            Extent { has_data: true, len: distance(SeekFrom::Hole(start)).unwrap_or(all).max(1) }
        }
        _ => Extent { has_data: true, len: all },
    }
}

/// Clears the whole blocks of `range` with `method`, and overwrites whatever that leaves.
fn clear_with(
    local: &LocalFile,
    range: Range<u64>,
    method: impl Fn(&Range<u64>) -> io::Result<bool>,
) -> io::Result<()> {
    let range = clip(local, range)?;
    let blocks = whole_units(&range, clear_alignment(local));
    if blocks.is_empty() || !in_pieces(local, blocks.clone(), method)? {
        return local.overwrite(range);
    }
    local.overwrite(range.start..blocks.start)?;
    local.overwrite(blocks.end..range.end)
}

/// The part of `range` inside the file. The rest reads as zeroes already.
fn clip(local: &LocalFile, range: Range<u64>) -> io::Result<Range<u64>> {
    local.notice_truncation();
    local.check_intact(range.end)?;
    Ok(range.start.min(local.length())..range.end.min(local.length()))
}

fn clear_alignment(local: &LocalFile) -> u64 {
    let device_block =
        if local.properties.is_block_device { local.properties.topology.logical_block } else { 1 };
    local.properties.offset_alignment.max(device_block.into())
}

/// Applies `method` to `range`, excluding read-modify-writes, which would bring old data back.
/// Returns `false` if the method is not supported.
fn in_pieces(
    local: &LocalFile,
    mut range: Range<u64>,
    method: impl Fn(&Range<u64>) -> io::Result<bool>,
) -> io::Result<bool> {
    while !range.is_empty() {
        let mut piece = range.clone();
        let _guard = local.rmw_lock.as_ref().map(|stripes| {
            piece.end =
                piece.end.min(piece.start + stripe_lock::left_in_stripe(piece.start) as u64);
            stripes.share(piece.start)
        });
        let clear = || retry_on_enomem(|| method(&piece));
        if !local.slow_call(|| local.clears.clear(clear))? {
            return Ok(false);
        }
        range.start = piece.end;
    }
    Ok(true)
}

fn fallocate(local: &LocalFile, mode: FallocateFlags, range: &Range<u64>) -> io::Result<bool> {
    let mode = mode | FallocateFlags::KEEP_SIZE;
    supported(
        rustix::fs::fallocate(&local.file, mode, range.start, range.end - range.start)
            .map_err(Into::into),
    )
}

/// Turns "this storage cannot do that" into `false`.
fn supported(result: io::Result<()>) -> io::Result<bool> {
    match result {
        Ok(()) => Ok(true),
        Err(error) => match error.raw_os_error() {
            Some(libc::EOPNOTSUPP | libc::ENOSYS | libc::ENODEV | libc::EINVAL) => Ok(false),
            _ => Err(error),
        },
    }
}
