//! Keeps persistent bitmaps up to date.
//!
//! They are stably marked as in use before the first change. The changes gather in memory, and are
//! added to each enabled bitmap when the image is tidied.

use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, RwLock};

use super::allocator::Allocator;
use super::bitmaps::{Bitmap, IN_USE, MAX_TABLE_BYTES, read_directory};
use super::entry::OFFSET;
use super::header::{Header, KNOWN_AUTOCLEAR, damaged, read_table, table_bytes};
use super::image_file::ImageFile;
use super::layout::field;
use crate::base::{fail, lock};

use crate::disk::layer::DirtyBitmap;

/// The entry of a bitmap's table for a cluster that is not stored, and has every bit set.
const ALL_ONES: u64 = 1;
/// 16 MiB in memory. A larger disk gets larger granules, which only overstates its changes.
const MAX_DIRTY_BITS: u64 = 1 << 27;

#[derive(Debug)]
pub struct BitmapTracker {
    file: Arc<ImageFile>,
    /// Whether a change must first be noted here.
    is_tracked: AtomicBool,
    /// Present while the bitmaps are marked as in use.
    changes: RwLock<Option<DirtyBitmap>>,
    /// The disk's size changes only under this lock.
    marked: Mutex<Marked>,
}

/// The bitmaps that we have marked as in use, and will store.
#[derive(Debug, Default)]
pub struct Marked {
    bitmaps: Vec<Bitmap>,
    /// The changes that a failed [`BitmapTracker::store`] has left. It may have stored some bitmaps,
    /// so the next change must mark them again.
    unstored: Option<DirtyBitmap>,
}

impl BitmapTracker {
    pub fn new(file: &Arc<ImageFile>) -> Self {
        Self {
            file: Arc::clone(file),
            is_tracked: AtomicBool::new(false),
            changes: RwLock::default(),
            marked: Mutex::default(),
        }
    }

