//! Writes to parts of the disk that have no cluster of their own yet.

use std::cell::RefCell;
use std::io;
use std::ops::Range;

use super::Qcow2;
use super::entry::{Change, Content, Entry, OWNED};
use super::image_file::SyncGeneration;
use super::space::Allocation;
use super::tables::Wait;
use crate::base::points::point;
use crate::base::zeroed::AlignedBytes;
use crate::disk::layer::range_lock::RangeGuard;
use crate::disk::layer::{Buffers, is_out_of_space, stripe_lock};

/// The most that one thread copies at a time.
const COPY_BYTES: usize = 128 << 10;

/// What is written.
pub enum Payload<'b> {
    Data(&'b mut Buffers),
    Zeroes,
}

/// One cluster's part in a write.
struct Target {
    cluster: u64,
    old: Entry,
    /// The bytes of the disk that are written.
    part: Range<u64>,
    /// `part`, rounded out to the cluster or subclusters that are allocated for it.
    span: Range<u64>,
    /// The offset of the cluster in the data store.
    host: u64,
    /// Present if both the new cluster and the span's old contents are zeroes. Then only `part` is
    /// written, and the entry need wait only for this sync, not for the data.
    blank_since: Option<SyncGeneration>,
}

impl Qcow2 {
    /// The first part of `range` that can be changed at once: one table's, in one stripe.
    pub(super) fn window(&self, range: &Range<u64>) -> Range<u64> {
        let len = self.geometry().table_span().min(stripe_lock::STRIPE);
        range.start..range.end.min((range.start / len + 1) * len)
    }

