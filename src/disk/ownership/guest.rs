//! A guest's right to the disk, from its arrival until it leaves, under any front end.

use std::fs::File;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use super::state::Event;
use super::{ImageIdentity, JournalMemory, LockFlag, Ownership};
use crate::base::log_limit::log_limited;
use crate::base::{clock, fail, lock};
use crate::disk::{Disk, SyncWitness};

/// How long to wait for a predecessor's I/O.
const PREDECESSOR_TIMEOUT: Duration = Duration::from_secs(30);

/// What a front end keeps for a successor, in memory that lives as long as the guest does.
/// `docs/formats.md` has the layouts. The frontend can write it, so nothing in it is trusted.
pub trait GuestRecord: JournalMemory + SyncWitness {
    /// The liveness lock of the last process that used the record.
    fn liveness_lock(&self) -> Option<u64>;

    /// Records our liveness lock.
    fn set_liveness_lock(&self, liveness_lock: u64);

    /// Whether a failed sync was recorded.
    fn sync_failed(&self) -> bool;

    /// The disk that the guest has run on, if that was recorded.
    fn image_identity(&self) -> Option<ImageIdentity>;

    /// Records the disk that the guest runs on.
    fn set_image_identity(&self, image_identity: ImageIdentity);

    /// The image that the guest has migrated to, if that does not seem to be its source's.
    fn suspect_image(&self) -> Option<u64>;

    /// Records that image, or with `None` that the guest runs on its own.
    fn set_suspect_image(&self, id: Option<u64>);

    /// The open file, if the VMM holds it too.
    fn file(&self) -> Option<&File>;
}

/// How the image stands with a guest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Verdict {
    /// Nothing is known of the guest yet.
    Open,
    Accepted,
    /// If the guest has run elsewhere, that was not on this image, for this reason.
    Suspect(&'static str),
    /// It has run on this other disk, or with `None` on a migration's source.
    Rejected(Option<ImageIdentity>),
}

/// One frontend's guest. Dropping it leaves all that is unanswered to a successor.
#[derive(Debug)]
pub struct Guest {
    disk: Arc<Disk>,
    /// Whether the operator says that the image is the guest's, whatever it looks like.
    is_vouched_for: bool,
    /// Whether this daemon has served no guest before.
    is_first: bool,
    /// Whether it has brought no record of the disk that it ran on.
    is_stranger: bool,
    verdict: Verdict,
    record: Option<Arc<dyn GuestRecord>>,
    /// Stands on the image for as long as this guest's I/O may be going on.
    liveness_lock: Option<u64>,
    has_started: bool,
}

impl Guest {
    /// A frontend has connected.
    pub fn new(disk: &Arc<Disk>, is_vouched_for: bool) -> Self {
        if disk.owner.awaits_migration.load(Relaxed) {
            disk.look_for_source();
        }
        let is_first = !disk.owner.has_had_guest.load(Relaxed);
        disk.show(LockFlag::Idle, false);
        Self {
            is_first,
            is_stranger: true,
            disk: Arc::clone(disk),
            is_vouched_for,
            verdict: Verdict::Open,
            record: None,
            liveness_lock: None,
            has_started: false,
        }
    }

    /// Whether the guest has run on another disk, so that its rings must not be served.
    pub fn is_rejected(&self) -> bool {
        matches!(self.verdict, Verdict::Rejected(_))
    }

    /// Takes over `record`, once the I/O of the last process to use it has ended, or `is_closing`
    /// is set. No operation may be in flight.
    pub fn adopt(
        &mut self,
        record: Arc<dyn GuestRecord>,
        is_closing: &AtomicBool,
    ) -> io::Result<()> {
        let disk = Arc::clone(&self.disk);
        if let Some(liveness_lock) = record.liveness_lock() {
            let is_over = || match is_closing.load(Relaxed) {
                true => Err(io::ErrorKind::Interrupted.into()),
                false => Ok(!disk.is_liveness_lock_held(liveness_lock)?),
            };
            if !clock::retry(PREDECESSOR_TIMEOUT, is_over)? {
                fail!(
                    "the last backend of this guest still has I/O in flight on {disk}; stop it, or mend the storage"
                );
            }
        }
        self.record = Some(Arc::clone(&record));
        self.judge();
        if self.is_rejected() {
            return Ok(());
        }
        let liveness_lock = match self.liveness_lock {
            Some(liveness_lock) => liveness_lock,
            None => *self.liveness_lock.insert(disk.take_liveness_lock()?),
        };
        record.set_liveness_lock(liveness_lock);
        if record.sync_failed() {
            disk.adopt_failed_sync();
        }
        disk.syncs().set_witness(record.clone());
        disk.syncs().note_guest();
        let _changing = lock(&disk.changing);
        disk.set_journal_memory(Some(record))?;
        if self.verdict == Verdict::Accepted {
            disk.owner.note(Event::GuestArrived);
        }
        Ok(())
    }

    /// The guest has reset the device, and its record is no more. No operation may be in flight.
    pub fn forget_record(&mut self) -> io::Result<()> {
        self.record = None;
        let _changing = lock(&self.disk.changing);
        self.disk.set_journal_memory(None)
    }

