//! Ownership: may this daemon read, copy or change the image now?
//!
//! Rings, jobs and reports ask here, and nothing else decides. A front end supplies the memory
//! that outlives the daemon, and tells a [`Guest`] what its guest does.

mod flags;
mod guest;
mod image_identity;
mod jobs;
mod journal;
mod liveness;
mod state;

use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use rustix::time::ClockId;

pub use flags::LockFlag;
pub use guest::{Guest, GuestRecord};
pub use image_identity::ImageIdentity;
pub use journal::JournalMemory;
pub use state::Ownership;

use super::{Disk, DiskOptions, Purpose, Store};
use crate::base::clock::{self, SECOND};
use crate::base::points::point;
use crate::base::{Context, fail, lock};
use image_identity::Sighting;
use liveness::LockTable;
use state::Event;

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

/// What a disk knows of who owns its image.
#[derive(Debug)]
pub(super) struct Owner {
    /// Never held while anything blocks. It changes only under the disk's `changing` lock, but
    /// for the end of a recovery.
    state: Mutex<Ownership>,
    /// The record of the guest that is here.
    record: Mutex<Option<Arc<dyn GuestRecord>>>,
    /// Where another daemon's guest shows that it holds a journal, if the format has one.
    lock_table: Option<LockTable>,
    /// Whether a predecessor has left a guest that does not show there.
    expects_guest: AtomicBool,
    /// Whether a predecessor's guest has been seen to hold a journal, and no guest has come since.
    has_seen_journal: AtomicBool,
    /// Whether the image was released for a saved guest, whose frontend is still here.
    is_saved: AtomicBool,
    /// The image's change time when we released it, if any later change would show in that.
    released_at: Mutex<Option<u64>>,
    has_had_guest: AtomicBool,
    /// Whether the next guest comes from a migration's source.
    awaits_migration: AtomicBool,
    /// The best sign of a migration's source that the image has shown.
    sighting: Mutex<Sighting>,
    /// Whether other daemons' locks and lock flags show here, wherever they run.
    sees_others: bool,
    /// Readers, and writers that share an image, may be strangers to each other.
    shows_flags: bool,
    /// The lock flags that we show, one bit each.
    flags: Mutex<u8>,
}

impl Owner {
    /// `has_journal` says whether the format keeps writes in its guest's memory.
    pub(super) fn new(options: &DiskOptions, store: &dyn Store, has_journal: bool) -> Self {
        let lock_table = has_journal.then(LockTable::open).flatten();
        let state = match options.purpose {
            Purpose::Serve if lock_table.is_some() && !options.is_new => Ownership::Recovering,
            Purpose::Serve => Ownership::Active,
            Purpose::Receive | Purpose::Check => Ownership::Incoming,
        };
        let shows_flags = !options.read_only && !options.has_other_writers;
        Self {
            state: Mutex::new(state),
            record: Mutex::default(),
            lock_table,
            expects_guest: AtomicBool::new(false),
            awaits_migration: AtomicBool::new(options.purpose == Purpose::Receive),
            has_seen_journal: AtomicBool::new(false),
            has_had_guest: AtomicBool::new(false),
            is_saved: AtomicBool::new(false),
            released_at: Mutex::default(),
            sighting: Mutex::new(Sighting::Nobody),
            sees_others: shows_flags && store.shares_locks(),
            shows_flags,
            flags: Mutex::default(),
        }
    }

    fn state(&self) -> Ownership {
        *lock(&self.state)
    }

    fn note(&self, event: Event) {
        let mut state = lock(&self.state);
        *state = state.after(event);
        if event == Event::GuestArrived {
            self.has_seen_journal.store(false, Relaxed);
        }
    }
}

impl Disk {
    /// The state now. It ends a recovery whose guest has gone, and never waits for storage.
    pub fn ownership(&self) -> Ownership {
        if self.owner.state() == Ownership::Recovering {
            let lives = self.owner.expects_guest.load(Relaxed) || self.has_journal_elsewhere();
            let mut state = lock(&self.owner.state);
            match *state {
                Ownership::Recovering if lives => self.owner.has_seen_journal.store(true, Relaxed),
                _ => *state = state.after(Event::GuestGone),
            }
        }
        self.owner.state()
    }

    /// Whether we hold the image lock.
    pub fn holds_lock(&self) -> bool {
        self.owner.state().holds_lock()
    }

    /// Whether a living guest holds a journal for the image. Ours counts only while we are active.
    fn has_journal_elsewhere(&self) -> bool {
        self.owner.lock_table.as_ref().is_some_and(|table| !table.lacks(self.image_identity().id))
    }

    /// Whether a guest's journal would show to this daemon.
    pub fn can_see_journals(&self) -> bool {
        self.owner.lock_table.is_some()
    }

    /// Notes that a predecessor has left a guest, whose end cannot be learned. Jobs wait until a
    /// guest arrives.
    pub fn expect_guest(&self) {
        self.owner.expects_guest.store(true, Relaxed);
        self.owner.note(Event::GuestExpected);
    }

