//! `vblkctl snapshot`, `backup` and `export`.
//!
//! The daemon keeps a snapshot of the disk, whose point in time is called the instant. This
//! process reads that snapshot, and writes the files or serves the clients.

mod backup;
mod destination;
mod export;
mod filesystem;
mod folder;
mod freeze;
mod group;
mod label;
pub mod nbd;
mod nbd_layout;
mod options;
mod owner;
mod paths;
mod scratch;
mod session;
mod snapshot;
mod space;
mod supervisor;
mod transfer;

pub use backup::backup;
pub use export::export;
pub use options::{Backup, Export, Snapshot};
pub use snapshot::snapshot;
pub use supervisor::{Commands, supervise};
