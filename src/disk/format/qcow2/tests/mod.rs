//! Each operation on a store in memory, with an error, a kill and a power cut at every call to it.
//!
//! Whatever happens, the disk must match [`model`], and its refcounts must pass [`image::check`].

mod harness;
mod image;
mod model;

use harness::Scenario;
use harness::Step::{self, Flatten, Flush, Grow, Restart, Tidy, Write};
use image::{Layout, Report};

use super::Qcow2;
use crate::disk::format::{Format, FormatOptions};
use crate::disk::layer::{Access, Clear, Layer, is_zero};
use crate::disk::store::Store;
use crate::disk::store::memory::{Fault, MemoryStore};

/// Two sectors to a cluster, and 256 to an L2 table. A refcount block covers 128 clusters.
const PLAIN: Layout = Layout {
    version: 3,
    cluster_bits: 10,
    has_subclusters: false,
    has_base: false,
    has_snapshot: false,
    bitmaps: 0,
    padded_to: 0,
};
/// One sector to a cluster. One cluster of the L1 table, the refcount table or a bitmap covers 4,096.
const TINY: Layout = Layout { cluster_bits: 9, ..PLAIN };
const OVERLAY: Layout = Layout { has_base: true, ..PLAIN };
const VERSION_2: Layout = Layout { version: 2, ..OVERLAY };
/// 32 sectors to a cluster, and one to a subcluster.
const SUBCLUSTERS: Layout = Layout { cluster_bits: 14, has_subclusters: true, ..OVERLAY };
const SNAPSHOT: Layout = Layout { has_snapshot: true, ..PLAIN };
const BITMAPS: Layout = Layout { bitmaps: 2, ..PLAIN };

fn run(layout: Layout, setup: &[Step], steps: &[Step], has_worked: fn(&Report, &Report) -> bool) {
    Scenario { layout, setup, steps, has_worked }.run()
}

fn has_more_data(old: &Report, new: &Report) -> bool {
    new.data_clusters > old.data_clusters
}

fn has_less_data(old: &Report, new: &Report) -> bool {
    new.data_clusters < old.data_clusters
}

fn has_stored_bitmaps(_: &Report, new: &Report) -> bool {
    new.bitmaps.iter().all(|bits| bits.as_ref().is_some_and(|bits| !is_zero(bits)))
}

#[test]
fn first_writes_and_a_flush() {
    for layout in [PLAIN, OVERLAY, VERSION_2, SUBCLUSTERS] {
        let steps = [Write(3..8), Write(4..5), Write(41..42), Flush];
        run(layout, &[Write(0..1), Flush], &steps, has_more_data);
    }
}

#[test]
fn a_write_that_makes_l2_tables() {
    for layout in [PLAIN, OVERLAY] {
        run(layout, &[], &[Write(255..263), Flush], |_, new| new.l2_tables == 2);
    }
}

#[test]
fn a_write_that_makes_a_refcount_block() {
    let layout = Layout { padded_to: 125, ..PLAIN };
    run(layout, &[Write(0..1)], &[Write(2..9), Flush], |old, new| {
        new.refcount_blocks > old.refcount_blocks && new.reftable == old.reftable
    });
}

#[test]
fn a_write_that_moves_the_refcount_table() {
    let layout = Layout { padded_to: 4094, ..TINY };
    run(layout, &[Write(0..1)], &[Write(1..2), Flush], |old, new| new.reftable != old.reftable);
}

#[test]
fn changes_of_what_a_snapshot_shares() {
    let steps = [Write(1..3), Step::Clear(4..7, Clear::Zero { unmap: true }), Flush, Write(20..24)];
    run(SNAPSHOT, &[], &steps, |old, new| new.length > old.length);
}

#[test]
fn a_discard_and_the_reuse_of_its_clusters() {
    for layout in [PLAIN, OVERLAY] {
        let steps = [Step::Clear(1..40, Clear::Discard), Write(60..65), Flush];
        run(layout, &[Write(0..40), Flush], &steps, |old, new| {
            has_less_data(old, new) && new.length == old.length
        });
    }
}

#[test]
fn a_discard_of_unflushed_writes() {
    let steps = [Write(2..8), Step::Clear(0..6, Clear::Discard), Write(4..5), Flush];
    run(PLAIN, &[Write(0..2), Flush], &steps, has_more_data);
}

