//! From the disk to the ring.

use std::io;

use super::{Pending, Processor};
use crate::base::clock::{self, MILLISECOND, Nanos};
use crate::base::log_limit::log_limited;
use crate::disk::{Completion, Operation, ProtectionFailure, is_out_of_space};
use crate::queue::{Fault, GuestRing, OnEnospc, RequestKind};

/// How often requests that wait for space are tried again.
const RETRY_INTERVAL: Nanos = 200 * MILLISECOND;

impl<R: GuestRing> Processor<'_, R> {
    /// Returns the number of operations that had ended.
    #[inline]
    pub(super) fn finish_batch(&mut self) -> usize {
        let mut count = 0;
        let mut batch_time = None;
        while let Some(Completion { mut operation, result }) = self.disk.next_completion() {
            count += 1;
            let now = *batch_time.get_or_insert_with(clock::now);
            match result {
                Ok(()) if self.has_next_step(&mut operation) => self.disk.start(operation),
                Ok(()) => self.finish_attached(operation, true, now),
                Err(error) if self.waits_for_space(&operation, &error) => self.hold(operation, now),
                Err(error) => self.fail(operation, &error, now),
            }
        }
        count
    }

    #[inline]
    fn has_next_step(&mut self, operation: &mut Operation) -> bool {
        let pending = self.slots.request_mut(operation);
        pending.is_some_and(|pending| self.ring.next_step(&mut pending.ticket, operation))
    }

    #[inline]
    fn finish_attached(&mut self, operation: Box<Operation>, is_ok: bool, now: Nanos) {
        let pending = self.slots.detach(&operation).expect("every started operation has a request");
        self.finish(pending, operation, is_ok, now);
    }

    #[inline]
    pub(super) fn finish(
        &mut self,
        Pending { kind, bytes, start, ticket }: Pending<R::Ticket>,
        mut operation: Box<Operation>,
        is_ok: bool,
        now: Nanos,
    ) {
        let is_ok = self.ring.finish(ticket, &mut operation, is_ok);
        self.stats.of(kind).complete(start, now, is_ok.then_some(bytes));
        self.slots.release(operation);
    }

    #[cold]
    fn fail(&mut self, operation: Box<Operation>, error: &io::Error, now: Nanos) {
        let disk = &self.device.disk;

        if let Some(&mut Pending { kind, bytes, ref mut ticket, .. }) =
            self.slots.request_mut(&operation)
        {
            self.ring.note_error(ticket, &operation, error);
            let offset = operation.spans.first().map_or(operation.offset, |span| span.offset);
            log_limited!(
                Error,
                "{}: {} of {bytes} bytes at {offset} failed: {error}",
                disk,
                kind.name()
            );
            let (time, queue) = (clock::unix_time(), self.index);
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
        self.finish_attached(operation, false, now);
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
    pub(super) fn resolve_held(&mut self, leave_in_record: bool) {
        let now = clock::now();
        while let Some(index) = self.held.iter().position(|held| {
            self.slots.request(held).is_some_and(|pending| self.ring.put_back(&pending.ticket))
        }) {
            let operation = self.held.swap_remove(index);
            self.abandon(operation, now);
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

    /// Lets go of a request without answering it.
    fn abandon(&mut self, operation: Box<Operation>, now: Nanos) {
        self.slots.detach(&operation).inspect(|pending| self.stats.of(pending.kind).leave(now));
        self.slots.release(operation);
    }
}
