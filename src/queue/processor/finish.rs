//! From the disk to the used ring.

use std::io;

use super::{Pending, Processor};
use crate::base::clock::{self, MILLISECOND, Nanos};
use crate::base::log_limit::log_limited;
use crate::disk::{Completion, Operation, ProtectionFailure, Segment, is_out_of_space};
use crate::queue::{DirtyLog, Fault, OnEnospc};
use crate::virtio_blk::{RequestKind, Status, encode_lifetime};

/// How often requests that wait for space are tried again.
const RETRY_INTERVAL: Nanos = 200 * MILLISECOND;

impl Processor<'_> {
    /// Returns the number of operations that had ended.
    #[inline]
    pub(super) fn finish_batch(&mut self) -> usize {
        let mut count = 0;
        let mut batch_time = None;
        while let Some(Completion { mut operation, result }) = self.disk.next_completion() {
            count += 1;
            let now = *batch_time.get_or_insert_with(clock::now);
            match result {
                Ok(()) => {
                    if let Some(wear) = operation.wear.take() {
                        operation.buffers.fill_from(&encode_lifetime(wear));
                    }
                    self.finish_attached(operation, Status::Ok, now);
                }
                Err(error) if self.waits_for_space(&operation, &error) => self.hold(operation, now),
                Err(error) => self.fail(operation, &error, now),
            }
        }
        count
    }

    #[inline]
    fn finish_attached(&mut self, operation: Box<Operation>, status: Status, now: Nanos) {
        let pending = self.slots.detach(&operation).expect("every started operation has a request");
        self.finish(pending, operation, status, now);
    }

    /// Writes the status, logs what changed in guest memory, and fills the used entry.
    #[inline]
    pub(super) fn finish(
        &mut self,
        pending: Pending,
        operation: Box<Operation>,
        status: Status,
        now: Nanos,
    ) {
        let has_reply = matches!(
            pending.kind,
            RequestKind::Read | RequestKind::GetId | RequestKind::GetLifetime
        );
        let mut written =
            if has_reply && status == Status::Ok { operation.buffers.done() as u32 } else { 0 };
        if let Some(byte) = pending.status {
            // SAFETY: the byte is in guest memory that `pending.memory` keeps mapped.
            unsafe { byte.write_volatile(status as u8) };
            written += 1;
        }
        if let Some(log) = &self.settings.log {
            // Even a read that failed may have filled some of its buffers.
            log_changes(log, &pending, if has_reply { operation.buffers.segments() } else { &[] });
        }
        self.ledger.complete(pending.head, written);
        self.stats.of(pending.kind).complete(
            pending.start,
            now,
            (status == Status::Ok).then_some(pending.bytes),
        );
        self.slots.release(operation);
    }

    #[cold]
    fn fail(&mut self, operation: Box<Operation>, error: &io::Error, now: Nanos) {
        let disk = &self.device.disk;

        if let Some(&Pending { kind, bytes, .. }) = self.slots.request(&operation) {
            let offset = operation.spans.first().map_or(operation.offset, |span| span.offset);
            log_limited!(
                Error,
                "{}: {} of {bytes} bytes at {offset} failed: {error}",
                disk,
                kind.name()
            );
            let (time, queue) = (clock::unix_time(), self.negotiated.index);
            self.device.faults.push(Fault {
                time,
                queue,
                kind,
                offset,
                bytes,
                cause: error.to_string(),
                protection: ProtectionFailure::of(error),
            });
        }
        self.finish_attached(operation, Status::IoError, now);
    }

    fn waits_for_space(&self, operation: &Operation, error: &io::Error) -> bool {
        // A flush may have a format's tables to write. A sync that fails is no shortage.
        let writes = |kind: RequestKind| kind.changes_data() || kind == RequestKind::Flush;
        self.device.options.on_enospc == OnEnospc::Wait
            && is_out_of_space(error)
            && self.slots.request(operation).is_some_and(|pending| writes(pending.kind))
    }

    #[cold]
    fn hold(&mut self, operation: Box<Operation>, now: Nanos) {
        log_limited!(
            Warn,
            "{}: the host is out of space; writes wait until some is freed",
            self.device.disk
        );
        if self.held.is_empty() {
            self.retry_held_at = now + RETRY_INTERVAL;
        }
        self.held.push(operation);
        self.stats.waiting_for_space.set(self.held.len() as u64);
    }

    pub(super) fn retry_held(&mut self) {
        self.held.drain(..).for_each(|operation| self.disk.start(operation));
        self.stats.waiting_for_space.set(0);
    }

    /// Disposes of the held operations, for a stop. See [`Self::stop`].
    pub(super) fn settle_held(&mut self, leave_in_record: bool) {
        let now = clock::now();
        loop {
            let is_last =
                |pending: &Pending| self.ledger.can_put_back(pending.head, pending.position);
            let Some(index) =
                self.held.iter().position(|held| self.slots.request(held).is_some_and(is_last))
            else {
                break;
            };
            let operation = self.held.swap_remove(index);
            self.abandon(operation, now).inspect(|head| self.ledger.put_back(*head));
        }
        while let Some(operation) = self.held.pop() {
            if leave_in_record {
                self.abandon(operation, now);
            } else {
                self.fail(operation, &io::Error::from_raw_os_error(libc::ENOSPC), now);
            }
        }
        self.stats.waiting_for_space.set(0);
    }

    /// Lets go of a request without completing it, and returns its head.
    fn abandon(&mut self, operation: Box<Operation>, now: Nanos) -> Option<u16> {
        let pending = self.slots.detach(&operation)?;
        self.stats.of(pending.kind).leave(now);
        self.slots.release(operation);
        Some(pending.head)
    }
}

#[cold]
fn log_changes(log: &DirtyLog, pending: &Pending, data: &[Segment]) {
    let status = pending.status.map(|start| Segment { start, len: 1 });
    for segment in data.iter().chain(&status) {
        pending.memory.memory().reverse(*segment, |address, len| log.mark(address, len));
    }
}
