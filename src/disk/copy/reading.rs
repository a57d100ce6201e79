//! A copy, from the side of whoever reads it.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, PoisonError};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::dirty_bitmap::{DirtyBitmap, Invalid};
use super::scratch::ScratchStore;
use super::snapshot::{MAX_HOLD, Phase, Snapshot};
use super::{CopyKind, GRANULE, MAX_SIZE, granules, words_for};
use crate::base::points::point;
use crate::base::zeroed::Words;
use crate::base::{clock, fail, lock, size};
use crate::disk::bits::Bits;
use crate::disk::{Disk, Place, Sharing};

/// A copy whose reader has just gone takes a moment to end.
const VACANCY_TIMEOUT: Duration = Duration::from_secs(1);
/// The most granules and runs in one survey.
const STATUS_GRANULES: u64 = 1 << 18;
const STATUS_RUNS: usize = 4096;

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
pub struct SnapshotReader {
    disk: Arc<Disk>,
    snapshot: Arc<Snapshot>,
    changed: Words,
    is_increment: bool,
    /// Of the instant, in seconds since 1970.
    time: u64,
}

impl SnapshotReader {
    /// Reserves the disk. Nothing is held or kept yet.
    pub fn prepare(
        disk: &Arc<Disk>,
        kind: CopyKind,
        scratch: File,
        scratch_limit: u64,
    ) -> io::Result<Self> {
        clock::retry(VACANCY_TIMEOUT, || Ok(disk.watch.snapshot().is_none()))?;
        let _changing = disk.lock_for_copy()?;
        match () {
            () if disk.sharing == Sharing::WithWriters => {
                fail!("other guests write this disk, so it has no instant")
            }
            () if disk.size() > MAX_SIZE => {
                fail!("a disk of over {} cannot be copied", size::display(MAX_SIZE))
            }
            () if disk.watch.snapshot().is_some() => fail!("another copy of the disk is running"),
            () => disk.check_bitmap()?,
        }
        let snapshot = Arc::new(Snapshot::new(
            kind,
            disk.size(),
            ScratchStore::start(scratch, disk.size(), scratch_limit)?,
        ));
        *disk.watch.snapshot.write().unwrap_or_else(PoisonError::into_inner) =
            Some(Arc::clone(&snapshot));
        let changed = Words::new(words_for(snapshot.size));
        Ok(Self { disk: Arc::clone(disk), snapshot, changed, is_increment: false, time: 0 })
    }

    /// The size of the disk, which cannot change during the copy.
    pub fn size(&self) -> u64 {
        self.snapshot.size
    }

    /// Fails if the copy has.
    pub fn check(&self) -> io::Result<()> {
        self.snapshot.check()
    }

    fn expect(&self, is_in_turn: bool) -> io::Result<()> {
        self.check()?;
        if is_in_turn { Ok(()) } else { fail!("that step is out of turn") }
    }

    /// Holds new changes, and waits for those in flight.
    pub fn hold(&self) -> io::Result<()> {
        self.expect(self.snapshot.phase() == Phase::Preparing)?;
        let deadline = clock::now() + MAX_HOLD;
        self.snapshot.enter(Phase::Holding(deadline));
        self.disk.watch.in_flight.set_copying(true);
        point("copy.holding");
        while !self.disk.watch.in_flight.is_drained() && self.check().is_ok() {
            if clock::now() > deadline {
                self.snapshot.fail("the guest's writes in flight do not end".to_owned());
            }
            std::thread::sleep(Duration::from_micros(50));
        }
        self.check()
    }

