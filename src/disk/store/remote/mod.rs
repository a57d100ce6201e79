//! Stores on the network. A helper process holds the connections and reads what servers send, so
//! the daemon's sandbox stays shut, and the helper never sees guest memory.

mod address;
mod aliases;
mod channel;
mod connection;
mod flags;
mod helper;
mod lock;
mod process;
mod queue;
mod url;
mod wire;

use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::path::Path;
use std::sync::atomic::Ordering;

pub use address::{Address, Target, as_file_path, is_remote, shown};
pub use connection::Remote;
pub use helper::Head;

use crate::base::{Code, hash, size};
use crate::disk::channel::{BlockingChannel, Channel, Reactor};
use crate::disk::layer::{
    Access, Buffers, Capabilities, Clear, Extent, Layer, SECTOR, Topology, whole_units,
};
use crate::disk::store::local::LocalFile;
use crate::disk::store::{Health, Identity, Locking, Store, SyncHistory};
use flags::SharedFlags;
use queue::RemoteChannel;
use wire::{MAX_TRANSFER, Opcode, StatusWord, StoreInfo};

const PAGE: u64 = 4096;

impl Store for Remote {
    fn path(&self) -> &Path {
        &self.name
    }

    fn capabilities(&self) -> Capabilities {
        let logical = self.info.alignment.clamp(SECTOR, PAGE) as u32;
        let physical = self.info.alignment.max(PAGE) as u32;
        let preferred = self.info.preferred_block.clamp(physical.into(), MAX_TRANSFER);
        Capabilities {
            topology: Topology {
                logical_block: logical,
                physical_block: physical,
                alignment_offset: 0,
                minimum_io: physical,
                optimal_io: 0,
                discard_granularity: preferred.next_power_of_two() as u32,
            },
            alignment: self.info.alignment,
            may_be_remote: true,
            can_grow: false,
            can_resize: self.info.can_resize,
            is_direct: false,
            zeroing_may_unmap: self.info.can_zero,
            has_secure_discard: false,
        }
    }

    fn length(&self) -> u64 {
        self.length.load(Ordering::Acquire)
    }

    fn refresh_length(&self) -> io::Result<u64> {
        Ok(self.note_length(self.call(Opcode::Measure, 0, 0)?))
    }

    fn adopt_length(&self) -> io::Result<()> {
        self.length.store(self.refresh_length()?, Ordering::Release);
        Ok(())
    }

    fn grow(&self, length: u64) -> io::Result<()> {
        if length <= self.length() {
            return Ok(());
        }
        if !self.info.can_resize {
            let why = format!("{self} has only {}", size::display(self.length()));
            return Err(Code::NoSpace.error_of_kind(io::ErrorKind::StorageFull, why));
        }
        self.call(Opcode::Grow, length, 0)?;
        self.note_length(length);
        Ok(())
    }

    fn health(&self) -> Health {
        Health {
            truncated_at: self.status_word(StatusWord::TruncatedAtPlusOne).checked_sub(1),
            is_stalled: self.is_stalled(),
            is_full: self.status_word(StatusWord::IsFull) != 0,
        }
    }

    fn overwrite(&self, range: Range<u64>) -> io::Result<()> {
        if range.is_empty() { Ok(()) } else { self.write_from(range, |bytes| bytes.fill(0)) }
    }

    fn syncs(&self) -> &SyncHistory {
        &self.syncs
    }

    /// A queue submits directly only to a helper that takes many requests at once.
    fn channel<'d>(&'d self, reactor: &mut Reactor<'d>) -> io::Result<Box<dyn Channel<'d> + 'd>> {
        let Some(Ok(helper)) = self.info.is_concurrent.then(|| self.new_channel()) else {
            return Ok(Box::new(BlockingChannel));
        };
        reactor.watch(helper.as_raw_fd())?;
        Ok(Box::new(RemoteChannel::new(self, helper)))
    }
}

impl Identity for Remote {
    fn id(&self) -> u64 {
        hash(self.info.identity.as_bytes())
    }

    fn content_version(&self) -> Option<u64> {
        let StoreInfo { identity, snapshot, version, length, .. } = &self.info;
        let of_url = || Some(format!("{identity} {} {length}", version.as_ref()?));
        snapshot.clone().or_else(of_url).map(|text| hash(text.as_bytes()))
    }

    fn version(&self) -> Option<&str> {
        self.info.version.as_deref()
    }

    fn verify_more(&self) -> io::Result<bool> {
        Ok(self.version().is_none() || self.call(Opcode::Verify, 0, 0)? != 0)
    }
}

