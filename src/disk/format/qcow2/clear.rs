//! Discards, zeroes and erases.

use std::io;
use std::ops::Range;
use std::sync::atomic::Ordering::Acquire;

use super::Qcow2;
use super::allocate::Payload;
use super::entry::{Change, Entry};
use super::source::Source;
use super::space::add_to_runs;
use super::tables::Wait;
use crate::base::lock;
use crate::base::points::point;
use crate::disk::layer::{Clear, whole_units};

impl Qcow2 {
    pub(super) fn clear_range(&self, range: Range<u64>, how: Clear) -> io::Result<()> {
        let mut range = range.start..range.end.min(self.tables.top().size());
        if self.mirrors_data_file() && !range.is_empty() {
            // What has no entry reads as zeroes to us, but not to whoever opens the data file.
            return self.clear_data(range, how);
        }
        let mut holds_space = false;
        while !range.is_empty() {
            let window = self.window(&range);
            let empty_until = self.empty_until(&range, how)?;
            range.start = window.end.max(empty_until);
            if empty_until < window.end {
                let _locked = self.lock_clusters(&window);
                holds_space |= self.unmap(&window, how)?;
                self.clear_in_place(window, how)?;
            }
            if lock(&self.allocator.pending_frees).is_long() {
                self.commit()?;
            }
        }
        if holds_space { self.commit() } else { Ok(()) }
    }

    /// Whether the disk and its data file must hold the same bytes.
    pub(super) fn mirrors_data_file(&self) -> bool {
        self.geometry().has_raw_data_file && !self.tables.chain.has_backing_file()
    }

    /// The end of the first part of `range` that has no L2 table and needs no clearing.
    fn empty_until(&self, range: &Range<u64>, how: Clear) -> io::Result<u64> {
        let geometry = self.geometry();
        if self.tables.top().has_table(range.start) {
            return Ok(range.start);
        }
        let end = range.end.min((range.start + 1).next_multiple_of(geometry.table_span()));
        if how == Clear::Discard {
            return Ok(end);
        }
        Ok(match self.find(range.start, end - range.start, Wait::IfNeeded)? {
            (Source::Zeroes, len) if range.start + len == end => end,
            _ => range.start,
        })
    }

    fn should_unmap(&self, cluster: u64, entry: Entry, how: Clear) -> io::Result<bool> {
        let geometry = self.geometry();
        let has_cluster = entry.is_compressed() || entry.host(geometry).is_some();
        let can_hide = geometry.version == 3 || !self.tables.chain.has_backing_file();
        Ok(match how {
            _ if geometry.has_raw_data_file => false,
            // The base would show again, and then turn to zeroes when the flatten drops it.
            Clear::Discard if !can_hide && self.is_flattening.load(Acquire) => false,
            Clear::Discard => has_cluster,
            _ if !can_hide => false,
            _ if entry.owned_host(geometry).is_some() => how == Clear::Zero { unmap: true },
            _ if has_cluster => true,
            _ => {
                let (start, len) = (cluster << geometry.cluster_bits, geometry.cluster_size());
                self.find(start, len, Wait::IfNeeded)? != (Source::Zeroes, len)
            }
        })
    }

    /// Takes away the whole clusters of a locked `window`, where that is the way to clear them.
    /// Returns whether there is space that only a commit can give back.
    fn unmap(&self, window: &Range<u64>, how: Clear) -> io::Result<bool> {
        let geometry = self.geometry();
        let whole = whole_units(window, geometry.cluster_size());
        let mut changes = Vec::new();
        for cluster in geometry.clusters(&whole).filter(|_| !whole.is_empty()) {
            let old = self.tables.entry(0, cluster, Wait::IfNeeded)?;
            if self.should_unmap(cluster, old, how)? {
                self.allocator.check_entry(old)?;
                changes.push(Change { cluster, old, new: Entry::unmapped(geometry) });
            }
        }
        if changes.is_empty() {
            return Ok(false);
        }
        self.own_table(window.start)?;
        self.commit_backlog_of(&changes)?;
        {
            let _alone = self.stripes.exclude(window.start);
            self.write_changes(&changes)?;
        }
        point("write.clusters_unmapped");

        // A power cut may bring the old entry back. A hole then reads as the zeroes that were
        // asked for, but a device's discarded blocks may not.
        let may_empty = how == Clear::Discard || self.file.data.capabilities().can_grow;
        let (mut emptied, mut holds_space) = (Vec::new(), false);
        for change in &changes {
            match change.old.owned_host(geometry) {
                Some(host) if may_empty => {
                    add_to_runs(&mut emptied, host..host + geometry.cluster_size())
                }
                host => {
                    holds_space |= host.is_some() || change.old.is_compressed();
                    lock(&self.allocator.pending_frees)
                        .others
                        .extend(change.dropped_reference(geometry));
                }
            }
        }
        let result =
            emptied.iter().try_for_each(|run| self.file.data.clear(run.clone(), Clear::Discard));
        if !geometry.has_data_file {
            lock(&self.allocator.pending_frees).emptied.extend(emptied);
        }
        result.map(|()| holds_space)
    }

    /// Clears what is still mapped in a locked `window`.
    fn clear_in_place(&self, mut window: Range<u64>, how: Clear) -> io::Result<()> {
        if how == Clear::Discard && !self.geometry().has_raw_data_file {
            return Ok(());
        }
        while !window.is_empty() {
            let (source, len) =
                self.find(window.start, window.end - window.start, Wait::IfNeeded)?;
            match (source, how) {
                (Source::Zeroes, _) => {}
                (Source::Stored { offset, is_owned: true, .. }, _) => {
                    self.clear_data(offset..offset + len, how)?
                }
                (_, Clear::Discard) => {}
                _ => self.fill(window.start..window.start + len, &mut Payload::Zeroes)?,
            }
            window.start += len;
        }
        Ok(())
    }

    /// Clears the bytes `host` of the data store.
    fn clear_data(&self, host: Range<u64>, how: Clear) -> io::Result<()> {
        self.allocator.check_data(&host)?;
        match how {
            Clear::Erase => self.file.data.overwrite(host),
            _ => self.file.data.clear(host, how),
        }
    }
}
