//! Changes to an image's mappings: allocating writes, discards, zeroing and growth.

use std::io;
use std::ops::Range;
use std::sync::MutexGuard;
use std::sync::atomic::Ordering;

use super::image::Image;
use super::map_cache::Source;
use super::{Qcow2, State};
use crate::base::lock;
use crate::disk::format::Format;
use crate::disk::operation::copy_error;
use crate::disk::{Operation, Store, whole_units};

/// The image under its lock, with the parts of the disk whose mappings have yet to be committed.
struct Edit<'q> {
    qcow2: &'q Qcow2,
    state: MutexGuard<'q, State>,
    changed: Vec<Range<u64>>,
}

impl Qcow2 {
    /// Makes a change, and commits whatever it did, even if it failed part way.
    fn edit(&self, change: impl FnOnce(&mut Edit<'_>) -> io::Result<()>) -> io::Result<()> {
        let mut edit = Edit { qcow2: self, state: lock(&self.state), changed: Vec::new() };
        let result = change(&mut edit);
        result.and(edit.commit())
    }

    /// Finishes the writes with as few commits as can be, and returns a result for each.
    pub fn write_allocating(&self, writes: &mut [&mut Operation]) -> Vec<io::Result<()>> {
        let mut results = Vec::with_capacity(writes.len());
        while results.len() < writes.len() {
            let first = results.len();
            let committed = self.edit(|edit| {
                for write in &mut writes[first..] {
                    results.push(edit.write(write));
                    // A failed write may have freed clusters, or lost its forerunners' changes.
                    if let Some(Err(error)) = results.last() {
                        return if edit.state.image.is_none() {
                            Err(copy_error(error))
                        } else {
                            Ok(())
                        };
                    }
                }
                Ok(())
            });
            if let Err(error) = committed {
                results[first..].fill_with(|| Err(copy_error(&error)));
            }
        }
        results
    }

    pub fn discard(&self, range: Range<u64>) -> io::Result<()> {
        for chunk in self.cluster_chunks(&range) {
            self.edit(|edit| {
                let survey = edit.survey(&chunk)?;
                if survey.holds_clusters { edit.unmap(chunk, &survey.owned) } else { Ok(()) }
            })?;
        }
        Ok(())
    }

    pub fn zero(&self, range: Range<u64>, unmap: bool) -> io::Result<()> {
        let in_place = |file: &dyn Store, host: Range<u64>| file.zero(host, false);
        // Version 2 cannot mark a cluster as zero, so unmapping would uncover the backing file.
        let unmapping_zeroes = self.header().version == 3 || self.files().len() == 1;
        for chunk in self.cluster_chunks(&range) {
            self.edit(|edit| match edit.survey(&chunk)? {
                Survey { holds_data: false, .. } => Ok(()),
                Survey { owned, .. } if unmapping_zeroes && (unmap || owned.is_empty()) => {
                    edit.unmap(chunk, &owned)
                }
                _ => edit.clear(chunk, in_place),
            })?;
        }
        let clusters = whole_units(&range, self.cluster_size());
        self.edit(|edit| {
            edit.clear(range.start..clusters.start, in_place)
                .and_then(|()| edit.clear(clusters.end..range.end, in_place))
        })
    }

    pub fn erase(&self, range: Range<u64>) -> io::Result<()> {
        self.edit(|edit| edit.clear(range, |file, host| file.overwrite(host)))
    }

    /// Grows to at least `size`. Everything past the `used` bytes is zeroed, also after a try
    /// that failed half way, because a backing file may be longer than the image was.
    pub fn grow(&self, used: u64, size: u64) -> io::Result<()> {
        let old_size = self.size();
        if size > old_size {
            self.edit(|edit| edit.grow(size))?;
        }
        self.zero(used.min(old_size)..self.size(), true)
    }

    /// The whole clusters of `range`, cut where one L2 table ends and the next begins.
    fn cluster_chunks(&self, range: &Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let (clusters, span) = (whole_units(range, self.cluster_size()), self.header().l2_span());
        let end = clusters.end.min(self.size());
        let chunks = (clusters.start / span..end.div_ceil(span))
            .map(move |table| (table * span).max(clusters.start)..((table + 1) * span).min(end));
        chunks.filter(|chunk| !chunk.is_empty())
    }
}

/// What a run of clusters holds.
#[derive(Default)]
struct Survey {
    /// Whether any of it comes from a file.
    holds_data: bool,
    /// Whether any of it comes from the image's own file.
    holds_clusters: bool,
    /// The bytes of that file which nothing else uses.
    owned: Vec<Range<u64>>,
}

impl Edit<'_> {
    fn image(&mut self) -> io::Result<&mut Image> {
        self.qcow2.image(&mut self.state)
    }

