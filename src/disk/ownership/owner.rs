//! Takes and gives up the image, and says when a job may run.

use std::fs::File;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use rustix::time::ClockId;

use super::flags::{LockFlag, LockFlags};
use super::journal::Journal;
use super::source::Source;
use super::state::{Event, Ownership};
use crate::base::clock::{self, SECOND};
use crate::base::log_limit::log_limited;
use crate::base::points::point;
use crate::base::{Code, Context, fail, lock};
use crate::disk::filter::Invalid;
use crate::disk::options::DiskOptions;
use crate::disk::store::{LOCK_TIMEOUT, Purpose};
use crate::disk::virtual_disk::Disk;

/// How long a job waits for a predecessor's guest. QEMU reconnects within a second or two.
const RECOVERY_TIMEOUT: Duration = Duration::from_secs(5);
/// How soon a copy of a released image makes way for a destination.
const BORROW_INTERVAL: Duration = Duration::from_millis(50);
/// The longest tick of the clock that stamps files.
const CLOCK_TICK: Duration = Duration::from_millis(10);

/// Why the image is given up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HandOver {
    /// The guest migrates. Its next daemon could not know of lost writes, so if there are any the
    /// image stays ours.
    Migration,
    /// The guest's device state is saved, and a failed flush travels with that.
    SavedState,
    /// The guest has gone on before we started, or this daemon needs the image no longer.
    Unconditional,
}

/// This daemon's hold on the image of a disk.
#[derive(Debug)]
pub struct Owner {
    disk: Arc<Disk>,
    /// What other daemons see of us, and we of them.
    pub flags: LockFlags,
    pub(super) journal: Journal,
    pub(super) source: Source,
    /// Held while the state or the disk's size changes, and for each step of a job.
    changing: Mutex<()>,
    /// Never held while anything blocks. It changes only under `changing`, but for the end of a
    /// recovery.
    state: Mutex<Ownership>,
    /// Whether a predecessor has left a guest whose journal does not show.
    expects_guest: AtomicBool,
    /// Whether a predecessor's guest has been seen to hold a journal, and no guest has come since.
    has_seen_journal: AtomicBool,
    /// Whether the image was released for a saved guest, whose frontend is still here.
    pub(super) is_saved: AtomicBool,
    pub(super) has_had_guest: AtomicBool,
    /// The image's change time when we released it, if any later change would show in that.
    released_at: Mutex<Option<u64>>,
}

impl Owner {
    /// Opens, locks and checks an existing image.
    pub fn open(options: &DiskOptions) -> io::Result<Arc<Self>> {
        Ok(Self::new(Disk::open(options)?, options))
    }

    /// For a `disk` that has just been opened with these `options`.
    pub(in crate::disk) fn new(disk: Disk, options: &DiskOptions) -> Arc<Self> {
        let disk = Arc::new(disk);
        let journal = Journal::new(&disk);
        let state = match options.purpose {
            Purpose::Serve if journal.is_visible() && !options.is_new => Ownership::Recovering,
            Purpose::Serve => Ownership::Active,
            Purpose::Receive | Purpose::Check => Ownership::Incoming,
        };
        // Readers, and writers that share an image, may be strangers to each other.
        let shows_flags = !options.read_only && !options.has_other_writers;
        let flags = LockFlags::new(&disk.format.stores()[0], shows_flags);
        let source = Source::new(options.purpose == Purpose::Receive);
        flags.show(LockFlag::Idle, options.purpose == Purpose::Serve);
        if options.purpose == Purpose::Receive {
            source.look(&flags);
            flags.show(LockFlag::Successor, true);
            // An idle source on this host looks for the flag whenever a reader closes the image.
            drop(File::open(&options.path));
        }
        Arc::new(Self {
            disk,
            flags,
            journal,
            source,
            changing: Mutex::default(),
            state: Mutex::new(state),
            expects_guest: AtomicBool::new(false),
            has_seen_journal: AtomicBool::new(false),
            is_saved: AtomicBool::new(false),
            has_had_guest: AtomicBool::new(false),
            released_at: Mutex::default(),
        })
    }

    /// The disk.
    pub fn disk(&self) -> &Arc<Disk> {
        &self.disk
    }

