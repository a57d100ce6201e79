//! The state that a running guest carries from one daemon to the next: the cache mode that it
//! chose, and whether a sync has failed. It travels in the inflight region across a restart, and
//! as device state or a lock flag on the image across a migration. `docs/formats.md` has all three.

use std::fs::File;
use std::io::{self, Read, Write};
use std::sync::Arc;

use super::device_state::{DeviceState, ENCODED_LEN};
use crate::disk::{LockFlag, Owner};
use crate::queue::{CacheMode, CachePolicy};
use crate::virtio::blk::{Features, WriteCache};
use crate::virtio::ring::InflightRegion;

/// Tracks what the guest believes its cache mode to be.
///
/// Frontends keep their own copy of `writeback` and never send it again, so on a new connection
/// the mode is unknown until something shows it.
pub struct GuestState {
    pub cache: Arc<WriteCache>,
    policy: CachePolicy,
    owner: Arc<Owner>,
    /// Whether a ring has run on this connection.
    has_run: bool,
    /// Whether the mode came from the guest or its stored state since the rings last stopped.
    is_mode_confirmed: bool,
}

impl GuestState {
    pub fn new(owner: &Arc<Owner>, policy: CachePolicy) -> Self {
        let mode =
            if policy == CachePolicy::Off { CacheMode::WriteThrough } else { CacheMode::Unknown };
        Self {
            cache: Arc::new(WriteCache::new(mode)),
            policy,
            owner: Arc::clone(owner),
            has_run: false,
            is_mode_confirmed: false,
        }
    }

    /// The value of `writeback`, for a frontend that will take it as the truth from now on.
    pub fn report_writeback(&mut self, negotiated: Features) -> bool {
        if !self.is_mode_confirmed {
            if negotiated.has(Features::CONFIG_WCE) && !negotiated.has(Features::FLUSH) {
                // 5.2.5.2 demands this initial value.
                self.cache.set_mode(CacheMode::WriteThrough);
            } else if !self.has_run && !self.owner.holds_lock() && self.source_writes_through() {
                self.cache.set_mode(CacheMode::WriteThrough);
            } else if !self.has_run {
                self.cache.replace_mode(CacheMode::Unknown, CacheMode::WriteBack);
            }
        }
        // An unknown mode is reported as writeback. That is safe, since the guest then sends flushes.
        self.cache.mode() != CacheMode::WriteThrough
    }

    pub fn set_mode(&mut self, mode: CacheMode) {
        if self.policy != CachePolicy::Off {
            self.cache.set_mode(mode);
        }
        self.is_mode_confirmed = true;
    }

    /// Whether the migration's source shows, by a lock flag, that the guest has turned the cache off.
    fn source_writes_through(&self) -> bool {
        self.policy == CachePolicy::Guest && self.owner.flags.sees(LockFlag::WriteThrough)
    }

    /// Notes that a ring starts. One that `was_used_elsewhere` shows that the guest is older
    /// than this connection, so what we reported may not be what it believes.
    pub fn ring_starts(&mut self, was_used_elsewhere: bool) {
        if was_used_elsewhere && !self.is_mode_confirmed {
            self.cache.replace_mode(CacheMode::WriteBack, CacheMode::Unknown);
            if self.source_writes_through() {
                self.cache.set_mode(CacheMode::WriteThrough);
            }
        }
        self.has_run = true;
    }

    pub fn has_run(&self) -> bool {
        self.has_run
    }

    pub fn rings_have_stopped(&mut self) {
        self.is_mode_confirmed = false;
    }

    /// Takes over the mode that a predecessor recorded, unless this connection has a newer one.
    pub fn restore_from(&mut self, region: &InflightRegion) {
        if let Some(mode) = region.cache_mode().filter(|_| !self.has_run && !self.is_mode_confirmed)
        {
            self.set_mode(mode);
        }
    }

    /// Writes the device state. It fits any pipe, so this need not wait for a reader.
    pub fn save(&self, channel: &File) -> io::Result<()> {
        let state = DeviceState {
            cache_mode: self.cache.mode(),
            sync_failed: self.owner.disk().syncs().has_failed(),
        };
        nonblocking(channel)?.write_all(&state.encode())
    }

    /// Reads the device state, which the frontend must have finished writing.
    pub fn load(&mut self, channel: &File) -> io::Result<()> {
        let mut state = Vec::new();
        match nonblocking(channel)?.take(ENCODED_LEN as u64 + 1).read_to_end(&mut state) {
            Err(error) if error.kind() != io::ErrorKind::WouldBlock => return Err(error),
            _ => {}
        }
        let state = DeviceState::decode(&state)?;
        self.set_mode(state.cache_mode);
        if state.sync_failed {
            self.owner.adopt_failed_sync();
        }
        Ok(())
    }
}

fn nonblocking(channel: &File) -> io::Result<&File> {
    rustix::io::ioctl_fionbio(channel, true)?;
    Ok(channel)
}