    fn write(&mut self, write: &mut Operation) -> io::Result<()> {
        let file = &self.qcow2.files()[0];
        let range = write.position()..write.position() + write.buffers.remaining() as u64;
        if range.end > self.qcow2.size() {
            self.grow(range.end)?;
        }
        self.allocate(range, |host| {
            file.write(&mut write.buffers, host.start, (host.end - host.start) as usize)
        })
    }

    fn grow(&mut self, size: u64) -> io::Result<()> {
        let grown = self.image()?.grow(size);
        grown.and(self.commit())?;
        self.qcow2.size.store(size, Ordering::Release);
        Ok(())
    }

    /// Gives `range` clusters of its own where it has none, and has `fill` write each run.
    fn allocate(
        &mut self,
        mut range: Range<u64>,
        mut fill: impl FnMut(Range<u64>) -> io::Result<()>,
    ) -> io::Result<()> {
        let cluster = self.qcow2.cluster_size();
        while !range.is_empty() {
            let start = range.start - range.start % cluster;
            let end = range.end.min(start + crate::disk::gate::STRIPE);
            let clusters = start..end.next_multiple_of(cluster);
            let was_blank = self.is_blank(&clusters)?;
            self.changed.push(clusters);
            range.start += self.image()?.allocate(range.start..end, was_blank, &mut fill)?;
            if self.image()?.has_freed() || self.image()?.is_over_budget() {
                self.commit()?;
            }
        }
        Ok(())
    }

    /// Whether `range` is known to read as zeroes.
    fn is_blank(&mut self, range: &Range<u64>) -> io::Result<bool> {
        let files = self.qcow2.files();
        let mut is_blank = true;
        self.image()?.walk(range.clone(), |run, source| {
            is_blank &= match source {
                Source::Zeroes => true,
                Source::Shared { layer: layer @ 1.., offset } => {
                    files[layer].is_hole(offset..offset + (run.end - run.start))
                }
                _ => false,
            };
            Ok(())
        })?;
        Ok(is_blank)
    }

    /// Makes `range` read as zeroes without unmapping, by `method` where it has its own clusters.
    fn clear(
        &mut self,
        mut range: Range<u64>,
        method: impl Fn(&dyn Store, Range<u64>) -> io::Result<()>,
    ) -> io::Result<()> {
        let file = &self.qcow2.files()[0];
        while !range.is_empty() {
            let (source, len) = self.image()?.map(range.start, range.end - range.start)?;
            if source != Source::Zeroes {
                self.allocate(range.start..range.start + len, |host| {
                    method(&**file, host.clone()).and_then(|()| file.grow(host.end))
                })?;
            }
            range.start += len;
        }
        Ok(())
    }

    fn survey(&mut self, range: &Range<u64>) -> io::Result<Survey> {
        let mut survey = Survey::default();
        self.image()?.walk(range.clone(), |run, source| {
            survey.holds_data |= source != Source::Zeroes;
            survey.holds_clusters |= matches!(
                source,
                Source::Owned { .. }
                    | Source::Shared { layer: 0, .. }
                    | Source::Compressed { layer: 0 }
            );
            if let Source::Owned { offset } = source {
                survey.owned.push(offset..offset + (run.end - run.start));
            }
            Ok(())
        })?;
        Ok(survey)
    }

    fn unmap(&mut self, clusters: Range<u64>, owned: &[Range<u64>]) -> io::Result<()> {
        // From here on a new request misses the cache and waits for the lock, so once the gate
        // has drained, nothing uses these clusters.
        self.qcow2.cache.forget(clusters.clone());
        self.qcow2.gate.drain(clusters.clone());
        let as_zeroes = self.qcow2.header().version == 3;
        self.image()?.unmap(clusters, as_zeroes)?;
        self.commit()?;
        owned.iter().try_for_each(|host| self.qcow2.files()[0].discard(host.clone()))
    }

    /// Puts the changes in the file, and only then where the queues can see them.
    fn commit(&mut self) -> io::Result<()> {
        let Some(image) = &self.state.image else { return Ok(()) };
        let result = image.commit();
        for range in self.changed.drain(..) {
            self.qcow2.cache.forget(range.clone());
            if result.is_ok() {
                // A failure here only leaves the range uncached.
                let _ = self.qcow2.remember(image, range);
            }
        }
        if result.is_err() {
            self.state.unload();
            return result;
        }
        self.state.keep_within_budget();
        Ok(())
    }
}
