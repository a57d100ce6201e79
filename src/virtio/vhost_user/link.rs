//! The connection's status for the rest of the daemon, and the channel that announces a resize.

use std::os::fd::OwnedFd;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Instant;

use rustix::net::{SendFlags, send};
use vhost::vhost_user::message::BackendReq;
use zerocopy::IntoBytes;

use super::header::{Header, VERSION};
use crate::base::lock;
use crate::queue::{CacheMode, FrontEnd, FrontEndStatus};
use crate::virtio::blk::{Features, WriteCache};

/// The state of the connection, if there is one.
#[derive(Debug, Default)]
pub struct Link(Mutex<LinkState>);

#[derive(Debug, Default)]
pub(super) struct LinkState {
    /// Present while a frontend is connected.
    pub cache: Option<Arc<WriteCache>>,
    /// Whether any frontend has begun to set the device up.
    pub has_had_frontend: bool,
    pub last_message: Option<Instant>,
    pub features: Features,
    pub running_queues: u16,
    /// The socket for our requests to the frontend.
    pub channel: Option<OwnedFd>,
    /// The size of the disk when the frontend last read it over this connection.
    pub known_size: Option<u64>,
}

impl Link {
    pub(super) fn state(&self) -> MutexGuard<'_, LinkState> {
        lock(&self.0)
    }

    /// When a frontend last sent a message.
    pub fn last_message(&self) -> Option<Instant> {
        self.state().last_message
    }
}

impl FrontEnd for Link {
    fn protocol(&self) -> &'static str {
        "virtio"
    }

    fn status(&self) -> FrontEndStatus {
        let state = self.state();
        let cache_mode = match &state.cache {
            Some(cache) if state.running_queues > 0 => cache.effective_mode(state.features),
            Some(cache) if cache.mode() == CacheMode::WriteThrough => CacheMode::WriteThrough,
            _ => CacheMode::WriteBack,
        };
        FrontEndStatus {
            is_connected: state.cache.is_some(),
            has_had_frontend: state.has_had_frontend,
            running_queues: state.running_queues,
            cache_mode,
        }
    }

    /// Asks the frontend to read the configuration again, unless it knows this `size`. Returns
    /// whether it knows or has been asked. A stopped device must stay silent, so it asks when it
    /// next starts.
    fn announce_size(&self, size: u64) -> bool {
        let state = self.state();
        if state.known_size == Some(size) {
            return true;
        }
        let Some(channel) = state.channel.as_ref().filter(|_| state.running_queues > 0) else {
            return false;
        };
        // No reply is asked for: QEMU reads the configuration before it would send one.
        let header =
            Header { request: BackendReq::CONFIG_CHANGE_MSG.into(), flags: VERSION, size: 0 };
        send(channel, header.as_bytes(), SendFlags::DONTWAIT | SendFlags::NOSIGNAL).is_ok()
    }
}
