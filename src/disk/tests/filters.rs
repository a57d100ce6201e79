//! The drain, copy-before-write and dirty tracking, with a fault at each call to the store.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::{FORMATS, Queue, Rig, SIZE, written};
use crate::base::{Code, clock, random_word};
use crate::disk::engine::{Engine, LocalRings};
use crate::disk::filter::{BitmapFiles, CopyKind, GRANULE};
use crate::disk::format::FormatKind;
use crate::disk::jobs::SnapshotReader;
use crate::disk::layer::{Access, Action};
use crate::disk::store::local::LocalFile;
use crate::disk::store::memory::{Fault, MemoryStore};

const LONG: Duration = Duration::from_secs(60);

/// A chain of backups, as `vblkctl` takes it.
pub struct Backups<'r> {
    rig: &'r Rig,
    token: Option<u64>,
    /// What restoring the last whole one gives.
    pub restored: Vec<u8>,
    /// How many bytes that one has read.
    bytes_read: u64,
}

pub struct Backup {
    reader: SnapshotReader,
    is_increment: bool,
}

impl<'r> Backups<'r> {
    pub fn of(rig: &'r Rig) -> Self {
        let files = BitmapFiles { live: tempfile::tempfile().unwrap(), stored: None };
        rig.disk().track(files, 1, false).unwrap();
        Self { rig, token: None, restored: Vec::new(), bytes_read: 0 }
    }

    pub fn begin(&self) -> io::Result<Backup> {
        let scratch = tempfile::tempfile()?;
        let mut reader = SnapshotReader::prepare(&self.rig.owner, CopyKind::Backup, scratch, SIZE)?;
        reader.hold()?;
        let is_increment = reader.take(self.token)?.is_none();
        Ok(Backup { reader, is_increment })
    }

    pub fn finish(&mut self, Backup { reader, is_increment }: Backup) -> io::Result<()> {
        let mut disk = if is_increment { self.restored.clone() } else { written(&[]) };
        let mut bytes_read = 0;
        for run in reader.block_status(0..SIZE)?.0 {
            let part = &mut disk[run.bytes.start as usize..run.bytes.end as usize];
            part.fill(0);
            if run.has_data {
                reader.read(run.bytes.start, part)?;
                bytes_read += part.len() as u64;
            }
        }
        let token = random_word()?;
        reader.commit(token)?;
        (self.token, self.restored, self.bytes_read) = (Some(token), disk, bytes_read);
        Ok(())
    }

    fn take(&mut self) -> io::Result<()> {
        self.begin().and_then(|backup| self.finish(backup))
    }
}

/// A disk with data in its first three granules.
fn in_memory(kind: FormatKind) -> (Arc<MemoryStore>, Rig) {
    let store = MemoryStore::holding(&[]);
    let rig = Rig::create(store.clone(), kind);
    rig.queue().write(0..3 * GRANULE, 1);
    (store, rig)
}

/// One change of each kind, to old data, to new data and to none.
const CHANGES: [(Action, u64, u64); 5] = [
    (Action::Write, GRANULE - 512, GRANULE + 512),
    (Action::Zero, 2 * GRANULE, 2 * GRANULE + 4096),
    (Action::Discard, 2 * GRANULE, 3 * GRANULE),
    (Action::Erase, 0, 512),
    (Action::Write, 3 * GRANULE, 3 * GRANULE + 512),
];

