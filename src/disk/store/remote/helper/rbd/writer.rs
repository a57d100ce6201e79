//! An image that is written. No change goes out unless the lock is ours and the image is whole.

use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, Sender};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use rustix::time::ClockId;

use super::super::{Client, Job, Mission, host, spawn};
use super::CLOSE_TIMEOUT;
use super::api::{BLOCKLISTED, Fenced};
use super::flags::LockFlags;
use super::header::Header;
use super::image::{Image, Opening, finish};
use super::lock::{ImageLock, Owner};
use super::pool::Pool;
use super::space::{self, Changes};
use crate::base::clock::{self, Nanos, SECOND};
use crate::base::{fail, lock};
use crate::disk::store::Purpose;
use crate::disk::store::remote::wire::{Condition, Request, Verb};

/// After so long with no change we may have slept through a fence, and through its end.
const LONGEST_GAP: Nanos = 5 * SECOND;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Hold {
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
    hold: Hold,
    last_change: Nanos,
    /// The most that the image has had since the lock was taken.
    length: u64,
    /// The least that it has been shrunk to from outside.
    cut: Option<u64>,
    /// For reads while the lock is not ours. With journaling or copy-on-read, a read through the
    /// watched image would ask for the lock, and then yield it to anyone.
    reader: Option<Image>,
}

/// What the library's threads cannot do themselves.
enum Chore {
    HeaderChanged,
    /// A job that failed for want of the lock.
    Retry(Job),
}

pub struct Writer {
    name: String,
    image: Image,
    /// An image that has none has no lock either.
    shared: Option<(Header, Arc<LockFlags>)>,
    state: Mutex<State>,
    changes: Arc<Changes>,
    chores: Sender<Chore>,
}

impl Writer {
    pub fn new(
        pool: Pool,
        image: Image,
        header: Option<Header>,
        length: u64,
        mission: &Mission<'_>,
    ) -> io::Result<Arc<Self>> {
        let (name, (chores, to_do)) = (mission.address.shown.clone(), mpsc::channel());
        let waits = header.is_some() && (mission.is_exclusive || mission.purpose == Purpose::Check);
        let hold = if waits { Hold::Released } else { Hold::Unwanted };
        let flags = header.clone().map(LockFlags::new).transpose()?;
        let on_change = chores.clone();
        image.on_change(move || drop(on_change.send(Chore::HeaderChanged)))?;
        let writer = Arc::new(Self {
            changes: space::watch(pool, image.data_pool(), name.clone())?,
            shared: header.zip(flags),
            state: Mutex::new(State { hold, last_change: 0, length, cut: None, reader: None }),
            name,
            image,
            chores,
        });
        let this = Arc::clone(&writer);
        spawn("rbd-chores", move || to_do.iter().for_each(|chore| this.do_chore(chore)))?;
        Ok(writer)
    }

    fn shared(&self) -> io::Result<&(Header, Arc<LockFlags>)> {
        self.shared.as_ref().ok_or_else(|| io::ErrorKind::Unsupported.into())
    }

