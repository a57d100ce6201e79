//! A guest's right to the disk, from its arrival until it leaves, under any front end.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use super::flags::LockFlag;
use super::image_identity::{self, ImageIdentity};
use super::owner::Owner;
use super::record::GuestRecord;
use super::source::Evidence;
use super::state::{Event, Ownership};
use crate::base::log_limit::log_limited;
use crate::base::{Code, clock, fail};
use crate::disk::layer::Setting;
use crate::disk::virtual_disk::Disk;

/// How long to wait for a predecessor's I/O.
const PREDECESSOR_TIMEOUT: Duration = Duration::from_secs(30);

/// Whether the image is the one that a guest ran on.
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
    owner: Arc<Owner>,
    disk: Arc<Disk>,
    /// Whether the operator says that the image is the guest's, whatever it looks like.
    is_vouched_for: bool,
    /// Whether this daemon has served no guest before.
    is_first: bool,
    /// Whether it has brought no record of the disk that it ran on.
    is_stranger: bool,
    verdict: Verdict,
    record: Option<Arc<dyn GuestRecord>>,
    /// Held on the image for as long as this guest's I/O may be going on.
    liveness_lock: Option<u64>,
    has_started: bool,
}

impl Guest {
    /// A frontend has connected.
    pub fn new(owner: &Arc<Owner>, is_vouched_for: bool) -> Self {
        if owner.source.is_awaited.load(Relaxed) {
            owner.source.look(&owner.flags);
        }
        let is_first = !owner.has_had_guest.load(Relaxed);
        owner.flags.show(LockFlag::Idle, false);
        Self {
            is_first,
            is_stranger: true,
            owner: Arc::clone(owner),
            disk: Arc::clone(owner.disk()),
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
        let (owner, disk) = (Arc::clone(&self.owner), Arc::clone(&self.disk));
        if let Some(liveness_lock) = record.liveness_lock() {
            let is_over = || match is_closing.load(Relaxed) {
                true => Err(io::ErrorKind::Interrupted.into()),
                false => Ok(!owner.flags.is_liveness_lock_held(liveness_lock)?),
            };
            if !clock::retry(PREDECESSOR_TIMEOUT, is_over)? {
                fail!(
                    InUse,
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
            None => *self.liveness_lock.insert(owner.flags.take_liveness_lock()?),
        };
        record.set_liveness_lock(liveness_lock);
        if record.sync_failed() {
            owner.adopt_failed_sync();
        }
        disk.syncs().set_witness(record.clone());
        disk.syncs().note_guest();
        let _changing = owner.lock_state();
        owner.journal.replace(Some(record), owner.holds_lock())?;
        if self.verdict == Verdict::Accepted {
            owner.note(Event::GuestArrived);
        }
        Ok(())
    }

    /// The guest has reset the device, and its record is no more. No operation may be in flight.
    pub fn forget_record(&mut self) -> io::Result<()> {
        self.record = None;
        let _changing = self.owner.lock_state();
        self.owner.journal.replace(None, self.owner.holds_lock())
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
            let owner = &self.owner;
            owner.source.is_awaited.store(false, Relaxed);
            owner.has_had_guest.store(true, Relaxed);
            // A job that waits for storage must not keep a ring from starting.
            let _changing = (owner.state() != Ownership::Active).then(|| self.owner.lock_state());
            owner.note(Event::GuestArrived);
            if owner.state() == Ownership::Active {
                owner.journal.show(true);
            }
        }
    }

    /// Warns, once, if a guest whose ring has history seems never to have used the image.
    pub fn warn_if_stranger(&mut self) {
        let is_served = self.verdict == Verdict::Accepted && !self.is_vouched_for;
        if std::mem::take(&mut self.is_stranger) && is_served {
            self.warn_of_stranger();
        }
    }

    /// Decides whether the image can be the guest's, and records that.
    fn judge(&mut self) {
        let (disk, record) = (Arc::clone(&self.disk), self.record.as_deref());
        let suspect_image = record.and_then(GuestRecord::suspect_image);
        // A record of version 0.1 names no disk, but its guest cannot have run on one that is new.
        let is_old_guest = record.and_then(GuestRecord::liveness_lock).is_some();
        let known = record.and_then(GuestRecord::image_identity);
        let known = known.or((is_old_guest && disk.is_new()).then_some(ImageIdentity::UNKNOWN));
        self.is_stranger &= known.is_none() && !is_old_guest;
        let is_migrating = suspect_image.is_some()
            || known.is_none() && !is_old_guest && self.owner.source.is_awaited.load(Relaxed);
        match self.verdict {
            Verdict::Rejected(_) => {}
            _ if self.is_vouched_for => self.verdict = Verdict::Accepted,
            _ if is_migrating => match self.differs_from_source(suspect_image) {
                // The guest runs by now, and may use a ring with no history first.
                Some(reason) if suspect_image.is_some() => self.reject(None, reason),
                Some(reason) => self.verdict = Verdict::Suspect(reason),
                None => self.verdict = Verdict::Accepted,
            },
            _ => match known.and_then(|known| known.why_not(&disk)) {
                Some(reason) => self.reject(known, reason),
                None => self.verdict = Verdict::Accepted,
            },
        }
        self.write_verdict();
    }

    /// Why this is not the image of a migration's source, if that can be shown. A predecessor may
    /// have found that of `suspect_image`. This may block.
    fn differs_from_source(&self, suspect_image: Option<u64>) -> Option<&'static str> {
        let (owner, disk) = (&self.owner, &self.disk);
        if owner.source.look(&owner.flags) == Evidence::Source {
            return None;
        }
        if !owner.holds_lock() {
            // The source may have written it since we looked at its format.
            let _ = disk.format.store().drop_cache();
        }
        // After a rejection, another image is the operator's choice, and the source may be gone.
        if suspect_image.map_or_else(|| owner.lacks_source(), |id| id == disk.id()) {
            return Some("the migration's source has not had open");
        }
        if !disk.is_read_only() && image_identity::is_blank(disk) {
            return Some("is blank");
        }
        log::warn!(
            "cannot tell whether {disk} is the image that the guest ran on, since the lock of a \
             daemon with a guest has not shown on it; it is served"
        );
        None
    }

    /// Warns if a guest that has run elsewhere comes to an image that it has left no trace on.
    /// That is right for one that was saved and restored, so nothing can be proven.
    fn warn_of_stranger(&self) {
        let (owner, disk) = (&self.owner, &self.disk);
        let reason = if self.is_first && disk.is_new() {
            "has just been created"
        } else if matches!(owner.state(), Ownership::Released | Ownership::Borrowed)
            && owner.was_written_since_release() == Some(false)
            && !owner.flags.has_other_writer()
            && !owner.flags.sees(LockFlag::Source)
        {
            "has not been used since it was handed over"
        } else {
            return;
        };
        log::warn!(
            "a guest that has run before has come to {disk}, which {reason}; if it has migrated \
             here, it ran on another disk, so stop it at once"
        );
    }

    fn reject(&mut self, known: Option<ImageIdentity>, reason: &str) {
        let (owner, disk) = (&self.owner, &self.disk);
        log::error!(
            "the guest has run on another disk than {disk}, which {reason}, so its requests wait; \
             put its image back and restart vblkd, or pass {} if this is the one",
            Setting::ImageMoved
        );
        self.verdict = Verdict::Rejected(known);
        owner.source.is_awaited.fetch_or(known.is_none(), Relaxed);
        let _changing = owner.lock_state();
        disk.fail_snapshot(Code::WrongImage.error("its guest has run on another disk"));
        owner.note(Event::ImageRejected);
        owner.flags.show(LockFlag::Successor, false);
    }

    /// Leaves a successor what it needs to come to the same verdict.
    fn write_verdict(&self) {
        let (Some(record), ours) = (&self.record, ImageIdentity::of(&self.disk)) else { return };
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
            if let Err(error) = self.owner.flush_and_tidy() {
                log_limited!(Error, "{error}");
            }
            self.owner.flags.show(LockFlag::Successor, false);
        }
        self.leave();
    }

    fn leave(&mut self) {
        self.owner.is_saved.store(false, Relaxed);
        if self.record.is_some() {
            let _ = self.forget_record();
        }
        if let Some(liveness_lock) = self.liveness_lock.take() {
            let _ = self.owner.flags.release_liveness_lock(liveness_lock);
        }
    }
}

impl Drop for Guest {
    fn drop(&mut self) {
        self.leave();
    }
}
