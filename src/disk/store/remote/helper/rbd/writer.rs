//! An image that is written. No change goes out unless the lock is ours and the image is whole.

use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, Sender};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use rustix::time::ClockId;

use super::api::{BLOCKLISTED, fenced};
use super::flags::LockFlags;
use super::header::Header;
use super::image::{CLOSE_TIMEOUT, Image, OpenMode, finish};
use super::lock::{ImageLock, Owner};
use super::pool::Pool;
use super::space::{self, Changes};
use crate::base::clock::{self, Nanos, SECOND};
use crate::base::{Code, fail, lock};
use crate::disk::store::Purpose;
use crate::disk::store::remote::helper::client::{Client, HelperConfig, spawn};
use crate::disk::store::remote::helper::host;
use crate::disk::store::remote::helper::pending::PendingRequest;
use crate::disk::store::remote::wire::{Opcode, Request, StatusWord};

/// After this long with no change, the lock is checked again: this process may have been suspended
/// until a fence expired.
const LOCK_RECHECK_AFTER: Nanos = 5 * SECOND;

#[derive(Clone, Copy, PartialEq, Eq)]
enum LockState {
    /// The daemon wants no lock, so librbd takes and yields it as it likes.
    Unwanted,
    Released,
    Held,
    /// It was ours when the image's `exclusive-lock` feature was turned off.
    Suspended,
    /// Somebody else may have written since it was ours.
    Lost,
}

struct State {
    lock_state: LockState,
    last_change: Nanos,
    /// The most that the image has had since the lock was taken.
    length: u64,
    /// The least that it has been shrunk to from outside.
    truncated_at: Option<u64>,
    /// For reads while the lock is not ours. With journaling or copy-on-read, a read through the
    /// watched image would ask for the lock, and then yield it to anyone.
    reader: Option<Image>,
}

/// Work that librbd's callbacks defer to a thread of ours, since they must not call the library.
enum Work {
    HeaderChanged,
    /// A request that failed because the lock was not held.
    Retry(PendingRequest),
}

pub struct Writer {
    name: String,
    image: Image,
    /// The header and the lock flags. An image of format 1 has neither, and no lock.
    shared: Option<(Header, Arc<LockFlags>)>,
    state: Mutex<State>,
    changes: Arc<Changes>,
    work_queue: Sender<Work>,
}

impl Writer {
    pub fn new(
        pool: Pool,
        image: Image,
        header: Option<Header>,
        length: u64,
        config: &HelperConfig<'_>,
    ) -> io::Result<Arc<Self>> {
        let (name, (work_queue, to_do)) = (config.address.shown.clone(), mpsc::channel());
        let waits = header.is_some() && (config.is_exclusive || config.purpose == Purpose::Check);
        let lock_state = if waits { LockState::Released } else { LockState::Unwanted };
        let flags = header.clone().map(LockFlags::new).transpose()?;
        let on_change = work_queue.clone();
        image.on_change(move || drop(on_change.send(Work::HeaderChanged)))?;
        let writer = Arc::new(Self {
            changes: space::watch(pool, image.data_pool(), name.clone())?,
            shared: header.zip(flags),
            state: Mutex::new(State {
                lock_state,
                last_change: 0,
                length,
                truncated_at: None,
                reader: None,
            }),
            name,
            image,
            work_queue,
        });
        let this = Arc::clone(&writer);
        spawn("rbd-work", move || to_do.iter().for_each(|work| this.do_work(work)))?;
        Ok(writer)
    }

    fn shared(&self) -> io::Result<&(Header, Arc<LockFlags>)> {
        self.shared.as_ref().ok_or_else(|| io::ErrorKind::Unsupported.into())
    }

