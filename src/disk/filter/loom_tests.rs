//! Every order, and every weak-memory outcome, of a few writes beside a backup.
//!
//! `membarrier` is modelled as what it stands for: a full fence on each side.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};

use loom::sync::atomic::{AtomicU64, fence};
use loom::thread;

use super::GRANULE;
use super::drain::QueueCount;
use super::planes::Planes;
use crate::disk::layer::DirtyBitmap;

/// A disk of two granules, each with a queue. The first has changed since the last backup.
#[derive(Default)]
struct Model {
    queues: [QueueCount<AtomicU64>; 2],
    is_draining: AtomicU64,
    /// Relaxed, so that only the protocol orders it.
    data: [AtomicU64; 2],
    recent: [AtomicU64; 1],
    taken: [AtomicU64; 1],
    done: [AtomicU64; 1],
}

impl Model {
    fn new() -> Arc<Self> {
        let model = Self::default();
        model.mark(0);
        Arc::new(model)
    }

    fn planes(&self) -> Planes<'_, AtomicU64> {
        Planes::over(&self.recent, &self.taken)
    }

    fn mark(&self, granule: usize) {
        self.planes().recent.mark(&(granule as u64 * GRANULE..granule as u64 * GRANULE + 1));
    }

    /// Writes a granule on a thread of its own, which tells whether it was admitted.
    fn write(self: &Arc<Self>, granule: usize) -> thread::JoinHandle<bool> {
        let model = Arc::clone(self);
        thread::spawn(move || {
            let is_admitted = model.queues[granule].try_enter(&model.is_draining, || fence(SeqCst));
            if is_admitted {
                model.mark(granule);
                model.data[granule].store(1, Relaxed);
                model.queues[granule].leave();
            }
            is_admitted
        })
    }

    /// Holds writes, and returns whether those in flight have ended. A real drain asks until then.
    fn drain(&self) -> bool {
        self.is_draining.store(1, Release);
        fence(SeqCst);
        self.queues.iter().all(QueueCount::is_zero)
    }

    fn is_dirty(&self, granule: usize) -> bool {
        let changed = [AtomicU64::new(0)];
        self.planes().add_to(&DirtyBitmap::over(&changed[..], GRANULE.ilog2()));
        changed[0].load(Relaxed) >> granule & 1 != 0
    }
}

#[test]
fn each_write_is_in_the_increment_or_marked_for_the_next() {
    for granules in [&[0][..], &[1], &[0, 1]] {
        let mut checker = loom::model::Builder::new();
        checker.preemption_bound = (granules.len() > 1).then_some(3);
        checker.check(move || {
            let model = Model::new();
            let writers: Vec<_> = granules.iter().map(|granule| model.write(*granule)).collect();
            let mut backup = [0; 2];
            if model.drain() {
                model.planes().begin_backup(Some(&model.done));
                for granule in (0..2).filter(|it| model.done[0].load(Relaxed) >> it & 1 == 0) {
                    backup[granule] = model.data[granule].load(Relaxed);
                }
                model.is_draining.store(0, Release);
                model.planes().end_backup();
            }
            for (granule, writer) in granules.iter().zip(writers) {
                let is_written = writer.join().unwrap();
                assert!(!is_written || backup[*granule] == 1 || model.is_dirty(*granule));
            }
        });
    }
}

#[test]
fn nothing_changes_once_writes_have_drained() {
    loom::model(|| {
        let model = Model::new();
        let writer = model.write(0);
        let at_instant = model.drain().then(|| model.data[0].load(Relaxed));
        writer.join().unwrap();
        assert!(at_instant.is_none_or(|data| data == model.data[0].load(Relaxed)));
    });
}

#[test]
fn a_drain_that_expires_while_a_backup_takes_the_bits_loses_none() {
    loom::model(|| {
        let model = Model::new();
        let writer = model.write(1);
        model.planes().begin_backup(Some(&model.done));
        assert!(writer.join().unwrap() && model.is_dirty(0) && model.is_dirty(1));
    });
}