impl Layer for Remote {
    fn read(&self, buffers: &mut Buffers, offset: u64, len: usize) -> io::Result<()> {
        let stored = self.inside(offset..offset + len as u64);
        let past_the_end = len - (stored.end - stored.start) as usize;
        self.in_parts(stored, |offset, len, payload| {
            self.with_channel(|channel| {
                self.call_on(channel, Opcode::Read, offset, len as u32)?;
                buffers.fill_from(&channel.data(0, len)[payload]);
                Ok(())
            })
        })?;
        buffers.fill_zeroes(past_the_end);
        Ok(())
    }

    fn write(&self, buffers: &mut Buffers, offset: u64, len: usize) -> io::Result<()> {
        self.write_from(offset..offset + len as u64, |bytes| buffers.copy_out(bytes))
    }

    fn clear(&self, range: Range<u64>, how: Clear) -> io::Result<()> {
        let inside = self.inside(range.clone());
        let blocks = whole_units(&inside, self.info.alignment);
        match how {
            Clear::Discard if self.info.can_discard => self.clear_blocks(Opcode::Discard, blocks),
            Clear::Discard => Ok(()),
            Clear::Zero { unmap } if self.info.can_zero => {
                self.overwrite(inside.start..blocks.start)?;
                self.overwrite(blocks.end..inside.end)?;
                self.clear_blocks(if unmap { Opcode::Zero } else { Opcode::ZeroInPlace }, blocks)
            }
            Clear::Zero { .. } => self.overwrite(inside),
            Clear::Erase => self.overwrite(range),
        }
    }

    fn flush(&self) -> io::Result<()> {
        let synced = self.syncs.run(|| self.call(Opcode::Flush, 0, 0).map(drop));
        // `SyncHistory` has now recorded the loss. An inherited one stays in the lock files until its
        // guest is back, since this daemon may end before that.
        if synced.is_err() && !self.syncs.owes_failure() {
            self.lock_files.clear_lost_writes();
        }
        synced
    }

    fn block_status(&self, range: Range<u64>) -> io::Result<Extent> {
        Ok(Extent { has_data: true, len: range.end - range.start })
    }
}

impl Locking for Remote {
    fn try_lock(&self, access: Access) -> io::Result<bool> {
        let take = || {
            Ok(!self.lock_files.any(false, |file| file.try_lock(access))?
                && self.call_store_lock(Opcode::Lock)?)
        };
        let locked = take();
        match locked {
            // The previous daemon's helper lost writes, and no guest has been told.
            Ok(true) if access == Access::ReadWrite && self.lock_files.has_lost_writes() => {
                log::error!(
                    "a flush of {self} failed before this daemon took over, so flushes still fail"
                );
                self.syncs.inherit_failure();
            }
            Ok(true) => {}
            _ => self.lock_files.each(LocalFile::unlock)?,
        }
        locked
    }

    fn is_vacant(&self, access: Access) -> io::Result<bool> {
        Ok(!self.lock_files.any(false, |file| file.is_vacant(access))?
            && self.call_store_lock(Opcode::ProbeLock)?)
    }

    fn unlock(&self) -> io::Result<()> {
        self.call_store_lock(Opcode::Unlock).and(self.lock_files.each(LocalFile::unlock))
    }

    fn has_other_writer(&self) -> io::Result<bool> {
        let is_vacant = |flags: &SharedFlags| flags.probe(Opcode::ProbeLock, 0);
        Ok(self.lock_files.any(true, LocalFile::has_other_writer)?
            || !self.flags.as_ref().map_or(Ok(true), is_vacant)?)
    }

    fn raise_flag(&self, flag: u64) -> io::Result<()> {
        self.lock_files.each(|file| file.raise_flag(flag))?;
        self.change_shared_flag(Opcode::RaiseFlag, flag);
        Ok(())
    }

    fn lower_flag(&self, flag: u64) -> io::Result<()> {
        self.lock_files.each(|file| file.lower_flag(flag))?;
        self.change_shared_flag(Opcode::LowerFlag, flag);
        Ok(())
    }

    fn sees_flag(&self, flag: u64) -> io::Result<bool> {
        let probe = |flags: &SharedFlags| flags.probe(Opcode::ProbeFlag, flag);
        Ok(self.lock_files.any(true, |file| file.sees_flag(flag))?
            || self.shared_flags(flag).map_or(Ok(false), probe)?)
    }

    /// A client that was there before us may be of a release that shows no lock flags.
    fn shares_locks(&self) -> bool {
        self.info.has_flags && self.info.is_alone
    }

    fn lock_refusal(&self) -> String {
        "it is locked by another process; stop that first, or if it has just died, try again \
         in a minute"
            .to_owned()
    }
}
