//! Stores: bytes somewhere, and the lock that keeps out a second writer.
//!
//! Every call here may block, except those that only report what is known already.

pub mod byte_lock;
pub mod local;
pub mod remote;
mod sync_history;

use std::fmt::{Debug, Display};
use std::io;
use std::ops::Range;
use std::path::Path;
use std::time::Duration;

pub use sync_history::{SyncHistory, SyncWitness};

use super::{Buffers, Segment};
use crate::base::{Context, clock, fail, hash};
use local::LocalFile;
use remote::Remote;

/// The smallest unit that a disk's user transfers.
pub const SECTOR: u64 = 512;

/// How long to wait at start-up for a predecessor to let go.
pub const LOCK_TIMEOUT: Duration = Duration::from_secs(2);

/// Whether a store is opened for writing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Other readers may share the store.
    ReadOnly,
    /// Nobody else may use the store.
    ReadWrite,
}

/// Whom the image lock keeps out.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Sharing {
    /// A writer keeps out everyone, and a reader every writer.
    #[default]
    Exclusive,
    /// Only those who would not have a writer beside them.
    WithWriters,
    /// Nobody: the storage has no locks, and so no lock flags.
    Unlocked,
}

/// The sizes, in bytes, that I/O on a disk does best to respect.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Topology {
    /// The unit of addressing.
    pub logical_block: u32,
    /// The smallest write that needs no read.
    pub physical_block: u32,
    /// Where the first physical block starts.
    pub alignment_offset: u32,
    /// The smallest transfer that is efficient.
    pub minimum_io: u32,
    /// The best size for long transfers, or zero.
    pub optimal_io: u32,
    /// The unit in which space is given back.
    pub discard_granularity: u32,
}

/// What a store, or a format on top of it, is like.
#[derive(Clone, Copy, Debug)]
pub struct Capabilities {
    /// Its own sizes.
    pub topology: Topology,
    /// Whether we can make it longer. A device grows only from outside.
    pub can_grow: bool,
    /// Whether we can make it longer on request, though it is like a device otherwise.
    pub can_resize: bool,
    /// Whether I/O bypasses the host's page cache.
    pub is_direct: bool,
    /// Whether zeroing can give space back.
    pub zeroing_may_unmap: bool,
    /// Whether erasing destroys every copy of the data.
    pub has_secure_discard: bool,
}

/// Bytes somewhere. It displays as its name.
pub trait Store: Transfers + Clearing + Locking + Identity + Debug + Display + Send + Sync {
    /// The name that it was opened by.
    fn path(&self) -> &Path;

    /// What it is like.
    fn capabilities(&self) -> Capabilities;

    /// The length in bytes, as last seen or made.
    fn length(&self) -> u64;

    /// Picks up growth from outside, and returns the length that the store has now.
    fn refresh_length(&self) -> io::Result<u64>;

    /// Takes the length as another user has left it, whatever was seen before.
    fn adopt_length(&self) -> io::Result<()>;

    /// Forgets the data that this host has cached, which another host may have changed.
    fn drop_cache(&self) -> io::Result<()>;

    /// Makes the store at least `length` bytes long, sparsely.
    fn grow(&self, length: u64) -> io::Result<()>;

    /// Cuts off the end, which nothing may be using.
    fn shrink(&self, length: u64) -> io::Result<()>;

    /// Where the store was truncated from outside, if it was.
    fn truncated_at(&self) -> Option<u64>;

    /// Makes every completed change stable. After one failure it always fails.
    fn sync(&self) -> io::Result<()>;

    /// The record of failed syncs.
    fn syncs(&self) -> &SyncHistory;

    /// The file that io_uring may use, if the store is one.
    fn local(&self) -> Option<&LocalFile>;

    /// The store on the network, if it is one.
    fn remote(&self) -> Option<&Remote> {
        None
    }
}

/// Reads and writes, at any offset and alignment.
pub trait Transfers {
    /// Fills the next `len` bytes of `buffers` from `offset`. Bytes past the end read as zeroes.
    fn read(&self, buffers: &mut Buffers, offset: u64, len: usize) -> io::Result<()>;

    /// Stores the next `len` bytes of `buffers` at `offset`, extending the store if need be.
    fn write(&self, buffers: &mut Buffers, offset: u64, len: usize) -> io::Result<()>;

