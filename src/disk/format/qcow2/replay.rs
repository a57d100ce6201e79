//! Takes over the changes that a killed predecessor had only in its journal.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use super::Qcow2;
use super::backlog::Change;
use super::entry::{Entry, OWNED};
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
        let Some(changes) = self.credible_changes(journal)? else {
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

    /// The changes that the file lacks, or `None` if they are not ones that we could have made.
    fn credible_changes(&self, journal: &Journal) -> io::Result<Option<Vec<Change>>> {
        let (geometry, top) = (self.geometry(), self.tables.top());
        let (mut changes, mut newest, mut taken) = (Vec::new(), BTreeMap::new(), BTreeSet::new());
        let end = self.end_of_records()?;
        for change @ Change { cluster, old, new } in journal.changes() {
            if cluster >= end {
                return Ok(None);
            }
            let offset = cluster << geometry.cluster_bits;
            let present: Entry = match newest.get(&cluster) {
                Some(entry) => *entry,
                None => self.tables.entry(0, cluster, Wait::IfNeeded)?,
            };
            if present != old {
                // A commit was cut short after it had written this entry.
                newest.insert(cluster, present);
                continue;
            }
            let Some(host) = new.owned_host(geometry) else { return Ok(None) };
            let is_plain =
                new.descriptor == host | OWNED && host.is_multiple_of(geometry.cluster_size());
            let is_placed = match old.owned_host(geometry) {
                Some(old_host) => host == old_host,
                None if geometry.has_data_file => host == offset,
                None => taken.insert(host >> geometry.cluster_bits),
            };
            if !is_plain
                || !is_placed
                || !top.has_table(offset)
                || top.l1_entry(offset) & OWNED == 0
            {
                return Ok(None);
            }
            newest.insert(cluster, new);
            changes.push(change);
        }
        let outcome: BTreeMap<u64, Entry> =
            journal.changes().map(|it| (it.cluster, it.new)).collect();
        Ok((outcome == newest && self.are_orphans(&taken)?).then_some(changes))
    }

    /// Whether each of `clusters` is counted once, and nothing points to it.
    fn are_orphans(&self, clusters: &BTreeSet<u64>) -> io::Result<bool> {
        let Some(last) = clusters.last() else { return Ok(true) };
        let store = &*self.file.store;
        let mut are_orphans = last << self.geometry().cluster_bits < store.length();
        self.with_space(|space| {
            space.return_reserve()?;
            for cluster in clusters {
                are_orphans &= space.refcounts.read(*cluster..cluster + 1)? == [1];
            }
            Ok(())
        })?;
        let mut backlog = lock(&self.tables.backlog).batch().entries.into_iter();
        are_orphans &= !backlog.any(|(_, entry)| {
            entry
                .host(self.geometry())
                .is_some_and(|host| clusters.contains(&(host >> self.geometry().cluster_bits)))
        });
        references::walk(store, &Header::read(store)?, &mut |used, _| {
            are_orphans &= clusters.range(used).next().is_none();
        })?;
        Ok(are_orphans)
    }
}