    /// Keeps others from changing the entries of `window`.
    pub(super) fn lock_clusters(&self, window: &Range<u64>) -> RangeGuard<'_> {
        self.cluster_locks.lock(self.geometry().clusters(window))
    }

    pub(super) fn write_allocating(
        &self,
        buffers: &mut Buffers,
        mut range: Range<u64>,
    ) -> io::Result<()> {
        // The last logical block may reach past the image.
        self.grow_to(range.end)?;
        self.note_change(&range)?;
        while !range.is_empty() {
            let window = self.window(&range);
            range.start = window.end;
            let _locked = self.lock_clusters(&window);
            self.fill(window, &mut Payload::Data(buffers))?;
        }
        Ok(())
    }

    /// Writes a locked `window`, and gives it clusters where it has none.
    pub(super) fn fill(&self, window: Range<u64>, payload: &mut Payload<'_>) -> io::Result<()> {
        let geometry = self.geometry();
        self.reclaim_if_worthwhile()?;
        self.own_table(window.start)?;
        let mut taken = Vec::new();
        let written = self.plan(&window, &mut taken).and_then(|targets| {
            point("write.clusters_taken");
            self.write_targets(&targets, payload)?;
            Ok(targets)
        });
        let targets = written.inspect_err(|_| self.give_back(taken))?;

        let (mut changes, mut needs) = (Vec::new(), SyncGeneration::default());
        for Target { cluster, old, span, host, blank_since, .. } in targets {
            let start = cluster << geometry.cluster_bits;
            let new = old.with_data(geometry, host, span.start - start..span.end - start);
            if new != old {
                changes.push(Change { cluster, old, new });
                needs = needs.max(blank_since.unwrap_or_else(|| self.file.next_sync()));
            }
        }
        point("write.data_written");
        self.publish(&changes, needs)
    }

    /// Frees the clusters of a failed write. One that waits for space is retried many times, and must
    /// not leak each time.
    fn give_back(&self, taken: Vec<Range<u64>>) {
        let _ = self.allocator.with_space(|space| space.release(taken, !self.keeps_space));
    }

    /// Allocates for each cluster of `window` that needs it, and adds the new ones to `taken`.
    fn plan(&self, window: &Range<u64>, taken: &mut Vec<Range<u64>>) -> io::Result<Vec<Target>> {
        let geometry = self.geometry();
        let targets = geometry.clusters(window).map(|cluster| self.target(cluster, window));
        let mut targets = targets.collect::<io::Result<Vec<Target>>>()?;
        let needs_cluster = |target: &&mut Target| {
            !geometry.has_data_file && target.old.owned_host(geometry).is_none()
        };
        let mut unallocated: Vec<&mut Target> = targets.iter_mut().filter(needs_cluster).collect();
        while !unallocated.is_empty() {
            let Allocation { clusters, is_blank, generation } =
                self.allocator.with_space(|space| space.take(unallocated.len() as u64))?;
            taken.push(geometry.bytes(&clusters));
            for (target, cluster) in unallocated.drain(..clusters.clone().count()).zip(clusters) {
                target.host = cluster << geometry.cluster_bits;
                let stays_blank = is_blank && self.reads_as_zeroes(target.span.clone())?;
                target.blank_since = stays_blank.then_some(generation);
            }
        }
        Ok(targets)
    }

    fn target(&self, cluster: u64, window: &Range<u64>) -> io::Result<Target> {
        let geometry = self.geometry();
        let bytes = geometry.bytes(&(cluster..cluster + 1));
        let old = self.tables.entry(0, cluster, Wait::IfNeeded)?;
        self.allocator.check_entry(old)?;
        let part = window.start.max(bytes.start)..window.end.min(bytes.end);
        // Other threads may be writing allocated subclusters in place, so those are not copied.
        let unit_at = |offset: u64| {
            io::Result::Ok(match old.content(geometry, offset - bytes.start)?.0 {
                Content::Stored { is_owned: true, .. } => 1,
                _ => old.allocation_unit(geometry),
            })
        };
        let span = part.start - part.start % unit_at(part.start)?
            ..part.end.next_multiple_of(unit_at(part.end - 1)?);
        // In a data file, each byte lies where it does on the disk.
        let host = old.owned_host(geometry).unwrap_or(bytes.start);
        Ok(Target { cluster, old, part, span, host, blank_since: None })
    }

    fn write_targets(&self, targets: &[Target], payload: &mut Payload<'_>) -> io::Result<()> {
        let place = |target: &Target, offset: u64| {
            target.host + (offset - (target.cluster << self.geometry().cluster_bits))
        };
        let needs_copy =
            |target: &Target| target.span != target.part && target.blank_since.is_none();
        let are_one_write = |a: &Target, b: &Target| {
            !needs_copy(a) && !needs_copy(b) && place(a, a.part.end) == b.host
        };
        for run in targets.chunk_by(are_one_write) {
            let (first, last) = (&run[0], &run[run.len() - 1]);
            if needs_copy(first) {
                self.copy(first, place(first, first.span.start), payload)?;
                continue;
            }
            let (start, end) = (place(first, first.part.start), place(last, last.part.end));
            match payload {
                Payload::Data(buffers) => {
                    self.file.data.write(buffers, start, (end - start) as usize)?
                }
                Payload::Zeroes => self.file.data.overwrite(start..end)?,
            }
        }
        Ok(())
    }

    /// Copy-on-write: writes the target's span to `place`, with the old contents around the payload.
    fn copy(&self, target: &Target, place: u64, payload: &mut Payload<'_>) -> io::Result<()> {
        thread_local!(static BUFFER: RefCell<Option<AlignedBytes>> = const { RefCell::new(None) });
        let Target { span, part, .. } = target;
        BUFFER.with_borrow_mut(|buffer| {
            let buffer = match buffer {
                Some(buffer) => buffer,
                None => buffer.insert(AlignedBytes::new(COPY_BYTES, 4096)),
            };
            for start in span.clone().step_by(COPY_BYTES) {
                let end = span.end.min(start + COPY_BYTES as u64);
                let bytes = &mut buffer[..(end - start) as usize];
                let [from, to] =
                    [part.start, part.end].map(|at| (at.clamp(start, end) - start) as usize);
                if to - from < bytes.len() {
                    Buffers::lend(bytes, |buffers| self.read_part(buffers, start..end))?;
                }
                match payload {
                    Payload::Data(buffers) if from < to => buffers.copy_out(&mut bytes[from..to]),
                    _ => bytes[from..to].fill(0),
                }
                self.file.data.write_bytes(place + (start - span.start), bytes)?;
            }
            Ok(())
        })
    }

    /// Makes sure that the disk's byte at `offset` has an L2 table that no snapshot shares. The
    /// caller must hold a cluster lock.
    pub(super) fn own_table(&self, offset: u64) -> io::Result<()> {
        let (top, geometry, store) = (self.tables.top(), self.geometry(), &self.file.store);
        let is_owned = || top.has_table(offset) && top.l1_entry(offset) & OWNED != 0;
        if top.has_table(offset) {
            let table = top.table(offset)?;
            self.allocator.check_counted(&(table..table + geometry.cluster_size()))?;
        }
        if is_owned() {
            return Ok(());
        }
        let start = offset - offset % geometry.table_span();
        let users = start..start + geometry.table_span();
        let _locked = self.table_locks.lock(users.clone());
        if is_owned() {
            return Ok(());
        }
        let shared = top.has_table(offset).then(|| top.table(offset)).transpose()?;
        let allocation = self.allocator.with_space(|space| space.take(1))?;
        let table = geometry.bytes(&allocation.clusters);
        // Even a blank table is written, so that a full filesystem cannot refuse its entries later.
        let written = match shared {
            None => store.overwrite(table.clone()),
            Some(old) => (store.read_bytes(old, geometry.cluster_size() as usize))
                .and_then(|entries| store.write_bytes(table.start, &entries)),
        };
        written.inspect_err(|_| self.give_back(vec![table.clone()]))?;
        let stays_blank = allocation.is_blank && shared.is_none();
        self.file.make_stable(if stays_blank {
            allocation.generation
        } else {
            self.file.next_sync()
        })?;
        point("write.table_written");
        (self.file.patch(top.l1_entry_place(offset), &(table.start | OWNED).to_be_bytes()))
            .inspect_err(|error| {
                if is_out_of_space(error) {
                    self.give_back(vec![table.clone()]);
                }
            })?;
        self.file.metadata.add(allocation.clusters);
        top.set_l1_entry(offset, table.start | OWNED);
        if let Some(old) = shared {
            self.allocator.free_table_later(old..old + geometry.cluster_size(), users);
        }
        Ok(())
    }
}
