//! What all the channels of one thread share: its io_uring, its inline I/O and its sleep.

use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;
use std::time::Duration;

use super::doorbells::Doorbells;
use super::file::{FileId, FileTransfer, KernelFile};
use super::inline::{self, Batches, InlineIo, InlineKind, InlineTransfer};
use super::mailbox::Mailbox;
use super::mapped::{MappedReads, Mapping};
use super::request::{Blocking, Lane};
use super::uring::Uring;
use super::uring_source::RingSource;
use crate::base::log_limit::log_limited;
use crate::disk::layer::{Action, Completion, Layer, Operation, is_out_of_space};

/// One thread's I/O. Operations come here from its channels, and leave it in one of three ways:
/// they have ended, they need another pass through the channels, or they must block.
pub struct Reactor<'d> {
    files: Vec<&'d dyn KernelFile>,
    uring: Option<Box<Uring<'d>>>,
    /// Where the io_uring stays during a rescue, since only its own thread may enter it.
    uring_aside: Option<Box<Uring<'d>>>,
    is_rescued: bool,
    batches: Batches,
    mapping: Option<&'d Arc<Mapping>>,
    mapped_reads: MappedReads<'d>,
    /// Missing unless inline I/O is allowed and none is running.
    inline_io: Option<Box<InlineIo<'d>>>,
    /// The inline transfers that are yet to be run, by their kind.
    gathered: [Vec<InlineTransfer<'d>>; InlineKind::Submit as usize],
    doorbells: Doorbells,
    ended: VecDeque<Completion>,
    unfinished: VecDeque<Box<Operation>>,
    /// For the pool, which gets a batch at once, so that its flushes share one sync.
    pub(in crate::disk) outbox: Vec<Blocking>,
    pub(in crate::disk) mailbox: Arc<Mailbox>,
    in_pool: usize,
    /// How many operations the channels have kept, and whether any is new since they were polled.
    in_channels: usize,
    has_unsent: bool,
    has_written_in_batch: bool,
}

impl<'d> Reactor<'d> {
    /// One with no io_uring yet. It copies cached reads from `mapping`.
    pub(in crate::disk) fn new(mapping: Option<&'d Arc<Mapping>>) -> io::Result<Self> {
        let mailbox = Arc::new(Mailbox::new()?);
        Ok(Self {
            files: Vec::new(),
            uring: None,
            uring_aside: None,
            is_rescued: false,
            batches: Batches::default(),
            mapping,
            mapped_reads: MappedReads::new(mapping),
            inline_io: None,
            gathered: Default::default(),
            doorbells: Doorbells::new([mailbox.as_raw_fd()].into_iter())?,
            ended: VecDeque::new(),
            unfinished: VecDeque::new(),
            outbox: Vec::new(),
            mailbox,
            in_pool: 0,
            in_channels: 0,
            has_unsent: false,
            has_written_in_batch: false,
        })
    }

    /// Lets a signal on `fd` end a [`Self::sleep`].
    pub fn watch(&self, fd: RawFd) -> io::Result<()> {
        self.doorbells.add(fd)
    }

    /// Makes `file` known for [`Self::start`], before the io_uring is opened.
    pub(in crate::disk) fn add_file(&mut self, file: &'d dyn KernelFile) -> FileId {
        let registered = self.files.len() as u32;
        self.files.push(file);
        FileId { registered, mapped: self.mapping.and_then(|mapping| mapping.index_of(file)) }
    }

    /// Takes back an operation that has ended.
    #[inline]
    pub(in crate::disk) fn finish(&mut self, operation: Box<Operation>, result: io::Result<()>) {
        self.ended.push_back(Completion { operation, result });
    }

    /// Takes back a read or write whose cursor has passed the bytes that are done.
    #[inline]
    pub(in crate::disk) fn resume(&mut self, operation: Box<Operation>) {
        if operation.buffers.remaining() > 0 {
            self.unfinished.push_back(operation);
        } else if operation.stable {
            self.block(Lane::Sync, operation);
        } else {
            self.finish(operation, Ok(()));
        }
    }

    /// Leaves the rest of `operation` to the pool, in its usual lane.
    pub(in crate::disk) fn retry_blocking(&mut self, operation: Box<Operation>) {
        self.block(Lane::of(&operation), operation);
    }

