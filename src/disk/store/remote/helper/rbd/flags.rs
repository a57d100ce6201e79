//! Lock flags that daemons on other hosts see: shared locks on the image's header.
//!
//! A lock flag counts only while its holder watches the image. Its lease makes the cluster forget
//! the flags of dead clients.

use std::collections::BTreeSet;
use std::ffi::CString;
use std::io;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::header::Header;
use super::image::Image;
use crate::base::lock;
use crate::disk::store::remote::helper::client::spawn;
use crate::disk::store::remote::helper::library::c_string;

const LEASE: Duration = Duration::from_secs(3600);
const RENEWAL: Duration = Duration::from_secs(60);

pub struct LockFlags {
    header: Header,
    raised: Mutex<BTreeSet<u64>>,
}

/// Daemons of different releases read each other's, so this must not change.
fn lock_name(flag: u64) -> io::Result<CString> {
    c_string(format!("vblkd.mark.{flag}"))
}

impl LockFlags {
    pub fn new(header: Header) -> io::Result<Arc<Self>> {
        let flags = Arc::new(Self { header, raised: Mutex::default() });
        let renewed = Arc::clone(&flags);
        spawn("rbd-flags", move || {
            loop {
                std::thread::sleep(RENEWAL);
                lock(&renewed.raised).iter().for_each(|flag| drop(renewed.renew(*flag)));
            }
        })?;
        Ok(flags)
    }

    fn renew(&self, flag: u64) -> io::Result<()> {
        self.header.share(&lock_name(flag)?, LEASE)
    }

    pub fn raise(&self, flag: u64) -> io::Result<()> {
        let mut raised = lock(&self.raised);
        raised.insert(flag);
        self.renew(flag)
    }

    pub fn lower(&self, flag: u64) -> io::Result<()> {
        let mut raised = lock(&self.raised);
        raised.remove(&flag);
        self.header.release(&lock_name(flag)?)
    }

    /// Whether another client that is alive shows `flag`.
    pub fn is_seen(&self, flag: u64, image: &Image) -> io::Result<bool> {
        let (lockers, ours) =
            (self.header.lockers(&lock_name(flag)?)?, self.header.pool.client_id());
        let others: Vec<u64> =
            lockers.iter().filter_map(|it| it.client_id()).filter(|id| *id != ours).collect();
        Ok(!others.is_empty() && image.watchers()?.iter().any(|id| others.contains(id)))
    }
}
