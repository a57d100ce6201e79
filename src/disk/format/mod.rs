//! Formats: how a disk's offsets map onto stores.

mod kind;
mod qcow2;
mod raw;

use std::fmt::Debug;
use std::io;
use std::ops::Range;
use std::sync::Arc;

pub use kind::FormatKind;
pub use qcow2::{Lineage, Qcow2Writer};

use super::store::{Access, Capabilities, Extent, Store};
use super::stripe_lock::StripeGuard;
use super::{DiskOptions, JournalMemory, Operation};
use crate::base::fail;

/// Where the next part of a read or write lies.
#[derive(Debug)]
pub enum Place<'d> {
    /// In one of the format's stores, for as long as the guard is held.
    Stored { store: usize, offset: u64, len: usize, guard: Option<StripeGuard<'d>> },
    /// Nowhere: so many bytes read as zeroes.
    Zeroes(usize),
    /// Nowhere yet: the write must allocate.
    Unallocated,
    /// Finding out would block.
    Unknown,
}

/// How far a blocking call got.
#[derive(Debug, PartialEq, Eq)]
pub enum Progress {
    Done,
    /// The rest of the write is for [`Format::allocate`].
    NeedsAllocation,
}

/// Runs a step if the image may be changed, and keeps it so meanwhile.
pub type AsOwner<'a> = &'a dyn Fn(&mut dyn FnMut() -> io::Result<()>) -> io::Result<()>;

/// An open image. Calls that return a `Result` may block, and the others never do.
pub trait Format: Debug + Send + Sync {
    fn kind(&self) -> FormatKind;

    /// Every store, in the order that [`Place::Stored`] counts them. The first is the image itself.
    fn stores(&self) -> &[Arc<dyn Store>];

    /// Those that are locked with the image, and written.
    fn own_stores(&self) -> &[Arc<dyn Store>] {
        self.stores()
    }

    fn capabilities(&self) -> Capabilities;

    /// The size of the disk in bytes.
    fn size(&self) -> u64;

    /// How far into its store an image that grows with use reaches.
    fn highest_offset(&self) -> Option<u64> {
        None
    }

    /// Whether a write is stable once its bytes are, with no metadata to follow.
    fn is_identity(&self) -> bool {
        false
    }

    /// Whether the image is known to hold no data of its own. This may block.
    fn is_blank(&self) -> bool;

    /// Whether the first part of `range` may hold data.
    fn extent(&self, range: Range<u64>) -> io::Result<Extent>;

    /// Finds the first part of a transfer.
    fn locate(&self, offset: u64, len: usize, write: bool) -> Place<'_>;

    /// Does what is left of a read or write, as far as that needs no allocation.
    fn transfer(&self, operation: &mut Operation) -> io::Result<Progress>;

    /// Finishes a write that must allocate.
    fn allocate(&self, write: &mut Operation) -> io::Result<()> {
        self.transfer(write).map(drop)
    }

    fn discard(&self, range: Range<u64>) -> io::Result<()>;

    fn zero(&self, range: Range<u64>, unmap: bool) -> io::Result<()>;

    fn erase(&self, range: Range<u64>) -> io::Result<()>;

    /// Makes every completed change stable.
    fn flush(&self) -> io::Result<()>;

    /// Makes room for a disk of `wanted` bytes, whose user has been told of `known` bytes.
    fn grow(&self, known: u64, wanted: u64) -> io::Result<()>;

    /// Forgets all metadata and reads it again. No operation may be in flight.
    fn reload(&self) -> io::Result<()> {
        Ok(())
    }

    /// Mends what a writer that was killed has left, in the image or in the journal memory. Returns the
    /// parts of the disk that this may change, which the image gets with the next flush.
    fn recover(&self) -> io::Result<Vec<Range<u64>>> {
        Ok(Vec::new())
    }

    /// How large journal memory it can use.
    fn journal_words(&self) -> usize {
        0
    }

    /// Changes the journal memory, which is used from the next [`Self::recover`] on.
    fn set_journal_memory(&self, _memory: Option<Arc<dyn JournalMemory>>) -> io::Result<()> {
        Ok(())
    }

    /// Writes to the image what only the journal memory has.
    fn commit_journal(&self) -> io::Result<()> {
        Ok(())
    }

    /// Whether it reads from a backing file.
    fn has_base(&self) -> bool {
        false
    }

    /// Copies into the image what the first part of `range` still reads from its base. Returns
    /// where that part ends. Only the base is used outside `as_owner`, since that may stall.
    fn stream(&self, range: Range<u64>, _as_owner: AsOwner<'_>) -> io::Result<u64> {
        Ok(range.end)
    }

    /// Stops naming a base, all of which has been absorbed.
    fn drop_base(&self) -> io::Result<()> {
        Ok(())
    }

    /// Leaves the image as another program expects to find it.
    fn tidy(&self) -> io::Result<()> {
        Ok(())
    }
}

/// Opens the image in `store`, whose lock is held unless the disk is incoming.
pub fn open(
    store: Arc<dyn Store>,
    access: Access,
    options: &DiskOptions,
) -> io::Result<Box<dyn Format>> {
    Ok(match FormatKind::stated_or_raw(options.format, &*store, "--format")? {
        FormatKind::Raw => Box::new(raw::Raw::new(store)),
        FormatKind::Qcow2 => Box::new(qcow2::Qcow2::open(store, access, options)?),
    })
}

/// Writes a new image to the empty `store`. With no `size`, it takes that of its backing file.
pub fn create(store: &Arc<dyn Store>, size: Option<u64>, options: &DiskOptions) -> io::Result<()> {
    match (options.format, size) {
        (Some(FormatKind::Qcow2), _) => qcow2::create(&**store, size, options),
        (_, Some(size)) => store.grow(size),
        (_, None) => fail!("--create needs a size"),
    }
}
