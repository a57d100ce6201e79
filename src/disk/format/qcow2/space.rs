//! Hands out free clusters, lowest first, and takes them back.
//!
//! Clusters are counted as used ahead of need, so that one write of refcounts serves many requests.
//! A crash leaks that reserve.

use std::io;
use std::ops::Range;

use super::audit;
use super::header::{Header, damaged};
use super::image_file::SyncGeneration;
use super::refcounts::Refcounts;
use crate::base::fail;
use crate::disk::layer::Clear;

/// The reserve doubles each time that it runs out, up to this.
const MAX_RESERVE: u64 = 64 << 20;
/// On a device, a leak takes real space.
const MAX_DEVICE_RESERVE: u64 = 4 << 20;
/// A crash may leave refcounts past the end of the file, but not this many.
const MAX_COUNTED_PAST_END: u64 = 1 << 22;

/// A run of clusters that are counted as used, and that nothing points to.
#[derive(Clone, Debug, Default)]
pub struct Allocation {
    pub clusters: Range<u64>,
    /// Whether they read as zeroes.
    pub is_blank: bool,
    /// The sync that makes their refcounts, and their being blank, stable.
    pub generation: SyncGeneration,
}

#[derive(Debug)]
pub struct Space {
    pub refcounts: Refcounts,
    reserve: Allocation,
    /// How many clusters the last reserve was meant to have.
    reserve_target: u64,
    /// No cluster before this one is free.
    first_free: u64,
    /// No cluster from this one on is in use, but for the reserve.
    end: u64,
    /// The length of the store, in clusters, when it was opened. In a damaged image, a cluster before
    /// this may be in use with a refcount of zero. Zero once an audit has ruled that out.
    unaudited_end: u64,
    has_changed: bool,
}

impl Space {
    pub fn new(refcounts: Refcounts) -> io::Result<Self> {
        Ok(Self {
            end: refcounts.end()?,
            unaudited_end: refcounts
                .file
                .store
                .length()
                .div_ceil(refcounts.geometry.cluster_size()),
            refcounts,
            reserve: Allocation::default(),
            reserve_target: 0,
            first_free: 0,
            has_changed: false,
        })
    }

    /// Fails if the tables that `header` points to could be handed out as free.
    pub fn check(&self, header: &Header) -> io::Result<()> {
        for table in [&(0..1), &header.l1_table, &header.reftable] {
            if self.refcounts.read(header.geometry.clusters(table))?.contains(&0) {
                fail!(
                    Corrupt,
                    "its reference counts are damaged; repair it with `qemu-img check -r all IMAGE`"
                );
            }
        }
        Ok(())
    }

    /// The offset after the last cluster that is in use.
    pub fn highest_offset(&self) -> u64 {
        self.end << self.refcounts.geometry.cluster_bits
    }

    /// At least one cluster, and at most `wanted`.
    pub fn take(&mut self, wanted: u64) -> io::Result<Allocation> {
        if self.reserve.clusters.is_empty() {
            self.refill(wanted)?;
        }
        let Range { start, end } = self.reserve.clusters;
        self.reserve.clusters.start = end.min(start + wanted);
        self.end = self.end.max(self.reserve.clusters.start);
        Ok(Allocation { clusters: start..self.reserve.clusters.start, ..self.reserve })
    }

    /// A run of exactly `count` clusters, for a table. Returns its offset.
    pub fn take_run(&mut self, count: u64) -> io::Result<u64> {
        self.return_reserve()?;
        Ok(self.extend(self.end, count)? << self.refcounts.geometry.cluster_bits)
    }

    /// Audits the refcounts if need be, before free clusters from `first` on are reused or cut off.
    fn audit_from(&mut self, first: u64) -> io::Result<()> {
        self.refcounts.file.check_sound()?;
        if first < self.unaudited_end && audit::is_quick(&self.refcounts, self.end) {
            audit::audit(&self.refcounts, self.end, self.unaudited_end)?;
            self.unaudited_end = 0;
        }
        Ok(())
    }

    fn extend(&mut self, start: u64, count: u64) -> io::Result<u64> {
        self.audit_from(start)?;
        let (first, old_table) = self.refcounts.extend(start, count)?;
        (self.end, self.has_changed) = (self.end.max(first + count), true);
        self.release(Vec::from_iter(old_table), false)?;
        Ok(first)
    }

    fn refill(&mut self, wanted: u64) -> io::Result<()> {
        let (geometry, can_grow) =
            (self.refcounts.geometry, self.refcounts.file.store.capabilities().can_grow);
        let most = if can_grow { MAX_RESERVE } else { MAX_DEVICE_RESERVE } >> geometry.cluster_bits;
        // The search may move the refcount table, and freeing the old one resets `reserve_target`.
        let mut clusters = self.find_free()?;
        self.refcounts.file.check_free(clusters.clone())?;
        self.audit_from(clusters.start)?;
        self.reserve_target = (2 * self.reserve_target).max(16).min(most).max(wanted);
        clusters.end = clusters.end.min(clusters.start + self.reserve_target);

        let store = &self.refcounts.file.store;
        let length = store.length();
        let is_new = can_grow && geometry.bytes(&clusters).start >= length;
        if clusters.start < length >> geometry.cluster_bits {
            clusters.end = clusters.end.min(length >> geometry.cluster_bits);
        } else if self.refcounts.make_room(clusters.end).is_err() {
            clusters.end = clusters.start + 1;
            self.refcounts.make_room(clusters.end)?;
        }
        let is_blank = is_new || can_grow && store.is_hole(geometry.bytes(&clusters));
        self.has_changed = true;
        self.refcounts.update(clusters.clone(), |_, _| 1)?;
        self.first_free = clusters.end;
        self.reserve =
            Allocation { clusters, is_blank, generation: self.refcounts.file.next_sync() };
        Ok(())
    }

