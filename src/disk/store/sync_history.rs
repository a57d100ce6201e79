//! Remembers a failed sync: the storage may have dropped the data, and would report success next.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, Weak};

use crate::base::{fail, lock};

/// Keeps a failed sync from being forgotten if this process dies.
pub trait SyncWitness: Send + Sync {
    /// Called before anyone else learns of the failure.
    fn record_failed_sync(&self);
}

/// Whether a store's sync has ever failed.
#[derive(Debug, Default)]
pub struct SyncHistory {
    /// The kernel reports a write-back error to one sync only, so they run one at a time.
    syncing: Mutex<()>,
    failed: AtomicBool,
    witness: Mutex<Option<Weak<dyn SyncWitness>>>,
    guest: Mutex<Guest>,
}

/// Whether a guest has arrived, to whom a failed sync of the previous daemon can be reported.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Guest {
    #[default]
    Absent,
    /// No guest has arrived, and an inherited failure waits for one.
    AbsentWithFailure,
    Arrived,
}

impl SyncHistory {
    /// Runs `sync`, and fails if it or any before it has.
    pub fn run(&self, sync: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        let _one_at_a_time = lock(&self.syncing);
        // The error's kind is dropped, since no retry can help, even after ENOSPC.
        if let Err(error) = sync() {
            self.mark_failed();
            fail!(SyncFailed, "sync failed, so written data may be lost: {error}");
        }
        if self.has_failed() {
            fail!(SyncFailed, "an earlier sync failed, so written data may be lost");
        }
        Ok(())
    }

    /// Whether a sync has ever failed.
    pub fn has_failed(&self) -> bool {
        self.failed.load(Ordering::Acquire)
    }

    /// Makes every later sync fail.
    pub fn mark_failed(&self) {
        let witness = lock(&self.witness);
        if let Some(witness) = witness.as_ref().and_then(Weak::upgrade) {
            witness.record_failed_sync();
        }
        self.failed.store(true, Ordering::Release);
    }

    /// Takes over a failed sync from the previous daemon. Syncs fail from when a guest arrives.
    pub fn inherit_failure(&self) {
        match &mut *lock(&self.guest) {
            Guest::Arrived => self.mark_failed(),
            guest => *guest = Guest::AbsentWithFailure,
        }
    }

    /// Whether an inherited failure still waits for a guest.
    pub fn owes_failure(&self) -> bool {
        *lock(&self.guest) == Guest::AbsentWithFailure
    }

    /// A guest is about to use the store.
    pub fn note_guest(&self) {
        let mut guest = lock(&self.guest);
        if std::mem::replace(&mut *guest, Guest::Arrived) == Guest::AbsentWithFailure {
            self.mark_failed();
        }
    }

    /// Tells `witness` of a failed sync, past or future, for as long as it lives.
    pub fn set_witness(&self, witness: Arc<dyn SyncWitness>) {
        *lock(&self.witness) = Some(Arc::downgrade(&witness));
        if self.has_failed() {
            witness.record_failed_sync();
        }
    }
}
