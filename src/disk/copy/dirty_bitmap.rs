//! Which granules have changed since the last backup. `docs/formats.md` gives the layouts.
//!
//! The bits live in a file of the runtime directory, which outlasts a kill and never makes a queue
//! wait. A clean stop also puts them beside the image, to outlast the host. Either is believed only
//! if the image's change time shows that nobody else has written it or rolled it back, and its
//! backing files are the same.

use std::fs::{File, OpenOptions};
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

use rustix::fs::FallocateFlags;
use rustix::time::ClockId;
use vm_memory::MmapRegion;

use super::admission::Planes;
use super::{GRANULE, MAX_SIZE, granules, words_for};
use crate::base::clock::{self, MILLISECOND, Nanos};
use crate::base::points::point;
use crate::base::{Context, fail, hash, shared_memory};
use crate::disk::{Disk, LOCK_TIMEOUT};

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
const HEADER_WORDS: usize = 512;
const PLANE_WORDS: usize = (MAX_SIZE / GRANULE / 64) as usize;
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

/// The files of a dirty bitmap.
#[derive(Debug)]
pub struct BitmapFiles {
    /// In the runtime directory, or in memory.
    pub live: File,
    /// Beside the image.
    pub stored: Option<File>,
}

impl BitmapFiles {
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
        if !clock::retry(LOCK_TIMEOUT, || Ok(file.try_lock().is_ok()))? {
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
        let [live, stored] = Self::paths(runtime, image, image_id);
        let stored = image.is_file().then(|| Self::open_one(&stored, true).map_err(&warn).ok());
        let in_memory = |error: io::Error| {
            warn(error);
            shared_memory::create("vblkd-changes", 8 * (HEADER_WORDS + 2 * PLANE_WORDS) as u64)
        };
        Ok(Self { live: Self::open_live(&live).or_else(in_memory)?, stored: stored.flatten() })
    }

    /// Opens those of a `disk` that has been backed up.
    pub fn find(runtime: &Path, disk: &Disk) -> io::Result<Option<Self>> {
        let [live, stored] = Self::paths(runtime, disk.path(), disk.image_identity().id);
        let stored = stored.exists().then(|| Self::open_one(&stored, false)).transpose()?;
        if stored.is_none() && !live.exists() {
            return Ok(None);
        }
        Ok(Some(Self { live: Self::open_live(&live)?, stored }))
    }

    /// What tells this run of the host from others. It must be read before the sandbox closes.
    pub fn boot_id() -> u64 {
        let text = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
        u128::from_str_radix(&text.trim().replace('-', ""), 16).unwrap_or(0) as u64
    }
}

#[derive(Debug)]
pub struct DirtyBitmap {
    files: BitmapFiles,
    mapping: MmapRegion,
    /// The words of each plane that have memory behind them.
    words: AtomicU64,
}

impl DirtyBitmap {
    /// Takes up what the files hold, as far as it can be believed. The image lock must be ours.
    fn open(files: BitmapFiles, disk: &Disk, boot: u64) -> io::Result<Self> {
        let len = 8 * (HEADER_WORDS + 2 * PLANE_WORDS) as u64;
        files.live.set_len(len)?;
        let mapping = shared_memory::map(files.live.try_clone()?, 0, len)?;
        let bitmap = Self { files, mapping, words: AtomicU64::new(0) };
        bitmap.cover(disk.size())?;
        if let Some(invalid) = bitmap.load(disk, boot) {
            bitmap.invalidate(invalid);
        }
        let header = [
            (STAMP, clock::read(ClockId::Realtime)),
            (WRITERS, 0),
            (BOOT, boot),
            (OTHER_FILES, disk.other_files().unwrap_or(0)),
            (0, MAGIC),
            (VERSION, THIS_VERSION),
            (IMAGE, disk.image_identity().id),
            (SIZE, disk.size()),
        ];
        header.into_iter().for_each(|(index, word)| bitmap.set(index, word));
        // After a power cut the image may have new data and its old change time.
        if let Some(stored) = &bitmap.files.stored {
            stored.set_len(0).and_then(|()| stored.sync_data())?;
        }
        Ok(bitmap)
    }