    fn image_lock(&self) -> io::Result<ImageLock<'_>> {
        Ok(ImageLock { image: &self.image, header: &self.shared()?.0 })
    }

    fn do_chore(&self, chore: Chore) {
        let mut state = lock(&self.state);
        let outcome = self.measure(&mut state).and(self.confirm_lock(&mut state));
        match (chore, outcome) {
            (Chore::HeaderChanged, _) => {}
            (Chore::Retry(job), Ok(())) => self.send(job, None),
            (Chore::Retry(job), Err(error)) => job.finish(Err(error)),
        }
    }

    /// Asks the cluster whether the lock is still ours, and takes it again if its feature is back.
    fn confirm_lock(&self, state: &mut State) -> io::Result<()> {
        let (name, before) = (&self.name, state.hold);
        if matches!(before, Hold::Held | Hold::Suspended) {
            state.hold = match self.hold_now(before) {
                Err(error) if error.get_ref().is_some_and(|it| it.is::<Fenced>()) => Hold::Lost,
                hold => hold?,
            };
        }
        match state.hold {
            hold if hold == before => {}
            Hold::Suspended => log::warn!(
                "nothing keeps a second writer from {name}; run `rbd feature enable IMAGE exclusive-lock`"
            ),
            Hold::Held => log::info!("{name} is locked again"),
            _ => log::error!(
                "the lock of {name} has been taken from this daemon, so its requests fail"
            ),
        }
        if state.hold == Hold::Lost { Err(io::Error::other(Fenced)) } else { Ok(()) }
    }

    fn hold_now(&self, before: Hold) -> io::Result<Hold> {
        let image_lock = self.image_lock()?;
        // In this order, since turning the feature off releases the lock.
        Ok(match (image_lock.owner()?, self.image.has_lock_feature()?) {
            (_, false) => Hold::Suspended,
            (Owner::Us, true) => Hold::Held,
            (Owner::Nobody, true) if before == Hold::Suspended && image_lock.acquire()? => {
                Hold::Held
            }
            _ => Hold::Lost,
        })
    }

    /// Returns the length, and notes if it has shrunk. librbd would clip a write, and say nothing.
    fn measure(&self, state: &mut State) -> io::Result<u64> {
        let (length, had) = (self.image.length()?, state.length);
        if state.hold != Hold::Released && length < state.cut.unwrap_or(had) {
            log::error!(
                "{} was shrunk from {had} to {length} bytes; restore it and restart",
                self.name
            );
            state.cut = Some(length);
            host::report(Condition::CutAtPlusOne, length.saturating_add(1));
        }
        state.length = had.max(length);
        Ok(length)
    }

    fn take_over(&self) -> io::Result<bool> {
        let mut state = lock(&self.state);
        if state.hold != Hold::Released {
            return self.confirm_lock(&mut state).map(|()| true);
        }
        if !self.image_lock()?.take_over()? {
            return Ok(false);
        }
        close_reader(&mut state);
        (state.hold, state.last_change) = (Hold::Held, clock::read(ClockId::Boottime));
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
        if matches!(state.hold, Hold::Held | Hold::Suspended) {
            state.hold = Hold::Released;
        }
        Ok(())
    }

    /// Fails unless `request` may go to the cluster now.
    fn admit(&self, state: &mut State, request: Request) -> io::Result<()> {
        if state.hold == Hold::Released {
            fail!("its lock is not ours");
        }
        let now = clock::read(ClockId::Boottime);
        if state.hold == Hold::Lost
            || request.verb.changes() && now - state.last_change > LONGEST_GAP
        {
            self.confirm_lock(state)?;
        }
        if request.verb.changes() {
            state.last_change = now;
        }
        self.measure(state)?;
        match state.cut.filter(|cut| request.end() > *cut) {
            Some(cut) => fail!("the image was shrunk to {cut} bytes from outside"),
            None => Ok(()),
        }
    }

    fn read_unlocked(&self, state: &mut State, job: &mut Job) -> io::Result<()> {
        let (header, length) = (&self.shared()?.0, self.image.length()?);
        if state.reader.as_ref().is_some_and(|it| it.length().ok() != Some(length)) {
            close_reader(state);
        }
        let open = || Image::open(header.pool, Opening::ReadOnlyById(&header.image_id));
        let reader = state.reader.take().map_or_else(open, Ok)?;
        state.reader.insert(reader).read(job)
    }

    fn transfer(&self, mut job: Job) {
        let (mut state, request) = (lock(&self.state), job.request);
        let outcome = match (state.hold, request.verb) {
            (Hold::Released, Verb::Read) => self.read_unlocked(&mut state, &mut job),
            (Hold::Released, Verb::Flush) => Ok(()),
            (hold, verb) => match self.admit(&mut state, request) {
                Ok(()) if verb == Verb::Grow => self.image.grow(request.offset),
                Ok(()) => {
                    drop(state);
                    return self.send(job, (hold != Hold::Unwanted).then(|| self.chores.clone()));
                }
                refused => refused,
            },
        };
        job.finish(outcome.map(|()| 1));
    }

    /// A job that fails for want of the lock goes to `retries`.
    fn send(&self, job: Job, retries: Option<Sender<Chore>>) {
        let changes = job.request.verb.changes().then(|| Arc::clone(&self.changes));
        if let Some(changes) = &changes {
            changes.started.fetch_add(1, Relaxed);
        }
        self.image.start(job, move |job, result| {
            if let Some(changes) = changes {
                changes.ended.fetch_add(1, Relaxed);
            }
            let lacks_lock = [libc::EROFS, BLOCKLISTED].iter().any(|it| result == -*it as isize);
            match retries.filter(|_| lacks_lock) {
                Some(retries) => drop(retries.send(Chore::Retry(job))),
                None => finish(job, result),
            }
        });
    }

    /// Does a request that is about the lock, the lock flags or the length.
    fn answer(&self, Request { verb, offset, .. }: Request) -> io::Result<u64> {
        match verb {
            Verb::Measure => self.measure(&mut lock(&self.state)),
            Verb::Lock => self.take_over().map(u64::from),
            Verb::ProbeLock => self.image_lock()?.is_taken().map(|is_taken| (!is_taken).into()),
            Verb::Unlock => self.release().map(|()| 0),
            Verb::RaiseFlag => self.shared()?.1.raise(offset).map(|()| 0),
            Verb::LowerFlag => self.shared()?.1.lower(offset).map(|()| 0),
            Verb::ProbeFlag => self.shared()?.1.is_seen(offset, &self.image).map(u64::from),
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
    fn start(&self, jobs: &mut Vec<Job>) {
        for job in jobs.drain(..) {
            let request = job.request;
            match request.verb.changes() || matches!(request.verb, Verb::Read | Verb::Flush) {
                true => self.transfer(job),
                false => job.finish(self.answer(request)),
            }
        }
    }

    fn timeout(&self) -> Duration {
        CLOSE_TIMEOUT
    }

    fn close(&self) {
        std::mem::forget(lock(&self.state));
        // SAFETY: no job starts once the client is being closed, and no chore without the state.
        unsafe { self.image.close() };
    }
}
