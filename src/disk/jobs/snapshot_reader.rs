//! A copy, from the side of whoever reads it.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::base::points::point;
use crate::base::{Code, clock, fail, lock, size};
use crate::disk::filter::{
    CopyBeforeWrite, CopyKind, GRANULE, Inserted, Invalid, MAX_SIZE, Phase, ScratchStore, Snapshot,
    granules,
};
use crate::disk::format::Place;
use crate::disk::layer::DirtyBitmap;
use crate::disk::layer::bits::Bits;
use crate::disk::ownership::Owner;
use crate::disk::virtual_disk::Disk;

/// The longest that changes are held for the instant.
const MAX_HOLD: Duration = Duration::from_secs(3);
/// The most granules and runs in one answer.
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

/// What has become of a request to share blocks with a copy. On the wire it is a boolean or `null`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "Option<bool>", from = "Option<bool>")]
pub enum Reflink {
    /// The copy has them.
    Shared,
    /// They must be read instead.
    MustRead,
    /// The filesystem has no reflinks between the two files.
    Unsupported,
}

impl From<Option<bool>> for Reflink {
    fn from(outcome: Option<bool>) -> Self {
        outcome.map_or(
            Self::Unsupported,
            |is_shared| if is_shared { Self::Shared } else { Self::MustRead },
        )
    }
}

impl From<Reflink> for Option<bool> {
    fn from(outcome: Reflink) -> Self {
        (outcome != Reflink::Unsupported).then_some(outcome == Reflink::Shared)
    }
}

/// The one copy that a disk has at a time. It ends on drop.
#[derive(Debug)]
pub struct SnapshotReader {
    owner: Arc<Owner>,
    disk: Arc<Disk>,
    snapshot: Arc<Snapshot>,
    /// The copy-before-write filter, from the instant on.
    filter: Option<Inserted>,
    changed: DirtyBitmap,
    is_increment: bool,
    /// Whether changes have been tracked from the instant on.
    is_tracked: bool,
    /// Of the instant, in seconds since 1970.
    time: u64,
}

impl SnapshotReader {
    /// Reserves the disk. Nothing is held or kept yet.
    pub fn prepare(
        owner: &Arc<Owner>,
        kind: CopyKind,
        scratch: File,
        scratch_limit: u64,
    ) -> io::Result<Self> {
        let disk = Arc::clone(owner.disk());
        // Before the other disks of a group are held.
        disk.changes.prepare()?;
        let _changing = owner.lock_for_copy()?;
        let size = disk.size();
        if disk.has_other_writers() {
            fail!(Unsupported, "other guests write this disk, so it has no instant");
        } else if size > MAX_SIZE {
            fail!(LimitExceeded, "a disk of over {} cannot be copied", size::display(MAX_SIZE));
        } else if disk.copy_progress().is_some() {
            fail!(Busy, "another copy of the disk is running");
        }
        disk.record().map_or(Ok(()), |record| record.cover(size))?;
        let scratch = ScratchStore::start(scratch, size, scratch_limit)?;
        let snapshot = Arc::new(Snapshot::new(kind, size, scratch));
        *lock(&disk.snapshot) = Some(Arc::clone(&snapshot));
        Ok(Self {
            owner: Arc::clone(owner),
            disk,
            snapshot,
            filter: None,
            changed: DirtyBitmap::new(size, GRANULE.ilog2()),
            is_increment: false,
            is_tracked: false,
            time: 0,
        })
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
        if is_in_turn { Ok(()) } else { fail!(Protocol, "that step is out of turn") }
    }

    /// Holds new changes, and waits for those in flight.
    pub fn hold(&self) -> io::Result<()> {
        self.expect(self.snapshot.phase() == Phase::Preparing)?;
        match self.disk.drain(MAX_HOLD) {
            Ok(drained) => self.snapshot.hold(drained),
            Err(error) => self.snapshot.fail(error),
        }
        self.check()
    }