    /// Finds the newest bits, and returns why they cannot be believed.
    fn load(&self, disk: &Disk, boot: u64) -> Option<Invalid> {
        let was_stored = self.load_stored(disk);
        let lease = if self.get(WRITERS) > 0 { LEASE } else { 0 };
        let is_ours = |time: u64| time <= self.get(STAMP).saturating_add(lease);
        // Any other time is that of a state which the image had before the last backup.
        let follows_backup = |time: u64, index: usize| {
            time == self.get(index) || time > self.get(index) && time >= self.get(WHOLE_AT)
        };
        let mut times = disk.change_times().zip(TIMES_AT_BACKUP);
        Some(match () {
            () if !describes(|index| self.get(index), disk) => {
                self.set(BACKUP_TIME, 0);
                let stored = self.files.stored.as_ref().and_then(|file| file.metadata().ok());
                if stored.is_some_and(|it| it.len() > 0) {
                    Invalid::Changed
                } else {
                    Invalid::NoRecord
                }
            }
            () if self.get(VERSION) == FLAWED_VERSION => Invalid::OldRelease,
            () if !was_stored && (self.get(BOOT) != boot || boot == 0 || disk.may_be_remote()) => {
                Invalid::Unclean
            }
            () if !was_stored && !disk.changed_at().is_some_and(is_ours) => Invalid::Changed,
            () if !times.all(|(time, index)| time.is_some_and(|it| follows_backup(it, index))) => {
                Invalid::RolledBack
            }
            () if disk.other_files() != Some(self.get(OTHER_FILES)) => Invalid::BaseChanged,
            () => return None,
        })
    }

    /// Takes the file beside the image, and returns `true`, if it is of the image as it is now.
    fn load_stored(&self, disk: &Disk) -> bool {
        let Planes { recent, taken } = self.planes();
        let mut bytes = vec![0; 8 * (HEADER_WORDS + recent.len())];
        if self.files.stored.as_ref().is_none_or(|file| file.read_exact_at(&mut bytes, 0).is_err())
        {
            return false;
        }
        let words: Vec<u64> =
            bytes.as_chunks().0.iter().map(|word| u64::from_le_bytes(*word)).collect();
        if !describes(|index| words[index], disk) || disk.changed_at() != Some(words[STAMP]) {
            return false;
        }
        for ((recent, taken), word) in recent.iter().zip(taken).zip(&words[HEADER_WORDS..]) {
            recent.store(*word, Release);
            taken.store(0, Release);
        }
        (0..USED_WORDS).for_each(|index| self.set(index, words[index]));
        true
    }