    /// The `len` bytes at `offset`.
    fn read_bytes(&self, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; len];
        self.read_into(offset, &mut bytes)?;
        Ok(bytes)
    }

    /// Fills `bytes` from `offset`.
    fn read_into(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        Buffers::lend(bytes, |buffers| self.read(buffers, offset, buffers.remaining()))
    }

    /// Stores `bytes` at `offset`.
    fn write_bytes(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let mut buffers = Buffers::default();
        // SAFETY: `bytes` outlives `buffers`, which is only read from.
        unsafe { buffers.push(Segment { start: bytes.as_ptr().cast_mut(), len: bytes.len() }) };
        self.write(&mut buffers, offset, bytes.len())
    }
}

/// A run of bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    /// Whether they may be anything but zeroes.
    pub has_data: bool,
    /// How many they are, at least one.
    pub len: u64,
}

/// Clears ranges with the best means that the storage has.
pub trait Clearing {
    /// Gives back the space of the whole blocks in `range`, where the storage can.
    fn discard(&self, range: Range<u64>) -> io::Result<()>;

    /// Makes `range` read as zeroes. Its space stays allocated unless `unmap` is set.
    fn zero(&self, range: Range<u64>, unmap: bool) -> io::Result<()>;

    /// Destroys the contents of `range`: by secure discard, or else by writing zeroes in place.
    fn erase(&self, range: Range<u64>) -> io::Result<()>;

    /// Writes zeroes over `range`.
    fn overwrite(&self, range: Range<u64>) -> io::Result<()>;

    /// Whether the storage says that `range` holds no data, and it has not been cut off.
    fn is_hole(&self, range: Range<u64>) -> bool;

    /// The first run of data, or of none, in `range`.
    fn extent(&self, range: Range<u64>) -> Extent;
}

/// The image lock, and numbered lock flags that the store's users show each other.
///
/// Both last until they are given up, or this process and its I/O have ended.
pub trait Locking {
    /// Takes the image lock if it is free.
    fn try_lock(&self, access: Access) -> io::Result<bool>;

    /// Whether the image lock looks free. This takes nothing.
    fn is_vacant(&self, access: Access) -> io::Result<bool>;

    /// Gives up the image lock.
    fn unlock(&self) -> io::Result<()>;

    /// Whether another user holds the image lock for writing.
    fn has_other_writer(&self) -> io::Result<bool>;

    /// Shows `flag`, which is below 2^61, to other users. Several may show the same.
    fn raise_flag(&self, flag: u64) -> io::Result<()>;

    /// Stops showing `flag`.
    fn lower_flag(&self, flag: u64) -> io::Result<()>;

    /// Whether another user shows `flag`.
    fn sees_flag(&self, flag: u64) -> io::Result<bool>;

    /// Whether every user of the store, on any host, sees the others' lock and lock flags.
    fn shares_locks(&self) -> bool {
        false
    }

    /// Why the lock may be out of reach, and what to do about it.
    fn lock_refusal(&self) -> &'static str;

    /// Takes the image lock, waiting briefly for a holder that is on its way out.
    fn lock(&self, access: Access) -> io::Result<()> {
        if !clock::retry(LOCK_TIMEOUT, || self.try_lock(access))
            .context("cannot lock it (storage that has no locks needs --locking off)")?
        {
            fail!("{}", self.lock_refusal());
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

/// Tells one store from another.
pub trait Identity {
    /// A number that lasts as long as the store does, and that a copy of it does not have.
    fn id(&self) -> u64;

    /// When it had last been changed as it was opened, in seconds since 1970, if it can tell.
    fn modified(&self) -> Option<u64>;

    /// When it last changed in any way, in nanoseconds since 1970, if it can tell.
    fn changed_at(&self) -> Option<u64>;

    /// A number that changes whenever the contents may have, if it can tell.
    fn content_version(&self) -> Option<u64> {
        Some(hash([self.id(), self.changed_at()?].map(u64::to_le_bytes).as_flattened()))
    }

    /// Whether it is known to hold nothing but zeroes.
    fn is_blank(&self) -> bool;

    /// Looks its name up again.
    fn presence(&self) -> Presence;
}