    /// Takes the instant, and lets changes go on. A backup holds only the changes since the one
    /// with the token `after`, if they are known. Returns why they are not.
    pub fn take(&mut self, after: Option<u64>) -> io::Result<Option<&'static str>> {
        self.expect(self.snapshot.phase() == Phase::Holding)?;
        let snapshot = Arc::downgrade(&self.snapshot);
        let filter = move |below| CopyBeforeWrite { below, snapshot: snapshot.clone() };
        self.filter = Some(self.disk.filters.insert(filter));
        let (kind, record) = (self.snapshot.kind, self.disk.record());
        let why_not_incremental = match record {
            _ if self.disk.syncs().has_failed() => Some(Invalid::FailedSync.reason()),
            None => Some("the disk has not been backed up"),
            Some(record) if kind == CopyKind::Export => record.why_not_incremental(record.token()),
            Some(record) => record.why_not_incremental(after),
        };
        self.is_tracked = record.is_some();
        self.is_increment = kind == CopyKind::Backup && why_not_incremental.is_none();
        if let Some(planes) = record.map(|record| record.planes()) {
            if why_not_incremental.is_none() && kind != CopyKind::Snapshot {
                planes.add_to(&self.changed);
            }
            if kind == CopyKind::Backup {
                planes.begin_backup(self.is_increment.then_some(&self.snapshot.done));
            }
        }
        self.time = clock::unix_time();
        self.snapshot.release();
        self.check().map(|()| why_not_incremental)
    }

    /// The granules of `bytes`, which must be whole ones within the disk.
    fn granules_of(&self, bytes: &Range<u64>) -> io::Result<Range<u64>> {
        let granules = granules(bytes.clone());
        self.expect(self.snapshot.phase() == Phase::Running && !bytes.is_empty())?;
        if bytes.end > self.size() || self.snapshot.bytes(&granules) != *bytes {
            fail!(Protocol, "{bytes:?} are no whole granules of the disk");
        }
        Ok(granules)
    }

    /// The runs in the first part of `bytes`, and where that part ends. An increment has only
    /// those that have changed.
    pub fn block_status(&self, bytes: Range<u64>) -> io::Result<(Vec<Run>, u64)> {
        let all = self.granules_of(&bytes)?;
        let (window, mut runs) =
            (all.start..all.end.min(all.start + STATUS_GRANULES), Vec::<Run>::new());
        for (mut part, is_changed) in Bits(self.changed.words()).runs(window.clone()) {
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
        let extent = self.disk.format.block_status(bytes.clone())?;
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
                false => {
                    self.disk.format.read_into(run.start * GRANULE, &mut target[part(&run)])?
                }
            }
        }
        self.mark_read(&all);
        // The scratch file may be slow, and changes wait for the lock.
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

    /// Makes `target` share `bytes` with the image, from its offset `place` on.
    pub fn reflink(&self, bytes: Range<u64>, target: &File, place: u64) -> io::Result<Reflink> {
        let (all, format) = (self.granules_of(&bytes)?, &self.disk.format);
        let _locked = self.snapshot.ranges.lock(all.clone());
        let is_unchanged = Bits(&self.snapshot.done).runs(all.clone()).all(|(_, is_done)| !is_done);
        let mut offset = bytes.start;
        while is_unchanged && offset < bytes.end {
            let found = format.locate(offset, (bytes.end - offset) as usize, false);
            let Place::Stored { store, offset: source, len, guard: _guard } = found else { break };
            let (source, at) = (source..source + len as u64, place + (offset - bytes.start));
            match self.disk.writing(|| format.stores()[store].reflink(source, target, at)) {
                Ok(()) => offset += len as u64,
                Err(error) if error.kind() == io::ErrorKind::InvalidInput => break,
                Err(_) => return Ok(Reflink::Unsupported),
            }
        }
        if offset < bytes.end {
            return self.check().map(|()| Reflink::MustRead);
        }
        self.mark_read(&all);
        self.check().map(|()| Reflink::Shared)
    }

    /// Notes that the backup is whole, and is known by `token` from now on.
    pub fn commit(&self, token: u64) -> io::Result<()> {
        let _changing = self.owner.lock_state();
        self.expect(self.snapshot.kind == CopyKind::Backup && self.time != 0)?;
        // A crash could take an unflushed write from the disk, and every increment would keep it.
        self.disk.flush()?;
        point("backup.flushed");
        if let Some(record) = self.disk.record().filter(|_| self.is_tracked) {
            record.commit(token, self.time);
        }
        Ok(())
    }
}

impl Drop for SnapshotReader {
    fn drop(&mut self) {
        self.snapshot.fail(Code::Cancelled.error("the copy has ended"));
        self.filter = None;
        *lock(&self.disk.snapshot) = None;
        self.owner.give_back_if_due();
    }
}