    /// Makes the disk ready for a ring, unless another process has the image, which is then asked
    /// for it. No operation may start before this has returned `true`.
    pub fn try_activate(&self) -> io::Result<bool> {
        if self.owner.state() == Ownership::Active {
            return Ok(true);
        }
        let _changing = lock(&self.changing);
        let is_active = match self.owner.state() {
            Ownership::Active | Ownership::Recovering => return Ok(true),
            Ownership::WrongImage { .. } => return Ok(false),
            Ownership::Borrowed => true,
            Ownership::Incoming | Ownership::Released => self.try_take_image()?,
        };
        if is_active {
            // Before any ring may put a write in the journal.
            self.show_journal(true);
            self.owner.note(Event::Activated);
            self.owner.is_saved.store(false, Relaxed);
            self.show(LockFlag::Source, false);
        }
        self.show(LockFlag::Successor, !is_active);
        Ok(is_active)
    }

    /// Takes the lock if it is free, and forgets what was cached without it.
    fn try_take_image(&self) -> io::Result<bool> {
        let stores = self.format.own_stores();
        for (index, store) in stores.iter().enumerate() {
            let outcome = store.try_lock(self.access);
            if !matches!(outcome, Ok(true)) {
                stores[..index].iter().try_for_each(|store| store.unlock())?;
                return outcome;
            }
        }
        point("handover.locked");
        if self.was_written_since_release() != Some(false) {
            self.watch.invalidate_bitmap();
        }
        self.reload().or_else(|error| self.unlock().and(Err(error))).map(|()| true)
    }

    /// Whether anyone has changed the image since we released it, if the storage can tell.
    fn was_written_since_release(&self) -> Option<bool> {
        let released_at = (*lock(&self.owner.released_at))?;
        Some(self.changed_at()? != released_at)
    }

    fn unlock(&self) -> io::Result<()> {
        self.format.own_stores().iter().rev().try_for_each(|store| store.unlock())
    }

    /// Reloads the length and metadata: another host may have changed them.
    fn reload(&self) -> io::Result<()> {
        for store in self.format.own_stores() {
            store.drop_cache()?;
            store.adopt_length()?;
        }
        self.format.reload()?;
        if self.image_size() < self.size() {
            fail!(
                "it has shrunk from {} to {} bytes; restore it, or restart vblkd",
                self.size(),
                self.image_size()
            );
        }
        self.adopt_image_size();
        self.recover()
    }

    /// Makes everything stable, and leaves the image tidy for another program.
    pub fn flush_and_tidy(&self) -> io::Result<()> {
        let _changing = lock(&self.changing);
        self.tidy_and_flush()
    }

    fn tidy_and_flush(&self) -> io::Result<()> {
        if !self.holds_lock() || self.is_read_only() {
            return Ok(());
        }
        let tidied = self.watch.writing(|| self.format.tidy());
        self.flush().and(tidied).context(format_args!("cannot flush {self}"))
    }

    /// Flushes, and leaves the image to another daemon. No operation may be in flight.
    pub fn release(&self, hand_over: HandOver) -> io::Result<()> {
        if hand_over == HandOver::Migration
            && (self.ownership() == Ownership::Recovering
                || self.owner.has_seen_journal.load(Relaxed))
        {
            fail!(
                "cannot hand {self} over: its last daemon was killed, and the image may lack writes \
                 that only the guest's first VMM held; stop this daemon to go on without them"
            );
        }
        let _changing = lock(&self.changing);
        if self.holds_lock() {
            self.owner.is_saved.store(hand_over == HandOver::SavedState, Relaxed);
        }
        self.flush_and_unlock(hand_over, || {
            *lock(&self.owner.released_at) = self.last_change();
            // Before the lock goes, so that a destination sees one of the two at any time.
            self.show(LockFlag::Source, true);
        })
    }

    /// The same at the daemon's end, which also stores the dirty bitmap.
    pub fn close(&self) -> io::Result<()> {
        let _changing = lock(&self.changing);
        self.flush_and_unlock(HandOver::Unconditional, || {
            if let Err(error) = self.store_bitmap() {
                log::warn!("cannot store the changes since the last backup of {self}: {error}");
            }
        })
    }

    /// The only place that gives up the lock. The `changing` lock must be held.
    fn flush_and_unlock(&self, hand_over: HandOver, after_flush: impl FnOnce()) -> io::Result<()> {
        self.show(LockFlag::Successor, false);
        if !self.holds_lock() {
            return Ok(());
        }
        let flushed = self.tidy_and_flush();
        match flushed {
            Err(_) if hand_over == HandOver::Migration => return flushed,
            Err(_) => *lock(&self.owner.released_at) = None,
            Ok(()) => {
                self.show_journal(false);
                after_flush();
            }
        }
        self.watch.note_departure();
        if let Some(mapping) = self.mapping.get() {
            mapping.clear();
        }
        point("handover.flushed");
        self.show(LockFlag::Idle, false);
        self.owner.note(Event::Released);
        self.unlock().context(format_args!("cannot unlock {self}")).and(flushed)
    }

    /// The image's change time, once the next change would get a later one.
    fn last_change(&self) -> Option<u64> {
        let time = self.changed_at()?;
        // Some filesystems count in whole seconds, or in twos.
        let step = if time.is_multiple_of(SECOND) { 2 * SECOND } else { 0 };
        let has_passed = || Ok(clock::read(ClockId::RealtimeCoarse) > time.saturating_add(step));
        clock::retry(CLOCK_TICK, has_passed).ok()?.then_some(time)
    }
}
