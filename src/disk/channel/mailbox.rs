//! The way back from the pool's threads to a queue.

use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use vmm_sys_util::eventfd::{EFD_CLOEXEC, EFD_NONBLOCK, EventFd};

use crate::base::lock;
use crate::disk::layer::Completion;

/// Where the pool leaves one queue's completions.
pub struct Mailbox {
    completions: Mutex<Vec<Completion>>,
    /// Mirrors whether `completions` holds any, for a polling reader. Written under the mutex.
    has_mail: AtomicBool,
    doorbell: EventFd,
}

impl Mailbox {
    pub fn new() -> io::Result<Self> {
        let doorbell = EventFd::new(EFD_NONBLOCK | EFD_CLOEXEC)?;
        Ok(Self { completions: Mutex::default(), has_mail: AtomicBool::new(false), doorbell })
    }

    /// Returns whether the doorbell must be rung.
    fn post(&self, completion: Completion) -> bool {
        let mut completions = lock(&self.completions);
        completions.push(completion);
        !self.has_mail.swap(true, Ordering::Relaxed)
    }

    #[inline]
    pub fn has_mail(&self) -> bool {
        self.has_mail.load(Ordering::Relaxed)
    }

    /// Moves the mail to `target`, and returns how much there was.
    #[inline]
    pub fn collect(&self, target: &mut VecDeque<Completion>) -> usize {
        if !self.has_mail() {
            return 0;
        }
        let mut completions = lock(&self.completions);
        self.has_mail.store(false, Ordering::Relaxed);
        let count = completions.len();
        target.extend(completions.drain(..));
        count
    }
}

impl AsRawFd for Mailbox {
    fn as_raw_fd(&self) -> RawFd {
        self.doorbell.as_raw_fd()
    }
}

/// Mailboxes to ring once a whole batch is in them, so that a woken queue finds all of it.
#[derive(Default)]
pub struct Deliveries(Vec<Arc<Mailbox>>);

impl Deliveries {
    pub fn add(&mut self, mailbox: Arc<Mailbox>, completion: Completion) {
        if mailbox.post(completion) {
            self.0.push(mailbox);
        }
    }

    pub fn ring(&mut self) {
        for mailbox in self.0.drain(..) {
            let _ = mailbox.doorbell.write(1);
        }
    }
}
