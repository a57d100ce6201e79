//! What the clients of all protocols have in common.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use super::pending::PendingRequest;
use crate::disk::layer::Access;
use crate::disk::store::remote::address::Address;
use crate::disk::store::remote::wire::StoreInfo;
use crate::disk::store::{Purpose, Sharing, StoreOptions};

/// What a helper is to open.
#[derive(Clone)]
pub struct HelperConfig<'a> {
    pub address: &'a Address,
    pub access: Access,
    pub purpose: Purpose,
    pub is_exclusive: bool,
    pub creates: bool,
    /// The directory for the parts of a URL, and its limit.
    pub cache: Option<(PathBuf, u64)>,
    /// The version that a URL must have.
    pub pinned: Option<String>,
    /// The SHA-256 that its file must have.
    pub sha256: Option<String>,
}

impl<'a> HelperConfig<'a> {
    pub fn new(address: &'a Address, access: Access, options: &StoreOptions) -> Self {
        let network = &options.network;
        Self {
            address,
            access,
            purpose: options.purpose,
            is_exclusive: access == Access::ReadWrite && options.sharing == Sharing::Exclusive,
            creates: false,
            cache: (options.purpose != Purpose::Check)
                .then(|| (network.cache_directory.clone(), network.cache_bytes)),
            pinned: network.pinned.clone(),
            sha256: network.sha256.clone(),
        }
    }
}

/// A client of one protocol.
pub trait Client: Send + Sync {
    /// Takes the requests of `batch`, and finishes each now or later. While the server is
    /// unreachable, they wait.
    fn start(&self, batch: &mut Vec<PendingRequest>);

    /// For how long [`Self::close`] may keep a successor waiting.
    fn timeout(&self) -> Duration;

    /// Ends what is in flight and makes it stable, as the daemon has gone.
    fn close(&self);
}

/// A store that is open.
pub type Opened = (Arc<dyn Client>, StoreInfo);

/// Starts a thread that nobody waits for.
pub fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    thread::Builder::new().name(name.into()).spawn(work).map(drop)
}

/// The pauses between tries to reach a server.
pub fn backoff() -> impl Iterator<Item = Duration> {
    let longer = |pause: &Duration| Some(Duration::from_secs(4).min(*pause * 2));
    std::iter::successors(Some(Duration::from_millis(50)), longer)
}