    /// The first run of free clusters, as far as one read of refcounts goes.
    fn find_free(&mut self) -> io::Result<Range<u64>> {
        loop {
            let in_store =
                self.refcounts.file.store.length() >> self.refcounts.geometry.cluster_bits;
            if self.first_free > in_store + MAX_COUNTED_PAST_END {
                return Err(damaged("the table of reference counts"));
            }
            if !self.refcounts.covers(self.first_free) {
                self.extend(self.first_free, 0)?;
                continue;
            }
            let chunk = self.refcounts.chunk_from(self.first_free);
            let counts = self.refcounts.read(chunk)?;
            let used = counts.iter().take_while(|count| **count != 0).count();
            let free = counts[used..].iter().take_while(|count| **count == 0).count() as u64;
            self.first_free += used as u64;
            if free > 0 {
                return Ok(self.first_free..self.first_free + free);
            }
        }
    }

    /// Drops one reference to each cluster that each of `references` touches. With `punch`, the
    /// store gets back the space of those that are then free.
    pub fn release(&mut self, references: Vec<Range<u64>>, punch: bool) -> io::Result<()> {
        let geometry = self.refcounts.geometry;
        let freed =
            self.lower_counts(references.iter().map(|it| geometry.clusters(it)).collect())?;
        if freed.first().is_some_and(|lowest| lowest.start < self.reserve.clusters.start) {
            self.return_reserve()?;
        }
        if freed.last().is_some_and(|highest| highest.end >= self.end) {
            self.return_reserve()?;
            self.end = self.refcounts.end()?;
        }
        let store = &self.refcounts.file.store;
        freed
            .iter()
            .filter(|_| punch)
            .try_for_each(|run| store.clear(geometry.bytes(run), Clear::Discard))
    }

    /// Returns the runs that have become free, in order.
    fn lower_counts(&mut self, mut references: Vec<Range<u64>>) -> io::Result<Vec<Range<u64>>> {
        references.sort_unstable_by_key(|clusters| clusters.start);
        let (mut freed, mut refusal) = (Vec::new(), Ok(()));
        let mut rest = &references[..];
        while let Some(first) = rest.first() {
            // Compressed clusters come in thousands, and share their neighbours' refcounts.
            let (mut span, mut drops) = (first.start..first.start, Vec::new());
            while let Some(next) = rest.first().filter(|next| next.start <= span.end) {
                span.end = span.end.max(next.end);
                drops.resize((span.end - span.start) as usize, 0);
                next.clone().for_each(|cluster| drops[(cluster - span.start) as usize] += 1);
                rest = &rest[1..];
            }
            self.has_changed = true;
            self.refcounts.update(span.clone(), |cluster, count| {
                let left = count.saturating_sub(drops[(cluster - span.start) as usize]);
                if left == 0 && count > 0 {
                    // A table that snapshots still share may have been counted too low.
                    if let Err(error) = self.refcounts.file.check_free(cluster..cluster + 1) {
                        refusal = Err(error);
                        return count;
                    }
                    self.first_free = self.first_free.min(cluster);
                    add_to_runs(&mut freed, cluster..cluster + 1);
                }
                left
            })?;
        }
        refusal.map(|()| freed)
    }

    pub fn return_reserve(&mut self) -> io::Result<()> {
        let clusters = std::mem::take(&mut self.reserve).clusters;
        self.reserve_target = 0;
        self.lower_counts(Vec::from_iter((!clusters.is_empty()).then_some(clusters))).map(drop)
    }

    /// Frees the reserve, and cuts the free end off the file.
    pub fn tidy(&mut self) -> io::Result<()> {
        self.return_reserve()?;
        let store = &self.refcounts.file.store;
        if self.has_changed
            && store.capabilities().can_grow
            && store.health().truncated_at.is_none()
        {
            self.cut_free_end()?;
        }
        self.has_changed = false;
        Ok(())
    }

    /// Cuts off only what is known to be free. What we have freed is a hole already.
    fn cut_free_end(&mut self) -> io::Result<()> {
        self.end = self.refcounts.end()?;
        self.audit_from(self.end)?;
        let Refcounts { file, geometry, .. } = &self.refcounts;
        file.check_free(self.end..file.store.length().div_ceil(geometry.cluster_size()))?;
        let length = self.end.max(self.unaudited_end) << geometry.cluster_bits;
        if length < file.store.length() { file.store.shrink(length) } else { Ok(()) }
    }
}

/// Appends `next`, as a part of the last run if it follows that.
pub fn add_to_runs(runs: &mut Vec<Range<u64>>, next: Range<u64>) {
    match runs.last_mut() {
        Some(last) if last.end == next.start => last.end = next.end,
        _ => runs.push(next),
    }
}
