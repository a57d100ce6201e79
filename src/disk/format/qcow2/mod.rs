//! qcow2 images, with imago as the driver.
//!
//! imago works under one lock on the pool's threads. The queues' threads see only a cache of its
//! mappings, through which allocated clusters take the same path as a raw image.

mod chain;
mod edit;
mod header;
mod image;
mod layout;
mod map_cache;
mod storage;
mod transaction;

use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use imago::FormatCreateBuilder;

use super::{Format, FormatKind, Place, Progress};
use crate::base::{Context, fail, lock};
use crate::disk::gate::{self, Gate, Pass};
use crate::disk::store::local::LocalFile;
use crate::disk::store::{Access, SECTOR, Store, Topology, Traits};
use crate::disk::{Action, BackingOptions, DiskOptions, Operation, Purpose, is_zero};
use chain::Chain;
use header::Header;
use image::Image;
use map_cache::{MapCache, Source};
use storage::{Role, View};

/// How many mappings around a miss are cached with it.
const READ_AHEAD_UNITS: u64 = 512;

/// An open qcow2 image.
#[derive(Debug)]
pub struct Qcow2 {
    chain: Chain,
    size: AtomicU64,
    cache: MapCache,
    /// Every transfer holds a pass on its part of the disk, so that its cluster is not freed.
    gate: Gate,
    state: Mutex<State>,
}

#[derive(Debug)]
struct State {
    access: Access,
    /// Loaded on demand, and dropped when it may differ from the file or has grown too large.
    image: Option<Image>,
}

impl State {
    fn unload(&mut self) {
        if let Some(image) = self.image.take() {
            // A failure only leaks clusters.
            let _ = image.tidy();
        }
    }

    /// Only for when nothing is waiting to be committed.
    fn keep_within_budget(&mut self) {
        if self.image.as_ref().is_some_and(Image::is_over_budget) {
            self.unload();
        }
    }
}

/// Writes a new image to the empty `file`. With no `size`, it takes that of its backing file.
pub fn create(
    file: &Arc<dyn Store>,
    size: Option<u64>,
    backing: &BackingOptions,
) -> io::Result<()> {
    let mut builder = imago::qcow2::Qcow2::<View>::create_builder(View::new(0, file, Role::Data));
    let mut base_size = None;
    if let Some(path) = &backing.file {
        let (name, format, size) = inspect_base(path, backing.format)
            .context(format_args!("--backing-file {}", path.display()))?;
        builder = builder.backing(name, format.name().to_owned());
        base_size = Some(size);
    }
    let Some(size) = size.or(base_size) else { fail!("--create needs a size, or --backing-file") };
    builder.size(size).create()
}

/// The name to record for the base of a new overlay, its format and the size of its disk.
fn inspect_base(
    path: &std::path::Path,
    format: Option<FormatKind>,
) -> io::Result<(String, FormatKind, u64)> {
    let path = std::fs::canonicalize(path)?;
    let base = LocalFile::open(&path, Access::ReadOnly, false)?;
    let format = FormatKind::stated_or_raw(format, &base, "--backing-format")?;
    let size = match format {
        FormatKind::Raw => base.length().next_multiple_of(SECTOR),
        FormatKind::Qcow2 => Header::read(&base)?.size,
    };
    let Some(name) = path.to_str() else { fail!("its path is not UTF-8") };
    Ok((name.to_owned(), format, size))
}

impl Qcow2 {
    pub fn open(file: Arc<dyn Store>, access: Access, options: &DiskOptions) -> io::Result<Self> {
        let chain = Chain::open(file, options)?;
        if chain.headers[0].has_bitmaps && access == Access::ReadWrite {
            log::warn!(
                "the persistent bitmaps of {} are not kept up, and are marked stale",
                chain.files[0]
            );
        }
        let unit_bits =
            chain.headers.iter().map(|header| header.cluster_bits).fold(u32::MAX, u32::min);
        let qcow2 = Self {
            chain,
            size: AtomicU64::new(0),
            cache: MapCache::new(unit_bits),
            gate: Gate::default(),
            state: Mutex::new(State { access: Access::ReadOnly, image: None }),
        };
        qcow2.reload(if options.purpose == Purpose::Serve { access } else { Access::ReadOnly })?;
        Ok(qcow2)
    }

    pub fn cluster_size(&self) -> u64 {
        self.header().cluster_size()
    }

    fn files(&self) -> &[Arc<dyn Store>] {
        &self.chain.files
    }

    /// The header at start-up, for the fields that never change.
    fn header(&self) -> &Header {
        &self.chain.headers[0]
    }

