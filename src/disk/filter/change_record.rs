//! Which granules have changed since the last backup. `docs/formats.md` gives the layouts.
//!
//! The bits live in a file of the runtime directory, which outlasts a kill and never makes a queue
//! wait. A clean stop also puts them beside the image, to outlast the host. Either is believed only
//! if the image's change time shows that nobody else has written it or rolled it back, and its
//! backing files are the same.

use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

use rustix::fs::FallocateFlags;
use rustix::time::ClockId;
use vm_memory::MmapRegion;

use super::bitmap_files::{BitmapFiles, HEADER_WORDS, LIVE_BYTES, PLANE_WORDS};
use super::planes::Planes;
use super::{MAX_SIZE, words_for};
use crate::base::clock::{self, MILLISECOND, Nanos};
use crate::base::points::point;
use crate::base::{fail, hash, shared_memory};
use crate::disk::format::Format;
use crate::disk::layer::OnEnd;

const MAGIC: u64 = u64::from_le_bytes(*b"vblkdchg");
const THIS_VERSION: u64 = 2;
/// Its writer could miss changes, so only its time of the last backup is believed.
const FLAWED_VERSION: u64 = 1;
/// The words of the header, after the magic.
const VERSION: usize = 1;
const IMAGE: usize = 2;
const SIZE: usize = 3;
const TOKEN: usize = 4;
const BACKUP_TIME: usize = 5;
const INVALID: usize = 6;
/// When we last wrote the image, or beside the image its exact change time.
const STAMP: usize = 7;
const WRITERS: usize = 8;
const BOOT: usize = 9;
/// A hash of the other files that the disk reads from, or zero if they cannot be vouched for.
const OTHER_FILES: usize = 10;
/// The change times of the image and of its data file when the last backup was whole.
const TIMES_AT_BACKUP: [usize; 2] = [11, 12];
/// When that was, on the clock that stamps files.
const WHOLE_AT: usize = 13;
const USED_WORDS: usize = 14;
/// How long after the last stamp a write that was in flight at a kill may have begun.
const LEASE: Nanos = 25 * MILLISECOND;

/// Why the bits cannot be trusted. The numbers are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Invalid {
    NoRecord = 1,
    Unclean,
    Changed,
    Migrated,
    LateWrites,
    FailedSync,
    OldRelease,
    BaseChanged,
    RolledBack,
}

impl Invalid {
    fn from_code(code: u64) -> Self {
        use Invalid::*;
        [Unclean, Changed, Migrated, LateWrites, FailedSync, OldRelease, BaseChanged, RolledBack]
            .into_iter()
            .find(|invalid| *invalid as u64 == code)
            .unwrap_or(NoRecord)
    }

    pub fn reason(self) -> &'static str {
        match self {
            Self::NoRecord => "there is no record of what has changed",
            Self::Unclean => "the host went down, or the daemon was killed on network storage",
            Self::FailedSync => "a sync has failed",
            Self::Changed => "another program may have written the image",
            Self::Migrated => "the disk has been handed over, as in a migration",
            Self::OldRelease => {
                "vblkd 0.2.0 made the last backup, and its increments may lack writes"
            }
            Self::BaseChanged => "a backing file or data file may have changed",
            Self::RolledBack => "the image is older than the last backup, as after a rollback",
            Self::LateWrites => {
                "the guest came back from a crash with writes that were not visible before"
            }
        }
    }
}

/// The dirty bitmap of an image, and the evidence that it is complete.
#[derive(Debug)]
pub struct ChangeRecord {
    format: Arc<dyn Format>,
    files: BitmapFiles,
    mapping: MmapRegion,
    /// The words of each plane that have memory behind them.
    words: AtomicU64,
}

impl ChangeRecord {
    /// Takes up what the files hold, as far as it can be believed. The image lock must be ours.
    pub fn open(
        files: BitmapFiles,
        format: &Arc<dyn Format>,
        size: u64,
        boot: u64,
    ) -> io::Result<Self> {
        files.live.set_len(LIVE_BYTES)?;
        let mapping = shared_memory::map(files.live.try_clone()?, 0, LIVE_BYTES)?;
        let record = Self { format: Arc::clone(format), files, mapping, words: AtomicU64::new(0) };
        record.cover(size)?;
        if let Some(invalid) = record.load(size, boot) {
            record.invalidate(invalid);
        }
        let header = [
            (STAMP, clock::read(ClockId::Realtime)),
            (WRITERS, 0),
            (BOOT, boot),
            (OTHER_FILES, record.other_files().unwrap_or(0)),
            (0, MAGIC),
            (VERSION, THIS_VERSION),
            (IMAGE, format.id()),
            (SIZE, size),
        ];
        header.into_iter().for_each(|(index, word)| record.set(index, word));
        // After a power cut the image may have new data and its old change time.
        if let Some(stored) = &record.files.stored {
            stored.set_len(0).and_then(|()| stored.sync_data())?;
        }
        Ok(record)
    }

