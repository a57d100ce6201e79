//! Runs a scenario once for each call that it makes to its store, with a fault at that call.

use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use tempfile::NamedTempFile;

use super::image::{self, Layout, Report, SNAPSHOT_BYTES};
use super::model::{BASE, BASE_DATA, Model, SNAPSHOT, Tag, ZEROES, data};
use crate::base::zeroed::Words;
use crate::disk::format::qcow2::Qcow2;
use crate::disk::format::qcow2::journal::JOURNAL_WORDS;
use crate::disk::format::{
    BackingOptions, Format, FormatKind, FormatOptions, JournalMemory, Metadata,
};
use crate::disk::layer::{Access, Clear, Layer, SECTOR};
use crate::disk::store::Store;
use crate::disk::store::memory::{Fault, MemoryStore};

/// How many random sets of surviving sectors each power cut gets.
const SEEDS: u64 = 6;
/// What the guest writes between an error and the retry. No scenario writes there.
const BYSTANDER: Range<u64> = 100..101;

/// One thing that is done to a disk. Ranges and sizes are in sectors.
#[derive(Clone, Debug)]
pub enum Step {
    Write(Range<u64>),
    Clear(Range<u64>, Clear),
    Flush,
    Tidy,
    Grow(u64),
    Flatten,
    /// The daemon is killed, and the next one opens the image and replays the journal.
    Restart,
}

pub struct Scenario<'s> {
    pub layout: Layout,
    /// Steps that run first, without faults.
    pub setup: &'s [Step],
    pub steps: &'s [Step],
    /// Whether the steps have done what they are there for, by the image before and after them.
    pub has_worked: fn(&Report, &Report) -> bool,
}

#[derive(Debug)]
struct Memory(Words);

impl JournalMemory for Memory {
    fn words(&self) -> &[AtomicU64] {
        &self.0
    }
}

impl Memory {
    fn new() -> Arc<Self> {
        Arc::new(Self(Words::new(JOURNAL_WORDS)))
    }

    /// No scenario fills more than the start of the journal.
    fn copy(&self) -> Arc<Self> {
        let copy = Self::new();
        for (to, from) in copy.0.iter().zip(&self.0[..2048]) {
            to.store(from.load(Relaxed), Relaxed);
        }
        copy
    }
}

/// Prints where a test was, if it panics.
struct Whereabouts(String);

impl Drop for Whereabouts {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("... {}", self.0);
        }
    }
}

/// A disk, and what it may hold.
struct Run<'r> {
    options: &'r FormatOptions,
    store: Arc<MemoryStore>,
    journal: Option<Arc<Memory>>,
    /// Missing after a restart has failed.
    disk: Option<Qcow2>,
    /// Now, or after a kill.
    live: Model,
    /// After a power cut.
    stable: Model,
    last_tag: Tag,
}

fn open(
    store: &Arc<MemoryStore>,
    journal: Option<Arc<Memory>>,
    options: &FormatOptions,
) -> io::Result<Qcow2> {
    let disk = Qcow2::open(store.clone(), Access::ReadWrite, options)?;
    disk.set_journal_memory(journal.map(|memory| memory as _))?;
    disk.recover()?;
    Ok(disk)
}

impl Run<'_> {
    fn step(&mut self, step: &Step) -> io::Result<()> {
        let bytes = |sectors: &Range<u64>| sectors.start * SECTOR..sectors.end * SECTOR;
        let Some(disk) = self.disk.as_ref().filter(|_| !matches!(step, Step::Restart)) else {
            self.disk = None;
            self.disk = Some(open(&self.store, self.journal.clone(), self.options)?);
            return Ok(());
        };
        let mut allow = |bytes: &Range<u64>, tag: Tag| {
            self.live.allow(bytes, tag);
            self.stable.allow(bytes, tag);
        };
        match step {
            Step::Write(sectors) => {
                self.last_tag += 1;
                let (bytes, tag) = (bytes(sectors), self.last_tag);
                allow(&bytes, tag);
                disk.write_bytes(bytes.start, &data(tag, bytes.clone()))?;
                self.live.require(&bytes, tag);
            }
            Step::Clear(sectors, how) => {
                allow(&bytes(sectors), ZEROES);
                disk.clear(bytes(sectors), *how)?;
                if *how != Clear::Discard {
                    self.live.require(&bytes(sectors), ZEROES);
                }
            }
            Step::Flush | Step::Tidy => {
                if matches!(step, Step::Flush) { disk.flush() } else { disk.tidy() }?;
                self.stable = self.live.clone();
            }
            Step::Grow(sectors) => {
                self.live.sizes.push(sectors * SECTOR);
                self.stable.sizes.push(sectors * SECTOR);
                disk.grow(disk.size(), sectors * SECTOR)?;
                self.live.sizes = vec![sectors * SECTOR];
            }
            Step::Flatten => {
                let mut done = 0;
                while done < disk.size() {
                    done = disk.stream(done..disk.size(), &|step| step())?;
                }
                disk.drop_base()?;
            }
            Step::Restart => unreachable!(),
        }
        Ok(())
    }

    /// Goes on after an error as a guest would. Unless a sync has failed, everything must work.
    fn steps_with_retry(&mut self, steps: &[Step], errno: i32) {
        for step in steps {
            let Err(error) = self.step(step) else { continue };
            assert!(self.store.has_faulted(), "{step:?} failed by itself: {error}");
            let has_failed_sync = self.store.syncs().has_failed();
            if !has_failed_sync {
                // A write is held for space only if its error still says so.
                assert_eq!(error.kind(), io::Error::from_raw_os_error(errno).kind(), "{error}");
            }
            let bystander = self.disk.is_some().then_some(Step::Write(BYSTANDER));
            for step in bystander.iter().chain([step]) {
                let result = self.step(step);
                assert!(has_failed_sync || result.is_ok(), "{step:?} after an error: {result:?}");
                self.check_kill();
            }
        }
        if self.disk.is_some() {
            let flushed = self.step(&Step::Flush);
            assert_eq!(flushed.is_err(), self.store.syncs().has_failed(), "{flushed:?}");
            self.live.check(self.disk.as_ref().unwrap());
        }
    }

    /// Checks the image in `store` as it is, and once the next daemon has recovered and flushed it.
    fn check(&self, store: &Arc<MemoryStore>, journal: Option<Arc<Memory>>, model: &Model) {
        let (mut report, has_journal) = (image::check(store), journal.is_some());
        let disk = open(store, journal, self.options).unwrap();
        let changed = model.check(&disk);
        if has_journal {
            disk.flush().unwrap();
            report = image::check(store);
        }
        model.check_snapshot_and_bitmaps(&report, &changed);
    }

    fn check_kill(&self) {
        let _at = Whereabouts("after a kill".into());
        let journal = self.journal.as_deref().map(Memory::copy);
        self.check(&self.store.after_power_cut(|| true), journal, &self.live);
    }

    /// With all of the unflushed sectors surviving, with none, and with random sets of them.
    fn check_power_cuts(&self) {
        let mut tried = Vec::new();
        for seed in 0..2 + SEEDS {
            let mut rng = fastrand::Rng::with_seed(self.store.calls() << 8 | seed);
            let mut survivors = Vec::new();
            let store = self.store.after_power_cut(|| {
                survivors.push(if seed < 2 { seed == 0 } else { rng.bool() });
                survivors[survivors.len() - 1]
            });
            if !tried.contains(&survivors) {
                let _at = Whereabouts(format!("after a power cut with seed {seed}"));
                self.check(&store, None, &self.stable);
                tried.push(survivors);
            }
        }
    }
}