    /// Keeps the state and the disk's size as they are, for as long as the result is held.
    pub(in crate::disk) fn lock_state(&self) -> MutexGuard<'_, ()> {
        lock(&self.changing)
    }

    pub(super) fn state(&self) -> Ownership {
        *lock(&self.state)
    }

    pub(super) fn note(&self, event: Event) {
        let mut state = lock(&self.state);
        *state = state.after(event);
        if event == Event::GuestArrived {
            self.has_seen_journal.store(false, Relaxed);
        }
    }

    /// The state now. It ends a recovery whose guest has gone, and never waits for storage.
    pub fn ownership(&self) -> Ownership {
        if self.state() == Ownership::Recovering {
            let lives = self.expects_guest.load(Relaxed) || self.journal.is_held_by_a_guest();
            let mut state = lock(&self.state);
            match *state {
                Ownership::Recovering if lives => self.has_seen_journal.store(true, Relaxed),
                _ => *state = state.after(Event::GuestGone),
            }
        }
        self.state()
    }

    /// Whether we hold the image lock.
    pub fn holds_lock(&self) -> bool {
        self.state().holds_lock()
    }

    /// Whether a guest's journal would show to this daemon.
    pub fn can_see_journals(&self) -> bool {
        self.journal.is_visible()
    }

    /// Whether a migration's source would have been seen by now, and none has.
    pub fn lacks_source(&self) -> bool {
        self.source.is_missing(&self.flags)
    }

    /// Mends what a writer that was killed has left. The image lock must be ours.
    pub fn recover(&self) -> io::Result<()> {
        self.journal.recover()
    }

    /// Writes to the image what only the journal has, for a guest whose rings have stopped.
    pub fn commit_journal(&self) {
        // A job that is at work fills it again, and shows that before each of its steps.
        let no_job = self.changing.try_lock();
        if self.holds_lock() && self.journal.try_to_commit() && no_job.is_ok() {
            self.journal.show(false);
        }
    }

    /// Makes flushes fail, since a sync did under the guest's last daemon.
    pub fn adopt_failed_sync(&self) {
        if !self.disk.syncs().has_failed() {
            log::error!(
                "a sync of {} failed before this daemon took over, so flushes still fail",
                self.disk
            );
            self.disk.syncs().mark_failed();
        }
    }

    /// Notes that a predecessor has left a guest, whose end cannot be learned. Jobs wait until a
    /// guest arrives.
    pub fn expect_guest(&self) {
        self.expects_guest.store(true, Relaxed);
        self.note(Event::GuestExpected);
    }

    /// Makes the disk ready for a ring, unless another process has the image, which is then asked
    /// for it. No operation may start before this has returned `true`.
    pub fn try_activate(&self) -> io::Result<bool> {
        if self.state() == Ownership::Active {
            return Ok(true);
        }
        let _changing = lock(&self.changing);
        let is_active = match self.state() {
            Ownership::Active | Ownership::Recovering => return Ok(true),
            Ownership::WrongImage { .. } => return Ok(false),
            Ownership::Borrowed => true,
            Ownership::Incoming | Ownership::Released => self.try_take_image()?,
        };
        if is_active {
            // Before any ring may put a write in the journal.
            self.journal.show(true);
            self.note(Event::Activated);
            self.is_saved.store(false, Relaxed);
            self.flags.show(LockFlag::Source, false);
        }
        self.flags.show(LockFlag::Successor, !is_active);
        Ok(is_active)
    }

    /// Takes the lock if it is free, and forgets what was cached without it.
    fn try_take_image(&self) -> io::Result<bool> {
        let stores = self.disk.format.own_stores();
        for (index, store) in stores.iter().enumerate() {
            let outcome = store.try_lock(self.disk.access);
            if !matches!(outcome, Ok(true)) {
                stores[..index].iter().try_for_each(|store| store.unlock())?;
                return outcome;
            }
        }
        point("handover.locked");
        if self.was_written_since_release() != Some(false)
            && let Some(record) = self.disk.record()
        {
            record.invalidate(Invalid::Migrated);
        }
        self.reload().or_else(|error| self.unlock().and(Err(error))).map(|()| true)
    }

    /// Whether anyone has changed the image since we released it, if the storage can tell.
    pub(super) fn was_written_since_release(&self) -> Option<bool> {
        let released_at = (*lock(&self.released_at))?;
        Some(self.disk.format.changed_at()? != released_at)
    }

    fn unlock(&self) -> io::Result<()> {
        self.disk.format.own_stores().iter().rev().try_for_each(|store| store.unlock())
    }

    /// Reloads the length and metadata: another host may have changed them.
    fn reload(&self) -> io::Result<()> {
        for store in self.disk.format.own_stores() {
            store.drop_cache()?;
            store.adopt_length()?;
        }
        self.disk.format.metadata().map_or(Ok(()), |it| it.reload())?;
        if self.disk.image_size() < self.disk.size() {
            fail!(
                ChangedOutside,
                "it has shrunk from {} to {} bytes; restore it, or restart vblkd",
                self.disk.size(),
                self.disk.image_size()
            );
        }
        self.disk.adopt_image_size();
        self.recover()
    }

    /// Makes everything stable, and leaves the image tidy for another program.
    pub fn flush_and_tidy(&self) -> io::Result<()> {
        let _changing = lock(&self.changing);
        self.tidy_and_flush()
    }

    fn tidy_and_flush(&self) -> io::Result<()> {
        if !self.holds_lock() || self.disk.is_read_only() {
            return Ok(());
        }
        let tidied =
            self.disk.format.metadata().map_or(Ok(()), |it| self.disk.writing(|| it.tidy()));
        self.disk.flush().and(tidied).context(format_args!("cannot flush {}", self.disk))
    }

    /// Flushes, and leaves the image to another daemon. No operation may be in flight.
    pub fn release(&self, hand_over: HandOver) -> io::Result<()> {
        if hand_over == HandOver::Migration
            && (self.ownership() == Ownership::Recovering || self.has_seen_journal.load(Relaxed))
        {
            fail!(
                Recovering,
                "cannot hand {} over: its last daemon was killed, and the image may lack writes \
                 that only the guest's first VMM held; stop this daemon to go on without them",
                self.disk
            );
        }
        let _changing = lock(&self.changing);
        if self.holds_lock() {
            self.is_saved.store(hand_over == HandOver::SavedState, Relaxed);
        }
        self.flush_and_unlock(hand_over, || {
            *lock(&self.released_at) = self.last_change();
            // Before the lock goes, so that a destination sees one of the two at any time.
            self.flags.show(LockFlag::Source, true);
        })
    }

    /// Does as [`Self::release`] does, at the daemon's end, which also stores the dirty bitmap.
    pub fn close(&self) -> io::Result<()> {
        let _changing = lock(&self.changing);
        self.flush_and_unlock(HandOver::Unconditional, || {
            if let Some(Err(error)) = self.disk.record().map(|it| it.store()) {
                log::warn!(
                    "cannot store the changes since the last backup of {}: {error}",
                    self.disk
                );
            }
        })
    }

    /// The only place that gives up the lock. The `changing` lock must be held.
    fn flush_and_unlock(&self, hand_over: HandOver, after_flush: impl FnOnce()) -> io::Result<()> {
        self.flags.show(LockFlag::Successor, false);
        if !self.holds_lock() {
            return Ok(());
        }
        let flushed = self.tidy_and_flush();
        match flushed {
            Err(_) if hand_over == HandOver::Migration => return flushed,
            Err(_) => *lock(&self.released_at) = None,
            Ok(()) => {
                self.journal.show(false);
                after_flush();
            }
        }
        self.disk.fail_snapshot(Code::HandedOver.error(Invalid::Migrated.reason()));
        if let Some(mapping) = self.disk.mapping.get() {
            mapping.clear();
        }
        point("handover.flushed");
        self.flags.show(LockFlag::Idle, false);
        self.note(Event::Released);
        self.unlock().context(format_args!("cannot unlock {}", self.disk)).and(flushed)
    }

    /// The image's change time, once the next change would get a later one.
    fn last_change(&self) -> Option<u64> {
        let time = self.disk.format.changed_at()?;
        // Some filesystems count in whole seconds, or in twos.
        let step = if time.is_multiple_of(SECOND) { 2 * SECOND } else { 0 };
        let has_passed = || Ok(clock::read(ClockId::RealtimeCoarse) > time.saturating_add(step));
        clock::retry(CLOCK_TICK, has_passed).ok()?.then_some(time)
    }

    /// Fails unless the view is whole. Nothing changes that for as long as the result is held.
    /// `verb` says what the job does, for its errors.
    pub(in crate::disk) fn lock_for_change(&self, verb: &str) -> io::Result<MutexGuard<'_, ()>> {
        let changing = self.lock_while_active(verb)?;
        // A job uses the journal of a guest that is paused, too.
        self.journal.show(true);
        Ok(changing)
    }

    fn lock_while_active(&self, verb: &str) -> io::Result<MutexGuard<'_, ()>> {
        self.wait_for_recovery()?;
        let changing = lock(&self.changing);
        match self.state() {
            Ownership::Active => Ok(changing),
            Ownership::Incoming | Ownership::Released | Ownership::Borrowed => {
                fail!(
                    HandedOver,
                    "the disk is being migrated, or its guest was saved; {verb} it afterwards"
                )
            }
            Ownership::Recovering => fail!(
                Recovering,
                "its last daemon was killed, and that one's guest may hold writes which the image \
                 lacks; {verb} it once that guest has reconnected or ended{}",
                match self.expects_guest.load(Relaxed) {
                    true => ", and in that case restart vblkd first",
                    false => "",
                }
            ),
            Ownership::WrongImage { .. } => fail!(
                WrongImage,
                "its guest has run on another disk than {}; put the guest's image back and \
                 restart vblkd",
                self.disk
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
        match self.state() {
            Ownership::Released => self.borrow().map(|()| changing),
            Ownership::Borrowed => Ok(changing),
            _ => {
                drop(changing);
                self.lock_while_active("copy")
            }
        }
    }

    fn borrow(self: &Arc<Self>) -> io::Result<()> {
        if self.disk.syncs().has_failed() {
            fail!(
                SyncFailed,
                "a sync failed before the disk was handed over, so the image may lack writes"
            );
        }
        // Where another host's lock would not show, only a guest that is paused here is evidence.
        let is_untaken = match self.was_written_since_release() {
            Some(true) => false,
            Some(false) if self.flags.are_shared => true,
            _ => self.is_saved.load(Relaxed),
        };
        if !is_untaken {
            fail!(
                HandedOver,
                "the image has been handed over, and may have changed since; copy it where its \
                 guest runs now, or restart vblkd"
            );
        }
        let mut is_taken = false;
        // Our own claim on a device lasts until the kernel has freed the stopped queues' rings.
        clock::retry(LOCK_TIMEOUT, || {
            let has_rival = self.flags.sees(LockFlag::Successor)
                || self.flags.has_other_writer()
                || self.journal.is_held_by_a_guest();
            is_taken = !has_rival && self.try_take_image()?;
            Ok(has_rival || is_taken)
        })?;
        if !is_taken {
            fail!(
                HandedOver,
                "the disk is being migrated; copy it afterwards, where its guest then runs"
            );
        }
        self.note(Event::Borrowed);
        let owner = Arc::clone(self);
        let watch = move || {
            while owner.state() == Ownership::Borrowed {
                std::thread::sleep(BORROW_INTERVAL);
                owner.give_back_if_due();
            }
        };
        let watcher = std::thread::Builder::new().name("borrow".into()).spawn(watch);
        watcher.map(drop).or_else(|error| self.give_back().and(Err(error)))
    }

    /// Releases a borrowed image if its copy has ended, or a destination waits for it.
    pub(in crate::disk) fn give_back_if_due(&self) {
        if self.state() != Ownership::Borrowed {
            return;
        }
        let _changing = lock(&self.changing);
        if self.state() == Ownership::Borrowed
            && (self.disk.copy_progress().is_none() || self.flags.sees(LockFlag::Successor))
            && let Err(error) = self.give_back()
        {
            log_limited!(Error, "{error}");
        }
    }

    fn give_back(&self) -> io::Result<()> {
        self.flush_and_unlock(HandOver::Unconditional, || {
            *lock(&self.released_at) = self.last_change()
        })
    }
}
