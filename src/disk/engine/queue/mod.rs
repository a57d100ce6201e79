//! One queue's operations, on their ways through io_uring, plain calls and the pool.

mod inline;
mod shortage;

use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;
use std::time::Duration;

use super::channels::{HelperChannels, RemoteTransfer};
use super::in_place::{Batches, InlineTransfer, is_faster_inline, is_quick_read};
use super::mailbox::Mailbox;
use super::mapped::MappedReads;
use super::pool::Lane;
use super::ring::{Ring, Transfer};
use super::{Doorbells, Engine, InlineIo, InlineKind, Pool};
use crate::base::log_limit::log_limited;
use crate::disk::stripe_lock::StripeGuard;
use crate::disk::{Action, Completion, Disk, Operation, Place, is_out_of_space};

/// One queue's operations on a disk. Dropping it waits for those in flight.
pub struct DiskQueue<'d> {
    disk: &'d Disk,
    pool: &'d Pool,
    engine: &'d Engine,
    ring: Option<Box<Ring<'d>>>,
    /// Where the ring stays while a thread other than its own uses this queue.
    ring_aside: Option<Box<Ring<'d>>>,
    is_lent: bool,
    channels: HelperChannels<'d>,
    batches: Batches,
    mapped_reads: MappedReads<'d>,
    /// Missing unless errands are allowed and none are being run.
    inline_io: Option<Box<InlineIo<'d>>>,
    /// The errands that are yet to be run, by their kind.
    gathered: [Vec<InlineTransfer<'d>>; InlineKind::Submit as usize],
    mailbox: Arc<Mailbox>,
    doorbells: Doorbells,
    ready: VecDeque<Completion>,
    /// For the pool, which gets a batch at once, so that its flushes share one sync.
    outbox: Vec<(Lane, Box<Operation>)>,
    in_pool: usize,
    /// Where the disk counts our changes.
    watch_lane: u8,
    /// Whether this batch has looked for truncation yet.
    length_checked: bool,
}

impl<'d> DiskQueue<'d> {
    /// A queue for the calling thread. A signal on any of the `eventfds` ends a [`Self::sleep`].
    pub fn new(pool: &'d Pool, engine: &'d Engine, eventfds: &[RawFd]) -> io::Result<Self> {
        let disk = pool.disk();
        let mailbox = Arc::new(Mailbox::new()?);
        let channels = HelperChannels::new(disk);
        let ours = channels.sockets().chain([mailbox.as_raw_fd()]);
        let doorbells = Doorbells::new(eventfds.iter().copied().chain(ours))?;
        let mut queue = Self {
            disk,
            pool,
            engine,
            ring: None,
            ring_aside: None,
            is_lent: false,
            channels,
            batches: Batches::default(),
            mapped_reads: MappedReads::new(disk),
            inline_io: None,
            gathered: Default::default(),
            mailbox,
            doorbells,
            ready: VecDeque::new(),
            outbox: Vec::new(),
            in_pool: 0,
            watch_lane: disk.watch.choose_lane(),
            length_checked: false,
        };
        queue.open_ring();
        Ok(queue)
    }

    /// Starts `operation` from its beginning, at the latest by the next [`Self::poll`].
    #[inline]
    pub fn start(&mut self, mut operation: Box<Operation>) {
        operation.buffers.rewind();
        if operation.is_change() && !self.disk.watch.try_admit(&mut operation, self.watch_lane) {
            return self.hand_to_pool(Lane::Keep, operation);
        }
        match operation.action {
            Action::Read | Action::Write => self.transfer(operation),
            _ => self.hand_to_pool(Lane::of(&operation), operation),
        }
    }

