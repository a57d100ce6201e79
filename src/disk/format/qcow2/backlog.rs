//! The backlog: L2 entries that requests already see, but that cannot be written to the file until
//! their data is stable.

use std::collections::BTreeMap;
use std::ops::Range;

use super::entry::{Change, DroppedReference, Entry};
use super::header::Geometry;
use super::journal::Journal;

#[derive(Debug, Default)]
pub struct Backlog {
    entries: BTreeMap<u64, Entry>,
    /// What the entries in the file still refer to.
    superseded: Vec<DroppedReference>,
    pub journal: Option<Journal>,
}

/// The backlog at one instant.
pub struct Batch {
    pub entries: Vec<(u64, Entry)>,
    superseded: usize,
    journal_end: Option<u64>,
}

impl Backlog {
    pub fn entries(&self, clusters: Range<u64>) -> impl Iterator<Item = (u64, Entry)> {
        self.entries.range(clusters).map(|(cluster, entry)| (*cluster, *entry))
    }

    /// Adds `change` here and to the journal. Returns `false` if there is no journal, or it is full.
    pub fn record(&mut self, change: &Change, geometry: &Geometry) -> bool {
        let is_kept = self.journal.as_mut().is_some_and(|journal| journal.append(change));
        if is_kept {
            self.add(change, geometry);
        }
        is_kept
    }

    /// Adds a change that the journal has already.
    pub fn add(&mut self, change: &Change, geometry: &Geometry) {
        self.entries.insert(change.cluster, change.new);
        self.superseded.extend(change.dropped_reference(geometry));
    }

    pub fn batch(&self) -> Batch {
        Batch {
            entries: self.entries(0..u64::MAX).collect(),
            superseded: self.superseded.len(),
            journal_end: self.journal.as_ref().map(Journal::end),
        }
    }

    /// Removes a batch that has been written to the file, and returns the references that it replaced.
    pub fn forget(&mut self, batch: Batch) -> Vec<DroppedReference> {
        if let (Some(journal), Some(end)) = (&mut self.journal, batch.journal_end) {
            journal.forget(end);
        }
        for (cluster, entry) in batch.entries {
            if self.entries.get(&cluster) == Some(&entry) {
                self.entries.remove(&cluster);
            }
        }
        self.superseded.drain(..batch.superseded).collect()
    }

    /// Forgets all but the journal.
    pub fn clear(&mut self) {
        self.entries.clear();
        self.superseded.clear();
    }
}