    /// The same in another `lane`.
    pub(in crate::disk) fn block(&mut self, lane: Lane, operation: Box<Operation>) {
        if lane == Lane::Read {
            self.mapped_reads.note_miss();
        }
        self.in_pool += 1;
        self.outbox.push(Blocking { lane, operation, filter: None });
    }

    /// Has the pool pass `operation` to the blocking calls of `filter`.
    pub(in crate::disk) fn block_in(&mut self, filter: Arc<dyn Layer>, operation: Box<Operation>) {
        self.in_pool += 1;
        self.outbox.push(Blocking { lane: Lane::Filter, operation, filter: Some(filter) });
    }

    /// Notes that a channel keeps an operation. Channels are polled until each has been followed
    /// by a [`Self::reclaim`], and a descriptor that the reactor watches must tell of their news.
    pub(in crate::disk) fn lend(&mut self) {
        self.in_channels += 1;
        self.has_unsent = true;
    }

    /// Notes that a channel is giving such an operation back.
    pub(in crate::disk) fn reclaim(&mut self) {
        self.in_channels -= 1;
    }

    /// Returns `true` once in a batch.
    #[inline]
    pub(in crate::disk) fn is_first_write_of_batch(&mut self) -> bool {
        !std::mem::replace(&mut self.has_written_in_batch, true)
    }

    /// Starts a transfer, in the way that is fastest for it.
    #[inline]
    pub(in crate::disk) fn start(&mut self, mut transfer: FileTransfer<'d>) {
        let is_alone = self.batches.note_transfer();
        // Writes that come together do better to share one sync.
        transfer.writes_through =
            transfer.writes_through && is_alone && self.uring.is_some() && !self.is_busy();
        let is_read = transfer.operation.action == Action::Read;
        let kind = if self.inline_io.is_none() || transfer.writes_through {
            return self.launch(transfer);
        } else if is_read && self.mapped_reads.covers(&mut transfer) {
            InlineKind::Copy
        } else if inline::is_faster(&transfer) {
            InlineKind::Call
        } else if is_read && (is_alone || self.uring.is_none()) && inline::is_quick(&transfer) {
            // io_uring is cheaper for a batch, and a system call for requests that come one by one.
            InlineKind::QuickRead
        } else {
            return self.launch(transfer);
        };
        self.gathered[kind as usize].push((transfer, None));
    }

    #[inline]
    fn launch(&mut self, transfer: FileTransfer<'d>) {
        match &mut self.uring {
            Some(uring) if uring.has_room() => uring.start(transfer),
            _ => self.retry_blocking(transfer.operation),
        }
    }

    /// Goes on from a transfer that the kernel has ended, and whose bytes the cursor has passed.
    #[inline]
    fn complete(&mut self, transfer: FileTransfer<'d>, moved: io::Result<usize>) {
        let FileTransfer { operation, file, len, writes_through, _guards: guards, .. } = transfer;
        drop(guards);
        let is_failed_write = moved.is_err() && operation.action == Action::Write;
        if is_failed_write {
            file.note_failed_write();
        }
        match moved {
            Ok(moved) if moved == len && writes_through && file.has_written_through() => {
                self.finish(operation, Ok(()))
            }
            Err(error) if writes_through && is_failed_sync(&error) => {
                log_limited!(Error, "{file}: a stable write has failed: {error}");
                file.note_failed_sync();
                self.block(Lane::Sync, operation);
            }
            Ok(moved) if moved == len => self.resume(operation),
            // Its error may be that of an earlier write, which the blocking path puts on record.
            Err(_) if is_failed_write && !file.is_known_sound() => self.retry_blocking(operation),
            Err(error) if !needs_second_look(&error) => self.finish(operation, Err(error)),
            // The blocking path knows what a short transfer means: the end of the file, or an
            // error that a second try will name.
            _ => self.retry_blocking(operation),
        }
    }

    /// Enters the io_uring unless that is left to inline I/O, and gathers what has ended there.
    #[inline]
    pub(in crate::disk) fn poll_uring(&mut self) {
        if self.has_submission() {
            return;
        }
        if !self.defers_submission() {
            self.uring.iter_mut().for_each(|uring| uring.submit());
        }
        self.reap();
    }

    #[inline]
    fn reap(&mut self) {
        while let Some((mut transfer, moved)) = self.uring.as_deref_mut().and_then(Uring::reap) {
            moved.iter().for_each(|moved| transfer.operation.buffers.advance(*moved));
            self.complete(transfer, moved);
        }
        if self.uring.as_deref().is_some_and(Uring::is_reading) {
            self.mapped_reads.note_miss();
        }
    }

