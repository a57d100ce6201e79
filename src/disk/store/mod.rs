//! Stores: bytes somewhere, and the lock that keeps out a second writer.
//!
//! Every call here may block, except those that only report what is known already.

pub mod local;
#[cfg(test)]
pub mod memory;
pub mod open;
mod options;
pub mod remote;
mod sync_history;

use std::fmt::Display;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

pub use options::{Claimant, Launcher, Needs, NetworkOptions, Purpose, Sharing, StoreOptions};
pub use sync_history::{SyncHistory, SyncWitness};

use crate::base::zeroed::AlignedBytes;
use crate::base::{Context, clock, fail, hash};
use crate::disk::channel::{BlockingChannel, Channel, KernelFile, Reactor};
use crate::disk::layer::{Access, Capabilities, Layer, Setting};

/// How long to wait at start-up for a predecessor to give up the lock.
pub const LOCK_TIMEOUT: Duration = Duration::from_secs(2);

/// Bytes somewhere. It displays as its name.
///
/// A store must supply the first five methods. The others suit one whose length only we change, and
/// that has no shortcuts to offer.
pub trait Store: Layer + Locking + Identity + Display {
    /// The name that it was opened by.
    fn path(&self) -> &Path;

    /// What it is like.
    fn capabilities(&self) -> Capabilities;

    /// The length in bytes, as last seen or made.
    fn length(&self) -> u64;

    /// Makes the store at least `length` bytes long, sparsely.
    fn grow(&self, length: u64) -> io::Result<()>;

    /// The record of failed syncs, through which [`Layer::flush`] must run.
    fn syncs(&self) -> &SyncHistory;

    /// Makes a channel for the thread of `reactor`.
    fn channel<'d>(&'d self, _reactor: &mut Reactor<'d>) -> io::Result<Box<dyn Channel<'d> + 'd>> {
        Ok(Box::new(BlockingChannel))
    }

    /// Picks up growth from outside, and returns the length that the store has now.
    fn refresh_length(&self) -> io::Result<u64> {
        Ok(self.length())
    }

    /// Takes the length as another user has left it, even if that is shorter.
    fn adopt_length(&self) -> io::Result<()> {
        Ok(())
    }

    /// Forgets the data that this host has cached, which another host may have changed.
    fn drop_cache(&self) -> io::Result<()> {
        Ok(())
    }

    /// Cuts off the end, which nothing may be using.
    fn shrink(&self, _length: u64) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// What is known to be wrong with it. This never blocks.
    fn health(&self) -> Health {
        Health::default()
    }

    /// Writes zeroes over `range`.
    fn overwrite(&self, range: Range<u64>) -> io::Result<()> {
        const CHUNK: u64 = 128 << 10;
        let zeroes =
            AlignedBytes::new(range.end.saturating_sub(range.start).min(CHUNK) as usize, 4096);
        let write = |at: u64| self.write_bytes(at, &zeroes[..CHUNK.min(range.end - at) as usize]);
        range.clone().step_by(CHUNK as usize).try_for_each(write)
    }

    /// Whether `range` is known to hold no data, and has not been cut off.
    fn is_hole(&self, _range: Range<u64>) -> bool {
        false
    }

    /// Fills `bytes` from `offset` if that takes no waiting, and returns whether it did.
    fn read_cached(&self, _offset: u64, _bytes: &mut [u8]) -> bool {
        false
    }

    /// Adds the files from whose mappings its channels' reads may be copied.
    fn list_mappable_files(self: Arc<Self>, _files: &mut Vec<Arc<dyn KernelFile>>) {}

    /// Makes `target` share the blocks of `range`, from its offset `at` on.
    fn reflink(&self, _range: Range<u64>, _target: &File, _at: u64) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// The sysfs directory of the drive that holds it.
    fn device_directory(&self) -> Option<&Path> {
        None
    }
}

