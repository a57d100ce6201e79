//! The user's choices for an image.

use std::path::PathBuf;

use super::kind::FormatKind;
use crate::disk::store::StoreOptions;

/// Which files a qcow2 image may name as its backing.
#[derive(Clone, Debug, Default)]
pub struct BackingOptions {
    /// One allowed file, which is also the base of a new overlay.
    pub file: Option<PathBuf>,
    /// The format of the image's own backing file, where the image does not record it.
    pub format: Option<FormatKind>,
    /// Directories whose files are all allowed.
    pub directories: Vec<PathBuf>,
}

/// How to open an image.
#[derive(Clone, Debug, Default)]
pub struct FormatOptions {
    /// Its format, if the user stated one.
    pub kind: Option<FormatKind>,
    pub backing: BackingOptions,
    /// Never give space back.
    pub keeps_space: bool,
    /// How to open its stores.
    pub store: StoreOptions,
}
