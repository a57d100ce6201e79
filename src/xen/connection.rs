//! A guest's running queues, and the custody of its record.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::record::{Field, Record};
use crate::base::log_limit::log_limited;
use crate::base::{clock, fail};
use crate::disk::Disk;
use crate::disk::engine::Pool;
use crate::queue::{Device, GuestRing, Stop, Worker};

/// How long to wait for a predecessor's I/O.
const FENCE_PATIENCE: Duration = Duration::from_secs(30);

/// Ties the disk to the record, for as long as a guest may have requests or unflushed writes.
pub struct Custody {
    disk: Arc<Disk>,
    record: Arc<Record>,
    fence: u64,
}

impl Custody {
    /// Starts an empty record for the device of this `code`.
    pub fn begin(
        disk: &Arc<Disk>,
        record: &Arc<Record>,
        code: u64,
        writes_through: bool,
    ) -> io::Result<Self> {
        record.clear();
        let custody = Self::take(disk, record, writes_through)?;
        record.set(Field::Device, code);
        Ok(custody)
    }

    /// Takes over from a predecessor, once its I/O has ended.
    pub fn inherit(
        disk: &Arc<Disk>,
        record: &Arc<Record>,
        writes_through: bool,
    ) -> io::Result<Self> {
        if !clock::retry(FENCE_PATIENCE, || Ok(!disk.fence_stands(record.get(Field::Fence))?))? {
            fail!(
                "the last backend of this guest still has I/O in flight on {disk}; stop it, or mend the storage"
            );
        }
        if record.get(Field::SyncFailed) != 0 {
            log::error!(
                "a sync of {disk} failed before this daemon took over, so writes still fail"
            );
            disk.syncs().mark_failed();
        }
        Self::take(disk, record, writes_through)
    }

    fn take(disk: &Arc<Disk>, record: &Arc<Record>, writes_through: bool) -> io::Result<Self> {
        let custody =
            Self { fence: disk.raise_fence()?, disk: Arc::clone(disk), record: Arc::clone(record) };
        record.set(Field::Fence, custody.fence);
        record.set_provenance(disk.provenance());
        // A guest that was offered no flush sends none, whatever a successor's flags say.
        if writes_through {
            record.set(Field::WritesThrough, 1);
        }
        disk.syncs().set_witness(record.clone());
        disk.set_keepsake(Some(record.clone()))?;
        Ok(custody)
    }

    /// Flushes for a guest that has let go of its rings. Dropping leaves all to a successor.
    pub fn end(self) {
        if let Err(error) = self.disk.settle() {
            log_limited!(Error, "cannot flush {}: {error}", self.disk);
        }
        self.record.set(Field::Device, 0);
    }
}

impl Drop for Custody {
    fn drop(&mut self) {
        let _ = self.disk.set_keepsake(None);
        let _ = self.disk.lower_fence(self.fence);
    }
}

/// Dropping it waits for the I/O in flight, and gives up the rings and their channels.
pub struct Connection<R: GuestRing>(Vec<Worker<R>>);

impl<R: GuestRing> Connection<R> {
    pub fn start(device: &Arc<Device>, rings: Vec<R>) -> io::Result<Self> {
        let (pool, mut connection) =
            (Arc::new(Pool::new(Arc::clone(&device.disk))), Self(Vec::new()));
        for (index, ring) in (0..).zip(rings) {
            connection.0.push(Worker::start(device, &pool, ring, index)?);
        }
        Ok(connection)
    }

    pub fn queues(&self) -> u16 {
        self.0.len() as u16
    }
}

impl<R: GuestRing> Drop for Connection<R> {
    fn drop(&mut self) {
        self.0.iter().for_each(|worker| worker.begin_stop(Stop::Disconnected));
        while let Some(worker) = self.0.pop() {
            worker.join(self.0.iter());
        }
    }
}
