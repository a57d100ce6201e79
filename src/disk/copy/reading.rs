//! A copy, from the side of whoever reads it.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, PoisonError};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::instant::{Instant, MAX_HOLD, Phase};
use super::spill::Spill;
use super::tracker::{Doubt, Tracker};
use super::{CopyKind, GRANULE, MAX_SIZE, granules, words_for};
use crate::base::points::point;
use crate::base::zeroed::Words;
use crate::base::{clock, fail, lock, size};
use crate::disk::bits::Bits;
use crate::disk::{Disk, Place, Sharing};

/// A copy whose reader has just gone takes a moment to end.
const VACANCY_PATIENCE: Duration = Duration::from_secs(1);
/// The most granules and runs in one survey.
const SURVEY_GRANULES: u64 = 1 << 18;
const SURVEY_RUNS: usize = 4096;

/// Bytes of the disk that are alike.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Run {
    /// Which.
    pub bytes: Range<u64>,
    /// Whether they may be anything but zeroes.
    pub has_data: bool,
    /// Whether they may have changed since the last backup.
    pub is_changed: bool,
}

/// The one copy that a disk has at a time. It ends on drop.
#[derive(Debug)]
pub struct Copy {
    disk: Arc<Disk>,
    instant: Arc<Instant>,
    changed: Words,
    is_increment: bool,
    /// Of the instant, in seconds since 1970.
    time: u64,
}

impl Copy {
    /// Reserves the disk. Nothing is held or kept yet.
    pub fn prepare(
        disk: &Arc<Disk>,
        kind: CopyKind,
        scratch: File,
        scratch_limit: u64,
    ) -> io::Result<Self> {
        clock::retry(VACANCY_PATIENCE, || Ok(disk.watch.instant().is_none()))?;
        let _changing = disk.lock_for_copy()?;
        match () {
            () if disk.sharing == Sharing::WithWriters => {
                fail!("other guests write this disk, so it has no instant")
            }
            () if disk.size() > MAX_SIZE => {
                fail!("a disk of over {} cannot be copied", size::display(MAX_SIZE))
            }
            () if disk.watch.instant().is_some() => fail!("another copy of the disk is running"),
            () => disk.check_tracker()?,
        }
        let instant = Arc::new(Instant::new(
            kind,
            disk.size(),
            Spill::start(scratch, disk.size(), scratch_limit)?,
        ));
        *disk.watch.instant.write().unwrap_or_else(PoisonError::into_inner) =
            Some(Arc::clone(&instant));
        let changed = Words::new(words_for(instant.size));
        Ok(Self { disk: Arc::clone(disk), instant, changed, is_increment: false, time: 0 })
    }

    /// The size of the disk, which cannot change during the copy.
    pub fn size(&self) -> u64 {
        self.instant.size
    }

    /// Fails if the copy has.
    pub fn check(&self) -> io::Result<()> {
        self.instant.check()
    }

    fn expect(&self, is_in_turn: bool) -> io::Result<()> {
        self.check()?;
        if is_in_turn { Ok(()) } else { fail!("that step is out of turn") }
    }

    /// Holds new changes, and waits for those in flight.
    pub fn hold(&self) -> io::Result<()> {
        self.expect(self.instant.phase() == Phase::Preparing)?;
        let deadline = clock::now() + MAX_HOLD;
        self.instant.enter(Phase::Holding(deadline));
        self.disk.watch.in_flight.set_copying(true);
        point("copy.holding");
        while !self.disk.watch.in_flight.is_drained() && self.check().is_ok() {
            if clock::now() > deadline {
                self.instant.fail("the guest's writes in flight do not end".to_owned());
            }
            std::thread::sleep(Duration::from_micros(50));
        }
        self.check()
    }