    /// Finds the newest bits, and returns why they cannot be believed.
    fn load(&self, size: u64, boot: u64) -> Option<Invalid> {
        let was_stored = self.load_stored(size);
        let lease = if self.get(WRITERS) > 0 { LEASE } else { 0 };
        let is_ours = |time: u64| time <= self.get(STAMP).saturating_add(lease);
        // Any other time is that of a state which the image had before the last backup.
        let follows_backup = |time: u64, index: usize| {
            time == self.get(index) || time > self.get(index) && time >= self.get(WHOLE_AT)
        };
        let mut times = self.format.change_times().zip(TIMES_AT_BACKUP);
        let may_be_remote = self.format.store().capabilities().may_be_remote;
        if !self.describes(|index| self.get(index), size) {
            self.set(BACKUP_TIME, 0);
            let stored = self.files.stored.as_ref().and_then(|file| file.metadata().ok());
            let had_record = stored.is_some_and(|it| it.len() > 0);
            Some(if had_record { Invalid::Changed } else { Invalid::NoRecord })
        } else if self.get(VERSION) == FLAWED_VERSION {
            Some(Invalid::OldRelease)
        } else if !was_stored && (self.get(BOOT) != boot || boot == 0 || may_be_remote) {
            Some(Invalid::Unclean)
        } else if !was_stored && !self.format.changed_at().is_some_and(is_ours) {
            Some(Invalid::Changed)
        } else if !times.all(|(time, index)| time.is_some_and(|it| follows_backup(it, index))) {
            Some(Invalid::RolledBack)
        } else {
            (self.other_files() != Some(self.get(OTHER_FILES))).then_some(Invalid::BaseChanged)
        }
    }

    /// Whether the header with these words is of a version that we know, and is about our image.
    fn describes(&self, word: impl Fn(usize) -> u64, size: u64) -> bool {
        [0, IMAGE, SIZE].map(&word) == [MAGIC, self.format.id(), size]
            && matches!(word(VERSION), FLAWED_VERSION | THIS_VERSION)
    }

    /// An odd hash of which data file the disk has, and of what its backing files hold.
    fn other_files(&self) -> Option<u64> {
        let (own, bases) = self.format.stores().split_at(self.format.own_stores().len());
        let has_base = self.format.metadata().is_some_and(|it| it.has_base());
        let words = own[1..].iter().map(|store| Some(store.id()));
        let words = words.chain(bases.iter().filter(|_| has_base).map(|it| it.content_version()));
        let bytes: Option<Vec<[u8; 8]>> = words.map(|word| word.map(u64::to_le_bytes)).collect();
        Some(hash(bytes?.as_flattened()) | 1)
    }

    /// Records the files that the disk reads from now, such as none after a flatten.
    pub fn note_other_files(&self) {
        self.set(OTHER_FILES, self.other_files().unwrap_or(0));
    }

    /// Takes the file beside the image, and returns `true`, if it is of the image as it is now.
    fn load_stored(&self, size: u64) -> bool {
        let planes = self.planes();
        let (recent, taken) = (planes.recent.words(), planes.taken.words());
        let mut bytes = vec![0; 8 * (HEADER_WORDS + recent.len())];
        if self.files.stored.as_ref().is_none_or(|file| file.read_exact_at(&mut bytes, 0).is_err())
        {
            return false;
        }
        let words: Vec<u64> =
            bytes.as_chunks().0.iter().map(|word| u64::from_le_bytes(*word)).collect();
        if !self.describes(|index| words[index], size)
            || self.format.changed_at() != Some(words[STAMP])
        {
            return false;
        }
        for ((recent, taken), word) in recent.iter().zip(taken).zip(&words[HEADER_WORDS..]) {
            recent.store(*word, Release);
            taken.store(0, Release);
        }
        (0..USED_WORDS).for_each(|index| self.set(index, words[index]));
        true
    }

    /// Puts the bits beside the image, which must not change any more, so that they outlast the host.
    pub fn store(&self) -> io::Result<()> {
        if self.format.store().syncs().has_failed() {
            return Ok(());
        }
        let (Some(file), Some(time)) = (&self.files.stored, self.format.changed_at()) else {
            return Ok(());
        };
        let planes = self.planes();
        let changed = |(recent, taken): (&AtomicU64, &AtomicU64)| {
            (recent.load(Acquire) | taken.load(Acquire)).to_le_bytes()
        };
        let bits: Vec<u8> =
            planes.recent.words().iter().zip(planes.taken.words()).flat_map(changed).collect();
        file.write_all_at(&bits, 8 * HEADER_WORDS as u64).and_then(|()| file.sync_data())?;
        let word = |index: usize| if index == STAMP { time } else { self.get(index) };
        let header: Vec<u8> = (0..USED_WORDS).map(word).flat_map(u64::to_le_bytes).collect();
        file.write_all_at(&header, 0).and_then(|()| file.sync_data())
    }

