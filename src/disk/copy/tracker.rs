//! Which granules have changed since the last backup. `docs/formats.md` gives the layouts.
//!
//! The bits live in a file of the runtime directory, which outlasts a kill and never makes a queue
//! wait. A clean stop also puts them beside the image, to outlast the host. Either is believed only
//! if the image's change time shows that nobody else has written it.

use std::fs::{File, OpenOptions};
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};

use rustix::fs::FallocateFlags;
use rustix::time::ClockId;
use vm_memory::MmapRegion;

use super::{GRANULE, MAX_SIZE, granules, words_for};
use crate::base::clock::{self, MILLISECOND, Nanos};
use crate::base::{Context, fail, shared_memory};
use crate::disk::bits::Bits;
use crate::disk::{Disk, LOCK_PATIENCE};

const MAGIC: u64 = u64::from_le_bytes(*b"vblkdchg");
const VERSION: u64 = 1;
/// The header begins with those two and the identity of the image.
const SIZE: usize = 3;
const TOKEN: usize = 4;
const BACKUP_TIME: usize = 5;
const DOUBT: usize = 6;
/// When we last wrote the image, or beside the image its exact change time.
const STAMP: usize = 7;
const WRITERS: usize = 8;
const BOOT: usize = 9;
const HEADER_WORDS: usize = 512;
const PLANE_WORDS: usize = (MAX_SIZE / GRANULE / 64) as usize;
/// How long after the last stamp a write that was in flight at a kill may have begun.
const LEASE: Nanos = 25 * MILLISECOND;

/// Why the bits cannot be trusted. The numbers are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Doubt {
    NoRecord = 1,
    Unclean,
    Changed,
    Migrated,
    LateWrites,
    FailedSync,
}

impl Doubt {
    pub fn reason(self) -> &'static str {
        match self {
            Self::NoRecord => "there is no record of what has changed",
            Self::Unclean => "the host went down, or the daemon was killed on network storage",
            Self::FailedSync => "a sync has failed",
            Self::Changed => "another program may have written the image",
            Self::Migrated => "the disk has been handed over, as in a migration",
            Self::LateWrites => {
                "the guest came back from a crash with writes that were not visible before"
            }
        }
    }
}

/// The files of a tracker.
#[derive(Debug)]
pub struct TrackerFiles {
    /// In the runtime directory, or in memory.
    pub live: File,
    /// Beside the image.
    pub resting: Option<File>,
}

impl TrackerFiles {
    fn paths(runtime: &Path, image: &Path, image_id: u64) -> [PathBuf; 2] {
        [runtime.join(format!("{image_id:016x}.changes")), image.with_added_extension("changes")]
    }

    fn open_one(path: &Path, creates: bool) -> io::Result<File> {
        let mut options = OpenOptions::new();
        options.read(true).write(true).create(creates).mode(0o600);
        options.custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK).open(path).context(path.display())
    }

    fn open_live(path: &Path) -> io::Result<File> {
        let file = Self::open_one(path, true)?;
        if !clock::retry(LOCK_PATIENCE, || Ok(file.try_lock().is_ok()))? {
            fail!("another daemon tracks the changes of this image");
        }
        Ok(file)
    }

    /// Makes them for a first backup. Whatever cannot be made goes to `warn`.
    pub fn create(
        runtime: &Path,
        image: &Path,
        image_id: u64,
        warn: impl Fn(io::Error),
    ) -> io::Result<Self> {
        let [live, resting] = Self::paths(runtime, image, image_id);
        let resting = image.is_file().then(|| Self::open_one(&resting, true).map_err(&warn).ok());
        let in_memory = |error: io::Error| {
            warn(error);
            shared_memory::create("vblkd-changes", 8 * (HEADER_WORDS + 2 * PLANE_WORDS) as u64)
        };
        Ok(Self { live: Self::open_live(&live).or_else(in_memory)?, resting: resting.flatten() })
    }

    /// Opens those of a `disk` that has been backed up.
    pub fn find(runtime: &Path, disk: &Disk) -> io::Result<Option<Self>> {
        let [live, resting] = Self::paths(runtime, disk.path(), disk.provenance().id);
        let resting = resting.exists().then(|| Self::open_one(&resting, false)).transpose()?;
        if resting.is_none() && !live.exists() {
            return Ok(None);
        }
        Ok(Some(Self { live: Self::open_live(&live)?, resting }))
    }

    /// What tells this run of the host from others. It must be read before the sandbox closes.
    pub fn boot_id() -> u64 {
        let text = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
        u128::from_str_radix(&text.trim().replace('-', ""), 16).unwrap_or(0) as u64
    }
}