    fn image<'s>(&self, state: &'s mut State) -> io::Result<&'s mut Image> {
        match &mut state.image {
            Some(image) => Ok(image),
            empty => Ok(empty.insert(Image::load(&self.chain, state.access)?)),
        }
    }

    /// Asks imago where `operation` goes on. Compressed data has no place: it is read here and
    /// now, and the answer is [`Place::Unknown`].
    fn look_up(&self, operation: &mut Operation) -> io::Result<Place<'_>> {
        let (offset, write) = (operation.position(), operation.action == Action::Write);
        let len = operation.buffers.remaining().min(gate::left_in_stripe(offset));
        let mut state = lock(&self.state);
        state.keep_within_budget();
        let image = self.image(&mut state)?;
        if self.cache.get(offset, 1).is_none() {
            let span = READ_AHEAD_UNITS * self.cache.unit();
            let start = offset - offset % span;
            // A damaged neighbour must not fail this request.
            let _ = self.remember(image, start..start + span);
        }
        let (source, len) = image.map(offset, len as u64)?;
        if matches!(source, Source::Compressed { .. }) && !write {
            let mut bytes = vec![0; len as usize];
            image.read(offset, &mut bytes)?;
            operation.buffers.fill_from(&bytes);
        }
        // Only a holder of the lock ever closes the gate, so this does not wait.
        Ok(place(source, len as usize, write, self.gate.share(offset)))
    }

    /// Caches the mappings of `range`, which must all be in the file.
    fn remember(&self, image: &Image, range: Range<u64>) -> io::Result<()> {
        image.walk(range.start..range.end.min(image.size()), |run, source| {
            self.cache.insert(run, source);
            Ok(())
        })
    }
}

impl Format for Qcow2 {
    fn kind(&self) -> FormatKind {
        FormatKind::Qcow2
    }

    fn stores(&self) -> &[Arc<dyn Store>] {
        self.files()
    }

    fn traits(&self) -> Traits {
        let store = self.files()[0].traits();
        // An image must look the same on whatever storage it is copied to.
        let topology = Topology {
            logical_block: SECTOR as u32,
            alignment_offset: 0,
            discard_granularity: self.cluster_size() as u32,
            ..store.topology
        };
        Traits {
            topology,
            can_grow: true,
            zeroing_may_unmap: true,
            has_secure_discard: false,
            ..store
        }
    }

    fn is_blank(&self) -> bool {
        let file = &*self.files()[0];
        let tables = Header::read(file).and_then(|Header { l1_table, .. }| {
            file.read_bytes(l1_table.start, (l1_table.end - l1_table.start) as usize)
        });
        tables.is_ok_and(|pointers| is_zero(&pointers))
    }

    fn flush(&self) -> io::Result<()> {
        self.files()[0].sync()
    }

    fn reload(&self, access: Access) -> io::Result<()> {
        let mut state = lock(&self.state);
        *state = State { access, image: None };
        self.chain.check_unchanged()?;
        self.cache.forget(0..self.size());
        self.size.store(self.image(&mut state)?.size(), Ordering::Release);
        Ok(())
    }

    fn tidy(&self) -> io::Result<()> {
        lock(&self.state).image.as_ref().map_or(Ok(()), Image::tidy)
    }

    fn size(&self) -> u64 {
        self.size.load(Ordering::Acquire)
    }

    #[inline]
    fn locate(&self, offset: u64, len: usize, write: bool) -> Place<'_> {
        // The pass comes before the lookup: whoever frees a cluster does the two the other way.
        let Some(pass) = self.gate.try_share(offset) else { return Place::Unknown };
        let found = self.cache.get(offset, len.min(gate::left_in_stripe(offset)) as u64);
        found.map_or(Place::Unknown, |(source, len)| place(source, len as usize, write, pass))
    }

    fn transfer(&self, operation: &mut Operation) -> io::Result<Progress> {
        let write = operation.action == Action::Write;
        while operation.buffers.remaining() > 0 {
            let (offset, len) = (operation.position(), operation.buffers.remaining());
            let place = match self.locate(offset, len, write) {
                Place::Unknown => self.look_up(operation)?,
                known => known,
            };
            match place {
                Place::Stored { store: file, offset, len, pass: _pass } if write => {
                    self.files()[file].write(&mut operation.buffers, offset, len)?;
                }
                Place::Stored { store: file, offset, len, pass: _pass } => {
                    self.files()[file].read(&mut operation.buffers, offset, len)?;
                }
                Place::Zeroes(len) => operation.buffers.fill_zeroes(len),
                Place::Unallocated => return Ok(Progress::NeedsAllocation),
                Place::Unknown => {}
            }
        }
        Ok(Progress::Done)
    }

    fn write_allocating(&self, writes: &mut [&mut Operation]) -> Vec<io::Result<()>> {
        Self::write_allocating(self, writes)
    }

    fn discard(&self, range: Range<u64>) -> io::Result<()> {
        Self::discard(self, range)
    }

    fn zero(&self, range: Range<u64>, unmap: bool) -> io::Result<()> {
        Self::zero(self, range, unmap)
    }

    fn erase(&self, range: Range<u64>) -> io::Result<()> {
        Self::erase(self, range)
    }

    fn grow(&self, known: u64, wanted: u64) -> io::Result<()> {
        Self::grow(self, known, wanted)
    }
}

#[inline]
fn place(source: Source, len: usize, write: bool, pass: Pass<'_>) -> Place<'_> {
    match source {
        Source::Owned { offset } => Place::Stored { store: 0, offset, len, pass: Some(pass) },
        _ if write => Place::Unallocated,
        Source::Shared { layer, offset } => {
            Place::Stored { store: layer, offset, len, pass: Some(pass) }
        }
        Source::Zeroes => Place::Zeroes(len),
        Source::Compressed { .. } => Place::Unknown,
    }
}