#[test]
fn zeroing_that_unmaps() {
    for layout in [PLAIN, OVERLAY, SUBCLUSTERS] {
        let steps = [Step::Clear(0..65, Clear::Zero { unmap: true }), Flush];
        run(layout, &[Write(0..6), Write(64..66), Flush], &steps, has_less_data);
    }
}

#[test]
fn zeroing_in_place_and_erasing() {
    for layout in [OVERLAY, VERSION_2] {
        for how in [Clear::Zero { unmap: false }, Clear::Erase] {
            run(layout, &[Write(0..4), Flush], &[Step::Clear(1..9, how), Flush], has_more_data);
        }
    }
}

#[test]
fn a_tidy_that_cuts_off_the_free_end() {
    let setup = [Write(0..12), Flush, Step::Clear(6..12, Clear::Discard), Write(20..21)];
    run(PLAIN, &setup, &[Tidy], |old, new| new.length < old.length && new.leaks == 0);
}

#[test]
fn growth_over_a_longer_base() {
    run(OVERLAY, &[], &[Grow(520), Write(385..386), Flush], |old, new| {
        new.l1_table == old.l1_table && new.l2_tables > old.l2_tables
    });
}

#[test]
fn growth_with_a_new_l1_table() {
    let steps = [Grow(4200), Write(4100..4102), Flush, Write(70..72)];
    run(TINY, &[Write(0..2)], &steps, |old, new| new.l1_table != old.l1_table);
}

#[test]
fn a_flatten() {
    for layout in [OVERLAY, VERSION_2] {
        run(layout, &[Write(3..6)], &[Flatten], |old, new| old.has_base && !new.has_base);
    }
}

#[test]
fn marking_and_storing_bitmaps() {
    // The first write uses up the reserve, so the bitmaps need a new one. The second is in place.
    run(BITMAPS, &[], &[Write(0..29), Tidy, Write(29..30), Tidy], has_stored_bitmaps);
}

#[test]
fn storing_a_bitmap_whose_table_moves() {
    let layout = Layout { bitmaps: 1, ..TINY };
    run(layout, &[Grow(65 * 4096), Write(4100..4101)], &[Tidy], has_stored_bitmaps);
}

#[test]
fn a_replay_of_the_journal() {
    for layout in [OVERLAY, SUBCLUSTERS, SNAPSHOT, BITMAPS] {
        let setup = [Write(0..1), Flush, Write(3..6), Write(40..41)];
        run(layout, &setup, &[Restart, Write(70..71), Flush], has_more_data);
    }
}

#[test]
fn a_creation_leaves_a_whole_image_or_one_that_is_refused() {
    const SIZE: u64 = 1 << 20;
    let options = FormatOptions::default();
    for fault in [Fault::PowerCut, Fault::Error(libc::EIO), Fault::Error(libc::ENOSPC)] {
        for call in 0.. {
            let store = MemoryStore::holding(&[]);
            store.inject(call, fault);
            let created = super::create(&*store, Some(SIZE), &options).and_then(|()| store.flush());
            assert_eq!(created.is_err(), store.has_faulted());
            // Every set of the length and the three sectors that it writes.
            for survivors in 0..16 {
                let mut bits = (0..4).map(|bit| survivors >> bit & 1 == 1);
                let store = store.after_power_cut(|| bits.next().unwrap());
                let Ok(disk) = Qcow2::open(store.clone(), Access::ReadWrite, &options) else {
                    assert!(created.is_err());
                    continue;
                };
                assert_eq!((disk.size(), image::check(&store).leaks), (SIZE, 0));
                assert!(is_zero(&disk.read_bytes(0, SIZE as usize).unwrap()));
                assert_eq!(store.length(), 4 << 16);
            }
            if created.is_ok() {
                break;
            }
        }
    }
}

/// A failed sync fails flushes, and not writes in place. A frontend that disconnects causes the tidy.
#[test]
fn writes_in_place_go_on_after_a_failed_sync_and_a_tidy() {
    for layout in [PLAIN, BITMAPS] {
        let store = layout.build("".as_ref(), &[]);
        let options = FormatOptions::default();
        let disk = Qcow2::open(store.clone(), Access::ReadWrite, &options).unwrap();
        disk.write_bytes(0, &[1; 1024]).and_then(|()| disk.flush()).unwrap();
        store.syncs().mark_failed();
        disk.write_bytes(0, &[2; 1024]).unwrap();
        crate::disk::format::Metadata::tidy(&disk).unwrap_err();
        let written = disk.write_bytes(0, &[3; 1024]);
        assert!(written.is_ok(), "with {} bitmaps: {written:?}", layout.bitmaps);
    }
}
