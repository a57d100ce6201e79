//! Copies into the image what it still reads from its base, and then forgets the base.

use std::io;
use std::ops::Range;
use std::sync::atomic::Ordering::Release;

use super::Qcow2;
use super::allocate::Payload;
use super::entry::Content;
use super::header::Header;
use super::layout::field;
use super::space::add_to_runs;
use super::tables::Wait;
use crate::base::fail;
use crate::base::points::point;
use crate::disk::format::{AsOwner, Format, Metadata};
use crate::disk::layer::{Buffers, is_zero};

impl Qcow2 {
    pub(super) fn stream_first_part(
        &self,
        range: Range<u64>,
        as_owner: AsOwner<'_>,
    ) -> io::Result<u64> {
        if range.start == 0 && self.geometry().version == 2 {
            self.is_flattening.store(true, Release);
            // Waits for the discards that began before the flag was set.
            drop(self.lock_clusters(&(0..self.size())));
        }
        let mut run = range.clone();
        as_owner(&mut || self.first_run_in_base(range.clone()).map(|found| run = found))?;
        // This comes first, since data from a wrong base could not be taken out again.
        if !self.tables.chain.verify_more_of_base()? {
            return Ok(range.start);
        }
        if run.is_empty() {
            return Ok(run.end);
        }
        let (source, len) = self.find_in_base(run.start, run.end - run.start)?;
        let extent = self.extent_at(source, len)?;
        // Only whole clusters are passed over, so that filling one reads no more of the base.
        let end = run.start + extent.len;
        let end = if end == run.end { end } else { end - end % self.geometry().cluster_size() };
        if !extent.has_data && end > run.start {
            return Ok(end);
        }
        let window = self.window(&run);
        let mut data = vec![0; (window.end - window.start) as usize];
        Buffers::lend(&mut data, |buffers| {
            self.read_through(buffers, window.clone(), |at, len| self.find_in_base(at, len))
        })?;
        as_owner(&mut || self.unless_corrupt(|| self.copy_up(&window, &mut data)))?;
        Ok(window.end)
    }

    /// The first bytes of `range` that the image reads from its base. If its first L2 table has
    /// none, the result is empty and lies at the end of that.
    fn first_run_in_base(&self, range: Range<u64>) -> io::Result<Range<u64>> {
        if range.start == 0 && Header::read(&*self.file.store)?.snapshot_count > 0 {
            fail!(
                Unsupported,
                "its internal snapshots need the base; delete them with `qemu-img snapshot -d`"
            );
        }
        if range.start >= self.size() || !self.has_base() {
            return Ok(range.end..range.end);
        }
        let table_end = (range.start + 1).next_multiple_of(self.geometry().table_span());
        let end = range.end.min(self.size()).min(table_end);
        if !self.tables.top().has_table(range.start) {
            return Ok(range.start..end);
        }
        let mut run = range.start..range.start;
        while run.end < end {
            let (is_in_base, part) = self.first_part(run.end..end)?;
            if is_in_base {
                run.end = part.end;
            } else if run.is_empty() {
                run = part.end..part.end;
            } else {
                break;
            }
        }
        Ok(run)
    }

    /// The first bytes of `range` that one entry treats alike, and whether they lie in the base.
    fn first_part(&self, range: Range<u64>) -> io::Result<(bool, Range<u64>)> {
        let geometry = self.geometry();
        let entry = self.tables.entry(0, range.start >> geometry.cluster_bits, Wait::IfNeeded)?;
        let (content, len) = entry.content(geometry, range.start % geometry.cluster_size())?;
        Ok((matches!(content, Content::Backing), range.start..range.end.min(range.start + len)))
    }

    /// Stores the base's `data` of `window`, but for what the guest has written meanwhile.
    fn copy_up(&self, window: &Range<u64>, data: &mut [u8]) -> io::Result<()> {
        // Nothing changes for a bitmap, but the header must be made ready for writing.
        self.note_change(&(0..0))?;
        let _locked = self.lock_clusters(window);
        let within = |run: &Range<u64>| {
            (run.start - window.start) as usize..(run.end - window.start) as usize
        };
        let (mut offset, mut runs) = (window.start, Vec::new());
        // Another flatten may have finished meanwhile.
        while offset < window.end && self.has_base() {
            let (is_in_base, part) = self.first_part(offset..window.end)?;
            offset = part.end;
            // Zeroes need no place, since they read the same with no base.
            if is_in_base && !is_zero(&data[within(&part)]) {
                add_to_runs(&mut runs, part);
            }
        }
        // Whole runs are written at once, since with no journal each fill takes a sync.
        for run in runs {
            let bytes = &mut data[within(&run)];
            Buffers::lend(bytes, |buffers| self.fill(run, &mut Payload::Data(buffers)))?;
            point("flatten.cluster_copied");
        }
        Ok(())
    }

    /// Writes the end marker after the extensions of an image that has no backing file.
    pub(super) fn end_extensions(&self, header: &Header) -> io::Result<()> {
        let has_room = header.extensions_end + 8 <= header.geometry.cluster_size();
        if has_room {
            self.file.patch_with_barriers(header.extensions_end, &[0; 8])
        } else {
            Ok(())
        }
    }

    pub(super) fn forget_base(&self) -> io::Result<()> {
        self.commit()?;
        point("flatten.committed");
        // The name may be all that ends the extensions, so its offset goes last.
        self.file.patch_with_barriers(field::BACKING_NAME_LEN, &[0; 4])?;
        point("flatten.base_unnamed");
        self.end_extensions(&self.file.header()?)?;
        point("flatten.name_erased");
        self.file.patch_with_barriers(field::BACKING_NAME, &[0; 8])?;
        self.tables.chain.end_at_top();
        // Waits for the reads of the base: each holds a stripe guard or a cluster lock.
        self.stripes.drain(0..self.size());
        drop(self.lock_clusters(&(0..self.size())));
        self.stores()[self.own_stores().len()..].iter().try_for_each(|store| store.unlock())
    }
}
