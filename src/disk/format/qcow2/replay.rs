//! Takes over the changes that a killed predecessor had only in its journal.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use super::Qcow2;
use super::entry::{Change, Entry, OWNED};
use super::header::Header;
use super::journal::Journal;
use super::references;
use super::tables::Wait;
use crate::base::lock;
use crate::base::log_limit::log_limited;

impl Qcow2 {
    /// Makes the changes of `journal`. No operation may be in flight.
    pub(super) fn replay(&self, journal: &mut Journal) -> io::Result<()> {
        let geometry = self.geometry();
        let Some(changes) = self.validated_changes(journal)? else {
            log_limited!(
                Error,
                "{} was changed while its daemon was down, so writes that the guest had not flushed \
                 are lost, and flushes fail; check the guest's filesystems",
                self.file.store
            );
            self.file.store.syncs().mark_failed();
            journal.forget(journal.end());
            return Ok(());
        };
        for Change { cluster, .. } in &changes {
            self.note_change(&geometry.bytes(&(*cluster..cluster + 1)))?;
        }
        for change in &changes {
            self.tables.defer(change, |backlog| {
                backlog.add(change, geometry);
                true
            });
        }
        Ok(())
    }

    /// The first cluster of the disk that no record can be for. A resize hides the backing file
    /// in the new space before the header has the new size, so only the L1 table bounds them.
    fn end_of_records(&self) -> io::Result<u64> {
        let Header { l1_table, geometry, .. } = Header::read(&*self.file.store)?;
        let reach = (l1_table.end - l1_table.start) / 8 * geometry.table_span();
        Ok(reach >> geometry.cluster_bits)
    }

    /// The change that each cluster of the journal still needs, or `None` if the records are not
    /// ones that we could have made.
    ///
    /// A cluster that needs none gets one that changes nothing. That puts it in the backlog, so
    /// that no discard changes its entry before a commit has dropped its records.
    fn validated_changes(&self, journal: &Journal) -> io::Result<Option<Vec<Change>>> {
        let (geometry, top) = (self.geometry(), self.tables.top());
        let (mut changes, mut taken) = (Vec::new(), BTreeSet::new());
        let end = self.end_of_records()?;
        for (cluster, history) in histories(journal) {
            if cluster >= end {
                return Ok(None);
            }
            let offset = cluster << geometry.cluster_bits;
            if top.table(offset).is_err() || top.l1_entry(offset) & OWNED == 0 {
                return Ok(None);
            }
            let old = self.tables.entry(0, cluster, Wait::IfNeeded)?;
            let new = history[history.len() - 1];
            let host = new.owned_host(geometry).filter(|host| {
                new.descriptor == host | OWNED && host.is_multiple_of(geometry.cluster_size())
            });
            let Some(host) = host else { return Ok(None) };
            // A commit that was cut short may have written any of the entries.
            let is_ours = history.contains(&old);
            if old == new || !is_ours && self.was_discarded(old, host) {
                changes.push(Change { cluster, old, new: old });
                continue;
            }
            let is_placed = match old.owned_host(geometry) {
                Some(old_host) => host == old_host,
                None if geometry.has_data_file => host == offset,
                None => taken.insert(host >> geometry.cluster_bits),
            };
            if !is_ours || !is_placed {
                return Ok(None);
            }
            changes.push(Change { cluster, old, new });
        }
        Ok(self.are_leaked(&taken)?.then_some(changes))
    }

    /// Whether a discard has taken the cluster at `host` from an entry that is now `present`.
    /// vblkd 0.2 could do that while the journal still had the cluster's records.
    fn was_discarded(&self, present: Entry, host: u64) -> bool {
        present == Entry::unmapped(self.geometry())
            && self.file.data.is_hole(host..host + self.geometry().cluster_size())
    }

    /// Whether each of `clusters` is counted once, and nothing points to it.
    fn are_leaked(&self, clusters: &BTreeSet<u64>) -> io::Result<bool> {
        let Some(last) = clusters.last() else { return Ok(true) };
        let store = &*self.file.store;
        let mut are_leaked = last << self.geometry().cluster_bits < store.length();
        self.allocator.with_space(|space| {
            space.return_reserve()?;
            for cluster in clusters {
                are_leaked &= space.refcounts.read(*cluster..cluster + 1)? == [1];
            }
            Ok(())
        })?;
        let mut backlog = lock(&self.tables.backlog).batch().entries.into_iter();
        are_leaked &= !backlog.any(|(_, entry)| {
            entry
                .host(self.geometry())
                .is_some_and(|host| clusters.contains(&(host >> self.geometry().cluster_bits)))
        });
        // A damaged entry fails only its own cluster, so it is no reason to give up writes.
        references::walk(store, &Header::read(store)?, &mut |used, _| {
            are_leaked &= clusters.range(used).next().is_none();
        })?;
        Ok(are_leaked)
    }
}

/// The entries that each cluster of `journal` has had, oldest first.
fn histories(journal: &Journal) -> BTreeMap<u64, Vec<Entry>> {
    let mut histories: BTreeMap<u64, Vec<Entry>> = BTreeMap::new();
    for Change { cluster, old, new } in journal.changes() {
        let history = histories.entry(cluster).or_default();
        // A gap is a discard, which has made the earlier records obsolete.
        if history.last() != Some(&old) {
            *history = vec![old];
        }
        history.push(new);
    }
    histories
}