    /// A ring is about to start, which `has_history` if another backend has used it.
    pub fn start_ring(&mut self, has_history: bool) {
        if self.verdict == Verdict::Open {
            self.judge();
        }
        // A guest that boots here has a right to any image. A later ring may still have history.
        if let Verdict::Suspect(reason) = self.verdict {
            if has_history {
                self.reject(None, reason);
            }
            self.has_started = true;
            self.write_verdict();
        }
        if !self.is_rejected() {
            self.has_started = true;
            self.disk.syncs().note_guest();
            let owner = &self.disk.owner;
            owner.awaits_migration.store(false, Relaxed);
            owner.has_had_guest.store(true, Relaxed);
            // A job that waits for storage must not keep a ring from starting.
            let _changing = (owner.state() != Ownership::Active).then(|| lock(&self.disk.changing));
            owner.note(Event::GuestArrived);
            if owner.state() == Ownership::Active {
                self.disk.show_journal(true);
            }
        }
    }

    /// Warns, once, if a guest whose ring has history seems never to have used the image.
    pub fn warn_if_stranger(&mut self) {
        let is_served = self.verdict == Verdict::Accepted && !self.is_vouched_for;
        if std::mem::take(&mut self.is_stranger) && is_served {
            self.disk.warn_of_stranger(self.is_first);
        }
    }

    /// Decides whether the image can be the guest's, and records that.
    fn judge(&mut self) {
        let (disk, record) = (Arc::clone(&self.disk), self.record.as_deref());
        let suspect_image = record.and_then(GuestRecord::suspect_image);
        // 0.1 recorded no disk, but one that is new cannot be an old guest's.
        let is_old_guest = record.and_then(GuestRecord::liveness_lock).is_some();
        let known = record.and_then(GuestRecord::image_identity);
        let known = known.or((is_old_guest && disk.is_new()).then_some(ImageIdentity::UNKNOWN));
        self.is_stranger &= known.is_none() && !is_old_guest;
        let is_migrating = suspect_image.is_some()
            || known.is_none() && !is_old_guest && disk.owner.awaits_migration.load(Relaxed);
        match self.verdict {
            Verdict::Rejected(_) => {}
            _ if self.is_vouched_for => self.verdict = Verdict::Accepted,
            _ if is_migrating => match disk.differs_from_source(suspect_image) {
                // The guest runs by now, and may use a ring with no history first.
                Some(reason) if suspect_image.is_some() => self.reject(None, reason),
                Some(reason) => self.verdict = Verdict::Suspect(reason),
                None => self.verdict = Verdict::Accepted,
            },
            _ => match known.and_then(|known| disk.differs_from(known)) {
                Some(reason) => self.reject(known, reason),
                None => self.verdict = Verdict::Accepted,
            },
        }
        self.write_verdict();
    }

    fn reject(&mut self, known: Option<ImageIdentity>, reason: &str) {
        let disk = &self.disk;
        log::error!(
            "the guest has run on another disk than {disk}, which {reason}, so its requests wait; \
             put its image back and restart vblkd, or pass --image-moved if this is the one"
        );
        self.verdict = Verdict::Rejected(known);
        disk.owner.awaits_migration.fetch_or(known.is_none(), Relaxed);
        let _changing = lock(&disk.changing);
        disk.watch.note_wrong_image();
        disk.owner.note(Event::ImageRejected);
        disk.show(LockFlag::Successor, false);
    }

    /// Leaves a successor what it needs to come to the same verdict.
    fn write_verdict(&self) {
        let (Some(record), ours) = (&self.record, self.disk.image_identity()) else { return };
        let (image_identity, suspect_image) = match self.verdict {
            Verdict::Open | Verdict::Accepted => (ours, None),
            Verdict::Suspect(_) if self.has_started => (ours, None),
            Verdict::Suspect(_) | Verdict::Rejected(None) => {
                (ImageIdentity::UNKNOWN, Some(ours.id))
            }
            Verdict::Rejected(Some(known)) => (known, None),
        };
        // A kill between these leaves the image suspect, so that it is examined again.
        if suspect_image.is_some() {
            record.set_suspect_image(suspect_image);
        }
        record.set_image_identity(image_identity);
        record.set_suspect_image(suspect_image);
    }

    /// Flushes for a guest whose rings have stopped for good, and lets go of its record.
    pub fn end(&mut self) {
        if self.has_started && !self.is_rejected() {
            if let Err(error) = self.disk.flush_and_tidy() {
                log_limited!(Error, "{error}");
            }
            self.disk.show(LockFlag::Successor, false);
        }
        self.leave();
    }

    fn leave(&mut self) {
        self.disk.owner.is_saved.store(false, Relaxed);
        if self.record.is_some() {
            let _ = self.forget_record();
        }
        if let Some(liveness_lock) = self.liveness_lock.take() {
            let _ = self.disk.release_liveness_lock(liveness_lock);
        }
    }
}

impl Drop for Guest {
    fn drop(&mut self) {
        self.leave();
    }
}

impl Disk {
    /// Makes flushes fail, since a sync did under the guest's last daemon.
    pub fn adopt_failed_sync(&self) {
        if !self.syncs().has_failed() {
            log::error!(
                "a sync of {self} failed before this daemon took over, so flushes still fail"
            );
            self.syncs().mark_failed();
        }
    }
}
