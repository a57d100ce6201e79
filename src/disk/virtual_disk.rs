//! A format with its filters, and the rules that hold for every disk.

use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use crate::base::{Context, fail, lock};
use crate::disk::channel::Mapping;
use crate::disk::filter::{
    BitmapFiles, ChangeRecord, CopyProgress, DirtyTracking, Drain, Drained, FilterStack, Inserted,
    Invalid, Snapshot, granules,
};
use crate::disk::format::{self, Format, FormatKind};
use crate::disk::layer::{Access, Action, Clear, Layer, Operation, Setting, Span, Topology};
use crate::disk::options::{DiskOptions, SecureErase};
use crate::disk::store::local::WearSource;
use crate::disk::store::remote::shown;
use crate::disk::store::{self, Health, Presence, Purpose, Sharing, SyncHistory};
use crate::disk::{block_status, partitions};

/// A disk image or block device, as its guest sees it. It displays as its name.
#[derive(Debug)]
pub struct Disk {
    pub(super) format: Arc<dyn Format>,
    pub(super) filters: Arc<FilterStack>,
    pub(super) changes: Arc<Drain>,
    pub(super) access: Access,
    pub(super) mapping: OnceLock<Arc<Mapping>>,
    /// The one snapshot that a disk has at a time.
    pub(super) snapshot: Mutex<Option<Arc<Snapshot>>>,
    tracking: OnceLock<(Arc<ChangeRecord>, Inserted)>,
    /// A whole number of logical blocks. It never shrinks.
    size: AtomicU64,
    topology: Topology,
    can_erase: bool,
    keeps_space: bool,
    has_other_writers: bool,
    is_new: bool,
    wear: Option<WearSource>,
}

impl Disk {
    pub(super) fn open(options: &DiskOptions) -> io::Result<Self> {
        let access = if options.read_only { Access::ReadOnly } else { Access::ReadWrite };
        let open = || {
            let store = store::open::open(&options.path, access, &options.for_store())?;
            if options.purpose == Purpose::Serve {
                store.lock(access)?;
                // The last holder may have changed the length while we waited.
                store.adopt_length()?;
            }
            Self::new(format::open::open(store, access, &options.for_format())?, options)
        };
        open().context(format_args!("cannot serve {}", shown(&options.path).display()))
    }

    /// The disk in an image that is open.
    pub(super) fn new(format: Arc<dyn Format>, options: &DiskOptions) -> io::Result<Self> {
        let can_erase = match options.secure_erase {
            SecureErase::Auto => format.capabilities().has_secure_discard,
            SecureErase::Overwrite => true,
            SecureErase::Off => false,
        };
        let disk = Self {
            filters: Arc::new(FilterStack::new(Arc::clone(&format) as _)),
            changes: Arc::new(Drain::new()),
            access: if options.read_only { Access::ReadOnly } else { Access::ReadWrite },
            mapping: OnceLock::new(),
            snapshot: Mutex::default(),
            tracking: OnceLock::new(),
            size: AtomicU64::new(0),
            topology: with_logical_block(format.capabilities().topology, options.logical_block),
            can_erase: can_erase && !options.read_only,
            keeps_space: options.keeps_space,
            has_other_writers: options.has_other_writers || options.sharing == Sharing::WithWriters,
            is_new: options.is_new,
            wear: format.store().device_directory().and_then(WearSource::find),
            format,
        };
        disk.adopt_image_size();
        if disk.size() == 0 {
            let create = Setting::Create;
            fail!(WrongFormat, "it is empty; give it a size, or remove it and pass {create} SIZE");
        }
        if let Some(lost @ 1..) = disk.format.size().checked_sub(disk.size()) {
            log::warn!("the last {lost} bytes of {disk} are no whole block, and are not served");
        }
        // A read-modify-write would undo what another guest has written beside it.
        let block = disk.format.store().capabilities().alignment;
        if options.has_other_writers && block > disk.topology.logical_block.into() {
            let flag = Setting::LogicalBlockSize;
            fail!(
                Unsupported,
                "its storage has blocks of {block} bytes; share it with {flag} {block}"
            );
        }
        partitions::warn_if_foreign(&*disk.format, disk.size(), disk.topology.logical_block.into());
        Ok(disk)
    }

    /// Fails if a daemon that starts now would find the image locked.
    pub fn check_vacant(&self) -> io::Result<()> {
        if !self.format.store().is_vacant(self.access)? {
            fail!(ImageLocked, "cannot serve {self}: {}", self.format.store().lock_refusal());
        }
        Ok(())
    }