    /// Takes the instant, and lets changes go on. A backup holds only the changes since the one
    /// with the token `after`, if they are known. Returns why they are not.
    pub fn take(&mut self, after: Option<u64>) -> io::Result<Option<&'static str>> {
        self.expect(matches!(self.instant.phase(), Phase::Holding(_)))?;
        let (kind, tracker) = (self.instant.kind, self.disk.watch.tracker.get());
        let objection = match tracker {
            _ if self.disk.syncs().has_failed() => Some(Doubt::FailedSync.reason()),
            None => Some("the disk has not been backed up"),
            Some(tracker) if kind == CopyKind::Export => tracker.objection(tracker.token()),
            Some(tracker) => tracker.objection(after),
        };
        self.is_increment = kind == CopyKind::Backup && objection.is_none();
        if let Some(planes) = tracker.map(Tracker::planes) {
            if objection.is_none() && kind != CopyKind::Snapshot {
                planes.copy_to(&self.changed);
            }
            if kind == CopyKind::Backup {
                planes.begin_backup(self.is_increment.then_some(&self.instant.done));
            }
        }
        self.time = clock::unix_time();
        self.instant.enter(Phase::Running);
        self.check().map(|()| objection)
    }

    /// The granules of `bytes`, which must be whole ones within the disk.
    fn granules_of(&self, bytes: &Range<u64>) -> io::Result<Range<u64>> {
        let granules = granules(bytes.clone());
        self.expect(self.instant.phase() == Phase::Running && !bytes.is_empty())?;
        if bytes.end > self.size() || self.instant.bytes(&granules) != *bytes {
            fail!("{bytes:?} are no whole granules of the disk");
        }
        Ok(granules)
    }

    /// The runs in the first part of `bytes`, and where that part ends. An increment has only
    /// those that have changed.
    pub fn survey(&self, bytes: Range<u64>) -> io::Result<(Vec<Run>, u64)> {
        let all = self.granules_of(&bytes)?;
        let (window, mut runs) =
            (all.start..all.end.min(all.start + SURVEY_GRANULES), Vec::<Run>::new());
        for (mut part, is_changed) in Bits(&self.changed).runs(window.clone()) {
            while !part.is_empty() && (is_changed || !self.is_increment) {
                // The disk is asked first: what is not done afterwards had not changed before.
                let (extent, has_data) = self.first_extent(&part)?;
                part.start = extent.end;
                for (run, is_done) in Bits(&self.instant.done).runs(extent) {
                    let step = if is_done { 1 } else { run.end - run.start };
                    for start in run.step_by(step as usize) {
                        let has_data =
                            if is_done { self.instant.spill.has(start) } else { has_data };
                        let (bytes, is_full) =
                            (self.instant.bytes(&(start..start + step)), runs.len() == SURVEY_RUNS);
                        match runs.last_mut() {
                            Some(last)
                                if (last.bytes.end, last.has_data, last.is_changed)
                                    == (bytes.start, has_data, is_changed) =>
                            {
                                last.bytes.end = bytes.end
                            }
                            _ if is_full => return self.check().map(|()| (runs, bytes.start)),
                            _ => runs.push(Run { bytes, has_data, is_changed }),
                        }
                    }
                }
            }
        }
        self.check().map(|()| (runs, self.instant.bytes(&window).end))
    }

    /// The first of `granules` that are alike on the disk now, and whether they may hold data.
    fn first_extent(&self, granules: &Range<u64>) -> io::Result<(Range<u64>, bool)> {
        let bytes = self.instant.bytes(granules);
        let extent = self.disk.format.extent(bytes.clone())?;
        let is_whole = extent.has_data || bytes.start + extent.len == bytes.end;
        let count = if is_whole { extent.len.div_ceil(GRANULE) } else { extent.len / GRANULE };
        Ok((granules.start..granules.start + count.max(1), extent.has_data || count == 0))
    }

    /// Fills `target` from `offset`.
    pub fn read(&self, offset: u64, target: &mut [u8]) -> io::Result<()> {
        let instant = &self.instant;
        let all = self.granules_of(&(offset..offset.saturating_add(target.len() as u64)))?;
        let part = |run: &Range<u64>| {
            let bytes = instant.bytes(run);
            (bytes.start - offset) as usize..(bytes.end - offset) as usize
        };
        let claim = instant.claims.claim(all.clone());
        point("copy.reading");
        let mut kept = Vec::new();
        for (run, is_done) in Bits(&instant.done).runs(all.clone()) {
            match is_done {
                true => kept.extend(run),
                false => self.disk.read_into(run.start * GRANULE, &mut target[part(&run)])?,
            }
        }
        self.let_go(&all);
        // The scratch file may be slow, and changes wait for the claim.
        drop(claim);
        kept.iter()
            .try_for_each(|it| instant.spill.read(*it, &mut target[part(&(*it..it + 1))]))?;
        if instant.kind != CopyKind::Export && !kept.is_empty() {
            instant.spill.forget(all);
        }
        self.check()
    }

    fn let_go(&self, granules: &Range<u64>) {
        let bytes = self.instant.bytes(granules);
        self.instant.bytes_read.fetch_add(bytes.end - bytes.start, Relaxed);
        if self.instant.kind != CopyKind::Export {
            Bits(&self.instant.done).set(granules.clone());
        }
    }

    /// Makes `target` share `bytes` with the image, from its offset `place` on. Returns `false` if
    /// they must be read instead, and `None` if the filesystem has no reflinks between the two.
    pub fn reflink(
        &self,
        bytes: Range<u64>,
        target: &File,
        place: u64,
    ) -> io::Result<Option<bool>> {
        let all = self.granules_of(&bytes)?;
        let _claim = self.instant.claims.claim(all.clone());
        let is_unchanged = Bits(&self.instant.done).runs(all.clone()).all(|(_, is_done)| !is_done);
        let mut offset = bytes.start;
        while is_unchanged && offset < bytes.end {
            let found = self.disk.format.locate(offset, (bytes.end - offset) as usize, false);
            let Place::Stored { store, offset: source, len, pass: _pass } = found else { break };
            let Some(file) = self.disk.stores()[store].local() else { return Ok(None) };
            let range = libc::file_clone_range {
                src_fd: file.as_fd().as_raw_fd().into(),
                src_offset: source,
                src_length: len as u64,
                dest_offset: place + (offset - bytes.start),
            };
            // SAFETY: the call reads the structure, which holds no pointer.
            let clone =
                || unsafe { libc::ioctl(target.as_raw_fd(), libc::FICLONERANGE, &raw const range) };
            match self.disk.watch.writing(|| (clone() != 0).then(io::Error::last_os_error)) {
                None => offset += len as u64,
                Some(error) if error.kind() == io::ErrorKind::InvalidInput => break,
                Some(_) => return Ok(None),
            }
        }
        if offset == bytes.end {
            self.let_go(&all);
        }
        self.check().map(|()| Some(offset == bytes.end))
    }

    /// Notes that the backup is whole, and is known by `token` from now on.
    pub fn commit(&self, token: u64) -> io::Result<()> {
        let _changing = lock(&self.disk.changing);
        self.expect(self.instant.kind == CopyKind::Backup && self.time != 0)?;
        // A crash could take an unflushed write from the disk, and every increment would keep it.
        self.disk.flush()?;
        point("backup.flushed");
        if let Some(tracker) = self.disk.watch.tracker.get() {
            tracker.commit(&self.disk, token, self.time);
        }
        self.disk.doubt_after_failed_sync();
        Ok(())
    }
}

impl Drop for Copy {
    fn drop(&mut self) {
        self.instant.fail("the copy has ended".to_owned());
        self.disk.watch.in_flight.set_copying(false);
        *self.disk.watch.instant.write().unwrap_or_else(PoisonError::into_inner) = None;
        self.disk.give_back_if_due();
    }
}
