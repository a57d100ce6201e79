//! Collects imago's metadata writes, and applies them in an order that is safe to interrupt.
//!
//! imago never syncs between writes that depend on each other, and links a new L2 table before
//! the table's reference count has left its cache. So its writes are staged here, then written
//! kind by kind (see [`Kind`]) with a sync between, and lowered counts last. A crash at any point
//! can leak clusters and do nothing worse.
//!
//! A sync for each allocation is slow, and [`Runway`] avoids it where it can.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::header::{self, REFTABLE_POINTER, REFTABLE_POINTER_LEN};
use super::is_zero;
use super::layout::{Kind, Layout};
use crate::base::fail;
use crate::disk::Store;

/// A runway is this many times what has been allocated so far, up to a limit. It is a hole in the
/// file, so even when a crash leaks it, it takes no space.
const RUNWAY_FACTOR: u64 = 8;
const MAX_RUNWAY: u64 = 1 << 30;

#[derive(Debug)]
struct Write {
    offset: u64,
    bytes: Vec<u8>,
}

/// Free clusters that stable storage already shows as zeroed and in use. A blank part of the
/// disk can be mapped to one with no sync: whichever writes survive, the image is sound, and
/// each sector is old or new.
#[derive(Debug)]
struct Runway {
    clusters: Range<u64>,
    /// The end of those that have been allocated.
    used_end: u64,
    /// The true counts, which imago sees and the file gets when the runway is given up.
    refblock: Write,
}

/// The metadata changes of a writable image that have yet to reach its file.
#[derive(Debug)]
pub struct Transaction {
    file: Arc<dyn Store>,
    layout: Layout,
    staged: Vec<Write>,
    runway: Option<Runway>,
    /// Whether new data or counts must be stable before the tables point to them.
    needs_sync: bool,
    /// The end of the last allocation, if it or one before it would have suited a runway.
    blank_frontier: Option<u64>,
    /// The bytes of all such allocations so far, by which a runway is sized.
    blank_bytes: u64,
    /// The bytes of the L2 tables made so far, which imago caches without having loaded them.
    new_table_bytes: u64,
    /// Whether clusters were freed. The file still uses them, so none may be allocated yet.
    has_freed: bool,
    /// Set while imago is in a call that allocates after it has freed.
    is_allocating: bool,
}

impl Transaction {
    pub fn new(file: &Arc<dyn Store>) -> io::Result<Self> {
        Ok(Self {
            layout: Layout::load(|offset, len| file.read_bytes(offset, len))?,
            file: Arc::clone(file),
            staged: Vec::new(),
            runway: None,
            needs_sync: false,
            blank_frontier: None,
            blank_bytes: 0,
            new_table_bytes: 0,
            has_freed: false,
            is_allocating: false,
        })
    }

    pub fn new_table_bytes(&self) -> u64 {
        self.new_table_bytes
    }

    pub fn has_freed(&self) -> bool {
        self.has_freed
    }

    pub fn set_allocating(&mut self, is_allocating: bool) {
        self.is_allocating = is_allocating;
    }

    pub fn stage(&mut self, offset: u64, bytes: &[u8]) {
        if self.layout.kind(offset) == Kind::L1Table {
            self.new_table_bytes += self.layout.header.cluster_size();
        }
        self.staged.retain(|write| (write.offset, write.bytes.len()) != (offset, bytes.len()));
        self.staged.push(Write { offset, bytes: bytes.to_vec() });
        // imago rewrites the whole header, but a new refcount table must be in use before any
        // mapping that it counts, and the rest of the header only after them.
        if offset == 0
            && let Some(pointer) = bytes
                .get(REFTABLE_POINTER as usize..)
                .and_then(|rest| rest.get(..REFTABLE_POINTER_LEN))
            && header::number(pointer, 0, 8) != self.layout.header.reftable.start
        {
            self.stage(REFTABLE_POINTER, pointer);
        }
    }

    /// Brings `bytes`, just read from `offset` in the file, up to date.
    pub fn overlay(&self, offset: u64, bytes: &mut [u8]) {
        for write in self.runway.iter().map(|runway| &runway.refblock).chain(&self.staged) {
            let start = write.offset.max(offset);
            let end = (write.offset + write.bytes.len() as u64).min(offset + bytes.len() as u64);
            if start < end {
                let within = |base: u64| (start - base) as usize..(end - base) as usize;
                bytes[within(offset)].copy_from_slice(&write.bytes[within(write.offset)]);
            }
        }
    }

    /// An error makes imago leak the clusters. That is the lesser evil in the rare call that
    /// moves the refcount table, frees the old one and would then put data in its place.
    pub fn before_freeing(&mut self) -> io::Result<()> {
        if self.is_allocating && self.staged.iter().any(|write| write.offset == REFTABLE_POINTER) {
            fail!("the old refcount table is still in use");
        }
        self.has_freed = true;
        Ok(())
    }

    /// Notes that the file's bytes `host` now hold a part of the disk that `was_blank` or not.
    pub fn note_allocation(&mut self, host: Range<u64>, was_blank: bool) {
        let on_runway = |runway: &Runway| {
            runway.clusters.start <= host.start && host.end <= runway.clusters.end
        };
        self.needs_sync |= !(was_blank && self.runway.as_ref().is_some_and(on_runway));
        if let Some(runway) = &mut self.runway {
            runway.used_end =
                runway.used_end.max(host.end.next_multiple_of(self.layout.header.cluster_size()));
        }
        if was_blank || self.blank_frontier.is_some() {
            self.blank_frontier = Some(host.end);
        }
        if was_blank {
            self.blank_bytes +=
                (host.end - host.start).next_multiple_of(self.layout.header.cluster_size());
        }
    }

