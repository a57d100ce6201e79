//! The inflight region: memory that the frontend keeps for us, so that a successor can finish
//! what we had started. `docs/formats.md` gives the layout.
//!
//! Only a later process reads it, so what matters is the order of our stores: each is Release.
//! The frontend can write it too, so nothing read from it is trusted.

use std::fs::File;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{
    AtomicU8, AtomicU16, AtomicU32, AtomicU64, Ordering::Acquire, Ordering::Release,
};

use vm_memory::{FileOffset, MmapRegion};

use super::UnparkOn;
use crate::base::crash_point::step;
use crate::base::{Code, fail, shared_memory};
use crate::disk::{GuestRecord, ImageIdentity, JournalMemory, SyncWitness};
use crate::queue::CacheMode;

const QUEUE_VERSION: u16 = 1;
const QUEUE_ALIGNMENT: usize = 64;
/// On virtio-mmio, QEMU lets the guest choose a ring of up to this, whatever it asked room for.
const LARGE_ENTRY_COUNT: u16 = 1024;
const TAIL_MAGIC: u64 = u64::from_le_bytes(*b"vblkdinf");
const TAIL_VERSION: u32 = 1;

/// The specification's `QueueRegionSplit`.
#[repr(C)]
struct QueueHeader {
    features: AtomicU64,
    version: AtomicU16,
    entry_count: AtomicU16,
    last_batch_head: AtomicU16,
    used_index: AtomicU16,
}

/// The specification's `DescStateSplit`.
#[repr(C)]
struct Entry {
    in_flight: AtomicU8,
    padding: [AtomicU8; 5],
    next: AtomicU16,
    counter: AtomicU64,
}

/// Our own state, after the last queue.
#[repr(C)]
struct Tail {
    magic: AtomicU64,
    version: AtomicU32,
    cache_mode: AtomicU8,
    sync_failed: AtomicU8,
    handed_over: AtomicU8,
    padding: AtomicU8,
    liveness_lock: AtomicU64,
    disk_id: AtomicU64,
    disk_size: AtomicU64,
    disk_modified: AtomicU64,
    suspect_image: AtomicU64,
    reserved: AtomicU64,
}

const _: () = assert!(size_of::<QueueHeader>() == 16 && size_of::<Entry>() == 16);
const _: () = assert!(size_of::<Tail>() == 64);

/// The whole region.
#[derive(Debug)]
pub struct InflightRegion {
    mapping: MmapRegion,
    queues: u16,
    entry_count: u16,
}

fn queue_len(entry_count: u16) -> usize {
    (size_of::<QueueHeader>() + usize::from(entry_count) * size_of::<Entry>())
        .next_multiple_of(QUEUE_ALIGNMENT)
}

/// The disk's journal memory comes last: after the records, the tail and the large records.
fn journal_offset(queues: u16, entry_count: u16) -> usize {
    let large_len = if entry_count < LARGE_ENTRY_COUNT { queue_len(LARGE_ENTRY_COUNT) } else { 0 };
    usize::from(queues) * (queue_len(entry_count) + large_len) + size_of::<Tail>()
}

impl InflightRegion {
    /// The memory for a new region, and its length.
    pub fn create(queues: u16, entry_count: u16, journal_words: usize) -> io::Result<(File, u64)> {
        let len = (journal_offset(queues, entry_count) + 8 * journal_words) as u64;
        Ok((shared_memory::create("vblkd-inflight", len)?, len))
    }

    /// Maps and checks a region. One that another backend made may have no room for our tail.
    pub fn open(
        file: File,
        offset: u64,
        len: u64,
        queues: u16,
        entry_count: u16,
    ) -> io::Result<Self> {
        if len < (usize::from(queues) * queue_len(entry_count)) as u64 {
            fail!(
                Protocol,
                "the inflight region of {len} bytes is too small for {queues} rings of {entry_count}"
            );
        }
        let region = Self { mapping: shared_memory::map(file, offset, len)?, queues, entry_count };
        if let Some(tail) = region.tail() {
            match (tail.magic.load(Acquire), tail.version.load(Acquire)) {
                (0, 0 | TAIL_VERSION) => {
                    tail.version.store(TAIL_VERSION, Release);
                    tail.magic.store(TAIL_MAGIC, Release);
                }
                (TAIL_MAGIC, TAIL_VERSION) => {}
                (TAIL_MAGIC, version) => {
                    fail!(
                        UnknownVersion,
                        "the inflight region has version {version}; run the vblkd that wrote it"
                    )
                }
                _ => fail!(
                    Corrupt,
                    "the inflight region is corrupt: its tail is not ours; reset the guest"
                ),
            }
        }
        Ok(region)
    }

    fn tail_offset(&self) -> usize {
        usize::from(self.queues) * queue_len(self.entry_count)
    }