    /// Puts the bits beside the image, which must not change any more.
    fn store(&self, disk: &Disk) -> io::Result<()> {
        let (Some(file), Some(time)) = (&self.files.stored, disk.changed_at()) else {
            return Ok(());
        };
        let planes = self.planes();
        let bits: Vec<u8> = (0..planes.recent.len())
            .flat_map(|index| planes.changed(index).to_le_bytes())
            .collect();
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
        Planes { recent: &bits[..len], taken: &bits[PLANE_WORDS..][..len] }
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

    pub fn invalidate(&self, invalid: Invalid) {
        self.set(INVALID, invalid as u64);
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

    /// Notes that the backup of the instant at `time` is whole, and that `disk` has all it holds.
    pub fn commit(&self, disk: &Disk, token: u64, time: u64) {
        self.set(WHOLE_AT, clock::read(ClockId::RealtimeCoarse));
        for (time, index) in disk.change_times().zip(TIMES_AT_BACKUP) {
            self.set(index, time.unwrap_or(0));
        }
        [(TOKEN, token), (BACKUP_TIME, time), (INVALID, 0)]
            .into_iter()
            .for_each(|(index, word)| self.set(index, word));
        point("backup.committed");
        self.planes().end_backup();
    }

    pub fn last_backup(&self) -> Option<u64> {
        Some(self.get(BACKUP_TIME)).filter(|time| *time != 0)
    }
}

/// Whether the header with these words is of a version that we know, and is about `disk`.
fn describes(word: impl Fn(usize) -> u64, disk: &Disk) -> bool {
    [0, IMAGE, SIZE].map(&word) == [MAGIC, disk.image_identity().id, disk.size()]
        && matches!(word(VERSION), FLAWED_VERSION | THIS_VERSION)
}

impl Disk {
    /// Those of the image, and of its data file if it has one.
    fn change_times(&self) -> impl Iterator<Item = Option<u64>> {
        self.format.own_stores().iter().map(|store| store.changed_at())
    }

    /// When the image last changed in any way, if the storage can tell.
    pub(in crate::disk) fn changed_at(&self) -> Option<u64> {
        self.change_times().try_fold(0, |latest, time| Some(time?.max(latest)))
    }

    /// An odd hash of which data file the disk has, and of what its backing files hold.
    fn other_files(&self) -> Option<u64> {
        let (own, bases) = self.stores().split_at(self.format.own_stores().len());
        let bases = bases.iter().filter(|_| self.format.has_base());
        let words = own[1..].iter().map(|store| Some(store.id()));
        let words = words.chain(bases.map(|store| store.content_version()));
        let bytes: Option<Vec<[u8; 8]>> = words.map(|word| word.map(u64::to_le_bytes)).collect();
        Some(hash(bytes?.as_flattened()) | 1)
    }

    /// Notes that the disk has the same contents with no backing file.
    pub(in crate::disk) fn track_flattening(&self) {
        if let Some(bitmap) = self.watch.bitmap.get() {
            bitmap.set(OTHER_FILES, self.other_files().unwrap_or(0));
        }
    }

    /// What a failed sync has lost may go back to older data at any time, without a write.
    pub(in crate::disk) fn invalidate_after_failed_sync(&self) {
        let bitmap = self.watch.bitmap.get().filter(|_| self.syncs().has_failed());
        bitmap.inspect(|bitmap| bitmap.invalidate(Invalid::FailedSync));
    }

    /// Whether changes are tracked.
    pub fn is_tracked(&self) -> bool {
        self.watch.bitmap.get().is_some()
    }

    /// Tracks changes from now on. What the `files` hold is only believed before the first change.
    pub fn track(&self, files: BitmapFiles, boot: u64, is_untouched: bool) -> io::Result<()> {
        let bitmap = DirtyBitmap::open(files, self, boot)?;
        if !is_untouched {
            bitmap.invalidate(Invalid::NoRecord);
        }
        let _ = self.watch.bitmap.set(bitmap);
        Ok(())
    }

    /// Makes the tracked changes outlast the host, at a clean stop.
    pub(in crate::disk) fn store_bitmap(&self) -> io::Result<()> {
        let bitmap = self.watch.bitmap.get().filter(|_| !self.syncs().has_failed());
        bitmap.map_or(Ok(()), |bitmap| bitmap.store(self))
    }

    /// Counts what a disk of `old` bytes gains as changed: a device may have anything there.
    pub(in crate::disk) fn track_growth(&self, old: u64, new: u64) {
        let Some(bitmap) = self.watch.bitmap.get() else { return };
        if bitmap.cover(new).is_err() {
            bitmap.invalidate(Invalid::NoRecord);
        }
        bitmap.planes().mark(granules(old..new));
        bitmap.set(SIZE, new);
    }

    /// Fails unless the dirty bitmap, if there is one, has room for the whole disk.
    pub(super) fn check_bitmap(&self) -> io::Result<()> {
        self.watch.bitmap.get().map_or(Ok(()), |bitmap| bitmap.cover(self.size()))
    }
}
