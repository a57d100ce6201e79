//! Makes the disk larger.

use std::io;
use std::ops::Range;
use std::sync::atomic::Ordering;

use zerocopy::IntoBytes;

use super::Qcow2;
use super::header::{Header, MAX_L1_BYTES};
use super::layout::{L1Pointer, field};
use crate::base::points::point;
use crate::base::{fail, size};
use crate::disk::format::Format;
use crate::disk::layer::Clear;

impl Qcow2 {
    /// Grows to at least `size` bytes. The header tells of the new space only once that reads as
    /// zeroes, since a backing file may be longer than the image was.
    pub(super) fn grow_to(&self, size: u64) -> io::Result<()> {
        if size <= self.size() {
            return Ok(());
        }
        let mut bitmaps = self.bitmaps.lock();
        let (old_size, top, geometry) = (self.size(), self.tables.top(), self.geometry());
        if size <= old_size {
            return Ok(());
        }
        let header = Header::read(&*self.file.store)?;
        if geometry.version == 2 && header.snapshot_count > 0 {
            fail!(
                Unsupported,
                "the snapshots of a version 2 image cannot be reverted to once it has grown; \
                 upgrade it with `qemu-img amend -o compat=1.1 IMAGE`"
            );
        }
        let most = MAX_L1_BYTES / 8 * geometry.table_span();
        if size > most {
            fail!(
                LimitExceeded,
                "with its cluster size, the image holds at most {}",
                size::display(most)
            );
        }
        self.bitmaps.prepare_growth(&mut bitmaps, size)?;
        self.grow_l1_table(&header, size.div_ceil(geometry.table_span()))?;
        if geometry.has_raw_data_file {
            self.file.data.refresh_length()?;
            self.file.data.grow(size)?;
        }
        top.set_size(size);
        let finish = || {
            self.zero_new_space(old_size..size)?;
            point("resize.cleared");
            self.commit()?;
            point("resize.committed");
            self.file.patch(field::SIZE, &size.to_be_bytes())
        };
        finish().inspect_err(|_| top.set_size(old_size))?;
        point("resize.size_written");
        self.size.store(size, Ordering::Release);
        Ok(())
    }

    fn zero_new_space(&self, range: Range<u64>) -> io::Result<()> {
        if self.mirrors_data_file() && self.file.data.is_hole(range.clone()) {
            return Ok(());
        }
        self.clear_range(range, Clear::Zero { unmap: !self.keeps_space })
    }

    fn grow_l1_table(&self, header: &Header, entries: u64) -> io::Result<()> {
        let (store, old) = (&self.file.store, &header.l1_table);
        let (old_len, len) = (old.end - old.start, 8 * entries);
        if len <= old_len {
            return Ok(());
        }
        let _everything = self.cluster_locks.lock(0..u64::MAX);
        let mut table = store.read_bytes(old.start, old_len as usize)?;
        table.resize(len as usize, 0);
        let start = self.allocator.place_for_table(old, len)?;
        store.write_bytes(start, &table)?;
        let pointer = L1Pointer { entries: (entries as u32).into(), offset: start.into() };
        self.file.sync()?;
        point("resize.l1_table_written");
        self.file.patch(field::L1_TABLE, pointer.as_bytes())?;
        self.tables.top().adopt_l1_table(start, &table);
        if start != old.start {
            self.allocator.free_table_later(old.clone(), 0..0);
        }
        Ok(())
    }
}
