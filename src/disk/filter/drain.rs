//! Draining: holds new changes, and waits for those in flight.
//!
//! A queue counts a change and then looks for a drain. A drain shows itself and then reads the
//! counts. With a fence between the two steps on each side, one of them sees the other. The queue's
//! side is hot, so the drain's `membarrier` stands in for the queue's fence, and a change costs it
//! two plain stores and a load.

use std::io;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU64, compiler_fence, fence};
use std::sync::{Arc, Condvar, Mutex, PoisonError, Weak};
use std::time::{Duration, Instant};

use rustix::thread::{MembarrierCommand, membarrier, membarrier_query};

use crate::base::points::point;
use crate::base::{Context, fail, lock};
use crate::disk::layer::bits::Word;

/// One queue's changes in flight, on a cache line of its own. One thread at a time may change it.
#[derive(Debug, Default)]
#[repr(align(128))]
pub struct QueueCount<W = AtomicU64>(W);

impl<W: Word> QueueCount<W> {
    /// Counts a change, unless `is_draining` is set.
    #[inline]
    pub(super) fn try_enter(&self, is_draining: &W, fence: impl FnOnce()) -> bool {
        self.0.store(self.0.load(Relaxed) + 1, Release);
        fence();
        let is_admitted = is_draining.load(Acquire) == 0;
        if !is_admitted {
            self.leave();
        }
        is_admitted
    }

    /// Notes that a change has ended.
    #[inline]
    pub fn leave(&self) {
        self.0.store(self.0.load(Relaxed) - 1, Release);
    }

    pub(super) fn is_zero(&self) -> bool {
        self.0.load(Acquire) == 0
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Hold {
    #[default]
    None,
    Until(Instant),
    /// A change has waited until the deadline, and all go through again.
    Expired,
}

#[derive(Debug, Default)]
struct State {
    hold: Hold,
    queues: Vec<Weak<QueueCount>>,
    /// The changes in flight that had to wait for a drain.
    in_pool: usize,
}

/// The point that every change of a disk passes.
#[derive(Debug)]
pub struct Drain {
    is_draining: AtomicU64,
    has_membarrier: bool,
    state: Mutex<State>,
    ended: Condvar,
}

/// While this lives and has not expired, no change is in flight. Reads and flushes go on.
#[derive(Debug)]
pub struct Drained(Arc<Drain>);

impl Drain {
    pub fn new() -> Self {
        Self {
            is_draining: AtomicU64::new(0),
            has_membarrier: membarrier_query()
                .contains_command(MembarrierCommand::PrivateExpedited),
            state: Mutex::default(),
            ended: Condvar::new(),
        }
    }

    /// A count for a new queue.
    pub fn add_queue(&self) -> Arc<QueueCount> {
        let (count, mut state) = (Arc::default(), lock(&self.state));
        state.queues.retain(|queue| queue.strong_count() > 0);
        state.queues.push(Arc::downgrade(&count));
        count
    }

    /// Lets a queue begin a change, unless that must wait.
    #[inline]
    pub fn try_enter(&self, count: &QueueCount) -> bool {
        count.try_enter(&self.is_draining, || {
            if self.has_membarrier { compiler_fence(SeqCst) } else { fence(SeqCst) }
        })
    }

    /// Lets a change begin, once the drain has ended or expired.
    pub fn enter(&self) {
        let mut state = lock(&self.state);
        while let Hold::Until(deadline) = state.hold {
            match deadline.checked_duration_since(Instant::now()) {
                Some(left) => {
                    let waited = self.ended.wait_timeout(state, left);
                    state = waited.unwrap_or_else(PoisonError::into_inner).0;
                }
                None => self.set(&mut state, Hold::Expired),
            }
        }
        state.in_pool += 1;
    }

    /// Notes the end of a change that came through [`Self::enter`].
    pub fn leave(&self) {
        lock(&self.state).in_pool -= 1;
    }

    fn set(&self, state: &mut State, hold: Hold) {
        state.hold = hold;
        self.is_draining.store(matches!(hold, Hold::Until(_)).into(), Release);
        self.ended.notify_all();
    }

    /// Gets ready for [`Self::drain`]. This takes milliseconds the first time.
    pub fn prepare(&self) -> io::Result<()> {
        if self.has_membarrier {
            membarrier(MembarrierCommand::RegisterPrivateExpedited).context("membarrier")?;
        }
        Ok(())
    }

    /// Holds new changes for at most `timeout`, and waits for those in flight.
    pub fn drain(self: &Arc<Self>, timeout: Duration) -> io::Result<Drained> {
        self.prepare()?;
        let (deadline, mut state) = (Instant::now() + timeout, lock(&self.state));
        if state.hold != Hold::None {
            fail!(Busy, "the guest's writes are being held already");
        }
        self.set(&mut state, Hold::Until(deadline));
        let mut busy: Vec<_> = state.queues.iter().filter_map(Weak::upgrade).collect();
        drop(state);
        let drained = Drained(Arc::clone(self));
        fence(SeqCst);
        if self.has_membarrier {
            membarrier(MembarrierCommand::PrivateExpedited).context("membarrier")?;
        }
        point("copy.holding");
        loop {
            // A count that has been zero rises again only for a change that is turned away.
            busy.retain(|count| !count.is_zero());
            if busy.is_empty() && lock(&self.state).in_pool == 0 {
                return drained.check().map(|()| drained);
            }
            drained.check()?;
            if Instant::now() > deadline {
                fail!(TimedOut, "the guest's writes in flight do not end");
            }
            std::thread::sleep(Duration::from_micros(50));
        }
    }
}

impl Drained {
    /// Fails if a change has gone through since the drain. What was done before a success was done
    /// with none in flight.
    pub fn check(&self) -> io::Result<()> {
        if lock(&self.0.state).hold == Hold::Expired {
            fail!(TimedOut, "the guest's writes could be held no longer");
        }
        Ok(())
    }
}

impl Drop for Drained {
    fn drop(&mut self) {
        self.0.set(&mut lock(&self.0.state), Hold::None);
    }
}