    fn tail(&self) -> Option<&Tail> {
        let offset = self.tail_offset();
        // SAFETY: the tail is within the mapping and aligned, and consists of atomics.
        (offset + size_of::<Tail>() <= self.mapping.size())
            .then(|| unsafe { &*self.mapping.as_ptr().add(offset).cast() })
    }

    /// The cache mode that was last recorded.
    pub fn cache_mode(&self) -> Option<CacheMode> {
        CacheMode::from_code(self.tail()?.cache_mode.load(Acquire))
    }

    /// Records the cache mode.
    pub fn set_cache_mode(&self, mode: CacheMode) {
        if let Some(tail) = self.tail() {
            tail.cache_mode.store(mode as u8, Release);
        }
    }

    /// If the rings have been handed over, what would show that the guest runs here again.
    pub fn handed_over(&self) -> Option<UnparkOn> {
        match self.tail()?.handed_over.load(Acquire) {
            0 => None,
            1 => Some(UnparkOn::AnyRequest),
            _ => Some(UnparkOn::NewRequest),
        }
    }

    /// Records that the rings have been handed over, or with `None` that the guest runs here.
    pub fn set_handed_over(&self, unpark_on: Option<UnparkOn>) {
        let code =
            unpark_on.map_or(0, |unpark_on| if unpark_on == UnparkOn::AnyRequest { 1 } else { 2 });
        if let Some(tail) = self.tail() {
            tail.handed_over.store(code, Release);
        }
    }

    /// The record of queue `index`, whose ring has `ring_size` entries.
    pub fn queue(self: &Arc<Self>, index: u16, ring_size: u16) -> io::Result<QueueRecord> {
        let (first, entry_count) = if ring_size <= self.entry_count {
            (0, self.entry_count)
        } else {
            (self.tail_offset() + size_of::<Tail>(), LARGE_ENTRY_COUNT)
        };
        let offset = first + usize::from(index) * queue_len(entry_count);
        let fits = offset + queue_len(entry_count) <= self.mapping.size();
        if index >= self.queues || ring_size > entry_count || !fits {
            fail!(
                LimitExceeded,
                "the inflight region has room for only {} rings of {}",
                self.queues,
                self.entry_count
            );
        }
        Ok(QueueRecord { region: Arc::clone(self), offset, entry_count, ring_size, counter: 0 })
    }
}

impl GuestRecord for InflightRegion {
    fn sync_failed(&self) -> bool {
        self.tail().is_some_and(|tail| tail.sync_failed.load(Acquire) != 0)
    }

    fn liveness_lock(&self) -> Option<u64> {
        Some(self.tail()?.liveness_lock.load(Acquire)).filter(|liveness_lock| *liveness_lock != 0)
    }

    fn set_liveness_lock(&self, liveness_lock: u64) {
        if let Some(tail) = self.tail() {
            tail.liveness_lock.store(liveness_lock, Release);
        }
    }

    fn image_identity(&self) -> Option<ImageIdentity> {
        let tail = self.tail()?;
        let [id, size, modified] =
            [&tail.disk_id, &tail.disk_size, &tail.disk_modified].map(|field| field.load(Acquire));
        (id != 0).then_some(ImageIdentity { id, size, modified })
    }

    fn set_image_identity(&self, ImageIdentity { id, size, modified }: ImageIdentity) {
        if let Some(tail) = self.tail() {
            tail.disk_size.store(size, Release);
            tail.disk_modified.store(modified, Release);
            tail.disk_id.store(id, Release);
        }
    }

    fn suspect_image(&self) -> Option<u64> {
        Some(self.tail()?.suspect_image.load(Acquire)).filter(|id| *id != 0)
    }

    fn set_suspect_image(&self, id: Option<u64>) {
        if let Some(tail) = self.tail() {
            tail.suspect_image.store(id.unwrap_or(0), Release);
        }
    }

    fn file(&self) -> Option<&File> {
        self.mapping.file_offset().map(FileOffset::file)
    }
}

impl JournalMemory for InflightRegion {
    fn words(&self) -> &[AtomicU64] {
        let offset = journal_offset(self.queues, self.entry_count);
        shared_memory::words(&self.mapping).get(offset / 8..).unwrap_or_default()
    }
}

impl SyncWitness for InflightRegion {
    fn record_failed_sync(&self) {
        if let Some(tail) = self.tail() {
            tail.sync_failed.store(1, Release);
        }
    }
}

/// One queue's part of the region.
#[derive(Debug)]
pub struct QueueRecord {
    region: Arc<InflightRegion>,
    offset: usize,
    entry_count: u16,
    ring_size: u16,
    /// Orders the requests in flight.
    counter: u64,
}

impl QueueRecord {
    #[inline]
    fn parts(&self) -> (&QueueHeader, &[Entry]) {
        // SAFETY: `open` and `queue` checked that the header and its entries are within the
        // mapping. They are aligned, and consist of atomics.
        unsafe {
            let header = self.region.mapping.as_ptr().add(self.offset).cast::<QueueHeader>();
            (&*header, std::slice::from_raw_parts(header.add(1).cast(), self.entry_count.into()))
        }
    }