    /// Takes a read or write as far as it goes without waiting.
    #[inline]
    fn transfer(&mut self, mut operation: Box<Operation>) {
        let (write, lane) = (operation.action == Action::Write, Lane::of(&operation));
        while operation.buffers.remaining() > 0 {
            let (store, offset, len, guard) = match self.disk.locate(&operation) {
                Place::Stored { store, offset, len, guard } => (store, offset, len, guard),
                Place::Zeroes(len) => {
                    operation.buffers.fill_zeroes(len);
                    continue;
                }
                Place::Unallocated => return self.hand_to_pool(Lane::Allocate, operation),
                Place::Unknown => return self.hand_to_pool(lane, operation),
            };
            let Some(file) = self.disk.stores()[store].local() else {
                return self.send(operation, store, offset, len, guard);
            };
            if write && !std::mem::replace(&mut self.length_checked, true) {
                file.glance_at_length();
            }
            let Some(admission) = file.admit(&mut operation.buffers, offset, len, write) else {
                return self.hand_to_pool(lane, operation);
            };
            let (len, _guards) = (admission.len, [guard, admission.guard]);
            let transfer =
                Transfer { operation, file, store, offset, len, writes_through: false, _guards };
            let is_alone = self.batches.note_transfer();
            return if write {
                self.write(transfer, is_alone)
            } else {
                self.read(transfer, is_alone)
            };
        }
        if operation.stable {
            self.hand_to_pool(Lane::Sync, operation);
        } else {
            self.ready.push_back(Completion { operation, result: Ok(()) });
        }
    }

    #[inline]
    fn read(&mut self, mut transfer: Transfer<'d>, is_alone: bool) {
        if self.inline_io.is_none() {
            self.launch(transfer);
        } else if self.mapped_reads.covers(&mut transfer) {
            self.gather(InlineKind::Copy, transfer);
        } else if is_faster_inline(&transfer) {
            self.gather(InlineKind::Call, transfer);
        } else if (is_alone || self.ring.is_none()) && is_quick_read(&transfer) {
            // io_uring is cheaper for a batch, and a system call for requests that come one by one.
            self.gather(InlineKind::QuickRead, transfer);
        } else {
            self.launch(transfer);
        }
    }

    #[inline]
    fn write(&mut self, mut transfer: Transfer<'d>, is_alone: bool) {
        // Writes that come together do better to share one sync.
        transfer.writes_through = is_alone
            && self.disk.can_write_through(&transfer.operation, transfer.len)
            && transfer.file.can_write_through()
            && self.ring.is_some()
            && !self.is_busy();
        if self.inline_io.is_some() && !transfer.writes_through && is_faster_inline(&transfer) {
            self.gather(InlineKind::Call, transfer);
        } else {
            self.launch(transfer);
        }
    }

    /// Starts a transfer with a network store.
    #[inline(never)]
    fn send(
        &mut self,
        operation: Box<Operation>,
        store: usize,
        offset: u64,
        len: usize,
        guard: Option<StripeGuard<'d>>,
    ) {
        let (disk, lane) = (self.disk, Lane::of(&operation));
        let remote = disk.stores()[store].remote();
        let Some((len, own_guard)) =
            remote.and_then(|it| it.admit(offset, len, lane == Lane::Write))
        else {
            return self.hand_to_pool(lane, operation);
        };
        let writes_through = disk.can_write_through(&operation, len);
        let transfer = RemoteTransfer {
            operation,
            store,
            offset,
            len,
            writes_through,
            _guards: [guard, own_guard],
        };
        if let Err(operation) = self.channels.start(transfer) {
            self.hand_to_pool(lane, operation);
        }
    }

    #[inline(never)]
    fn poll_channels(&mut self) {
        self.channels.exchange();
        while let Some((operation, outcome)) = self.channels.reap() {
            match outcome {
                Ok(false) => self.transfer(operation),
                ended => self.ready.push_back(Completion { operation, result: ended.map(drop) }),
            }
        }
    }

    #[inline]
    fn launch(&mut self, transfer: Transfer<'d>) {
        match &mut self.ring {
            Some(ring) => ring.start(transfer),
            None => self.hand_to_pool(Lane::of(&transfer.operation), transfer.operation),
        }
    }

