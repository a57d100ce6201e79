//! Marks that daemons on other hosts see: shared locks on the image's header.
//!
//! A mark counts only while its holder watches the image. Its lease is there so that the cluster
//! forgets the marks of the dead.

use std::collections::BTreeSet;
use std::ffi::CString;
use std::io;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::super::library::c_string;
use super::super::spawn;
use super::header::Header;
use super::image::Image;
use crate::base::lock;

const LEASE: Duration = Duration::from_secs(3600);
const RENEWAL: Duration = Duration::from_secs(60);

pub struct Marks {
    header: Header,
    shown: Mutex<BTreeSet<u64>>,
}

/// Daemons of different releases read each other's, so this must not change.
fn lock_name(mark: u64) -> io::Result<CString> {
    c_string(format!("vblkd.mark.{mark}"))
}

impl Marks {
    pub fn new(header: Header) -> io::Result<Arc<Self>> {
        let marks = Arc::new(Self { header, shown: Mutex::default() });
        let renewed = Arc::clone(&marks);
        spawn("rbd-marks", move || {
            loop {
                std::thread::sleep(RENEWAL);
                lock(&renewed.shown).iter().for_each(|mark| drop(renewed.hold(*mark)));
            }
        })?;
        Ok(marks)
    }

    fn hold(&self, mark: u64) -> io::Result<()> {
        self.header.share(&lock_name(mark)?, LEASE)
    }

    pub fn raise(&self, mark: u64) -> io::Result<()> {
        let mut shown = lock(&self.shown);
        shown.insert(mark);
        self.hold(mark)
    }

    pub fn lower(&self, mark: u64) -> io::Result<()> {
        let mut shown = lock(&self.shown);
        shown.remove(&mark);
        self.header.release(&lock_name(mark)?)
    }

    /// Whether another client that is alive shows `mark`.
    pub fn is_seen(&self, mark: u64, image: &Image) -> io::Result<bool> {
        let (lockers, ours) =
            (self.header.lockers(&lock_name(mark)?)?, self.header.pool.client_id());
        let others: Vec<u64> =
            lockers.iter().filter_map(|it| it.client_id()).filter(|id| *id != ours).collect();
        Ok(!others.is_empty() && image.watchers()?.iter().any(|id| others.contains(id)))
    }
}
