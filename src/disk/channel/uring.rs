//! One thread's io_uring, and the transfers that the kernel is doing for it.

use std::io;
use std::os::fd::AsRawFd;
use std::time::Duration;

use io_uring::types::{Fixed, SubmitArgs, Timespec};
use io_uring::{IoUring, opcode, squeue};

use super::doorbells::Doorbells;
use super::file::{FileTransfer, KernelFile};
use super::uring_source::{MAX_IN_FLIGHT, RingSource};
use crate::disk::layer::{Action, Setting};

/// The `user_data` of the poll on the doorbells. A transfer's is its index.
const DOORBELL_POLL: u64 = u64::MAX;

pub struct Uring<'d> {
    uring: IoUring,
    /// Indexed by their `user_data`.
    transfers: Vec<Option<FileTransfer<'d>>>,
    free_slots: Vec<usize>,
    in_flight: usize,
    reads_in_flight: usize,
    syncs_in_flight: usize,
    /// Whether every transfer goes to a device, which works while we submit more.
    is_direct: bool,
    /// Whether the kernel may sleep while it takes a read, and while it takes any transfer.
    reads_may_block: bool,
    all_may_block: bool,
    /// The numbers of entries to submit by themselves before the rest.
    stages: Vec<usize>,
    /// The file and offset at which the last transfer that was queued ends.
    last_end: (u32, u64),
    doorbells: Fixed,
    polls_doorbells: bool,
}

impl<'d> Uring<'d> {
    /// Makes a ring that only the calling thread may use.
    pub fn new(
        source: &dyn RingSource,
        files: &[&dyn KernelFile],
        is_direct: bool,
        doorbells: &Doorbells,
    ) -> io::Result<Self> {
        let uring = source.make()?;
        let fds = files.iter().map(|file| file.as_fd().as_raw_fd());
        uring
            .submitter()
            .register_files(&fds.chain([doorbells.as_raw_fd()]).collect::<Vec<_>>())?;
        uring.submitter().register_enable_rings()?;
        let doorbells = Fixed(files.len() as u32);
        Ok(Self {
            reads_may_block: files.iter().any(|file| file.cached_reads_may_block()),
            all_may_block: files.iter().any(|file| file.submissions_may_block()),
            stages: Vec::new(),
            uring,
            is_direct,
            last_end: (0, 0),
            transfers: Vec::new(),
            free_slots: Vec::new(),
            in_flight: 0,
            reads_in_flight: 0,
            syncs_in_flight: 0,
            doorbells,
            polls_doorbells: false,
        })
    }

    /// Whether another transfer's completion is sure of a place.
    #[inline]
    pub fn has_room(&self) -> bool {
        self.in_flight < MAX_IN_FLIGHT
    }

    /// Queues a transfer.
    #[inline]
    pub fn start(&mut self, mut transfer: FileTransfer<'d>) {
        let offset = transfer.offset;
        if self.is_direct {
            self.feed_device(transfer.id.registered, offset, transfer.len);
        }
        let file = Fixed(transfer.id.registered);
        let flags = match transfer.file.ignores_nowait() {
            true => squeue::Flags::ASYNC,
            false => squeue::Flags::empty(),
        };
        let write = transfer.operation.action == Action::Write;
        let sync = if transfer.writes_through { libc::RWF_DSYNC } else { 0 };
        let segments = transfer.operation.buffers.front(transfer.len);
        let (list, count) = (segments.as_ptr().cast(), segments.len() as u32);
        let entry = match (segments, write) {
            ([only], false) => {
                opcode::Read::new(file, only.start, only.len as u32).offset(offset).build()
            }
            ([only], true) => opcode::Write::new(file, only.start, only.len as u32)
                .offset(offset)
                .rw_flags(sync)
                .build(),
            (_, false) => opcode::Readv::new(file, list, count).offset(offset).build(),
            (_, true) => {
                opcode::Writev::new(file, list, count).offset(offset).rw_flags(sync).build()
            }
        };
        self.syncs_in_flight += usize::from(transfer.writes_through);
        let slot = self.free_slots.pop().unwrap_or_else(|| {
            self.transfers.push(None);
            self.transfers.len() - 1
        });
        self.transfers[slot] = Some(transfer);
        self.in_flight += 1;
        self.reads_in_flight += usize::from(!write);
        // SAFETY: the transfer, with its list of segments and the right to use their memory, stays
        // untouched in `transfers` until the entry completes, which `DiskQueue`'s drop waits for.
        unsafe { self.push(&entry.flags(flags).user_data(slot as u64)) };
    }

    /// Submits early, so that the device does not wait for a whole batch: entries are held back
    /// only while it has more to do than they amount to. Adjacent ones stay together, since the
    /// kernel merges those that it gets in one call.
    #[inline]
    fn feed_device(&mut self, file: u32, offset: u64, len: usize) {
        let last_end = std::mem::replace(&mut self.last_end, (file, offset + len as u64));
        let held = self.uring.submission().len().saturating_sub(self.stages.iter().sum());
        if last_end != (file, offset) && held > 0 && 2 * held >= self.in_flight {
            // What may block is submitted in the same steps, but only once the batch is complete.
            if self.may_block() { self.stages.push(held) } else { self.submit() }
        }
    }