    /// Lets the queues that start from now on copy from a mapping, where the storage allows it.
    /// The process must have the handler of [`crate::base::bus_fault`].
    pub fn map_reads(&self) {
        let mut files = Vec::new();
        for store in self.format.stores() {
            Arc::clone(store).list_mappable_files(&mut files);
        }
        if let Some(mapping) = Mapping::new(files) {
            self.mapping.get_or_init(|| mapping);
        }
    }

    /// The size in bytes.
    #[inline]
    pub fn size(&self) -> u64 {
        self.size.load(Ordering::Acquire)
    }

    /// The record of failed syncs.
    pub fn syncs(&self) -> &SyncHistory {
        self.format.store().syncs()
    }

    /// What is known to be wrong with the storage. Only the image's own truncation counts.
    pub fn health(&self) -> Health {
        let all = || self.format.stores().iter().map(|store| store.health());
        Health {
            truncated_at: all().take(self.format.own_stores().len()).find_map(|it| it.truncated_at),
            is_stalled: all().any(|it| it.is_stalled),
            is_full: all().any(|it| it.is_full),
        }
    }

    /// How far into its file or device a qcow2 image that we write reaches.
    pub fn highest_offset(&self) -> Option<u64> {
        self.format.metadata()?.highest_offset()
    }

    /// Whether the path still names the image. This may block.
    pub fn presence(&self) -> Presence {
        self.format.store().presence()
    }

    /// Whether other hosts may share the image.
    pub fn may_be_remote(&self) -> bool {
        self.format.store().capabilities().may_be_remote
    }

    /// The path of the image, or its network name without secrets.
    pub fn path(&self) -> &Path {
        self.format.store().path()
    }

    /// The paths of the image and of every file below it.
    pub fn paths(&self) -> impl Iterator<Item = &Path> {
        self.format.stores().iter().map(|store| store.path())
    }

    /// What tells the image from others, and from its copies.
    pub fn id(&self) -> u64 {
        self.format.id()
    }

    /// The format of the image.
    pub fn format(&self) -> FormatKind {
        self.format.kind()
    }

    /// Whether this process has just made the image.
    pub fn is_new(&self) -> bool {
        self.is_new
    }

    /// Whether the disk refuses changes.
    pub fn is_read_only(&self) -> bool {
        self.access == Access::ReadOnly
    }

    /// Whether other guests may write to it too.
    pub fn has_other_writers(&self) -> bool {
        self.has_other_writers
    }

    /// Whether I/O bypasses the host's page cache.
    pub fn is_direct(&self) -> bool {
        self.format.capabilities().is_direct
    }

    /// The block sizes to tell the guest.
    pub fn topology(&self) -> Topology {
        self.topology
    }

    /// Whether [`Action::Erase`] is available.
    pub fn can_erase(&self) -> bool {
        self.can_erase
    }

    /// Whether [`Action::Zero`] can give space back.
    pub fn zeroing_may_unmap(&self) -> bool {
        self.format.capabilities().zeroing_may_unmap && !self.keeps_space
    }

    /// Whether [`Action::Discard`] is meant to give space back. If not, it does nothing.
    pub fn discards(&self) -> bool {
        !self.is_read_only() && !self.keeps_space
    }

    /// The source of wear data, if the device has one.
    pub fn wear(&self) -> Option<&WearSource> {
        self.wear.as_ref()
    }

    /// How many words of journal memory the disk can use.
    pub fn journal_words(&self) -> usize {
        self.format.metadata().filter(|_| !self.is_read_only()).map_or(0, |it| it.journal_words())
    }

    /// Holds new changes for at most `timeout`, and waits for those in flight.
    pub(super) fn drain(&self, timeout: Duration) -> io::Result<Drained> {
        self.changes.drain(timeout)
    }

    /// How far the running copy has got.
    pub fn copy_progress(&self) -> Option<CopyProgress> {
        lock(&self.snapshot).as_ref().map(|snapshot| snapshot.progress())
    }

    /// Whether the running copy needs the old data of any of `spans`.
    pub(super) fn snapshot_needs(&self, spans: &[Span]) -> bool {
        let needs = |it: &Arc<Snapshot>| spans.iter().any(|span| it.needs(granules(span.range())));
        lock(&self.snapshot).as_ref().is_some_and(needs)
    }

    /// Fails the running copy, if there is one.
    pub(super) fn fail_snapshot(&self, error: io::Error) {
        let snapshot = lock(&self.snapshot).clone();
        if let Some(snapshot) = snapshot {
            snapshot.fail(error);
        }
    }

