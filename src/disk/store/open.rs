//! Opens the kind of store that a name stands for.

use std::io;
use std::path::Path;
use std::sync::Arc;

use super::local::LocalFile;
use super::remote::{Address, Remote};
use super::{Store, StoreOptions};
use crate::disk::layer::Access;

/// Opens the file, device or network store `name`. It is not locked yet.
pub fn open(name: &Path, access: Access, options: &StoreOptions) -> io::Result<Arc<dyn Store>> {
    if let Some(address) = Address::of(name)? {
        return Ok(Arc::new(Remote::open(&address, access, options)?));
    }
    let file = LocalFile::open(name, access, options.direct)?.shared(options.sharing);
    Ok(Arc::new(match &options.claimant {
        Some(claimant) => file.claimed_through(Arc::clone(claimant))?,
        None => file,
    }))
}
