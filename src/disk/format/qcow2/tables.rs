//! The L2 entries of a chain: those in the files, with the backlog laid over the image's own.

use std::io;
use std::sync::Mutex;

use super::backlog::Backlog;
use super::chain::Chain;
use super::entry::{Change, Entry};
use super::header::words;
use super::level::Level;
use super::slices::{Position, SLICE_BYTES, SliceGuard, Slices};
use crate::base::lock;

/// Whether a lookup may wait. One that may not fails with `WouldBlock` instead.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wait {
    Never,
    IfNeeded,
}

#[derive(Debug)]
pub struct Tables {
    pub chain: Chain,
    slices: Slices,
    /// Never held across I/O.
    pub backlog: Mutex<Backlog>,
}

impl Tables {
    pub fn new(chain: Chain) -> Self {
        Self { chain, slices: Slices::default(), backlog: Mutex::default() }
    }

    #[inline]
    pub fn top(&self) -> &Level {
        &self.chain.levels[0]
    }

    /// Nothing else may be using the tables.
    pub fn forget(&self) {
        self.slices.clear();
        lock(&self.backlog).clear();
    }

    /// The entry of `cluster`, which must be within the size of that `level`.
    #[inline]
    pub fn entry(&self, level: usize, cluster: u64, wait: Wait) -> io::Result<Entry> {
        let file = &self.chain.levels[level];
        if !file.has_table(cluster << file.geometry.cluster_bits) {
            return Ok(Entry::default());
        }
        let position = Position::of(level, &file.geometry, cluster);
        match self.slices.get(&position, &file.geometry) {
            Some(entry) => Ok(entry),
            None => self.load(level, cluster, position, wait),
        }
    }

    #[inline(never)]
    fn load(
        &self,
        level: usize,
        cluster: u64,
        position: Position,
        wait: Wait,
    ) -> io::Result<Entry> {
        let file = &self.chain.levels[level];
        let (geometry, store) = (&file.geometry, &self.chain.stores[file.store]);
        let guard = match wait {
            Wait::Never => self.slices.try_lock(position).ok_or(io::ErrorKind::WouldBlock)?,
            Wait::IfNeeded => self.slices.lock(position),
        };
        if let Some(entry) = self.slices.get(&position, geometry) {
            return Ok(entry);
        }
        let first = cluster - position.word as u64 / geometry.entry_words();
        let (place, mut buffer) = (entry_place(file, first)?, [0; SLICE_BYTES]);
        let bytes = &mut buffer[..8 * position.slice_words];
        match wait {
            Wait::IfNeeded => store.read_into(place, bytes)?,
            Wait::Never if store.read_cached(place, bytes) => {}
            Wait::Never => return Err(io::ErrorKind::WouldBlock.into()),
        }
        if level == 0 {
            let backlog = match wait {
                Wait::Never => self.backlog.try_lock().or(Err(io::ErrorKind::WouldBlock))?,
                Wait::IfNeeded => lock(&self.backlog),
            };
            let count = position.slice_words as u64 / geometry.entry_words();
            self.lay_over(bytes, first, backlog.entries(first..first + count));
        }
        guard.fill(words(bytes));
        self.slices.get(&position, geometry).ok_or(io::ErrorKind::WouldBlock.into())
    }

    /// Puts `entries` into the `bytes` of a table from the cluster `first` on.
    fn lay_over(&self, bytes: &mut [u8], first: u64, entries: impl Iterator<Item = (u64, Entry)>) {
        let geometry = &self.top().geometry;
        for (cluster, entry) in entries {
            let words = &mut bytes.as_chunks_mut().0
                [((cluster - first) * geometry.entry_words()) as usize..];
            words
                .iter_mut()
                .zip(entry.words(geometry))
                .for_each(|(old, new)| *old = new.to_be_bytes());
        }
    }

    fn position(&self, cluster: u64) -> Position {
        Position::of(0, &self.top().geometry, cluster)
    }

    fn show(&self, guard: &SliceGuard<'_>, cluster: u64, entry: Entry) {
        guard.update(self.position(cluster).word, entry.words(&self.top().geometry));
    }

    /// Has `record` add `change` to the backlog, and if it returns `true`, lets requests see it.
    pub fn defer(&self, change: &Change, record: impl FnOnce(&mut Backlog) -> bool) -> bool {
        // The guard keeps a commit from freeing the old cluster while the cache still has it.
        let guard = self.slices.lock(self.position(change.cluster));
        let is_recorded = record(&mut lock(&self.backlog));
        if is_recorded {
            self.show(&guard, change.cluster, change.new);
        }
        is_recorded
    }

    /// Writes `entries`, sorted by cluster, to tables that the image owns. With `are_new`, requests
    /// see them from then on; those of the backlog are seen already.
    pub fn write(&self, entries: &[(u64, Entry)], are_new: bool) -> io::Result<()> {
        let (top, store) = (self.top(), &self.chain.stores[0]);
        let together = |a: &(u64, Entry), b: &(u64, Entry)| {
            self.position(a.0).shares_slice_with(&self.position(b.0))
        };
        for group in entries.chunk_by(together) {
            let (first, count) = (group[0].0, group[group.len() - 1].0 - group[0].0 + 1);
            let guard = self.slices.lock(self.position(first));
            let place = entry_place(top, first)?;
            let mut bytes = vec![0; (count * top.geometry.entry_words() * 8) as usize];
            if count > group.len() as u64 {
                store.read_into(place, &mut bytes)?;
            }
            self.lay_over(&mut bytes, first, group.iter().copied());
            store.write_bytes(place, &bytes).inspect_err(|_| guard.forget())?;
            if are_new {
                group.iter().for_each(|(cluster, entry)| self.show(&guard, *cluster, *entry));
            }
        }
        Ok(())
    }
}

/// Where the entry of `cluster` lies in the file.
fn entry_place(level: &Level, cluster: u64) -> io::Result<u64> {
    let geometry = &level.geometry;
    let within = cluster * geometry.entry_words() * 8 % geometry.cluster_size();
    Ok(level.table(cluster << geometry.cluster_bits)? + within)
}