    /// Takes the instant, and lets changes go on. A backup holds only the changes since the one
    /// with the token `after`, if they are known. Returns why they are not.
    pub fn take(&mut self, after: Option<u64>) -> io::Result<Option<&'static str>> {
        self.expect(matches!(self.snapshot.phase(), Phase::Holding(_)))?;
        let (kind, bitmap) = (self.snapshot.kind, self.disk.watch.bitmap.get());
        let why_not_incremental = match bitmap {
            _ if self.disk.syncs().has_failed() => Some(Invalid::FailedSync.reason()),
            None => Some("the disk has not been backed up"),
            Some(bitmap) if kind == CopyKind::Export => bitmap.why_not_incremental(bitmap.token()),
            Some(bitmap) => bitmap.why_not_incremental(after),
        };
        self.is_increment = kind == CopyKind::Backup && why_not_incremental.is_none();
        if let Some(planes) = bitmap.map(DirtyBitmap::planes) {
            if why_not_incremental.is_none() && kind != CopyKind::Snapshot {
                planes.copy_to(&self.changed);
            }
            if kind == CopyKind::Backup {
                planes.begin_backup(self.is_increment.then_some(&self.snapshot.done));
            }
        }
        self.time = clock::unix_time();
        self.snapshot.enter(Phase::Running);
        self.check().map(|()| why_not_incremental)
    }

    /// The granules of `bytes`, which must be whole ones within the disk.
    fn granules_of(&self, bytes: &Range<u64>) -> io::Result<Range<u64>> {
        let granules = granules(bytes.clone());
        self.expect(self.snapshot.phase() == Phase::Running && !bytes.is_empty())?;
        if bytes.end > self.size() || self.snapshot.bytes(&granules) != *bytes {
            fail!("{bytes:?} are no whole granules of the disk");
        }
        Ok(granules)
    }

    /// The runs in the first part of `bytes`, and where that part ends. An increment has only
    /// those that have changed.
    pub fn block_status(&self, bytes: Range<u64>) -> io::Result<(Vec<Run>, u64)> {
        let all = self.granules_of(&bytes)?;
        let (window, mut runs) =
            (all.start..all.end.min(all.start + STATUS_GRANULES), Vec::<Run>::new());
        for (mut part, is_changed) in Bits(&self.changed).runs(window.clone()) {
            while !part.is_empty() && (is_changed || !self.is_increment) {
                // The disk is asked first: what is not done afterwards had not changed before.
                let (extent, has_data) = self.first_extent(&part)?;
                part.start = extent.end;
                for (run, is_done) in Bits(&self.snapshot.done).runs(extent) {
                    let step = if is_done { 1 } else { run.end - run.start };
                    for start in run.step_by(step as usize) {
                        let has_data =
                            if is_done { self.snapshot.scratch.has(start) } else { has_data };
                        let (bytes, is_full) = (
                            self.snapshot.bytes(&(start..start + step)),
                            runs.len() == STATUS_RUNS,
                        );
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
        self.check().map(|()| (runs, self.snapshot.bytes(&window).end))
    }

    /// The first of `granules` that are alike on the disk now, and whether they may hold data.
    fn first_extent(&self, granules: &Range<u64>) -> io::Result<(Range<u64>, bool)> {
        let bytes = self.snapshot.bytes(granules);
        let extent = self.disk.format.extent(bytes.clone())?;
        let is_whole = extent.has_data || bytes.start + extent.len == bytes.end;
        let count = if is_whole { extent.len.div_ceil(GRANULE) } else { extent.len / GRANULE };
        Ok((granules.start..granules.start + count.max(1), extent.has_data || count == 0))
    }

    /// Fills `target` from `offset`.
    pub fn read(&self, offset: u64, target: &mut [u8]) -> io::Result<()> {
        let snapshot = &self.snapshot;
        let all = self.granules_of(&(offset..offset.saturating_add(target.len() as u64)))?;
        let part = |run: &Range<u64>| {
            let bytes = snapshot.bytes(run);
            (bytes.start - offset) as usize..(bytes.end - offset) as usize
        };
        let locked = snapshot.ranges.lock(all.clone());
        point("copy.reading");
        let mut kept = Vec::new();
        for (run, is_done) in Bits(&snapshot.done).runs(all.clone()) {
            match is_done {
                true => kept.extend(run),
                false => self.disk.read_into(run.start * GRANULE, &mut target[part(&run)])?,
            }
        }
        self.mark_read(&all);
        // The scratch file may be slow, and changes wait for the claim.
        drop(locked);
        kept.iter()
            .try_for_each(|it| snapshot.scratch.read(*it, &mut target[part(&(*it..it + 1))]))?;
        if snapshot.kind != CopyKind::Export && !kept.is_empty() {
            snapshot.scratch.forget(all);
        }
        self.check()
    }

    fn mark_read(&self, granules: &Range<u64>) {
        let bytes = self.snapshot.bytes(granules);
        self.snapshot.bytes_read.fetch_add(bytes.end - bytes.start, Relaxed);
        if self.snapshot.kind != CopyKind::Export {
            Bits(&self.snapshot.done).set(granules.clone());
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
        let _locked = self.snapshot.ranges.lock(all.clone());
        let is_unchanged = Bits(&self.snapshot.done).runs(all.clone()).all(|(_, is_done)| !is_done);
        let mut offset = bytes.start;
        while is_unchanged && offset < bytes.end {
            let found = self.disk.format.locate(offset, (bytes.end - offset) as usize, false);
            let Place::Stored { store, offset: source, len, guard: _guard } = found else { break };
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
            self.mark_read(&all);
        }
        self.check().map(|()| Some(offset == bytes.end))
    }

    /// Notes that the backup is whole, and is known by `token` from now on.
    pub fn commit(&self, token: u64) -> io::Result<()> {
        let _changing = lock(&self.disk.changing);
        self.expect(self.snapshot.kind == CopyKind::Backup && self.time != 0)?;
        // A crash could take an unflushed write from the disk, and every increment would keep it.
        self.disk.flush()?;
        point("backup.flushed");
        if let Some(bitmap) = self.disk.watch.bitmap.get() {
            bitmap.commit(&self.disk, token, self.time);
        }
        self.disk.invalidate_after_failed_sync();
        Ok(())
    }
}

impl Drop for SnapshotReader {
    fn drop(&mut self) {
        self.snapshot.fail("the copy has ended".to_owned());
        self.disk.watch.in_flight.set_copying(false);
        *self.disk.watch.snapshot.write().unwrap_or_else(PoisonError::into_inner) = None;
        self.disk.give_back_if_due();
    }
}
