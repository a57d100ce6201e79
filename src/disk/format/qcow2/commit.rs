//! Gets changed entries into the file, in an order that a power cut cannot break:
//!
//! 1. A cluster's refcount and data are stable before an entry that points to it is written.
//! 2. The entry that replaced it is stable, and its transfers have ended, before it is freed.

use std::io;
use std::ops::Range;

use super::Qcow2;
use super::allocator::PendingFrees;
use super::entry::{Change, Entry};
use super::image_file::SyncGeneration;
use crate::base::lock;
use crate::base::log_limit::log_limited;
use crate::base::points::point;

/// Freeing takes a sync. Once so many clusters wait to be freed, that is better than growing the file.
const RECLAIM_CLUSTERS: u64 = 16;

impl Qcow2 {
    /// Lets requests see `changes`, in a way that survives this process. The sync `needs` must
    /// end before they are written to the file. Their clusters must be locked.
    pub(super) fn publish(&self, changes: &[Change], needs: SyncGeneration) -> io::Result<()> {
        let geometry = self.geometry();
        if lock(&self.tables.backlog).journal.is_none() {
            self.file.make_stable(needs)?;
            self.commit_backlog_of(changes)?;
            self.write_changes(changes)?;
            lock(&self.allocator.pending_frees)
                .others
                .extend(changes.iter().flat_map(|it| it.dropped_reference(geometry)));
            return Ok(());
        }
        for change in changes {
            while !self.tables.defer(change, |backlog| backlog.record(change, geometry)) {
                self.commit()?;
            }
            point("write.change_recorded");
        }
        Ok(())
    }

    /// Writes `changes` straight to the file. None of their clusters may be in the backlog.
    pub(super) fn write_changes(&self, changes: &[Change]) -> io::Result<()> {
        let entries: Vec<(u64, Entry)> = changes.iter().map(|it| (it.cluster, it.new)).collect();
        self.tables.write(&entries, true)
    }

    /// Keeps an older entry, in the backlog or replayed from the journal, from undoing `changes`.
    pub(super) fn commit_backlog_of(&self, changes: &[Change]) -> io::Result<()> {
        match (changes.first(), changes.last()) {
            (Some(first), Some(last)) => self.commit_backlog(first.cluster..last.cluster + 1),
            _ => Ok(()),
        }
    }

    /// Commits if the backlog has any of `clusters`.
    pub(super) fn commit_backlog(&self, clusters: Range<u64>) -> io::Result<()> {
        let has_any = lock(&self.tables.backlog).entries(clusters).next().is_some();
        if has_any { self.commit() } else { Ok(()) }
    }

    /// Commits if that frees enough clusters, or too many references wait.
    pub(super) fn reclaim_if_worthwhile(&self) -> io::Result<()> {
        let pending_frees = lock(&self.allocator.pending_frees);
        let bytes: u64 = pending_frees.emptied.iter().map(|range| range.end - range.start).sum();
        let is_worthwhile =
            bytes >= RECLAIM_CLUSTERS * self.geometry().cluster_size() || pending_frees.is_long();
        drop(pending_frees);
        if is_worthwhile { self.commit() } else { Ok(()) }
    }

    /// Makes every completed change stable, and frees the clusters that nothing points to any more.
    pub(super) fn commit(&self) -> io::Result<()> {
        let _committing = lock(&self.committing);
        let batch = lock(&self.tables.backlog).batch();
        if !self.file.is_sound() {
            self.check_tables_of(&batch.entries)?;
        }
        if !batch.entries.is_empty() {
            self.file.sync()?;
            point("commit.data_stable");
            self.tables.write(&batch.entries, false)?;
            point("commit.entries_written");
        }
        let superseded = lock(&self.tables.backlog).forget(batch);
        let PendingFrees { emptied, mut others } =
            std::mem::take(&mut *lock(&self.allocator.pending_frees));
        others.extend(superseded);
        self.file.sync()?;

        if self.file.is_sound() && !(emptied.is_empty() && others.is_empty()) {
            point("commit.freeing");
            others.iter().for_each(|dropped| self.stripes.drain(dropped.users.clone()));
            let others = others.into_iter().map(|dropped| dropped.host).collect();
            let freed = self.allocator.with_space(|space| {
                space.release(emptied, false).and(space.release(others, !self.keeps_space))
            });
            if let Err(error) = freed {
                log_limited!(
                    Warn,
                    "{} leaks clusters that cannot be freed: {error}",
                    self.file.store
                );
            }
        }
        Ok(())
    }

    /// Fails if one of `entries` belongs in a table that lies over another.
    fn check_tables_of(&self, entries: &[(u64, Entry)]) -> io::Result<()> {
        let bits = self.geometry().cluster_bits;
        entries.iter().try_for_each(|(cluster, _)| {
            let table = self.tables.top().table(cluster << bits)? >> bits;
            self.file.check_no_overlap(table..table + 1)
        })
    }

    /// Makes a `change`, unless the image is corrupt.
    pub(super) fn unless_corrupt<T>(
        &self,
        change: impl FnOnce() -> io::Result<T>,
    ) -> io::Result<T> {
        let result = self.file.check_sound().and_then(|()| change());
        // Also after a change that has succeeded, while another found the image corrupt.
        if !self.file.is_sound() {
            self.store_corrupt_flag()?;
        }
        result
    }

    /// Empties the journal, and then writes the mark. No successor starts on a marked image, so
    /// none would replay the journal.
    pub(super) fn store_corrupt_flag(&self) -> io::Result<()> {
        let committed = self.commit_backlog(0..u64::MAX);
        if let Err(error) = self.file.write_mark() {
            log::error!("cannot mark {} as corrupt: {error}", self.file.store);
        }
        committed
    }
}