    /// Whether entering the kernel may put the thread to sleep, though no transfer is meant to.
    #[inline]
    pub fn may_block(&self) -> bool {
        self.all_may_block || self.may_block_in_wait()
    }

    /// # Safety
    /// Whatever `entry` points to must stay valid until it completes.
    #[inline]
    unsafe fn push(&mut self, entry: &squeue::Entry) {
        // SAFETY: the caller vouches for the entry.
        while unsafe { self.uring.submission().push(entry) }.is_err() {
            self.submit();
        }
    }

    /// Enters the kernel if there is anything to submit, or it has completions to post.
    #[inline]
    pub fn submit(&mut self) {
        for count in self.stages.drain(..) {
            // SAFETY: the call has no argument, and takes no more entries than there are.
            check_enter(unsafe { self.uring.submitter().enter::<()>(count as u32, 0, 0, None) });
        }
        if self.needs_enter() {
            check_enter(self.uring.submit());
        }
    }

    /// Whether [`Self::submit`] has anything to do.
    #[inline]
    pub fn needs_enter(&mut self) -> bool {
        let submission = self.uring.submission();
        !submission.is_empty() || submission.taskrun()
    }

    /// The next transfer that has ended, and the bytes that it moved.
    #[inline]
    pub fn reap(&mut self) -> Option<(FileTransfer<'d>, io::Result<usize>)> {
        loop {
            let entry = self.uring.completion().next()?;
            let Some(transfer) =
                self.transfers.get_mut(entry.user_data() as usize).and_then(Option::take)
            else {
                self.polls_doorbells = false;
                continue;
            };
            self.free_slots.push(entry.user_data() as usize);
            self.in_flight -= 1;
            self.reads_in_flight -= usize::from(transfer.operation.action == Action::Read);
            self.syncs_in_flight -= usize::from(transfer.writes_through);
            let moved = usize::try_from(entry.result())
                .map_err(|_| io::Error::from_raw_os_error(-entry.result()));
            return Some((transfer, moved));
        }
    }

    #[inline]
    pub fn has_news(&mut self) -> bool {
        self.needs_enter() || !self.uring.completion().is_empty()
    }

    #[inline]
    pub fn is_busy(&self) -> bool {
        self.in_flight > 0
    }

    #[inline]
    pub fn is_reading(&self) -> bool {
        self.reads_in_flight > 0
    }

    /// Whether all that is in flight is a write that makes itself stable.
    #[inline]
    pub fn is_only_syncing(&self) -> bool {
        self.syncs_in_flight > 0 && self.syncs_in_flight == self.in_flight
    }

    /// Sleeps until a transfer ends, a doorbell rings or `timeout` passes.
    pub fn sleep(&mut self, doorbells: &Doorbells, timeout: Option<Duration>) {
        if self.poll_doorbells(doorbells) {
            self.wait(timeout);
        }
    }

    /// Lets the `doorbells` end the next [`Self::wait`], or returns `false` if one has rung already.
    pub fn poll_doorbells(&mut self, doorbells: &Doorbells) -> bool {
        if !self.polls_doorbells {
            // A signal that stays unreported would end every poll at once.
            if doorbells.wait(Some(Duration::ZERO)) {
                return false;
            }
            let poll = opcode::PollAdd::new(self.doorbells, libc::POLLIN as u32).build();
            // SAFETY: a poll points to no memory.
            unsafe { self.push(&poll.user_data(DOORBELL_POLL)) };
            self.polls_doorbells = true;
        }
        true
    }

    /// Whether [`Self::wait`] may get stuck: the kernel goes on with cached reads in it.
    #[inline]
    pub fn may_block_in_wait(&self) -> bool {
        self.reads_may_block && self.is_reading()
    }

    /// Sleeps until an entry completes or `timeout` passes.
    pub fn wait(&mut self, timeout: Option<Duration>) {
        check_enter(match timeout.map(Timespec::from) {
            Some(time) => {
                self.uring.submitter().submit_with_args(1, &SubmitArgs::new().timespec(&time))
            }
            None => self.uring.submit_and_wait(1),
        });
    }
}

/// Entries that the kernel did not take stay queued, so after a passing failure the next call
/// goes on. After any other, nobody can tell what memory the kernel still uses.
#[inline]
fn check_enter(result: io::Result<usize>) {
    let Err(error) = result else { return };
    match error.raw_os_error() {
        Some(libc::EINTR | libc::ETIME) => {}
        Some(libc::EAGAIN | libc::EBUSY | libc::ENOMEM) => {
            std::thread::sleep(Duration::from_millis(1))
        }
        _ => {
            log::error!(
                "io_uring has failed beyond repair: {error}; restart with {} threads",
                Setting::Engine
            );
            std::process::abort();
        }
    }
}
