//! What a queue does when threads are short.

use super::DiskQueue;
use crate::base::log_limit::log_limited;
use crate::disk::engine::ring::Ring;
use crate::disk::engine::{Engine, Pool};

impl<'d> DiskQueue<'d> {
    /// The pool. While that is closed, the queue should do without other threads too.
    #[inline]
    pub fn pool(&self) -> &'d Pool {
        self.pool
    }

    /// Makes the calling thread's io_uring, if the engine has them.
    pub fn open_ring(&mut self) {
        if let Engine::IoUring(source) = self.engine {
            self.ring = Ring::new(&**source, self.disk, &self.doorbells)
                .inspect_err(|error| {
                    log_limited!(Warn, "a queue gets no io_uring and uses threads: {error}")
                })
                .ok()
                .map(Box::new);
        }
    }

    /// Waits for the io_uring's transfers and closes it, so that the kernel's workers can end.
    pub fn close_ring(&mut self) {
        self.allow_inline_io(false);
        self.drain_ring();
        self.ring = None;
    }

    fn drain_ring(&mut self) {
        while let Some(ring) = self.ring.as_mut().filter(|ring| ring.is_busy()) {
            ring.sleep(&self.doorbells, None);
            self.poll_ring();
        }
    }

    /// Does the pool's work on this thread, since the pool can get none.
    #[cold]
    pub(super) fn work_unaided(&mut self) {
        log_limited!(Warn, "the disk is slow for want of threads; raise TasksMax or RLIMIT_NPROC");
        // That work may wait for the guards of our own transfers.
        let inline_io = self.inline_io.take();
        self.launch_gathered();
        self.drain_ring();
        while self.channels.is_busy() {
            if !self.channels.has_unsent() {
                self.doorbells.wait(None);
            }
            self.poll_channels();
        }
        self.inline_io = inline_io;
        self.pool.run_here(&mut self.outbox, &self.mailbox);
    }
}
