//! The chain of images as imago sees it, behind one lock.

use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};

use imago::format::PreallocateMode;
use imago::{FormatAccess, Mapping};

use super::chain::Chain;
use super::map_cache::Source;
use super::storage::{Role, View};
use super::transaction::Transaction;
use crate::base::{Context, fail, lock};
use crate::disk::Access;

/// imago keeps up to so many L2 tables of each file, whatever their size.
const CACHED_TABLES: u64 = 128;
/// If they could take more than twice this much memory, they are dropped each time they take this.
const TABLE_BUDGET: u64 = 16 << 20;

/// An image and its backing chain, loaded.
#[derive(Debug)]
pub struct Image {
    access: FormatAccess<View>,
    transaction: Option<Arc<Mutex<Transaction>>>,
    loaded: Arc<AtomicU64>,
    may_outgrow_budget: bool,
}

impl Image {
    pub fn load(chain: &Chain, access: Access) -> io::Result<Self> {
        let loaded = Arc::new(AtomicU64::new(0));
        let transaction = match access {
            Access::ReadWrite => Some(Arc::new(Mutex::new(Transaction::new(&chain.files[0])?))),
            Access::ReadOnly => None,
        };
        let data = |layer: usize| View::new(layer, &chain.files[layer], Role::Data);
        let open = |layer: usize, backing: Option<FormatAccess<View>>| {
            let transaction = transaction.clone().filter(|_| layer == 0);
            let writable = transaction.is_some();
            let role = Role::Metadata { loaded: Arc::clone(&loaded), transaction };
            let mut image = imago::qcow2::Qcow2::open_image(
                View::new(layer, &chain.files[layer], role),
                writable,
            )
            .context(format_args!(
                "cannot load {}; inspect it with `qemu-img check`",
                chain.files[layer]
            ))?;
            // A second view of the same file, so that data bypasses the transaction.
            image.set_data_file(Some(data(layer)));
            image.set_backing(backing);
            io::Result::Ok(FormatAccess::new(image))
        };
        let mut below = None;
        if chain.headers.len() < chain.files.len() {
            below = Some(FormatAccess::new(imago::raw::Raw::open_image(
                data(chain.headers.len()),
                false,
            )?));
        }
        for layer in (1..chain.headers.len()).rev() {
            below = Some(open(layer, below)?);
        }
        let access = open(0, below)?;
        let mut image = Self { access, transaction, loaded, may_outgrow_budget: false };
        let table_bytes = chain.headers.iter().map(|header| {
            header.size.max(image.size()).div_ceil(header.l2_span()).min(CACHED_TABLES)
                * header.cluster_size()
        });
        image.may_outgrow_budget = table_bytes.sum::<u64>() > 2 * TABLE_BUDGET;
        image.loaded.store(0, Ordering::Relaxed);
        // Opening for writing clears the auto-clear feature bits, which must precede any write.
        image.commit()?;
        Ok(image)
    }

    pub fn size(&self) -> u64 {
        self.access.size()
    }

    /// Whether the image should be loaded afresh to free its cached tables.
    pub fn is_over_budget(&self) -> bool {
        let made = || self.transaction().map_or(0, |transaction| transaction.new_table_bytes());
        self.may_outgrow_budget && self.loaded.load(Ordering::Relaxed) + made() > TABLE_BUDGET
    }

    fn transaction(&self) -> io::Result<MutexGuard<'_, Transaction>> {
        Ok(lock(self.transaction.as_ref().ok_or(io::ErrorKind::ReadOnlyFilesystem)?))
    }

    /// The source of the byte at `offset`, and for how many of the next `len` bytes it holds.
    pub fn map(&self, offset: u64, len: u64) -> io::Result<(Source, u64)> {
        let (mapping, run) = self.access.get_mapping(offset, len)?;
        let source = match mapping {
            Mapping::Raw { offset, writable: true, .. } => Source::Owned { offset },
            Mapping::Raw { storage, offset, .. } => Source::Shared { layer: storage.layer, offset },
            Mapping::Special { layer, .. } => {
                Source::Compressed { layer: usize::from(!std::ptr::eq(layer, &self.access)) }
            }
            Mapping::Zero { .. } => Source::Zeroes,
            // The disk is rounded up to whole blocks.
            Mapping::Eof { .. } => return Ok((Source::Zeroes, len)),
            other => fail!("unexpected mapping {other}"),
        };
        Ok((source, run))
    }

    /// Calls `visit` with each run of `range` and its source.
    pub fn walk(
        &self,
        mut range: Range<u64>,
        mut visit: impl FnMut(Range<u64>, Source) -> io::Result<()>,
    ) -> io::Result<()> {
        while !range.is_empty() {
            let (source, run) = self.map(range.start, range.end - range.start)?;
            visit(range.start..range.start + run, source)?;
            range.start += run;
        }
        Ok(())
    }

    pub fn read(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        self.access.read(bytes, offset)
    }

    /// Gives the first part of `range` clusters of its own, has `fill` write it, and returns its
    /// length. `was_blank` says whether its clusters hold only zeroes so far.
    pub fn allocate(
        &self,
        range: Range<u64>,
        was_blank: bool,
        fill: impl FnOnce(Range<u64>) -> io::Result<()>,
    ) -> io::Result<u64> {
        self.transaction()?.set_allocating(true);
        let mapping = self.access.prepare_data_mapping(range.start, range.end - range.start, true);
        self.transaction()?.set_allocating(false);
        let mapping = mapping?;
        let (host, is_new) =
            (mapping.offset()..mapping.offset() + mapping.length(), !mapping.is_nonblocking());
        fill(host.clone())?;
        self.access.commit_data_mapping(mapping)?;
        if is_new {
            self.transaction()?.note_allocation(host.clone(), was_blank);
        }
        Ok(host.end - host.start)
    }

    /// Unmaps whole clusters within one L2 table. They then read as zeroes if `as_zeroes` is set,
    /// which needs version 3, and otherwise as the backing file. No I/O may be using them.
    pub fn unmap(&mut self, range: Range<u64>, as_zeroes: bool) -> io::Result<()> {
        if as_zeroes {
            self.access.discard_to_any(range.start, range.end - range.start)
        } else {
            self.access.discard_to_backing(range.start, range.end - range.start)
        }
    }

    pub fn grow(&self, size: u64) -> io::Result<()> {
        self.access.resize_grow(size, PreallocateMode::None)
    }

    /// Whether [`Self::commit`] must come before the next allocation.
    pub fn has_freed(&self) -> bool {
        self.transaction().is_ok_and(|transaction| transaction.has_freed())
    }

    /// Puts every change of metadata in the file. After an error, `self` must be replaced.
    pub fn commit(&self) -> io::Result<()> {
        if self.transaction.is_none() {
            return Ok(());
        }
        self.access.flush()?;
        self.transaction()?.commit()
    }

    /// Gives back the clusters that were claimed ahead.
    pub fn tidy(&self) -> io::Result<()> {
        self.transaction().map_or(Ok(()), |mut transaction| transaction.tidy())
    }
}
