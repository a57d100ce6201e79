//! What a front end must keep of its guest for the next daemon.

use std::fs::File;

use super::image_identity::ImageIdentity;
use crate::disk::format::JournalMemory;
use crate::disk::store::SyncWitness;

/// What a front end keeps for a successor, in memory that lives as long as the guest does.
/// `docs/formats.md` has the layouts. The frontend can write it, so nothing in it is trusted.
pub trait GuestRecord: JournalMemory + SyncWitness {
    /// The liveness lock of the last process that used the record.
    fn liveness_lock(&self) -> Option<u64>;

    /// Records our liveness lock.
    fn set_liveness_lock(&self, liveness_lock: u64);

    /// Whether a failed sync was recorded.
    fn sync_failed(&self) -> bool;

    /// The disk that the guest has run on, if that was recorded.
    fn image_identity(&self) -> Option<ImageIdentity>;

    /// Records the disk that the guest runs on.
    fn set_image_identity(&self, image_identity: ImageIdentity);

    /// The image that the guest has migrated to, if that does not seem to be its source's.
    fn suspect_image(&self) -> Option<u64>;

    /// Records that image, or with `None` that the guest runs on its own.
    fn set_suspect_image(&self, id: Option<u64>);

    /// The open file, if the VMM holds it too.
    fn file(&self) -> Option<&File>;
}