    #[inline]
    fn all(&self) -> &[AtomicU64] {
        shared_memory::words(&self.mapping)
    }

    fn get(&self, index: usize) -> u64 {
        self.all()[index].load(Acquire)
    }

    fn set(&self, index: usize, word: u64) {
        self.all()[index].store(word, Release);
    }

    #[inline]
    pub fn planes(&self) -> Planes<'_> {
        let (bits, len) = (&self.all()[HEADER_WORDS..], self.words.load(Acquire) as usize);
        Planes::over(&bits[..len], &bits[PLANE_WORDS..][..len])
    }

    /// Notes that `bytes` of the disk are about to change.
    #[inline]
    pub fn mark(&self, bytes: &Range<u64>) {
        self.planes().recent.mark(bytes);
    }

    /// Counts what a disk of `old` bytes gains as changed: a device may have anything there.
    pub fn note_growth(&self, old: u64, new: u64) {
        if self.cover(new).is_err() {
            self.invalidate(Invalid::NoRecord);
        }
        self.mark(&(old..new));
        self.set(SIZE, new);
    }

    /// Makes room for a disk of `size` bytes. A page that a full filesystem refused later would
    /// be lost in silence.
    pub fn cover(&self, size: u64) -> io::Result<()> {
        if size > MAX_SIZE {
            fail!(LimitExceeded, "the disk is too large to track");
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

    /// Notes that a change of the image's time from now on is ours, until [`OnEnd::ended`].
    #[inline]
    pub fn begin_writing(&self) {
        self.all()[WRITERS].fetch_add(1, AcqRel);
        self.stamp(ClockId::RealtimeCoarse);
    }

    /// Does `work`, which may write to the image.
    pub fn writing<T>(&self, work: impl FnOnce() -> T) -> T {
        self.begin_writing();
        let result = work();
        self.ended();
        result
    }

    #[inline]
    fn stamp(&self, clock: ClockId) {
        let (stamp, now) = (&self.all()[STAMP], clock::read(clock));
        if stamp.load(Relaxed) < now {
            stamp.fetch_max(now, AcqRel);
        }
    }

    pub fn invalidate(&self, invalid: Invalid) {
        self.set(INVALID, invalid as u64);
    }

    /// What a failed sync has lost may go back to older data at any time, without a write.
    pub fn invalidate_after_failed_sync(&self) {
        if self.format.store().syncs().has_failed() {
            self.invalidate(Invalid::FailedSync);
        }
    }

    /// Why the bits do not tell what has changed since the backup `token`, if they do not.
    pub fn why_not_incremental(&self, token: Option<u64>) -> Option<&'static str> {
        match self.get(INVALID) {
            0 if token == Some(self.get(TOKEN)) => None,
            0 => Some("the folder's last backup is not the disk's last"),
            code => Some(Invalid::from_code(code).reason()),
        }
    }

    /// The token of the last backup, if the bits tell what has changed since.
    pub fn token(&self) -> Option<u64> {
        Some(self.get(TOKEN)).filter(|_| self.get(INVALID) == 0)
    }

    /// Notes that the backup of the instant at `time` is whole, and that the image has all it holds.
    pub fn commit(&self, token: u64, time: u64) {
        self.set(WHOLE_AT, clock::read(ClockId::RealtimeCoarse));
        for (time, index) in self.format.change_times().zip(TIMES_AT_BACKUP) {
            self.set(index, time.unwrap_or(0));
        }
        [(TOKEN, token), (BACKUP_TIME, time), (INVALID, 0)]
            .into_iter()
            .for_each(|(index, word)| self.set(index, word));
        point("backup.committed");
        self.planes().end_backup();
        self.invalidate_after_failed_sync();
    }

    pub fn last_backup(&self) -> Option<u64> {
        Some(self.get(BACKUP_TIME)).filter(|time| *time != 0)
    }
}

impl OnEnd for ChangeRecord {
    /// Only the last writer to end needs the exact time: the lease covers the others.
    fn ended(&self) {
        let one_fewer = |writers: u64| {
            self.stamp(if writers == 1 { ClockId::Realtime } else { ClockId::RealtimeCoarse });
            Some(writers.wrapping_sub(1))
        };
        let _ = self.all()[WRITERS].fetch_update(AcqRel, Acquire, one_fewer);
    }
}