    /// Whether the channels have kept any operation, so that the caller must poll them now.
    #[inline]
    pub(in crate::disk) fn begin_polling_channels(&mut self) -> bool {
        self.has_unsent = false;
        self.in_channels > 0
    }

    /// Gathers what the pool has ended.
    #[inline]
    pub(in crate::disk) fn end_batch(&mut self) {
        self.in_pool -= self.mailbox.collect(&mut self.ended);
        self.has_written_in_batch = false;
        self.batches.end_batch();
    }

    /// The next read or write that needs another pass through the channels.
    #[inline]
    pub(in crate::disk) fn next_unfinished(&mut self) -> Option<Box<Operation>> {
        self.unfinished.pop_front()
    }

    #[inline]
    pub(in crate::disk) fn next_ended(&mut self) -> Option<Completion> {
        self.ended.pop_front()
    }

    /// Whether polling has anything to do, or inline I/O waits. This makes no system call.
    #[inline]
    pub fn has_news(&mut self) -> bool {
        !self.ended.is_empty()
            || !self.unfinished.is_empty()
            || self.has_work_for_pool()
            || self.mailbox.has_mail()
            || self.has_inline_io()
            || self.has_unsent
            || self.uring.as_deref_mut().is_some_and(Uring::has_news)
    }

    /// A rescuer does not do such work itself: it could wait for a guard of the thread's own.
    #[inline]
    pub(in crate::disk) fn has_work_for_pool(&self) -> bool {
        !self.outbox.is_empty() && !self.is_rescued
    }

    /// Whether polling would be in vain: [`Self::has_news`] cannot tell of a server's replies, and a
    /// sync takes far longer than waking does.
    #[inline]
    pub fn is_better_slept_on(&self) -> bool {
        self.in_channels > 0 || self.uring.as_deref().is_some_and(Uring::is_only_syncing)
    }

    /// Whether any operation is with the kernel, the pool or a server, or on its way there.
    #[inline]
    pub fn is_busy(&self) -> bool {
        self.in_pool + self.in_channels + self.unfinished.len() > 0
            || self.uring.as_deref().is_some_and(Uring::is_busy)
    }

    /// Sleeps until there is news, a watched descriptor is signalled or `timeout` passes. It may
    /// wake early.
    pub fn sleep(&mut self, timeout: Option<Duration>) {
        if self.has_news() {
            return;
        }
        match &mut self.uring {
            Some(uring) if uring.is_busy() => uring.sleep(&self.doorbells, timeout),
            // Sleeping in an idle io_uring would be accounted as I/O wait.
            _ => drop(self.doorbells.wait(timeout)),
        }
    }

    /// Makes the calling thread's io_uring.
    pub(in crate::disk) fn open_uring(&mut self, source: &dyn RingSource, is_direct: bool) {
        match Uring::new(source, &self.files, is_direct, &self.doorbells) {
            Ok(uring) => self.uring = Some(Box::new(uring)),
            Err(error) => log_limited!(Warn, "a queue gets no io_uring and uses threads: {error}"),
        }
    }

    /// Waits for the io_uring's transfers and closes it, so that the kernel's workers can end.
    pub fn close_uring(&mut self) {
        self.allow_inline_io(false);
        self.wait_for_uring();
        self.uring = None;
    }

    fn wait_for_uring(&mut self) {
        while let Some(uring) = self.uring.as_mut().filter(|uring| uring.is_busy()) {
            uring.sleep(&self.doorbells, None);
            self.poll_uring();
        }
    }

    /// Waits until no transfer holds a guard. `poll` polls the channels.
    pub(in crate::disk) fn wait_for_transfers(&mut self, mut poll: impl FnMut(&mut Self)) {
        let inline_io = self.inline_io.take();
        self.launch_gathered();
        self.wait_for_uring();
        while self.begin_polling_channels() {
            poll(self);
            if self.in_channels > 0 && !self.has_unsent {
                self.doorbells.wait(None);
            }
        }
        self.inline_io = inline_io;
    }

    /// Lets transfers gather for [`Self::take_inline_io`], or stops that.
    pub fn allow_inline_io(&mut self, is_allowed: bool) {
        self.launch_gathered();
        self.inline_io = is_allowed.then(|| Box::new(InlineIo::new(self.mapping)));
    }

