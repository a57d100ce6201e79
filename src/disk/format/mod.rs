//! Formats: how a disk's offsets map onto stores.

mod kind;
pub mod open;
mod options;
mod qcow2;
mod raw;

use std::fmt::Debug;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

pub use kind::FormatKind;
pub use options::{BackingOptions, FormatOptions};
pub use qcow2::{Lineage, Qcow2Writer};

use crate::disk::channel::{Channel, Reactor};
use crate::disk::layer::stripe_lock::StripeGuard;
use crate::disk::layer::{Buffers, Capabilities, Layer};
use crate::disk::store::Store;

/// An open image. Calls that return a `Result` may block, and the others never do.
pub trait Format: Layer {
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

    /// Makes room for a disk of `wanted` bytes, whose user has been told of `known` bytes.
    fn grow(&self, known: u64, wanted: u64) -> io::Result<()>;

    /// Whether the image is known to hold no data of its own. This may block.
    fn is_blank(&self) -> bool;

    /// Finds the first part of a transfer.
    fn locate(&self, offset: u64, len: usize, write: bool) -> Place<'_>;

    /// Makes a channel for the thread of `reactor`.
    fn channel<'d>(&'d self, reactor: &mut Reactor<'d>) -> io::Result<Box<dyn Channel<'d> + 'd>>;

    /// Does as [`Layer::write`] does, but stops where the write must allocate. The cursor of
    /// `buffers` shows where that is.
    fn write_allocated(&self, buffers: &mut Buffers, offset: u64, len: usize) -> io::Result<()> {
        self.write(buffers, offset, len)
    }

    /// Its tables, if it has any.
    fn metadata(&self) -> Option<&dyn Metadata> {
        None
    }
}

impl dyn Format + '_ {
    /// The store that holds the image, or the top of its chain.
    pub fn store(&self) -> &dyn Store {
        &*self.stores()[0]
    }

    /// What tells the image from others. It is never zero.
    pub fn id(&self) -> u64 {
        self.store().id() | 1
    }

    /// The change times of the image, and of its data file if it has one.
    pub fn change_times(&self) -> impl Iterator<Item = Option<u64>> {
        self.own_stores().iter().map(|store| store.changed_at())
    }

    /// When the image last changed in any way, if the storage can tell.
    pub fn changed_at(&self) -> Option<u64> {
        self.change_times().try_fold(0, |latest, time| Some(time?.max(latest)))
    }
}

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

/// Memory that lives as long as the guest does, and that a successor gets if this process dies.
/// A format keeps in it the mappings of completed writes that it cannot write to the image yet.
pub trait JournalMemory: Debug + Send + Sync {
    /// Zeroes at first. Others can write them.
    fn words(&self) -> &[AtomicU64];
}

/// Runs a step if the image may be changed, and keeps it so meanwhile.
pub type AsOwner<'a> = &'a dyn Fn(&mut dyn FnMut() -> io::Result<()>) -> io::Result<()>;

/// The tables of a format that allocates on demand, and may have a backing file.
pub trait Metadata {
    /// How far into its store the image reaches.
    fn highest_offset(&self) -> Option<u64>;

    /// Forgets all metadata and reads it again. No operation may be in flight.
    fn reload(&self) -> io::Result<()>;

    /// Repairs the image and replays the journal, after a writer was killed. Returns the
    /// parts of the disk that this may change, which the image gets with the next flush.
    fn recover(&self) -> io::Result<Vec<Range<u64>>>;

    /// Leaves the image as another program expects to find it.
    fn tidy(&self) -> io::Result<()>;

    /// How many words of journal memory it can use.
    fn journal_words(&self) -> usize;

    /// Changes the journal memory, which is used from the next [`Self::recover`] on.
    fn set_journal_memory(&self, memory: Option<Arc<dyn JournalMemory>>) -> io::Result<()>;

    /// Writes to the image what only the journal has.
    fn commit_journal(&self) -> io::Result<()>;

    /// Whether it reads from a backing file.
    fn has_base(&self) -> bool;

    /// Copies into the image what the first part of `range` still reads from its base. Returns
    /// where that part ends. Only the base is used outside `as_owner`, since that may stall.
    fn stream(&self, range: Range<u64>, as_owner: AsOwner<'_>) -> io::Result<u64>;

    /// Stops naming a base, all of which has been streamed.
    fn drop_base(&self) -> io::Result<()>;
}