#[derive(Debug)]
pub struct Tracker {
    files: TrackerFiles,
    mapping: MmapRegion,
    /// The words of each plane that have memory behind them.
    words: AtomicU64,
    has_moved_on: AtomicBool,
}

impl Tracker {
    /// Takes up what the files hold, as far as it can be believed. The image lock must be ours.
    fn open(files: TrackerFiles, disk: &Disk, boot: u64) -> io::Result<Self> {
        let len = 8 * (HEADER_WORDS + 2 * PLANE_WORDS) as u64;
        files.live.set_len(len)?;
        let mapping = shared_memory::map(files.live.try_clone()?, 0, len)?;
        let tracker =
            Self { files, mapping, words: AtomicU64::new(0), has_moved_on: AtomicBool::new(false) };
        tracker.cover(disk.size())?;
        let header = [MAGIC, VERSION, disk.provenance().id, disk.size()];
        if !tracker.load_resting(&header, disk)? {
            if (0..header.len()).any(|index| tracker.get(index) != header[index]) {
                let has_rested = tracker
                    .files
                    .resting
                    .as_ref()
                    .is_some_and(|it| it.metadata().is_ok_and(|it| it.len() > 0));
                tracker.doubt(if has_rested { Doubt::Changed } else { Doubt::NoRecord });
                tracker.set(BACKUP_TIME, 0);
            } else if tracker.get(BOOT) != boot || boot == 0 || disk.may_be_remote() {
                tracker.doubt(Doubt::Unclean);
            } else {
                let lease = if tracker.get(WRITERS) > 0 { LEASE } else { 0 };
                if disk
                    .changed_at()
                    .is_none_or(|time| time > tracker.get(STAMP).saturating_add(lease))
                {
                    tracker.doubt(Doubt::Changed);
                }
            }
        }
        tracker.set(STAMP, clock::read(ClockId::Realtime));
        [(WRITERS, 0), (BOOT, boot)]
            .into_iter()
            .chain((0..).zip(header))
            .for_each(|(index, word)| tracker.set(index, word));
        // After a power cut the image may have new data and its old change time.
        if let Some(resting) = &tracker.files.resting {
            resting.set_len(0).and_then(|()| resting.sync_data())?;
        }
        Ok(tracker)
    }

    /// Returns whether the file beside the image has the bits of the image as it is now.
    fn load_resting(&self, header: &[u64], disk: &Disk) -> io::Result<bool> {
        let mut bytes = vec![0; 8 * (HEADER_WORDS + self.plane(0).len())];
        if self.files.resting.as_ref().is_none_or(|file| file.read_exact_at(&mut bytes, 0).is_err())
        {
            return Ok(false);
        }
        let words: Vec<u64> =
            bytes.as_chunks().0.iter().map(|word| u64::from_le_bytes(*word)).collect();
        if !words.starts_with(header) || disk.changed_at() != Some(words[STAMP]) {
            return Ok(false);
        }
        for (index, word) in words[HEADER_WORDS..].iter().enumerate() {
            self.plane(0)[index].store(*word, Release);
            self.plane(1)[index].store(0, Release);
        }
        [TOKEN, BACKUP_TIME, DOUBT].into_iter().for_each(|index| self.set(index, words[index]));
        Ok(true)
    }

