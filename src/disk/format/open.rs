//! Opens or creates an image in the format that the user has stated.

use std::io;
use std::sync::Arc;

use super::qcow2::{self, Qcow2};
use super::raw::Raw;
use super::{Format, FormatKind, FormatOptions};
use crate::base::fail;
use crate::disk::layer::{Access, Setting};
use crate::disk::store::Store;

/// Opens the image in `store`, whose lock is held unless the disk is incoming.
pub fn open(
    store: Arc<dyn Store>,
    access: Access,
    options: &FormatOptions,
) -> io::Result<Arc<dyn Format>> {
    Ok(match FormatKind::stated_or_raw(options.kind, &*store, Setting::Format)? {
        FormatKind::Raw => Arc::new(Raw::new(store)),
        FormatKind::Qcow2 => Arc::new(Qcow2::open(store, access, options)?),
    })
}

/// Writes a new image to the empty `store`. With no `size`, it takes that of its backing file.
pub fn create(store: &dyn Store, size: Option<u64>, options: &FormatOptions) -> io::Result<()> {
    match (options.kind, size) {
        (Some(FormatKind::Qcow2), _) => qcow2::create(store, size, options),
        (_, Some(size)) => store.grow(size),
        (_, None) => fail!(InvalidArgument, "{} needs a size", Setting::Create),
    }
}
