//! What to open, and how.

use std::path::PathBuf;
use std::sync::Arc;

use crate::disk::format::{BackingOptions, FormatKind, FormatOptions};
use crate::disk::store::{Claimant, NetworkOptions, Purpose, Sharing, StoreOptions};

/// When to offer secure erase.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum SecureErase {
    /// Only on a device that has secure discard
    #[default]
    Auto,
    /// Elsewhere too, as stable zeroes written in place
    Overwrite,
    /// Never
    #[value(aliases = crate::base::words::NO)]
    Off,
}

/// The user's choices for a disk.
#[derive(Clone, Debug, Default)]
pub struct DiskOptions {
    /// The image file or block device, or the name of a network store.
    pub path: PathBuf,
    /// Its format, if the user stated one.
    pub format: Option<FormatKind>,
    /// Refuse changes, and share the image with other readers.
    pub read_only: bool,
    /// Bypass the page cache.
    pub direct: bool,
    /// Why it is opened.
    pub purpose: Purpose,
    /// Whom the image lock keeps out.
    pub sharing: Sharing,
    /// Whether other guests may write to it at the same time.
    pub has_other_writers: bool,
    /// Never give space back.
    pub keeps_space: bool,
    /// The block size to report, in place of the storage's own.
    pub logical_block: Option<u32>,
    /// When to offer secure erase.
    pub secure_erase: SecureErase,
    /// The allowed backing files.
    pub backing: BackingOptions,
    /// Whether this process has just made the image.
    pub is_new: bool,
    /// What claims the block device, if the image is one that is written.
    pub claimant: Option<Arc<dyn Claimant>>,
    /// What network stores need.
    pub network: NetworkOptions,
}

impl DiskOptions {
    pub(super) fn for_store(&self) -> StoreOptions {
        StoreOptions {
            direct: self.direct,
            purpose: self.purpose,
            sharing: self.sharing,
            claimant: self.claimant.clone(),
            network: self.network.clone(),
        }
    }

    pub(super) fn for_format(&self) -> FormatOptions {
        FormatOptions {
            kind: self.format,
            backing: self.backing.clone(),
            keeps_space: self.keeps_space,
            store: self.for_store(),
        }
    }
}