    /// Puts the bits beside the image, which must not change any more.
    fn rest(&self, disk: &Disk) -> io::Result<()> {
        let (Some(file), Some(time)) = (&self.files.resting, disk.changed_at()) else {
            return Ok(());
        };
        let bits: Vec<u8> =
            (0..self.plane(0).len()).flat_map(|index| self.changed(index).to_le_bytes()).collect();
        file.write_all_at(&bits, 8 * HEADER_WORDS as u64).and_then(|()| file.sync_data())?;
        let header: Vec<u8> = (0..STAMP)
            .map(|index| self.get(index))
            .chain([time])
            .flat_map(u64::to_le_bytes)
            .collect();
        file.write_all_at(&header, 0).and_then(|()| file.sync_data())
    }

    fn all(&self) -> &[AtomicU64] {
        // SAFETY: the mapping is aligned, and is only used as atomics.
        unsafe { std::slice::from_raw_parts(self.mapping.as_ptr().cast(), self.mapping.size() / 8) }
    }

    fn get(&self, index: usize) -> u64 {
        self.all()[index].load(Acquire)
    }

    fn set(&self, index: usize, word: u64) {
        self.all()[index].store(word, Release);
    }

    /// Plane 0 has the changes since the last instant of a backup. Plane 1 has those before, for as
    /// long as that backup is not whole.
    fn plane(&self, index: usize) -> &[AtomicU64] {
        &self.all()[HEADER_WORDS + index * PLANE_WORDS..][..self.words.load(Acquire) as usize]
    }

    /// Makes room for a disk of `size` bytes. A page that a full filesystem refused later would
    /// be lost in silence.
    fn cover(&self, size: u64) -> io::Result<()> {
        if size > MAX_SIZE {
            fail!("the disk is too large to track");
        }
        let words = words_for(size);
        for (start, len) in [(0, HEADER_WORDS + words), (HEADER_WORDS + PLANE_WORDS, words)] {
            match rustix::fs::fallocate(
                &self.files.live,
                FallocateFlags::empty(),
                8 * start as u64,
                8 * len as u64,
            ) {
                Err(rustix::io::Errno::OPNOTSUPP) => {}
                result => result?,
            }
        }
        self.words.fetch_max(words as u64, AcqRel);
        Ok(())
    }

    #[inline]
    pub fn mark(&self, granules: Range<u64>) {
        let plane = self.plane(0);
        Bits(plane).set(granules.start..granules.end.min(64 * plane.len() as u64));
    }

    #[inline]
    pub fn begin_writing(&self) {
        self.all()[WRITERS].fetch_add(1, AcqRel);
        self.stamp(ClockId::RealtimeCoarse);
    }

    /// Only the last to end needs the exact time: the lease covers the others.
    #[inline]
    pub fn end_writing(&self) {
        let one_fewer = |writers: u64| {
            self.stamp(if writers == 1 { ClockId::Realtime } else { ClockId::RealtimeCoarse });
            Some(writers.wrapping_sub(1))
        };
        let _ = self.all()[WRITERS].fetch_update(AcqRel, Acquire, one_fewer);
    }

    #[inline]
    fn stamp(&self, clock: ClockId) {
        let (stamp, now) = (&self.all()[STAMP], clock::read(clock));
        if stamp.load(Relaxed) < now {
            stamp.fetch_max(now, AcqRel);
        }
    }

    pub fn doubt(&self, doubt: Doubt) {
        self.set(DOUBT, doubt as u64);
    }