/// What is wrong with a store.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Health {
    /// Where it was truncated from outside, if it was.
    pub truncated_at: Option<u64>,
    /// Whether its server has left a request unanswered for long.
    pub is_stalled: bool,
    /// Whether its server says that writes wait for space.
    pub is_full: bool,
}

/// The image lock, and numbered lock flags that the store's users show each other.
///
/// Both last until they are given up, or this process and its I/O have ended. The defaults are for
/// a store that no other process can reach.
pub trait Locking {
    /// Takes the image lock if it is free.
    fn try_lock(&self, _access: Access) -> io::Result<bool> {
        Ok(true)
    }

    /// Whether the image lock looks free. This takes nothing.
    fn is_vacant(&self, _access: Access) -> io::Result<bool> {
        Ok(true)
    }

    /// Gives up the image lock.
    fn unlock(&self) -> io::Result<()> {
        Ok(())
    }

    /// Whether another user holds the image lock for writing.
    fn has_other_writer(&self) -> io::Result<bool> {
        Ok(false)
    }

    /// Shows `flag`, which is below 2^61, to other users. Several may show the same.
    fn raise_flag(&self, _flag: u64) -> io::Result<()> {
        Ok(())
    }

    /// Stops showing `flag`.
    fn lower_flag(&self, _flag: u64) -> io::Result<()> {
        Ok(())
    }

    /// Whether another user shows `flag`.
    fn sees_flag(&self, _flag: u64) -> io::Result<bool> {
        Ok(false)
    }

    /// Whether every user of the store, on any host, sees the others' lock and flags.
    fn shares_locks(&self) -> bool {
        false
    }

    /// Why the lock may be out of reach, and what to do about it.
    fn lock_refusal(&self) -> String {
        "it is locked by another process".to_owned()
    }

    /// Takes the image lock, waiting briefly for a holder that is on its way out.
    fn lock(&self, access: Access) -> io::Result<()> {
        let is_locked =
            clock::retry(LOCK_TIMEOUT, || self.try_lock(access)).context(format_args!(
                "cannot lock it (storage that has no locks needs {} off)",
                Setting::Locking
            ))?;
        if !is_locked {
            fail!(ImageLocked, "{}", self.lock_refusal());
        }
        Ok(())
    }
}

/// Whether a store is still what its name stands for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Presence {
    /// It is, as far as can be told.
    #[default]
    InPlace,
    /// The name is gone, and the store lives on under another.
    Moved,
    /// It has no name left, so its data vanishes when it is closed.
    Deleted,
    /// The name stands for something else.
    Replaced,
}

/// Tells one store from another, and from what it was before. The defaults say that it cannot tell.
pub trait Identity {
    /// A number that lasts as long as the store does, and that a copy of it does not have.
    fn id(&self) -> u64;

    /// Its device and inode, which all names of one file have in common.
    fn inode(&self) -> Option<(u64, u64)> {
        None
    }

    /// When it had last been changed as it was opened, in seconds since 1970.
    fn modified(&self) -> Option<u64> {
        None
    }

    /// When it last changed in any way, in nanoseconds since 1970.
    fn changed_at(&self) -> Option<u64> {
        None
    }

    /// A number that changes whenever the contents may have.
    fn content_version(&self) -> Option<u64> {
        Some(hash([self.id(), self.changed_at()?].map(u64::to_le_bytes).as_flattened()))
    }

    /// What its server calls this version of its contents, for an overlay to pin.
    fn version(&self) -> Option<&str> {
        None
    }

    /// Checks a little more of it against the digest that the user gave. Returns whether nothing is
    /// left to check.
    fn verify_more(&self) -> io::Result<bool> {
        Ok(true)
    }

    /// Whether it is known to hold nothing but zeroes.
    fn is_blank(&self) -> bool {
        false
    }

    /// Looks its name up again.
    fn presence(&self) -> Presence {
        Presence::InPlace
    }
}