    /// Goes on from a transfer that the kernel has ended, and whose bytes the cursor has passed.
    #[inline]
    fn land(&mut self, transfer: Transfer<'d>, moved: io::Result<usize>) {
        let Transfer { operation, file, len, writes_through, _guards: guards, .. } = transfer;
        drop(guards);
        let is_failed_write = moved.is_err() && operation.action == Action::Write;
        if is_failed_write {
            file.note_failed_write();
        }
        match moved {
            Ok(moved) if moved == len && writes_through && file.has_written_through() => {
                self.ready.push_back(Completion { operation, result: Ok(()) })
            }
            Err(error) if writes_through && is_failed_sync(&error) => {
                log_limited!(Error, "{file}: a stable write has failed: {error}");
                self.disk.syncs().mark_failed();
                self.hand_to_pool(Lane::Sync, operation);
            }
            Ok(moved) if moved == len => self.transfer(operation),
            // Its error may be that of an earlier write, which the blocking path puts on record.
            Err(_) if is_failed_write && !file.is_known_sound() => {
                self.hand_to_pool(Lane::Write, operation)
            }
            Err(error) if !needs_second_look(&error) => {
                self.ready.push_back(Completion { operation, result: Err(error) })
            }
            // The blocking path knows what a short transfer means: the end of the file, or an
            // error that a second try will name.
            _ => self.hand_to_pool(Lane::of(&operation), operation),
        }
    }

    fn hand_to_pool(&mut self, lane: Lane, operation: Box<Operation>) {
        if lane == Lane::Read {
            self.mapped_reads.note_miss();
        }
        self.in_pool += 1;
        self.outbox.push((lane, operation));
    }

    /// Submits what has been started, and gathers what has ended.
    #[inline]
    pub fn poll(&mut self) {
        self.pool.run(&mut self.outbox, &self.mailbox);
        self.poll_ring();
        if self.channels.is_busy() {
            self.poll_channels();
        }
        self.pool.run(&mut self.outbox, &self.mailbox);
        // A borrower could wait for a guard that the queue's own thread holds.
        if !self.outbox.is_empty() && !self.is_lent {
            self.work_unaided();
        }
        self.in_pool -= self.mailbox.collect(&mut self.ready);
        self.length_checked = false;
        self.batches.end_batch();
    }

    #[inline]
    fn poll_ring(&mut self) {
        if self.has_submission() {
            return;
        }
        if !self.defers_submission() {
            self.ring.iter_mut().for_each(|ring| ring.submit());
        }
        self.reap();
    }

    #[inline]
    fn reap(&mut self) {
        while let Some((mut transfer, moved)) = self.ring.as_deref_mut().and_then(Ring::reap) {
            moved.iter().for_each(|moved| transfer.operation.buffers.advance(*moved));
            self.land(transfer, moved);
        }
        if self.ring.as_deref().is_some_and(Ring::is_reading) {
            self.mapped_reads.note_miss();
        }
    }

    /// The next operation that has ended.
    #[inline]
    pub fn next_completion(&mut self) -> Option<Completion> {
        let mut completion = self.ready.pop_front()?;
        self.disk.watch.release(&mut completion.operation);
        Some(completion)
    }

    /// Whether [`Self::poll`] has anything to do, or errands wait. This makes no system call.
    #[inline]
    pub fn has_news(&mut self) -> bool {
        !self.ready.is_empty()
            || !self.outbox.is_empty() && !self.is_lent
            || self.mailbox.has_mail()
            || self.has_inline_io()
            || self.channels.has_unsent()
            || self.ring.as_deref_mut().is_some_and(Ring::has_news)
    }

    /// Whether polling would be in vain: [`Self::has_news`] cannot tell of a server's replies, and a
    /// sync takes far longer than waking does.
    #[inline]
    pub fn is_better_slept_on(&self) -> bool {
        self.channels.is_busy() || self.ring.as_deref().is_some_and(Ring::is_only_syncing)
    }

    /// Whether any operation is with the kernel, the pool or a server.
    #[inline]
    pub fn is_busy(&self) -> bool {
        self.in_pool > 0
            || self.channels.is_busy()
            || self.ring.as_deref().is_some_and(Ring::is_busy)
    }

    /// Sleeps until there is news, an eventfd is signalled or `timeout` passes. It may wake early.
    pub fn sleep(&mut self, timeout: Option<Duration>) {
        if self.has_news() {
            return;
        }
        match &mut self.ring {
            Some(ring) if ring.is_busy() => ring.sleep(&self.doorbells, timeout),
            // Sleeping in an idle ring would be accounted as I/O wait.
            _ => drop(self.doorbells.wait(timeout)),
        }
    }
}

impl Drop for DiskQueue<'_> {
    fn drop(&mut self) {
        self.allow_inline_io(false);
        loop {
            while self.next_completion().is_some() {}
            if !self.is_busy() {
                return;
            }
            self.sleep(None);
            self.poll();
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
