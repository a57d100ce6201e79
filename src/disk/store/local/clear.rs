//! Discards, zeroes and erases ranges with the best means that the storage has.

use std::io;
use std::ops::Range;

use rustix::fs::{FallocateFlags, SeekFrom};

use super::{LocalFile, ioctl};
use crate::base::outlast_shortage;
use crate::disk::layer::{Extent, stripe_lock, whole_units};
use crate::disk::store::Store;

impl LocalFile {
    pub(super) fn discard(&self, range: Range<u64>) -> io::Result<()> {
        let blocks = whole_units(&self.clip(range)?, self.clear_alignment());
        self.in_pieces(blocks, |piece| {
            if self.properties.is_block_device {
                supported(ioctl::discard(&self.file, piece))
            } else {
                self.fallocate(FallocateFlags::PUNCH_HOLE, piece)
            }
        })?;
        Ok(())
    }

    pub(super) fn zero(&self, range: Range<u64>, unmap: bool) -> io::Result<()> {
        self.clear_with(range, |piece| {
            Ok(unmap && self.fallocate(FallocateFlags::PUNCH_HOLE, piece)?
                || self.fallocate(FallocateFlags::ZERO_RANGE, piece)?)
        })
    }

    pub(super) fn erase(&self, range: Range<u64>) -> io::Result<()> {
        self.clear_with(range, |piece| {
            if self.properties.has_secure_discard {
                ioctl::secure_discard(&self.file, piece)?;
            }
            Ok(self.properties.has_secure_discard)
        })
    }

    pub(super) fn has_no_data_in(&self, range: Range<u64>) -> bool {
        match rustix::fs::seek(&self.file, rustix::fs::SeekFrom::Data(range.start)) {
            Ok(data) => data >= range.end && self.check_intact(range.end).is_ok(),
            // There is no data from here to the end, wherever that is now.
            Err(rustix::io::Errno::NXIO) => self.clip(range).is_ok(),
            Err(_) => false,
        }
    }

    pub(super) fn extent(&self, range: Range<u64>) -> Extent {
        /// Looking for the end of data can take a walk over the whole file.
        const WORTH_A_SEARCH: u64 = 1 << 20;
        let (start, all) = (range.start, range.end - range.start);
        let distance =
            |to: SeekFrom| rustix::fs::seek(&self.file, to).map(|found| (found - start).min(all));
        match distance(SeekFrom::Data(start)) {
            _ if self.has_no_data_in(range) => Extent { has_data: false, len: all },
            Ok(len @ 1..) if len < all => Extent { has_data: false, len },
            Ok(0) if all > WORTH_A_SEARCH => Extent {
                has_data: true,
                len: distance(SeekFrom::Hole(start)).unwrap_or(all).max(1),
            },
            _ => Extent { has_data: true, len: all },
        }
    }

    /// Clears the whole blocks of `range` with `method`, and overwrites whatever that leaves.
    fn clear_with(
        &self,
        range: Range<u64>,
        method: impl Fn(&Range<u64>) -> io::Result<bool>,
    ) -> io::Result<()> {
        let range = self.clip(range)?;
        let blocks = whole_units(&range, self.clear_alignment());
        if blocks.is_empty() || !self.in_pieces(blocks.clone(), method)? {
            return self.overwrite(range);
        }
        self.overwrite(range.start..blocks.start)?;
        self.overwrite(blocks.end..range.end)
    }

    /// The part of `range` inside the file. The rest reads as zeroes already.
    fn clip(&self, range: Range<u64>) -> io::Result<Range<u64>> {
        self.notice_truncation();
        self.check_intact(range.end)?;
        Ok(range.start.min(self.length())..range.end.min(self.length()))
    }

    fn clear_alignment(&self) -> u64 {
        let device_block = if self.properties.is_block_device {
            self.properties.topology.logical_block
        } else {
            1
        };
        self.properties.offset_alignment.max(device_block.into())
    }

    /// Applies `method` to `range`, excluding read-modify-writes, which would bring old data back.
    /// Returns `false` if the method is not supported.
    fn in_pieces(
        &self,
        mut range: Range<u64>,
        method: impl Fn(&Range<u64>) -> io::Result<bool>,
    ) -> io::Result<bool> {
        while !range.is_empty() {
            let mut piece = range.clone();
            let _guard = self.rmw_lock.as_ref().map(|stripes| {
                piece.end =
                    piece.end.min(piece.start + stripe_lock::left_in_stripe(piece.start) as u64);
                stripes.share(piece.start)
            });
            let clear = || outlast_shortage(|| method(&piece));
            if !self.slow_call(|| self.clears.clear(clear))? {
                return Ok(false);
            }
            range.start = piece.end;
        }
        Ok(true)
    }

    fn fallocate(&self, mode: FallocateFlags, range: &Range<u64>) -> io::Result<bool> {
        let mode = mode | FallocateFlags::KEEP_SIZE;
        supported(
            rustix::fs::fallocate(&self.file, mode, range.start, range.end - range.start)
                .map_err(Into::into),
        )
    }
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