    fn image_lock(&self) -> io::Result<ImageLock<'_>> {
        Ok(ImageLock { image: &self.image, header: &self.shared()?.0 })
    }

    fn do_work(&self, work: Work) {
        let mut state = lock(&self.state);
        let outcome = self.measure(&mut state).and(self.confirm_lock(&mut state));
        match (work, outcome) {
            (Work::HeaderChanged, _) => {}
            (Work::Retry(pending), Ok(())) => self.send(pending, None),
            (Work::Retry(pending), Err(error)) => pending.finish(Err(error)),
        }
    }

    /// Asks the cluster whether the lock is still ours, and takes it again if its feature is back.
    fn confirm_lock(&self, state: &mut State) -> io::Result<()> {
        let (name, before) = (&self.name, state.lock_state);
        if matches!(before, LockState::Held | LockState::Suspended) {
            state.lock_state = match self.current_lock_state(before) {
                Err(error) if Code::of(&error) == Code::ImageLocked => LockState::Lost,
                lock_state => lock_state?,
            };
        }
        match state.lock_state {
            lock_state if lock_state == before => {}
            LockState::Suspended => log::warn!(
                "nothing keeps a second writer from {name}; run `rbd feature enable IMAGE exclusive-lock`"
            ),
            LockState::Held => log::info!("{name} is locked again"),
            _ => log::error!(
                "the lock of {name} has been taken from this daemon, so its requests fail"
            ),
        }
        if state.lock_state == LockState::Lost { Err(fenced()) } else { Ok(()) }
    }

    fn current_lock_state(&self, before: LockState) -> io::Result<LockState> {
        let image_lock = self.image_lock()?;
        // In this order, since turning the feature off releases the lock.
        Ok(match (image_lock.owner()?, self.image.has_lock_feature()?) {
            (_, false) => LockState::Suspended,
            (Owner::Us, true) => LockState::Held,
            (Owner::Nobody, true) if before == LockState::Suspended && image_lock.acquire()? => {
                LockState::Held
            }
            _ => LockState::Lost,
        })
    }

    /// Returns the length, and notes if it has shrunk. librbd would clip a write, and say nothing.
    fn measure(&self, state: &mut State) -> io::Result<u64> {
        let (length, had) = (self.image.length()?, state.length);
        if state.lock_state != LockState::Released && length < state.truncated_at.unwrap_or(had) {
            log::error!(
                "{} was shrunk from {had} to {length} bytes; restore it and restart",
                self.name
            );
            state.truncated_at = Some(length);
            host::report(StatusWord::TruncatedAtPlusOne, length.saturating_add(1));
        }
        state.length = had.max(length);
        Ok(length)
    }

    fn take_over(&self) -> io::Result<bool> {
        let mut state = lock(&self.state);
        if state.lock_state != LockState::Released {
            return self.confirm_lock(&mut state).map(|()| true);
        }
        if !self.image_lock()?.take_over()? {
            return Ok(false);
        }
        close_reader(&mut state);
        (state.lock_state, state.last_change) = (LockState::Held, clock::read(ClockId::Boottime));
        state.length = self.image.length()?;
        Ok(true)
    }

    fn release(&self) -> io::Result<()> {
        let mut state = lock(&self.state);
        // A lock that was lost must not be taken again as if nothing had happened.
        let _ = self.confirm_lock(&mut state);
        if self.image.holds_lock() {
            self.image.unlock()?;
        }
        if matches!(state.lock_state, LockState::Held | LockState::Suspended) {
            state.lock_state = LockState::Released;
        }
        Ok(())
    }

    /// Fails unless `request` may go to the cluster now.
    fn admit(&self, state: &mut State, request: Request) -> io::Result<()> {
        if state.lock_state == LockState::Released {
            fail!(HandedOver, "its lock is not ours");
        }
        let now = clock::read(ClockId::Boottime);
        if state.lock_state == LockState::Lost
            || request.opcode.changes() && now - state.last_change > LOCK_RECHECK_AFTER
        {
            self.confirm_lock(state)?;
        }
        if request.opcode.changes() {
            state.last_change = now;
        }
        self.measure(state)?;
        match state.truncated_at.filter(|truncated_at| request.end() > *truncated_at) {
            Some(cut) => {
                fail!(ChangedOutside, "the image was shrunk to {cut} bytes from outside")
            }
            None => Ok(()),
        }
    }

    fn read_unlocked(&self, state: &mut State, pending: &mut PendingRequest) -> io::Result<()> {
        let (header, length) = (&self.shared()?.0, self.image.length()?);
        if state.reader.as_ref().is_some_and(|it| it.length().ok() != Some(length)) {
            close_reader(state);
        }
        let open = || Image::open(header.pool, OpenMode::ReadOnlyById(&header.image_id));
        let reader = state.reader.take().map_or_else(open, Ok)?;
        state.reader.insert(reader).read(pending)
    }

    fn transfer(&self, mut pending: PendingRequest) {
        let (mut state, request) = (lock(&self.state), pending.request);
        let outcome = match (state.lock_state, request.opcode) {
            (LockState::Released, Opcode::Read) => self.read_unlocked(&mut state, &mut pending),
            (LockState::Released, Opcode::Flush) => Ok(()),
            (lock_state, opcode) => match self.admit(&mut state, request) {
                Ok(()) if opcode == Opcode::Grow => self.image.grow(request.offset),
                Ok(()) => {
                    drop(state);
                    return self.send(
                        pending,
                        (lock_state != LockState::Unwanted).then(|| self.work_queue.clone()),
                    );
                }
                refused => refused,
            },
        };
        pending.finish(outcome.map(|()| 1));
    }

    /// Starts a request. If it fails because the lock is not held, it goes to `retries`.
    fn send(&self, pending: PendingRequest, retries: Option<Sender<Work>>) {
        let changes = pending.request.opcode.changes().then(|| Arc::clone(&self.changes));
        if let Some(changes) = &changes {
            changes.started.fetch_add(1, Relaxed);
        }
        self.image.start(pending, move |pending, result| {
            if let Some(changes) = changes {
                changes.ended.fetch_add(1, Relaxed);
            }
            let lacks_lock = [libc::EROFS, BLOCKLISTED].iter().any(|it| result == -*it as isize);
            match retries.filter(|_| lacks_lock) {
                Some(retries) => drop(retries.send(Work::Retry(pending))),
                None => finish(pending, result),
            }
        });
    }

    /// Does a request that is about the lock, the lock flags or the length.
    fn answer(&self, Request { opcode, offset, .. }: Request) -> io::Result<u64> {
        match opcode {
            Opcode::Measure => self.measure(&mut lock(&self.state)),
            Opcode::Lock => self.take_over().map(u64::from),
            Opcode::ProbeLock => self.image_lock()?.is_taken().map(|is_taken| (!is_taken).into()),
            Opcode::Unlock => self.release().map(|()| 0),
            Opcode::RaiseFlag => self.shared()?.1.raise(offset).map(|()| 0),
            Opcode::LowerFlag => self.shared()?.1.lower(offset).map(|()| 0),
            Opcode::ProbeFlag => self.shared()?.1.is_seen(offset, &self.image).map(u64::from),
            _ => Err(io::ErrorKind::Unsupported.into()),
        }
    }
}

fn close_reader(state: &mut State) {
    if let Some(reader) = state.reader.take() {
        // SAFETY: it has just been taken from the only place that had it.
        unsafe { reader.close() };
    }
}

impl Client for Writer {
    fn start(&self, batch: &mut Vec<PendingRequest>) {
        for pending in batch.drain(..) {
            let request = pending.request;
            if request.opcode.changes() || matches!(request.opcode, Opcode::Read | Opcode::Flush) {
                self.transfer(pending);
            } else {
                pending.finish(self.answer(request));
            }
        }
    }

    fn timeout(&self) -> Duration {
        CLOSE_TIMEOUT
    }

    fn close(&self) {
        std::mem::forget(lock(&self.state));
        // SAFETY: no request starts once the client is being closed, and deferred work needs the
        // state.
        unsafe { self.image.close() };
    }
}
