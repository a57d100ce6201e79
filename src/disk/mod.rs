//! Storage, in byte offsets and I/O vectors. `docs/architecture.md` draws its layers.
//!
//! The modules are listed from the bottom up, and each imports only those before it.

mod layer;

mod channel;

mod store;

mod format;

mod filter;

mod options;

mod create;

mod block_status;

mod partitions;

mod virtual_disk;

pub mod engine;

mod ownership;

mod jobs;

#[cfg(test)]
mod tests;

pub use block_status::MAX_RUNS;
pub use create::{CreateSize, Created, create_if_missing, rehearse_creation, would_create};
pub use filter::{BitmapFiles, CopyKind, CopyProgress, GRANULE};
pub use format::{BackingOptions, FormatKind, JournalMemory, Lineage, Qcow2Writer};
pub use jobs::{Reflink, Run, SnapshotReader, flatten, resize};
pub use layer::{
    Access, Action, Buffers, Completion, Operation, Reserve, SECTOR, Segment, Setting, Span,
    Topology, Wear, is_out_of_space, is_zero,
};
pub use options::{DiskOptions, SecureErase};
pub use ownership::{Guest, GuestRecord, HandOver, ImageIdentity, LockFlag, Owner, Ownership};
pub use store::local::{
    BLKDISCARD, BLKSECDISCARD, ProtectionFailure, WearSource, open_exclusively,
};
pub use store::remote::{Address, Head, as_file_path, is_remote, shown};
pub use store::{
    Claimant, Health, LOCK_TIMEOUT, Launcher, Needs, NetworkOptions, Presence, Purpose, Sharing,
    SyncHistory, SyncWitness,
};
pub use virtual_disk::Disk;