/// Makes a backup, and then a second with `fault` at each call in turn, while the guest makes one
/// change. `check` is called after each.
fn with_a_fault_at_each_call(
    fault: Fault,
    check: impl Fn(&MemoryStore, &mut Backups<'_>, &mut Queue<'_>, FormatKind),
) {
    for (kind, (action, start, end)) in FORMATS.into_iter().flat_map(|it| CHANGES.map(|c| (it, c)))
    {
        for calls in 0.. {
            let (store, rig) = in_memory(kind);
            let (mut queue, mut backups) = (rig.queue(), Backups::of(&rig));
            backups.take().unwrap();
            let first = backups.restored.clone();
            queue.write(512..1024, 2);
            queue.write(2 * GRANULE..2 * GRANULE + 512, 2);
            let at_instant = queue.contents();

            store.inject(calls, fault);
            let backup = backups.begin().unwrap();
            assert!(backup.is_increment);
            let changed = queue.run(action, start..end, 3);
            let is_backup_sound = backup.reader.check().is_ok();
            let finished = backups.finish(backup);

            let expected = if finished.is_ok() { &at_instant } else { &first };
            assert!(backups.restored == *expected, "{kind:?} {action:?} {calls}");
            if !store.has_faulted() {
                assert!(calls > 1 && changed.is_ok() && finished.is_ok());
                store.resume();
                check(&store, &mut backups, &mut queue, kind);
                break;
            }
            // A failure to keep old data is the backup's alone.
            assert!(is_backup_sound || changed.is_ok() || fault == Fault::PowerCut);
            check(&store, &mut backups, &mut queue, kind);
        }
    }
}

#[test]
fn after_an_error_at_any_call_the_next_backup_has_every_change() {
    for errno in [libc::EIO, libc::ENOSPC] {
        with_a_fault_at_each_call(Fault::Error(errno), |_, backups, queue, _| {
            if backups.rig.disk().syncs().has_failed() {
                assert!(!backups.begin().unwrap().is_increment);
                return assert_eq!(Code::of(&backups.take().unwrap_err()), Code::SyncFailed);
            }
            backups.take().unwrap();
            assert!(backups.restored == queue.contents());
        });
    }
}

#[test]
fn a_power_cut_at_any_call_takes_nothing_from_the_disk_that_a_whole_backup_has() {
    with_a_fault_at_each_call(Fault::PowerCut, |store, backups, _, kind| {
        let disk = Rig::open(store.after_power_cut(|| false), kind).queue().contents();
        // Nothing else changes this sector, and the guest has never flushed it.
        let sector = 512..1024;
        assert!(disk[sector.clone()] == [2; 512] || backups.restored[sector] == [1; 512]);
    });
}

#[test]
fn an_increment_reads_only_the_granules_that_have_changed() {
    let (_, rig) = in_memory(FormatKind::Raw);
    let (mut queue, mut backups) = (rig.queue(), Backups::of(&rig));
    let mut bytes_read_after = |writes: &[u64]| {
        writes.iter().for_each(|at| queue.write(*at..at + 512, 2));
        backups.take().unwrap();
        backups.bytes_read
    };
    let writes: [&[u64]; 4] = [&[], &[GRANULE], &[], &[0, 512, 3 * GRANULE]];
    assert_eq!(writes.map(&mut bytes_read_after), [3, 1, 0, 2].map(|count| count * GRANULE));
}

#[test]
fn a_disk_has_no_filter_before_a_snapshot_or_after_it() {
    let (_, rig) = in_memory(FormatKind::Raw);
    let has_filter = || rig.disk().filters.channel().is_some();
    let scratch = tempfile::tempfile().unwrap();
    let mut reader =
        SnapshotReader::prepare(&rig.owner, CopyKind::Snapshot, scratch, SIZE).unwrap();
    reader.hold().unwrap();
    assert!(!has_filter());
    reader.take(None).unwrap();
    assert!(has_filter());
    drop(reader);
    assert!(!has_filter());
}

#[test]
fn a_drain_waits_for_a_change_in_flight_however_that_was_admitted() {
    for was_held in [false, true] {
        let (store, rig) = in_memory(FormatKind::Raw);
        let mut queue = rig.queue();
        let earlier = was_held.then(|| rig.disk().drain(LONG).unwrap());
        store.inject(0, Fault::Stall);
        queue.start(Action::Write, 0..512, 2);
        drop(earlier);
        store.wait_for_stall();
        let refusal = rig.disk().drain(Duration::from_millis(5)).err();
        store.resume();
        assert_eq!(refusal.as_ref().map(Code::of), Some(Code::TimedOut));
        queue.finish().unwrap();
        rig.disk().drain(LONG).unwrap();
    }
}

