//! Tells a full pool from a cluster that is away. librados makes writes wait for either, in silence.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use super::pool::Pool;
use crate::disk::store::remote::helper::client::spawn;
use crate::disk::store::remote::helper::host;
use crate::disk::store::remote::wire::StatusWord;

const INTERVAL: Duration = Duration::from_secs(1);

/// Counts the requests that change the image.
#[derive(Default)]
pub struct Changes {
    pub started: AtomicU64,
    pub ended: AtomicU64,
}

/// Asks the monitors whenever changes have waited for a whole interval, and none has ended.
pub fn watch(pool: Pool, data_pool: i64, name: String) -> io::Result<Arc<Changes>> {
    let changes = Arc::new(Changes::default());
    let counts = Arc::clone(&changes);
    spawn("rbd-space", move || {
        let mut was_full = false;
        loop {
            let (ended, started) = (counts.ended.load(Relaxed), counts.started.load(Relaxed));
            std::thread::sleep(INTERVAL);
            let is_stuck = started > ended && counts.ended.load(Relaxed) == ended;
            let is_full = is_stuck && pool.is_full(data_pool).unwrap_or(false);
            if is_full && !was_full {
                log::warn!(
                    "the pool of {name} is full, so writes wait; see `ceph df`, and its quota"
                );
            }
            host::report(StatusWord::IsFull, is_full.into());
            was_full = is_full;
        }
    })?;
    Ok(changes)
}
