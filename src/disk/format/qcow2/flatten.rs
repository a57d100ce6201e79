//! Copies into the image what it still reads from its base, and then forgets the base.

use std::io;
use std::ops::Range;

use super::Qcow2;
use super::allocate::Payload;
use super::entry::Content;
use super::header::{Header, field};
use super::tables::Wait;
use crate::base::fail;
use crate::base::points::point;
use crate::disk::format::Format;
use crate::disk::{Buffers, is_zero};

impl Qcow2 {
    pub(super) fn absorb_first_part(&self, range: Range<u64>) -> io::Result<u64> {
        if range.start == 0 && Header::read(&*self.file.store)?.snapshot_count > 0 {
            fail!("its internal snapshots need the base; delete them with `qemu-img snapshot -d`");
        }
        // Before anything is copied, since a wrong base could not be taken out again.
        if !self.verify_more_of_base()? {
            return Ok(range.start);
        }
        let (end, inside) = (range.end, range.start..range.end.min(self.size()));
        if inside.is_empty() {
            return Ok(end);
        }
        let extent = self.extent(inside.clone())?;
        if !extent.has_data {
            return Ok(inside.start + extent.len);
        }
        // Nothing changes for a bitmap, but the header must be made ready for writing.
        self.note_change(&(0..0))?;
        let window = self.window(&inside);
        let _claim = self.claim(&window);
        let mut offset = window.start;
        while offset < window.end {
            let (geometry, cluster) = (self.geometry(), offset >> self.geometry().cluster_bits);
            let entry = self.tables.entry(0, cluster, Wait::IfNeeded)?;
            let (content, len) = entry.content(geometry, offset % geometry.cluster_size())?;
            let run = offset..window.end.min(offset + len);
            offset = run.end;
            if matches!(content, Content::Below) {
                self.copy_up(run)?;
                point("flatten.cluster_copied");
            }
        }
        Ok(window.end)
    }

    /// Zeroes need no place, since they read the same with no base.
    fn copy_up(&self, run: Range<u64>) -> io::Result<()> {
        let mut bytes = vec![0; (run.end - run.start) as usize];
        Buffers::lend(&mut bytes, |buffers| self.read(buffers, run.clone()))?;
        if is_zero(&bytes) {
            return Ok(());
        }
        Buffers::lend(&mut bytes, |buffers| self.fill(run, &mut Payload::Data(buffers)))
    }

    /// Writes the end marker after the extensions of an image that has no backing file.
    pub(super) fn end_extensions(&self, header: &Header) -> io::Result<()> {
        let has_room = header.extensions_end + 8 <= header.geometry.cluster_size();
        if has_room { self.file.switch(header.extensions_end, &[0; 8]) } else { Ok(()) }
    }

    pub(super) fn forget_base(&self) -> io::Result<()> {
        self.commit()?;
        point("flatten.committed");
        // The name may be all that ends the extensions, so its offset goes last.
        self.file.switch(field::BACKING_NAME_LEN, &[0; 4])?;
        point("flatten.base_unnamed");
        self.end_extensions(&self.file.header()?)?;
        point("flatten.name_erased");
        self.file.switch(field::BACKING_NAME, &[0; 8])?;
        self.tables.chain.end_at_top();
        // Whoever still reads the base holds a pass or a claim.
        self.gate.drain(0..self.size());
        drop(self.claim(&(0..self.size())));
        self.stores()[self.own_stores().len()..].iter().try_for_each(|store| store.unlock())
    }
}