#[test]
fn under_a_drain_reads_and_flushes_go_on_and_changes_wait() {
    let (_, rig) = in_memory(FormatKind::Raw);
    let (mut writer, mut reader) = (rig.queue(), rig.queue());
    let drained = rig.disk().drain(LONG).unwrap();
    writer.start(Action::Write, 0..512, 2);
    writer.start(Action::Zero, 512..1024, 0);
    reader.run(Action::Flush, 0..0, 0).unwrap();
    assert!(reader.contents() == written(&[(0..3 * GRANULE, 1)]));
    drained.check().unwrap();
    drop(drained);
    writer.finish().and(writer.finish()).unwrap();
    assert!(reader.contents() == written(&[(1024..3 * GRANULE, 1), (0..512, 2)]));
}

#[test]
fn a_drain_that_is_held_too_long_lets_changes_through_and_says_so() {
    let (_, rig) = in_memory(FormatKind::Raw);
    let drained = rig.disk().drain(Duration::from_millis(1)).unwrap();
    rig.queue().write(0..512, 2);
    assert_eq!(Code::of(&drained.check().unwrap_err()), Code::TimedOut);
}

/// Each ring numbers its operations from zero, and together they may have more than an io_uring.
#[test]
fn any_number_of_operations_with_one_number_share_a_queue() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let store = LocalFile::open(file.path(), Access::ReadWrite, false).unwrap();
    let (rig, engine) = (Rig::create(Arc::new(store), FormatKind::Raw), Box::new(LocalRings));
    let engine = Engine::io_uring(engine).unwrap();
    let mut queue = Queue::on(&rig.pool, &engine);
    let writes: Vec<_> = (0..SIZE / 512).map(|it| (512 * it..512 * (it + 1), it as u8)).collect();
    writes.iter().for_each(|(bytes, fill)| queue.submit(Action::Write, bytes.clone(), *fill));
    writes.iter().for_each(|_| queue.finish().unwrap());
    assert!(queue.contents() == written(&writes));
}

#[test]
fn tracking_that_begins_after_the_instant_is_no_base_for_an_increment() {
    let rig = Rig::create(MemoryStore::holding(&[]), FormatKind::Raw);
    let begin = |after| {
        let scratch = tempfile::tempfile().unwrap();
        let mut reader =
            SnapshotReader::prepare(&rig.owner, CopyKind::Backup, scratch, SIZE).unwrap();
        reader.hold().unwrap();
        let is_increment = reader.take(after).unwrap().is_none();
        (reader, is_increment)
    };
    let (first, _) = begin(None);
    rig.queue().write(0..512, 2);
    let files = BitmapFiles { live: tempfile::tempfile().unwrap(), stored: None };
    let _ = rig.disk().track(files, 1, false).and_then(|()| first.commit(7));
    drop(first);
    let (second, is_increment) = begin(Some(7));
    let runs = second.block_status(0..SIZE).unwrap().0;
    assert!(!is_increment || !runs.is_empty(), "the increment lacks a write");
}

#[test]
fn zeroing_that_waits_for_a_copy_does_not_hold_up_zeroing_that_need_not() {
    let store = MemoryStore::holding(&[]);
    let rig = Rig::create(store.clone(), FormatKind::Raw);
    let (mut waiting, mut free) = (rig.queue(), rig.queue());
    waiting.write(0..SIZE, 1);
    let scratch = tempfile::tempfile().unwrap();
    let mut reader =
        SnapshotReader::prepare(&rig.owner, CopyKind::Snapshot, scratch, SIZE).unwrap();
    reader.hold().and_then(|()| reader.take(None)).unwrap();
    reader.read(0, &mut vec![0; GRANULE as usize]).unwrap();
    store.inject(0, Fault::Stall);
    let has_ended = std::thread::scope(|scope| {
        scope.spawn(|| reader.read(GRANULE, &mut vec![0; GRANULE as usize]));
        store.wait_for_stall();
        (0..4).for_each(|_| waiting.start(Action::Zero, GRANULE..GRANULE + 512, 0));
        free.start(Action::Zero, 0..512, 0);
        let has_ended = clock::retry(LONG, || {
            free.queue.poll();
            Ok(free.queue.next_completion().is_some())
        });
        store.resume();
        has_ended
    });
    assert!(has_ended.unwrap(), "a granule that the copy has read already could not be zeroed");
}
