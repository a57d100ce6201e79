//! Every order, and every weak-memory outcome, of a few writes beside a backup.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use loom::sync::atomic::AtomicU64;
use loom::thread;

use super::{Bits, InFlight, Planes};

/// A disk of two granules, of which the first has changed since the last backup.
#[derive(Default)]
struct Model {
    in_flight: InFlight<2, AtomicU64>,
    /// Relaxed, so that only the protocol orders it.
    data: [AtomicU64; 2],
    recent: [AtomicU64; 1],
    taken: [AtomicU64; 1],
    done: [AtomicU64; 1],
    has_failed: AtomicU64,
}

impl Model {
    fn new() -> Arc<Self> {
        let model = Self::default();
        model.planes().mark(0..1);
        Arc::new(model)
    }

    fn planes(&self) -> Planes<'_, AtomicU64> {
        Planes { recent: &self.recent, taken: &self.taken }
    }

    /// Writes a granule on a thread of its own, which tells whether it was admitted.
    fn write(self: &Arc<Self>, granule: usize) -> thread::JoinHandle<bool> {
        let (model, bits) = (Arc::clone(self), granule as u64..granule as u64 + 1);
        thread::spawn(move || {
            let may_overwrite =
                || model.has_failed.load(Acquire) != 0 || Bits(&model.done).are_set(bits.clone());
            let is_admitted = model.in_flight.try_enter(granule, may_overwrite);
            if is_admitted {
                model.planes().mark(bits);
                model.data[granule].store(1, Relaxed);
                model.in_flight.leave(granule);
            }
            is_admitted
        })
    }

    /// Holds writes, and returns whether those in flight have ended. A real copy asks until then.
    fn hold(&self) -> bool {
        self.in_flight.set_copying(true);
        self.in_flight.is_drained()
    }

    fn is_dirty(&self, granule: usize) -> bool {
        self.planes().changed(0) >> granule & 1 != 0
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
            if model.hold() {
                let changed = [AtomicU64::new(0)];
                model.planes().copy_to(&changed);
                model.planes().begin_backup(Some(&model.done));
                for granule in (0..2).filter(|it| changed[0].load(Relaxed) >> it & 1 != 0) {
                    backup[granule] = model.data[granule].load(Relaxed);
                    Bits(&model.done).set(granule as u64..granule as u64 + 1);
                }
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
fn what_the_copy_needs_does_not_change_once_writes_have_drained() {
    loom::model(|| {
        let model = Model::new();
        let writer = model.write(0);
        let at_instant = model.hold().then(|| model.data[0].load(Relaxed));
        writer.join().unwrap();
        assert!(at_instant.is_none_or(|data| data == model.data[0].load(Relaxed)));
    });
}

#[test]
fn a_backup_that_fails_while_it_takes_the_bits_forgets_none() {
    loom::model(|| {
        let model = Model::new();
        assert!(model.hold());
        model.has_failed.store(1, Release);
        let writer = model.write(1);
        model.planes().begin_backup(Some(&model.done));
        assert!(writer.join().unwrap() && model.is_dirty(0) && model.is_dirty(1));
    });
}