    pub fn lock(&self) -> MutexGuard<'_, Marked> {
        lock(&self.marked)
    }

    /// Notes that `range` is about to change, unless that would mean waiting.
    #[inline]
    pub fn try_note_change(&self, range: &Range<u64>) -> bool {
        !self.is_tracked.load(Ordering::Relaxed)
            || self
                .changes
                .try_read()
                .is_ok_and(|it| it.as_ref().map(|it| it.mark(range)).is_some())
    }

    /// Notes that `range` of a disk of `size` bytes is about to change.
    pub fn note_change(&self, range: &Range<u64>, size: &AtomicU64) -> io::Result<()> {
        if !self.try_note_change(range) {
            let mut bitmaps = self.lock();
            if !self.try_note_change(&(0..0)) {
                self.mark_in_use(&mut bitmaps, size.load(Ordering::Acquire), Bitmap::is_enabled)?;
            }
            // This cannot fail: `changes` is locked for writing only under the lock that we hold.
            self.try_note_change(range);
        }
        Ok(())
    }

    fn swap_changes(
        &self,
        new: impl FnOnce(Option<&DirtyBitmap>) -> Option<DirtyBitmap>,
    ) -> Option<DirtyBitmap> {
        let mut changes = self.changes.write().unwrap_or_else(PoisonError::into_inner);
        let new = new(changes.as_ref());
        std::mem::replace(&mut changes, new)
    }

    /// Marks all bitmaps as in use, since even the disabled ones must grow with the disk.
    pub fn prepare_growth(&self, ours: &mut Marked, size: u64) -> io::Result<()> {
        if self.is_tracked.load(Ordering::Relaxed) {
            self.mark_in_use(ours, size, |_| true)?;
        }
        Ok(())
    }

    /// Marks the affected bitmaps as in use, and adds those that we understand to `ours`.
    fn mark_in_use(
        &self,
        ours: &mut Marked,
        size: u64,
        is_affected: fn(&Bitmap) -> bool,
    ) -> io::Result<()> {
        let header = Header::read(&*self.file.store)?;
        if header.autoclear & !KNOWN_AUTOCLEAR != 0 {
            self.file
                .patch(field::AUTOCLEAR, &(header.autoclear & KNOWN_AUTOCLEAR).to_be_bytes())?;
        }
        for bitmap in read_directory(&*self.file.store, &header)?.1 {
            if bitmap.flags & IN_USE == 0 && is_affected(&bitmap) {
                let flags = bitmap.flags_place();
                self.file.check_no_overlap(self.file.geometry.clusters(&(flags..flags + 1)))?;
                self.file.patch(flags, &[bitmap.flags | IN_USE])?;
                ours.bitmaps.extend(bitmap.is_understood.then_some(bitmap));
            }
        }
        // A write of its flags that failed may have unmarked a bitmap that we still have.
        ours.bitmaps.sort_by_key(|it| it.entry);
        ours.bitmaps.dedup_by_key(|it| it.entry);
        self.file.sync()?;
        let unstored = ours.unstored.take();
        let finest =
            ours.bitmaps.iter().filter(|it| it.is_enabled()).map(|it| it.granule_bits).min();
        self.swap_changes(|old| {
            let old = old.or(unstored.as_ref());
            let granule_bits = old.map(DirtyBitmap::granule_bits).or(finest).unwrap_or(62);
            let coarse_enough = size.div_ceil(MAX_DIRTY_BITS).next_power_of_two().ilog2();
            let new = DirtyBitmap::new(size, granule_bits.max(coarse_enough));
            old.iter().flat_map(|old| old.within(0..size)).for_each(|run| new.mark(&run));
            Some(new)
        });
        Ok(())
    }

    /// Forgets the changes, for an image that another program may have had.
    pub fn reset(&self, header: &Header) {
        *self.lock() = Marked::default();
        self.swap_changes(|_| None);
        let is_tracked = header.bitmaps.is_some() || header.autoclear & !KNOWN_AUTOCLEAR != 0;
        self.is_tracked.store(is_tracked, Ordering::Relaxed);
    }

    /// Brings our bitmaps up to date, and marks them as such.
    pub fn store(&self, allocator: &Allocator, size: &AtomicU64) -> io::Result<()> {
        let mut ours = self.lock();
        let marked = self.swap_changes(|_| None);
        let are_marked = marked.is_some();
        let Some(changes) = marked.or(ours.unstored.take()) else { return Ok(()) };
        let size = size.load(Ordering::Acquire);
        let mut bitmaps = ours.bitmaps.iter_mut();
        let stored = bitmaps.try_for_each(|it| self.store_bitmap(it, &changes, allocator, size));
        if stored.is_err() && are_marked {
            // None is unmarked yet, so writes can go on without a sync, which may fail for good.
            self.swap_changes(|_| Some(changes));
            return stored;
        }
        let unmark = |bitmap: &Bitmap| self.file.patch(bitmap.flags_place(), &[bitmap.flags]);
        let result = stored.and_then(|()| {
            while let Some(bitmap) = ours.bitmaps.last() {
                unmark(bitmap)?;
                ours.bitmaps.pop();
            }
            Ok(())
        });
        ours.unstored = result.is_err().then_some(changes);
        result
    }

    fn store_bitmap(
        &self,
        bitmap: &mut Bitmap,
        changes: &DirtyBitmap,
        allocator: &Allocator,
        size: u64,
    ) -> io::Result<()> {
        let (geometry, store, old) = (&self.file.geometry, &self.file.store, bitmap.table.clone());
        let span = bitmap.cluster_span(geometry);
        let len = 8 * size.div_ceil(span);
        if len > MAX_TABLE_BYTES {
            fail!(
                LimitExceeded,
                "the disk has outgrown a bitmap; remove that with `qemu-img bitmap --remove`"
            );
        }
        let mut table = read_table(&**store, &old)?;
        table.resize(len as usize / 8, 0);
        for (entry, start) in table.iter_mut().zip((0..).step_by(span as usize)) {
            let mut granules = changes.within(start..size.min(start + span)).peekable();
            if bitmap.is_enabled() && *entry != ALL_ONES && granules.peek().is_some() {
                let unit = 1 << bitmap.granule_bits;
                let bits = granules
                    .flat_map(|it| (it.start - start) / unit..(it.end - start).div_ceil(unit));
                *entry = self.set_bits(*entry & OFFSET, bits, allocator)?;
            }
        }

        let start = allocator.place_for_table(&old, len)?;
        self.file.sync()?;
        store.write_bytes(start, &table_bytes(&table))?;
        // These fields may lie in two sectors, and a length must never overstate its table.
        if start != old.start {
            self.file.patch_with_barriers(bitmap.entry, &start.to_be_bytes())?;
            allocator.free_table_later(old.clone(), 0..0);
        }
        bitmap.table = start..start + len;
        self.file
            .patch_with_barriers(bitmap.table_entries_place(), &(table.len() as u32).to_be_bytes())
    }

    /// Sets `bits` in the cluster at `offset`, or in a new one if that is zero. Returns its offset.
    fn set_bits(
        &self,
        mut offset: u64,
        bits: impl Iterator<Item = u64>,
        allocator: &Allocator,
    ) -> io::Result<u64> {
        let (geometry, store) = (&self.file.geometry, &self.file.store);
        let mut bytes = vec![0; geometry.cluster_size() as usize];
        if offset == 0 {
            let clusters = allocator.with_space(|space| space.take(1))?.clusters;
            offset = geometry.bytes(&clusters).start;
            self.file.metadata.add(clusters);
        } else {
            geometry.table(offset, 1).ok_or_else(|| damaged("the table of a bitmap"))?;
            store.read_into(offset, &mut bytes)?;
        }
        bits.for_each(|bit| bytes[bit as usize / 8] |= 1 << (bit % 8));
        store.write_bytes(offset, &bytes).map(|()| offset)
    }
}