    /// Puts the staged writes in the file. After an error, the image must be loaded afresh.
    pub fn commit(&mut self) -> io::Result<()> {
        let result =
            if self.stays_on_runway() { self.commit_unordered() } else { self.commit_in_order() };
        self.staged.clear();
        (self.needs_sync, self.has_freed, self.blank_frontier) = (false, false, None);
        result
    }

    /// Gives back the clusters that were claimed ahead, and the length that they added to the file.
    pub fn tidy(&mut self) -> io::Result<()> {
        let unused = self.runway.as_ref().map(|runway| runway.used_end..runway.clusters.end);
        self.leave_runway()?;
        match unused {
            Some(unused) if unused.start < unused.end && unused.end == self.file.length() => {
                self.file.shrink(unused.start)
            }
            _ => Ok(()),
        }
    }

    fn leave_runway(&mut self) -> io::Result<()> {
        let Some(Runway { refblock, .. }) = self.runway.take() else { return Ok(()) };
        self.file.write_bytes(refblock.offset, &refblock.bytes)
    }

    fn stays_on_runway(&self) -> bool {
        let refblock = self.runway.as_ref().map(|runway| runway.refblock.offset);
        let is_plain = |write: &Write| {
            Some(write.offset) == refblock || self.layout.kind(write.offset) == Kind::L2Table
        };
        !self.needs_sync && !self.has_freed && self.staged.iter().all(is_plain)
    }

    fn commit_unordered(&mut self) -> io::Result<()> {
        // Counts first: if a table cannot be written, they are too high and never too low.
        if let Some(runway) = &mut self.runway
            && let Some(index) =
                self.staged.iter().position(|write| write.offset == runway.refblock.offset)
        {
            runway.refblock = self.staged.remove(index);
        }
        self.staged.iter().try_for_each(|write| self.file.write_bytes(write.offset, &write.bytes))
    }

    fn commit_in_order(&mut self) -> io::Result<()> {
        let moves_tables = |write: &Write| {
            !matches!(self.layout.kind(write.offset), Kind::Refblock | Kind::L2Table)
        };
        let new_layout = self
            .staged
            .iter()
            .any(moves_tables)
            .then(|| Layout::load(|offset, len| self.read(offset, len)));
        let new_layout = new_layout.transpose()?;
        self.leave_runway()?;

        let layout = new_layout.as_ref().unwrap_or(&self.layout);
        let mut changes = Vec::new();
        for write in &self.staged {
            let old = self.file.read_bytes(write.offset, write.bytes.len())?;
            // Claim the space now, while running out of it leaks nothing.
            if is_zero(&old) {
                self.file.write_bytes(write.offset, &old)?;
            }
            let kind = match self.layout.kind(write.offset) {
                Kind::Reftable => Kind::Reftable,
                _ => layout.kind(write.offset),
            };
            changes.push((kind, write, old));
        }
        changes.sort_by_key(|(kind, ..)| *kind);
        let (refblocks, pointers) =
            changes.split_at(changes.partition_point(|(kind, ..)| *kind == Kind::Refblock));

        let mut runway = None;
        for (_, write, old) in refblocks {
            let mut counts = write.bytes.clone();
            if self.has_freed && self.layout.kind(write.offset) == Kind::Refblock {
                // At any width, the OR of two counts is at least as high as each.
                counts.iter_mut().zip(old).for_each(|(new, old)| *new |= old);
            }
            if runway.is_none() {
                runway = self.lay_runway(layout, write, &mut counts);
            }
            self.file.write_bytes(write.offset, &counts)?;
        }
        self.runway = runway;
        for stage in pointers.chunk_by(|a, b| a.0 == b.0) {
            self.file.sync()?;
            stage
                .iter()
                .try_for_each(|(_, write, _)| self.file.write_bytes(write.offset, &write.bytes))?;
        }
        // A header change is synced too: a cleared auto-clear bit must precede any write in place.
        if self.has_freed || pointers.last().is_some_and(|(kind, ..)| *kind == Kind::Header) {
            self.file.sync()?;
        }
        if self.has_freed {
            refblocks
                .iter()
                .try_for_each(|(_, write, _)| self.file.write_bytes(write.offset, &write.bytes))?;
        }
        if let Some(layout) = new_layout {
            self.layout = layout;
        }
        Ok(())
    }

    /// Adds a runway to `counts`, a copy of `refblock`. The sync before the L2 tables lays it.
    fn lay_runway(
        &self,
        layout: &Layout,
        refblock: &Write,
        counts: &mut Vec<u8>,
    ) -> Option<Runway> {
        let from =
            self.blank_frontier.filter(|_| !self.has_freed && self.file.traits().can_grow)?;
        let mut claimed = counts.clone();
        let clusters = layout.claim_free_run(
            refblock.offset,
            &mut claimed,
            from,
            (RUNWAY_FACTOR * self.blank_bytes).min(MAX_RUNWAY),
        );
        if clusters.is_empty() {
            return None;
        }
        self.file.zero(clusters.clone(), true).and_then(|()| self.file.grow(clusters.end)).ok()?;
        let bytes = std::mem::replace(counts, claimed);
        Some(Runway {
            used_end: clusters.start,
            clusters,
            refblock: Write { offset: refblock.offset, bytes },
        })
    }

    fn read(&self, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        let mut bytes = self.file.read_bytes(offset, len)?;
        self.overlay(offset, &mut bytes);
        Ok(bytes)
    }
}
