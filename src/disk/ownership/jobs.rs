//! When a copy, a resize or a flatten may run.

use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, MutexGuard};
use std::time::Duration;

use super::state::Event;
use super::{HandOver, LockFlag, Ownership};
use crate::base::log_limit::log_limited;
use crate::base::{clock, fail, lock};
use crate::disk::{Disk, LOCK_TIMEOUT};

/// How long a job waits for a predecessor's guest. QEMU reconnects within a second or two.
const RECOVERY_TIMEOUT: Duration = Duration::from_secs(5);
/// How soon a copy of a released image makes way for a destination.
const BORROW_INTERVAL: Duration = Duration::from_millis(50);

impl Disk {
    /// Fails unless the view is whole. Nothing changes that for as long as the result is held.
    /// `verb` says what the job does, for its errors.
    pub(in crate::disk) fn lock_for_change(&self, verb: &str) -> io::Result<MutexGuard<'_, ()>> {
        let changing = self.lock_while_active(verb)?;
        // A job uses the journal of a guest that is paused, too.
        self.show_journal(true);
        Ok(changing)
    }

    fn lock_while_active(&self, verb: &str) -> io::Result<MutexGuard<'_, ()>> {
        self.wait_for_recovery()?;
        let changing = lock(&self.changing);
        match self.owner.state() {
            Ownership::Active => Ok(changing),
            Ownership::Incoming | Ownership::Released | Ownership::Borrowed => {
                fail!("the disk is being migrated, or its guest was saved; {verb} it afterwards")
            }
            Ownership::Recovering => fail!(
                "its last daemon was killed, and that one's guest may hold writes which the image \
                 lacks; {verb} it once that guest has reconnected or ended{}",
                match self.owner.expects_guest.load(Relaxed) {
                    true => ", and in that case restart vblkd first",
                    false => "",
                }
            ),
            Ownership::WrongImage { .. } => fail!(
                "its guest has run on another disk than {self}; put the guest's image back and \
                 restart vblkd"
            ),
        }
    }

    fn wait_for_recovery(&self) -> io::Result<()> {
        clock::retry(RECOVERY_TIMEOUT, || Ok(self.ownership() != Ownership::Recovering)).map(drop)
    }

    /// As [`Self::lock_for_change`], but a released image that nobody else has taken is borrowed,
    /// until the disk has no copy any more.
    pub(in crate::disk) fn lock_for_copy(self: &Arc<Self>) -> io::Result<MutexGuard<'_, ()>> {
        let changing = lock(&self.changing);
        match self.owner.state() {
            Ownership::Released => self.borrow().map(|()| changing),
            Ownership::Borrowed => Ok(changing),
            _ => {
                drop(changing);
                self.lock_while_active("copy")
            }
        }
    }

    fn borrow(self: &Arc<Self>) -> io::Result<()> {
        if self.syncs().has_failed() {
            fail!("a sync failed before the disk was handed over, so the image may lack writes");
        }
        // Where another host's lock would not show, only a guest that is paused here is evidence.
        let is_untaken = match self.was_written_since_release() {
            Some(true) => false,
            Some(false) if self.owner.sees_others => true,
            _ => self.owner.is_saved.load(Relaxed),
        };
        if !is_untaken {
            fail!(
                "the image has been handed over, and may have changed since; copy it where its \
                 guest runs now, or restart vblkd"
            );
        }
        let mut is_taken = false;
        // Our own claim on a device lasts until the kernel has freed the stopped queues' rings.
        clock::retry(LOCK_TIMEOUT, || {
            let has_rival = self.sees(LockFlag::Successor)
                || self.has_other_writer()
                || self.has_journal_elsewhere();
            is_taken = !has_rival && self.try_take_image()?;
            Ok(has_rival || is_taken)
        })?;
        if !is_taken {
            fail!("the disk is being migrated; copy it afterwards, where its guest then runs");
        }
        self.owner.note(Event::Borrowed);
        let disk = Arc::clone(self);
        let watch = move || {
            while disk.owner.state() == Ownership::Borrowed {
                std::thread::sleep(BORROW_INTERVAL);
                disk.give_back_if_due();
            }
        };
        let watcher = std::thread::Builder::new().name("borrow".into()).spawn(watch);
        watcher.map(drop).or_else(|error| self.give_back().and(Err(error)))
    }

    /// Releases a borrowed image if its copy has ended, or a destination waits for it.
    pub(in crate::disk) fn give_back_if_due(&self) {
        if self.owner.state() != Ownership::Borrowed {
            return;
        }
        let _changing = lock(&self.changing);
        if self.owner.state() == Ownership::Borrowed
            && (self.copy_progress().is_none() || self.sees(LockFlag::Successor))
            && let Err(error) = self.give_back()
        {
            log_limited!(Error, "{error}");
        }
    }

    fn give_back(&self) -> io::Result<()> {
        self.flush_and_unlock(HandOver::Unconditional, || {
            *lock(&self.owner.released_at) = self.last_change()
        })
    }
}