    /// Finishes any bookkeeping that was cut short, and returns the heads in flight, oldest
    /// first. `used_index` is the ring's. This too may be cut short at any point.
    pub(super) fn recover(&mut self, used_index: u16) -> io::Result<Vec<u16>> {
        let (header, entries) = self.parts();
        let corrupt = |what: &str| {
            Code::Corrupt.error(format!("the inflight region is corrupt: {what}; reset the guest"))
        };
        let in_flight =
            || (0..).zip(entries).filter(|(_, entry)| entry.in_flight.load(Acquire) != 0);
        match (header.version.load(Acquire), usize::from(header.entry_count.load(Acquire))) {
            (0, _) if in_flight().next().is_none() => {
                step(|| header.entry_count.store(self.entry_count, Release));
                step(|| header.version.store(QUEUE_VERSION, Release));
            }
            (QUEUE_VERSION, count) if count == entries.len() => {}
            _ => return Err(corrupt("a queue has the wrong version or size")),
        }
        // With nothing in flight there is no batch to finish, whatever the indices say.
        if in_flight().next().is_some() {
            let batch_len = used_index.wrapping_sub(header.used_index.load(Acquire));
            if batch_len > self.ring_size {
                return Err(corrupt("its used index is far from the ring's"));
            }
            let mut head = header.last_batch_head.load(Acquire);
            for _ in 0..batch_len {
                let entry = entries
                    .get(usize::from(head))
                    .ok_or_else(|| corrupt("its last batch is out of range"))?;
                step(|| entry.in_flight.store(0, Release));
                head = entry.next.load(Acquire);
            }
        }
        step(|| header.used_index.store(used_index, Release));

        let mut heads: Vec<(u64, u32)> =
            in_flight().map(|(head, entry)| (entry.counter.load(Acquire), head)).collect();
        if heads.iter().any(|(_, head)| *head >= self.ring_size.into()) {
            return Err(corrupt("a request is outside the ring"));
        }
        heads.sort_unstable();
        self.counter = heads.last().map_or(0, |(counter, _)| counter.wrapping_add(1));
        Ok(heads.into_iter().map(|(_, head)| head as u16).collect())
    }

    /// Records that the request at `head` was taken from the available ring.
    #[inline]
    pub(super) fn begin(&mut self, head: u16) {
        let entry = &self.parts().1[usize::from(head)];
        step(|| entry.counter.store(self.counter, Release));
        step(|| entry.in_flight.store(1, Release));
        self.counter = self.counter.wrapping_add(1);
    }

    /// Adds `head` to the batch that is about to be published.
    #[inline]
    pub(super) fn add_to_batch(&self, head: u16) {
        let (header, entries) = self.parts();
        step(|| {
            entries[usize::from(head)].next.store(header.last_batch_head.load(Acquire), Release)
        });
        step(|| header.last_batch_head.store(head, Release));
    }

    /// Records that `head` is no longer in flight.
    #[inline]
    pub(super) fn end(&self, head: u16) {
        step(|| self.parts().1[usize::from(head)].in_flight.store(0, Release));
    }

    /// Records that every request of the published batch has ended.
    #[inline]
    pub(super) fn end_batch(&self, used_index: u16) {
        step(|| self.parts().0.used_index.store(used_index, Release));
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::FileExt;

    use super::*;
    use crate::base::text::hex;

    #[test]
    #[cfg(target_endian = "little")]
    fn the_region_has_the_bytes_that_earlier_releases_wrote() {
        let (file, len) = InflightRegion::create(1, 2, 1).unwrap();
        let region = InflightRegion::open(file.try_clone().unwrap(), 0, len, 1, 2).unwrap();
        let region = Arc::new(region);
        let mut queue = region.queue(0, 2).unwrap();
        queue.recover(0x1234).unwrap();
        for head in [1, 0] {
            queue.begin(head);
            queue.add_to_batch(head);
        }
        region.set_cache_mode(CacheMode::WriteBack);
        region.record_failed_sync();
        region.set_handed_over(Some(UnparkOn::NewRequest));
        region.set_liveness_lock(4);
        region.set_image_identity(ImageIdentity { id: 5, size: 6, modified: 7 });
        region.set_suspect_image(Some(8));
        region.words()[0].store(9, Release);

        let mut bytes = vec![0; len as usize];
        file.read_exact_at(&mut bytes, 0).unwrap();
        let queue = "00*8 0100 0200 0000 3412  01 00*5 0100 01 00*7  01 00*15  00*16";
        let tail =
            "76626c6b64696e66 01000000 03 01 02 00  04 00*7 05 00*7 06 00*7 07 00*7 08 00*15";
        assert!(bytes == hex(&format!("{queue} {tail} 00*16448 09 00*7")), "{:x?}", &bytes[..128]);
    }
}