    /// Tracks changes from now on. What the `files` hold is only believed before the first change.
    pub fn track(&self, files: BitmapFiles, boot: u64, is_untouched: bool) -> io::Result<()> {
        let record = Arc::new(ChangeRecord::open(files, &self.format, self.size(), boot)?);
        if !is_untouched {
            record.invalidate(Invalid::NoRecord);
        }
        // No drain is needed: the next backup is a full one, and drains.
        self.tracking.get_or_init(|| {
            let shared = Arc::clone(&record);
            let filter = move |below| DirtyTracking { below, record: Arc::clone(&shared) };
            (record, self.filters.insert(filter))
        });
        Ok(())
    }

    /// What has changed since the last backup, if that is tracked.
    pub(super) fn record(&self) -> Option<&ChangeRecord> {
        self.tracking.get().map(|(record, _)| &**record)
    }

    /// Whether changes are tracked.
    pub fn is_tracked(&self) -> bool {
        self.record().is_some()
    }

    /// When the instant of the last backup was, in seconds since 1970.
    pub fn last_backup(&self) -> Option<u64> {
        self.record()?.last_backup()
    }

    /// Does `work`, which may write to the image without changing the disk.
    pub(super) fn writing<T>(&self, work: impl FnOnce() -> T) -> T {
        match self.record() {
            Some(record) => record.writing(work),
            None => work(),
        }
    }

    /// Notes that a predecessor's completed writes to these `parts` have only now become visible.
    /// A backup may have been taken without them.
    pub(super) fn note_late_writes(&self, parts: &[Range<u64>]) {
        if !parts.is_empty() {
            self.fail_snapshot(crate::base::Code::Recovering.error(Invalid::LateWrites.reason()));
        }
        if let Some(record) = self.record() {
            parts.iter().for_each(|bytes| record.mark(bytes));
        }
    }

    pub(super) fn in_whole_blocks(&self, bytes: u64) -> u64 {
        let block = u64::from(self.topology.logical_block);
        bytes.div_ceil(block).saturating_mul(block)
    }

    /// The whole blocks of the image. An incomplete one counts if writing can complete it.
    pub(super) fn image_size(&self) -> u64 {
        let bytes = self.format.size();
        if self.format.capabilities().can_grow {
            return self.in_whole_blocks(bytes);
        }
        bytes - bytes % u64::from(self.topology.logical_block)
    }

    /// Grows to the size of the image.
    pub(super) fn adopt_image_size(&self) {
        let size = self.image_size().max(self.size());
        if let Some(record) = self.record() {
            record.note_growth(self.size(), size);
        }
        self.size.store(size, Ordering::Release);
    }

    pub(super) fn flush(&self) -> io::Result<()> {
        if self.is_read_only() { Ok(()) } else { self.filters.top().flush() }
    }

    /// Has `layer` do what is left of `operation`, blocking, but does not make it stable.
    pub(super) fn execute(&self, layer: &dyn Layer, operation: &mut Operation) -> io::Result<()> {
        let (offset, len) = (operation.position(), operation.buffers.remaining());
        match operation.action {
            Action::Read => layer.read(&mut operation.buffers, offset, len),
            Action::Write => layer.write(&mut operation.buffers, offset, len),
            Action::Flush => self.flush(),
            Action::ReadWear => {
                operation.wear = self.wear.as_ref().map(WearSource::read).transpose()?;
                Ok(())
            }
            Action::BlockStatus => {
                let block = self.topology.logical_block.into();
                block_status::find_runs(layer, self.format.size(), block, &mut operation.spans)
            }
            Action::Discard if self.keeps_space => Ok(()),
            action @ (Action::Discard | Action::Zero | Action::Erase) => {
                let how = |span: &Span| match action {
                    Action::Discard => Clear::Discard,
                    Action::Erase => Clear::Erase,
                    _ => Clear::Zero { unmap: span.unmap && !self.keeps_space },
                };
                operation.trim_overlaps();
                operation.spans.iter().try_for_each(|span| layer.clear(span.range(), how(span)))
            }
        }
    }
}

impl std::fmt::Display for Disk {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        std::fmt::Display::fmt(self.format.store(), f)
    }
}

fn with_logical_block(topology: Topology, logical_block: Option<u32>) -> Topology {
    let block = logical_block.unwrap_or(topology.logical_block);
    Topology {
        logical_block: block,
        physical_block: topology.physical_block.max(block),
        minimum_io: topology.minimum_io.max(block),
        discard_granularity: topology.discard_granularity.max(block),
        ..topology
    }
}
