//! What a successor needs to go on with a connected guest: a file in the runtime directory, which
//! lasts as long as the host's guests do. `docs/formats.md` gives the layout.
//!
//! Only a later process reads it, so what matters is the order of our stores: each is Release.

use std::fs::{DirBuilder, File, OpenOptions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

use rustix::fs::FallocateFlags;
use vm_memory::MmapRegion;

use super::MAX_QUEUES;
use crate::base::{Context, clock, fail, shared_memory};
use crate::disk::{GuestRecord, ImageIdentity, JournalMemory, LOCK_TIMEOUT, SyncWitness};

const MAGIC: u64 = u64::from_le_bytes(*b"vblkdxen");
const VERSION: u64 = 1;
const HEADER_WORDS: usize = 16;
/// Room for the largest ring of blkif: 512 entries of 16 words.
const QUEUE_WORDS: usize = 512 * 16;
const JOURNAL: usize = HEADER_WORDS + MAX_QUEUES as usize * QUEUE_WORDS;

/// The words of the header, after the magic and the version.
#[derive(Clone, Copy)]
pub(super) enum Field {
    /// Which device is connected, or zero.
    Device = 2,
    WritesThrough,
    SyncFailed,
    LivenessLock,
    DiskId,
    DiskSize,
    DiskModified,
    /// The next four are the state of a SCSI unit.
    Attentions,
    KnownSize,
    ExpectsCache,
    /// The request tag of a COMPARE AND WRITE that has found its match.
    Matched,
    SuspectImage,
    /// When the device connected. Older releases leave it zero.
    ConnectedAt,
}

/// The record of one disk, which one daemon has at a time.
#[derive(Debug)]
pub struct Record(MmapRegion);

impl Record {
    /// Opens the record of the disk `name`, or makes an empty one.
    pub fn open(directory: &Path, name: &str, journal_words: usize) -> io::Result<Self> {
        let path = directory.join(format!("{}.xen", name.replace('%', "%25").replace('/', "%2f")));
        let open = || {
            DirBuilder::new().recursive(true).mode(0o700).create(directory)?;
            let mut options = OpenOptions::new();
            options.read(true).write(true).create(true).mode(0o600).custom_flags(libc::O_NOFOLLOW);
            let file = options.open(&path)?;
            if !clock::retry(LOCK_TIMEOUT, || Ok(file.try_lock().is_ok()))? {
                fail!(
                    InUse,
                    "another daemon serves a Xen disk of this name; stop it, or pass another --name"
                );
            }
            Self::in_file(file, journal_words)
        };
        open().context(format_args!("cannot use {}", path.display()))
    }

    /// The record in `file`.
    pub fn in_file(file: File, journal_words: usize) -> io::Result<Self> {
        let len = file.metadata()?.len().max(8 * (JOURNAL + journal_words) as u64);
        // Allocated now, since a store to a page that a full filesystem refuses would be lost.
        match rustix::fs::fallocate(&file, FallocateFlags::empty(), 0, len) {
            Err(rustix::io::Errno::OPNOTSUPP) => file.set_len(len)?,
            result => result?,
        }
        let record = Self(shared_memory::map(file, 0, len)?);
        let words = record.all();
        match (words[0].load(Acquire), words[1].load(Acquire)) {
            (0, 0 | VERSION) => {
                words[1].store(VERSION, Release);
                words[0].store(MAGIC, Release);
            }
            (MAGIC, VERSION) => {}
            (MAGIC, version) => {
                fail!(UnknownVersion, "it has version {version}; run the vblkd that wrote it")
            }
            _ => fail!(Corrupt, "it is not ours; remove it"),
        }
        Ok(record)
    }

    fn all(&self) -> &[AtomicU64] {
        shared_memory::words(&self.0)
    }

    pub(super) fn get(&self, field: Field) -> u64 {
        self.all()[field as usize].load(Acquire)
    }

    pub(super) fn set(&self, field: Field, value: u64) {
        self.all()[field as usize].store(value, Release);
    }

    /// Whether it belongs to a connected device.
    pub fn has_guest(&self) -> bool {
        self.get(Field::Device) != 0
    }

    fn nonzero(&self, field: Field) -> Option<u64> {
        Some(self.get(field)).filter(|word| *word != 0)
    }

    /// Forgets the last connection. Nothing else may be using the record.
    pub(super) fn clear(&self) {
        let used =
            self.all()[Field::Device as usize..].iter().filter(|word| word.load(Acquire) != 0);
        used.for_each(|word| word.store(0, Release));
    }

    #[inline]
    pub(super) fn entries(&self, queue: u16) -> &[AtomicU64] {
        &self.all()[HEADER_WORDS + usize::from(queue) * QUEUE_WORDS..][..QUEUE_WORDS]
    }
}

impl GuestRecord for Record {
    fn liveness_lock(&self) -> Option<u64> {
        self.nonzero(Field::LivenessLock)
    }

    fn set_liveness_lock(&self, liveness_lock: u64) {
        self.set(Field::LivenessLock, liveness_lock);
    }

    fn sync_failed(&self) -> bool {
        self.get(Field::SyncFailed) != 0
    }

    fn image_identity(&self) -> Option<ImageIdentity> {
        let (size, modified) = (self.get(Field::DiskSize), self.get(Field::DiskModified));
        Some(ImageIdentity { id: self.nonzero(Field::DiskId)?, size, modified })
    }

    fn set_image_identity(&self, ImageIdentity { id, size, modified }: ImageIdentity) {
        self.set(Field::DiskSize, size);
        self.set(Field::DiskModified, modified);
        self.set(Field::DiskId, id);
    }

    fn suspect_image(&self) -> Option<u64> {
        self.nonzero(Field::SuspectImage)
    }

    fn set_suspect_image(&self, id: Option<u64>) {
        self.set(Field::SuspectImage, id.unwrap_or(0));
    }

    /// No frontend keeps this file: a successor opens it by name.
    fn file(&self) -> Option<&File> {
        None
    }
}

impl JournalMemory for Record {
    fn words(&self) -> &[AtomicU64] {
        &self.all()[JOURNAL..]
    }
}

impl SyncWitness for Record {
    fn record_failed_sync(&self) {
        self.set(Field::SyncFailed, 1);
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::FileExt;

    use super::*;
    use crate::base::text::hex;

    #[test]
    #[cfg(target_endian = "little")]
    fn the_record_has_the_bytes_that_earlier_releases_wrote() {
        use Field::*;
        let file = tempfile::tempfile().unwrap();
        let record = Record::in_file(file.try_clone().unwrap(), 1).unwrap();
        let fields = [Device, WritesThrough, Attentions, KnownSize, ExpectsCache, Matched];
        fields.into_iter().zip([2, 3, 9, 10, 11, 12]).for_each(|(it, value)| record.set(it, value));
        record.set(ConnectedAt, 14);
        record.record_failed_sync();
        record.set_liveness_lock(5);
        record.set_image_identity(ImageIdentity { id: 6, size: 7, modified: 8 });
        record.set_suspect_image(Some(13));
        record.entries(1)[0].store(0xaa, Release);
        record.words()[0].store(0xbb, Release);

        let contents = || {
            let mut bytes = vec![0; file.metadata().unwrap().len() as usize];
            file.read_exact_at(&mut bytes, 0).map(|()| bytes).unwrap()
        };
        let start = "76626c6b6478656e 01 00*7";
        let header = "02 03 01 05 06 07 08 09 0a 0b 0c 0d 0e 00 ".replace(' ', " 00*7 ");
        let expected = hex(&format!("{start} {header} 00*65536 aa 00*983039 bb 00*7"));
        assert!(contents() == expected, "{:x?}", &contents()[..128]);
        record.clear();
        assert!(contents() == hex(&format!("{start} 00*1048696")));
    }

    #[test]
    fn only_a_record_of_our_version_or_an_unfinished_one_opens() {
        for (magic, version, expected) in [
            (MAGIC, 1, None),
            (0, 1, None),
            (MAGIC, 2, Some("it has version 2; run the vblkd that wrote it")),
            (7, 1, Some("it is not ours; remove it")),
        ] {
            let file = tempfile::tempfile().unwrap();
            file.write_all_at([magic, version].map(u64::to_ne_bytes).as_flattened(), 0).unwrap();
            let error = Record::in_file(file, 0).err().map(|error| error.to_string());
            assert_eq!(error.as_deref(), expected);
        }
    }
}