    /// Whether [`Self::take_inline_io`] has any.
    #[inline]
    pub fn has_inline_io(&mut self) -> bool {
        self.gathered.iter().any(|list| !list.is_empty()) || self.has_submission()
    }

    /// Whether entering the io_uring may block, and so counts as inline I/O.
    #[inline]
    fn defers_submission(&self) -> bool {
        self.inline_io.is_some() && self.uring.as_deref().is_some_and(Uring::may_block)
    }

    #[inline]
    fn has_submission(&mut self) -> bool {
        self.defers_submission() && self.uring.as_deref_mut().is_some_and(Uring::needs_enter)
    }

    /// The inline I/O of that `kind`, if some has gathered. It must come back through
    /// [`Self::finish_inline_io`]. Until then a rescuer may use the reactor: see [`Self::set_rescued`].
    #[inline]
    pub fn take_inline_io(&mut self, kind: InlineKind) -> Option<Box<InlineIo<'d>>> {
        if kind == InlineKind::Submit {
            return if self.has_submission() { self.take_uring() } else { None };
        }
        let list = &mut self.gathered[kind as usize];
        let mut inline_io = self.inline_io.take_if(|_| !list.is_empty())?;
        std::mem::swap(&mut inline_io.list, list);
        // Only the io_uring's own thread can complete a read, so it must not risk blocking now.
        if self.uring.as_deref().is_some_and(Uring::is_reading) {
            self.finish_inline_io(inline_io);
            return None;
        }
        Some(inline_io)
    }

    /// Does as [`Self::sleep`] does, unless that may get stuck. It is then left to the
    /// [`InlineIo::sleep`] of the result, which must come back through [`Self::finish_inline_io`].
    pub fn sleep_or_take_inline_io(
        &mut self,
        timeout: Option<Duration>,
    ) -> Option<Box<InlineIo<'d>>> {
        if self.inline_io.is_none() || !self.uring.as_deref().is_some_and(Uring::may_block_in_wait)
        {
            self.sleep(timeout);
            return None;
        }
        if self.has_news() || !self.uring.as_mut()?.poll_doorbells(&self.doorbells) {
            return None;
        }
        self.take_uring()
    }

    #[inline]
    fn take_uring(&mut self) -> Option<Box<InlineIo<'d>>> {
        let mut inline_io = self.inline_io.take()?;
        inline_io.uring = self.uring.take();
        Some(inline_io)
    }

    /// Goes on with each transfer's operation. Those that were not tried go to the io_uring.
    #[inline]
    pub fn finish_inline_io(&mut self, mut inline_io: Box<InlineIo<'d>>) {
        if let uring @ Some(_) = inline_io.uring.take() {
            self.uring = uring;
            self.reap();
        }
        for (transfer, moved) in inline_io.list.drain(..) {
            match moved {
                Some(moved) => self.complete(transfer, moved),
                None => self.launch(transfer),
            }
        }
        self.inline_io = Some(inline_io);
    }

    /// Sends the transfers that will not be run inline to the io_uring or the pool.
    fn launch_gathered(&mut self) {
        let all = std::mem::take(&mut self.gathered).into_iter().flatten();
        all.for_each(|(transfer, _)| self.launch(transfer));
    }

    /// Hands the reactor to a rescuer, which may not enter the io_uring, or takes it back.
    /// The inline I/O that waits behind the one that has stalled goes to the pool.
    pub fn set_rescued(&mut self, is_rescued: bool) {
        if std::mem::replace(&mut self.is_rescued, is_rescued) != is_rescued {
            std::mem::swap(&mut self.uring, &mut self.uring_aside);
            self.launch_gathered();
        }
    }
}

/// Whether the error may pass, or may stand for something else: an earlier write that NFS has
/// lost, a device that has shrunk, or a bad sector that is yet to be found.
fn needs_second_look(error: &io::Error) -> bool {
    use libc::{EAGAIN, ECANCELED, EFBIG, EILSEQ, EINTR, ENOMEM};
    is_out_of_space(error)
        || matches!(
            error.raw_os_error(),
            Some(EAGAIN | EINTR | ECANCELED | ENOMEM | EFBIG | EILSEQ)
        )
}

/// Whether the error of a write with `RWF_DSYNC` may be that of its sync. A frontend that takes the
/// guest's memory away must not be able to fail the disk.
fn is_failed_sync(error: &io::Error) -> bool {
    !needs_second_look(error) && error.raw_os_error() != Some(libc::EFAULT)
}