    /// Why the bits do not tell what has changed since the backup `token`, if they do not.
    pub fn objection(&self, token: Option<u64>) -> Option<&'static str> {
        let all =
            [Doubt::Unclean, Doubt::Changed, Doubt::Migrated, Doubt::LateWrites, Doubt::FailedSync];
        match self.get(DOUBT) {
            0 if token == Some(self.get(TOKEN)) => None,
            0 => Some("the folder's last backup is not the disk's last"),
            code => Some(
                all.into_iter().find(|it| *it as u64 == code).unwrap_or(Doubt::NoRecord).reason(),
            ),
        }
    }

    /// The token of the last backup, if the bits tell what has changed since.
    pub fn token(&self) -> Option<u64> {
        Some(self.get(TOKEN)).filter(|_| self.get(DOUBT) == 0)
    }

    /// A word of the bits since the last whole backup.
    pub fn changed(&self, index: usize) -> u64 {
        self.plane(0)[index].load(Acquire) | self.plane(1)[index].load(Acquire)
    }

    /// Starts afresh, for a backup of this instant. No change may be in flight.
    pub fn move_on(&self) {
        self.has_moved_on.store(true, Release);
        for (new, old) in
            self.plane(0).iter().zip(self.plane(1)).filter(|(new, _)| new.load(Acquire) != 0)
        {
            old.fetch_or(new.load(Acquire), AcqRel);
            new.store(0, Release);
        }
    }

    /// Whether this process has begun a backup.
    pub fn has_moved_on(&self) -> bool {
        self.has_moved_on.load(Acquire)
    }

    /// Notes that the backup of the instant at `time` is whole.
    pub fn commit(&self, token: u64, time: u64) {
        [(TOKEN, token), (BACKUP_TIME, time), (DOUBT, 0)]
            .into_iter()
            .for_each(|(index, word)| self.set(index, word));
        self.plane(1).iter().for_each(|word| word.store(0, Release));
    }

    pub fn last_backup(&self) -> Option<u64> {
        Some(self.get(BACKUP_TIME)).filter(|time| *time != 0)
    }
}

impl Disk {
    fn changed_at(&self) -> Option<u64> {
        self.format
            .own_stores()
            .iter()
            .try_fold(0, |latest, store| Some(store.changed_at()?.max(latest)))
    }

    /// What a failed sync has lost may go back to older data at any time, without a write.
    pub(in crate::disk) fn doubt_after_failed_sync(&self) {
        let tracker = self.watch.tracker.get().filter(|_| self.syncs().has_failed());
        tracker.inspect(|tracker| tracker.doubt(Doubt::FailedSync));
    }

    /// Whether changes are tracked.
    pub fn is_tracked(&self) -> bool {
        self.watch.tracker.get().is_some()
    }

    /// Tracks changes from now on. What the `files` hold is only believed before the first change.
    pub fn track(&self, files: TrackerFiles, boot: u64, is_untouched: bool) -> io::Result<()> {
        let tracker = Tracker::open(files, self, boot)?;
        if !is_untouched {
            tracker.doubt(Doubt::NoRecord);
        }
        let _ = self.watch.tracker.set(tracker);
        Ok(())
    }

    /// Makes the tracked changes outlast the host, at a clean stop.
    pub fn rest_tracking(&self) -> io::Result<()> {
        let tracker =
            self.watch.tracker.get().filter(|_| self.holds_lock() && !self.syncs().has_failed());
        tracker.map_or(Ok(()), |tracker| tracker.rest(self))
    }

    /// Counts what a disk of `old` bytes gains as changed: a device may have anything there.
    pub(in crate::disk) fn track_growth(&self, old: u64, new: u64) {
        let Some(tracker) = self.watch.tracker.get() else { return };
        if tracker.cover(new).is_err() {
            tracker.doubt(Doubt::NoRecord);
        }
        tracker.mark(granules(old..new));
        tracker.set(SIZE, new);
    }

    /// Fails unless the tracker, if there is one, has room for the whole disk.
    pub(super) fn check_tracker(&self) -> io::Result<()> {
        self.watch.tracker.get().map_or(Ok(()), |tracker| tracker.cover(self.size()))
    }
}