impl Scenario<'_> {
    /// Runs it with and without journal memory: first with no fault, and then with each.
    pub fn run(&self) {
        // An open image has 58 MiB of zeroed tables. glibc would learn to take them from its heap, and
        // clearing them there makes these tests four times slower.
        #[cfg(target_env = "gnu")]
        // SAFETY: this only sets a number, under the allocator's own lock.
        unsafe {
            libc::mallopt(libc::M_MMAP_THRESHOLD, 1 << 20)
        };
        let base = NamedTempFile::new().unwrap();
        for part in BASE_DATA {
            base.as_file().write_all_at(&data(BASE, part.clone()), part.start).unwrap();
        }
        let backing = BackingOptions {
            file: Some(base.path().into()),
            format: Some(FormatKind::Raw),
            directories: Vec::new(),
        };
        let options = FormatOptions { backing, ..FormatOptions::default() };
        let image = self.layout.build(base.path(), &data(SNAPSHOT, 0..SNAPSHOT_BYTES));
        for has_journal in [true, false] {
            let _at = Whereabouts(format!("{:?}, has_journal: {has_journal}", self.layout));
            let start = || {
                let mut run = Run {
                    options: &options,
                    store: image.after_power_cut(|| true),
                    journal: has_journal.then(Memory::new),
                    disk: None,
                    live: Model::new(self.layout),
                    stable: Model::new(self.layout),
                    last_tag: SNAPSHOT,
                };
                [Step::Restart].iter().chain(self.setup).for_each(|step| run.step(step).unwrap());
                run
            };
            for call in 0..self.run_without_fault(start(), image::check(&image).leaks) {
                for fault in [Fault::PowerCut, Fault::Error(libc::EIO), Fault::Error(libc::ENOSPC)]
                {
                    let _at = Whereabouts(format!("with {fault:?} at call {call}"));
                    self.run_with_fault(start(), call, fault);
                }
            }
        }
    }

    /// Returns how many calls the steps make.
    fn run_without_fault(&self, mut run: Run<'_>, old_leaks: usize) -> u64 {
        let report = |run: &Run<'_>| image::check(&run.store.after_power_cut(|| true));
        let (before, first_call) = (report(&run), run.store.calls());
        for step in self.steps {
            let _at = Whereabouts(format!("at {step:?}, with no fault"));
            run.step(step).unwrap();
            run.check_kill();
            run.check_power_cuts();
        }
        let (after, calls) = (report(&run), run.store.calls() - first_call);
        assert!((self.has_worked)(&before, &after), "{before:?} became {after:?}");
        run.step(&Step::Tidy).unwrap();
        if !self.setup.iter().chain(self.steps).any(|step| matches!(step, Step::Restart)) {
            assert_eq!(report(&run).leaks, old_leaks, "a clean stop has leaked clusters");
        }
        calls
    }

    fn run_with_fault(&self, mut run: Run<'_>, call: u64, fault: Fault) {
        run.store.inject(call, fault);
        match fault {
            Fault::Error(errno) => run.steps_with_retry(self.steps, errno),
            // No call has any effect from then on, so this is also a kill at that call.
            _ => drop(self.steps.iter().try_for_each(|step| run.step(step))),
        }
        assert!(run.store.has_faulted());
        run.check_kill();
        run.check_power_cuts();
    }
}
