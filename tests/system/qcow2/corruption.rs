//! Images whose counts or tables are wrong, and which must stay as repairable as they were.

use super::{FLAGS, check, poke, read_with_qemu};
use crate::support::driver::Resume;
use crate::support::*;

const CLUSTER: u64 = 64 * KIB;
const OWNED: u64 = 1 << 63;
const COMPRESSED: u64 = 1 << 62;
/// Where QEMU puts things in the image of [`with_8_mib`].
const REFTABLE: u64 = CLUSTER;
const REFBLOCK: u64 = 2 * CLUSTER;
const L1_TABLE: u64 = 3 * CLUSTER;
const L2_TABLE: u64 = 4 * CLUSTER;
const DATA: u64 = 5 * CLUSTER;
/// The byte of the header that has the mark.
const MARK_AT: usize = 79;

fn with_8_mib(site: &Site, options: &str) {
    site.run(&format!(
        "qemu-img create -f qcow2 {options} disk.img 1G && qemu-io -c 'write -P 1 0 8M' disk.img"
    ));
}

fn word(site: &Site, at: u64) -> u64 {
    u64::from_be_bytes(site.read("disk.img")[at as usize..][..8].try_into().unwrap())
}

fn lose_counts(site: &Site, offset: u64, clusters: usize) {
    poke(site, REFBLOCK + 2 * offset / CLUSTER, &vec![0; 2 * clusters]);
}

fn clear(kind: u32, offset: u64, len: u64, flags: u32) -> Req {
    Req::ranges(kind, &[(offset, len, flags)])
}

/// Checks that `attempt` changes nothing but the mark, and that the disk is then only read.
#[track_caller]
fn expect_marked_by(site: &Site, attempt: impl FnOnce(&mut Driver)) {
    let mut image = site.read("disk.img");
    let (daemon, mut driver) = site.serve(&format!("{FLAGS} --secure-erase overwrite"));
    attempt(&mut driver);
    assert_eq!(driver.status(&Req::write(4 * MIB, &[3; 512])), IOERR);
    assert_eq!(driver.status(&clear(kind::DISCARD, 4 * MIB, MIB, 0)), IOERR);
    driver.expect(4 * MIB, &[1; 512]);
    assert_mentions(&daemon.log(), &["corrupt", "qemu-img check -r all"]);
    daemon.stop();
    // Version 2 has no place for the mark.
    image[MARK_AT] |= if image[7] == 3 { 2 } else { 0 };
    assert!(site.read("disk.img") == image, "more than the mark has changed");
}

#[track_caller]
fn expect_refused(site: &Site, request: &Req) {
    expect_marked_by(site, |driver| assert_eq!(driver.status(request), IOERR));
}

#[track_caller]
fn expect_repairable(site: &Site) {
    site.run("qemu-img check -r all disk.img && qemu-io -c 'read -P 1 1M 7M' disk.img");
    let (daemon, mut driver) = site.serve(FLAGS);
    driver.ok(&Req::write(16 * MIB, &[2; 512]));
    daemon.stop();
    check(site, "disk.img", false);
}

#[test]
fn a_cluster_that_has_lost_its_count_is_not_handed_out() {
    require_program!("qemu-io");
    for (options, first, clusters) in [
        ("", L2_TABLE, 1),
        ("", REFBLOCK, 1),
        ("", DATA + 2 * MIB, 1),
        ("", DATA + MIB, 112),
        ("-o compat=0.10", L2_TABLE, 1),
    ] {
        // The second write needs a new L2 table.
        for offset in [16 * MIB, 600 * MIB] {
            println!("{options}: {clusters} from {first:#x}, and a write at {offset}");
            let site = Site::new();
            with_8_mib(&site, options);
            lose_counts(&site, first, clusters);
            expect_refused(&site, &Req::write(offset, &[2; 65536]));
            expect_repairable(&site);
        }
    }
}

#[test]
fn a_lost_block_of_counts_is_not_made_anew_over_data() {
    require_program!("qemu-io");
    let site = Site::new();
    with_8_mib(&site, "-o cluster_size=4K,refcount_bits=64");
    poke(&site, word(&site, 48) + 8, &[0; 8]);
    expect_refused(&site, &Req::write(16 * MIB, &[2; 512]));
    expect_repairable(&site);
}

#[test]
fn an_l1_table_does_not_move_onto_data() {
    require_program!("qemu-io");
    let site = Site::new();
    with_8_mib(&site, "");
    lose_counts(&site, DATA + 7 * MIB, 16);
    expect_marked_by(&site, |_| {
        assert_mentions(&complaint(&mut site.vblkctl("resize disk 8T")), &["corrupt"])
    });
    expect_repairable(&site);
}

#[test]
fn nothing_goes_through_an_entry_that_points_at_metadata() {
    require_program!("qemu-io");
    let requests = || {
        [
            Req::write(0, &[2; 4096]),
            clear(kind::DISCARD, 0, CLUSTER, 0),
            clear(kind::WRITE_ZEROES, 0, 4096, 0),
            clear(kind::WRITE_ZEROES, 0, CLUSTER, 1),
            clear(kind::SECURE_ERASE, 0, CLUSTER, 0),
        ]
    };
    for site in Site::on_each_engine() {
        with_8_mib(&site, "");
        let sound = site.read("disk.img");
        // The last has no count. The one before it reads as zeroes until it is written.
        let entries = [OWNED | L1_TABLE, L2_TABLE, COMPRESSED | 512, OWNED | REFBLOCK | 1];
        for entry in entries.into_iter().chain([OWNED | 1 << 30]) {
            for (index, request) in requests().iter().enumerate() {
                // Zeroing what reads as zeroes changes nothing.
                if entry & 1 == 1 && [2, 4].contains(&index) {
                    continue;
                }
                println!("entry {entry:#x}, request {index}");
                site.write("disk.img", &sound);
                poke(&site, L2_TABLE, &entry.to_be_bytes());
                expect_refused(&site, request);
            }
        }
    }
}

#[test]
fn the_tables_of_snapshots_and_bitmaps_are_metadata_too() {
    require_program!("qemu-io");
    let site = Site::new();
    with_8_mib(&site, "");
    site.run(
        "qemu-img snapshot -c a disk.img && qemu-img bitmap --add disk.img b && \
         qemu-io -c 'write 0 64K' disk.img && qemu-img bitmap --disable disk.img b",
    );
    let sound = site.read("disk.img");
    let extension = sound.windows(4).position(|bytes| bytes == [0x23, 0x85, 0x28, 0x75]).unwrap();
    let (snapshots, directory) = (word(&site, 64), word(&site, extension as u64 + 24));
    let (their_l1_table, bitmap) = (word(&site, snapshots), word(&site, directory));
    let (bits, own_table) = (word(&site, bitmap), word(&site, L1_TABLE) & !OWNED);
    for place in [REFTABLE, snapshots, their_l1_table, L2_TABLE, directory, bitmap, bits] {
        println!("{place:#x}");
        site.write("disk.img", &sound);
        poke(&site, own_table, &(OWNED | place).to_be_bytes());
        expect_refused(&site, &Req::write(0, &[2; 512]));
    }
}

#[test]
fn a_table_is_not_written_over_another() {
    require_program!("qemu-io");
    let site = Site::new();
    with_8_mib(&site, "");
    let sound = site.read("disk.img");
    for (at, entry) in [
        (L1_TABLE + 8, OWNED | REFBLOCK),
        (L1_TABLE + 8, OWNED | L1_TABLE),
        (L1_TABLE + 8, OWNED | L2_TABLE),
        (L1_TABLE + 8, OWNED | 1 << 30),
        (REFTABLE + 8, L2_TABLE),
    ] {
        println!("{entry:#x} at {at:#x}");
        site.write("disk.img", &sound);
        poke(&site, at, &entry.to_be_bytes());
        expect_refused(&site, &Req::write(600 * MIB, &[2; 512]));
    }
    poke(&site, MARK_AT as u64, &[1]);
    assert_mentions(&site.refusal(FLAGS), &["dirty", "qemu-img check -r all"]);
}

#[test]
fn a_discard_does_not_follow_an_entry_into_the_middle_of_a_cluster() {
    require_program!("qemu-io");
    let site = Site::new();
    with_8_mib(&site, "");
    poke(&site, L2_TABLE, &(OWNED | (DATA + 4096)).to_be_bytes());
    let (_daemon, mut driver) = site.serve(FLAGS);
    assert_eq!(driver.status(&clear(kind::DISCARD, 0, CLUSTER, 0)), IOERR);
    driver.expect(CLUSTER, &[1; 65536]);
    driver.ok(&Req::write(16 * MIB, &[2; 512]));
}

#[test]
fn a_stop_does_not_cut_off_what_a_table_points_to() {
    require_program!("qemu-io");
    let site = Site::new();
    with_8_mib(&site, "");
    lose_counts(&site, DATA + MIB, 112);
    let (daemon, mut driver) = site.serve(FLAGS);
    driver.ok(&clear(kind::DISCARD, 0, CLUSTER, 0));
    daemon.stop();
    assert_eq!(site.read("disk.img").len() as u64, DATA + 8 * MIB);
    assert_mentions(&site.refusal(FLAGS), &["marked corrupt"]);
    expect_repairable(&site);
}

#[test]
fn a_stop_cuts_off_an_end_that_was_freed() {
    require_program!("qemu-io");
    let site = Site::new();
    with_8_mib(&site, "");
    let (daemon, mut driver) = site.serve(FLAGS);
    driver.ok(&clear(kind::DISCARD, MIB, 7 * MIB, 0));
    daemon.stop();
    assert_eq!(site.read("disk.img").len() as u64, DATA + MIB);
    check(&site, "disk.img", false);
}

/// With more than 1,024 tables, the counts are not compared with the entries.
#[test]
fn a_large_image_keeps_its_tables_and_its_end() {
    require_program!("qemu-io");
    let site = Site::new();
    site.run(
        "qemu-img create -f qcow2 -o cluster_size=512 disk.img 64M && \
         qemu-io -c 'write -z 8M 40M' -c 'write -P 1 0 8M' disk.img",
    );
    let sound = site.read("disk.img");
    let lose_count = |offset: u64| {
        let block = word(&site, word(&site, 48) + offset / 512 / 256 * 8);
        poke(&site, block + offset / 512 % 256 * 2, &[0; 2]);
    };
    lose_count(word(&site, word(&site, 40)) & !OWNED);
    let (daemon, mut driver) = site.serve(FLAGS);
    // This uses up the clusters that are really free.
    assert_eq!(driver.status(&Req::write(60 * MIB, &[2; 1 << 20])), IOERR);
    daemon.stop();
    assert_mentions(&site.refusal(FLAGS), &["marked corrupt"]);
    expect_repairable(&site);

    site.write("disk.img", &sound);
    assert_eq!(sound[sound.len() - 512..], [1; 512], "the file ends with data");
    lose_count(sound.len() as u64 - 512);
    let (daemon, mut driver) = site.serve(FLAGS);
    driver.ok(&clear(kind::DISCARD, 0, CLUSTER, 0));
    daemon.stop();
    expect_repairable(&site);
}

#[test]
fn a_table_that_was_made_while_serving_is_guarded() {
    require_program!("qemu-io");
    let site = Site::new();
    with_8_mib(&site, "");
    poke(&site, L2_TABLE, &(OWNED | (DATA + 8 * MIB)).to_be_bytes());
    let (daemon, mut driver) = site.serve(FLAGS);
    driver.ok(&Req::write(600 * MIB, &[2; 512]));
    assert_eq!(word(&site, L1_TABLE + 8), OWNED | (DATA + 8 * MIB));
    assert_eq!(driver.status(&Req::write(0, &[3; 65536])), IOERR);
    // No successor would replay the journal of an image that is marked.
    daemon.kill();
    wait_until("its I/O has ended", || !host::is_locked(&site, "disk.img"));
    site.run("qemu-io -r -c 'read -P 2 600M 512' disk.img");
}

/// An image in which a write at 0 would hit the L1 table.
fn with_a_trap(site: &Site) -> (Daemon, Driver) {
    with_8_mib(site, "");
    poke(site, L2_TABLE, &(OWNED | L1_TABLE).to_be_bytes());
    site.serve(FLAGS)
}

#[test]
fn a_write_that_completes_after_the_mark_is_kept() {
    require_program!("qemu-io");
    let site = Site::new();
    let (daemon, mut driver) = with_a_trap(&site);
    let armed = site.points.arm("write.data_written");
    driver.submit(0, &Req::write(16 * MIB, &[2; 512]));
    armed.wait();
    assert_eq!(driver.status(&Req::write(0, &[3; 512])), IOERR);
    drop(armed);
    assert_eq!(driver.reap().status, OK);
    daemon.kill();
    wait_until("its I/O has ended", || !host::is_locked(&site, "disk.img"));
    site.run("qemu-io -r -c 'read -P 2 16M 512' disk.img");
}

#[test]
fn a_kill_while_the_image_is_being_marked_loses_no_write() {
    require_program!("qemu-io");
    let site = Site::new();
    let (daemon, mut driver) = with_a_trap(&site);
    driver.ok(&Req::write(16 * MIB, &[2; 512]));
    let armed = site.points.arm("commit.data_stable");
    driver.submit(0, &Req::write(0, &[3; 512]));
    armed.wait();
    daemon.kill();
    drop(armed);
    let daemon = site.start(FLAGS);
    driver.reconnect(&site.path("disk.sock"), Resume::UsedIndex);
    assert_eq!(driver.reap().status, IOERR);
    daemon.stop();
    assert_mentions(&site.refusal(FLAGS), &["marked corrupt"]);
    site.run("qemu-io -r -c 'read -P 2 16M 512' disk.img");
}

#[test]
fn a_table_that_has_moved_leaves_its_place_to_data() {
    require_program!("qemu-io");
    let site = Site::new();
    site.run("qemu-img create -f qcow2 -o cluster_size=512,refcount_bits=64 disk.img 4M");
    let (daemon, mut driver) = site.serve(FLAGS);
    site.ask("resize disk 8M");
    for round in [1, 2] {
        (0..4).for_each(|n| drop(driver.ok(&Req::write(n * MIB, &vec![round; 1 << 20]))));
    }
    daemon.kill();
    let daemon = site.start(FLAGS);
    driver.reconnect(&site.path("disk.sock"), Resume::UsedIndex);
    driver.ok(&Req::write(0, &[2; 1 << 20]));
    daemon.stop();
    check(&site, "disk.img", true);
    assert!(read_with_qemu(&site, "disk.img")[..4 << 20] == vec![2; 4 << 20]);
}

#[test]
fn a_start_reads_no_l2_table_and_a_write_not_all_of_a_large_image() {
    require_program!("qemu-io");
    let site = Site::with_engine("threads");
    // Each write gets an L2 table of 2 MiB, and the discard leaves a free cluster.
    let writes: String = (0..20).map(|n| format!("-c 'write {}G 512' ", n * 512)).collect();
    site.run(&format!(
        "qemu-img create -f qcow2 -o cluster_size=2M disk.img 10T && \
         qemu-io -d unmap {writes} -c 'discard 0 2M' disk.img"
    ));
    let (daemon, mut driver) = site.serve(FLAGS);
    let length = || std::fs::metadata(site.path("disk.img")).unwrap().len();
    let before = length();
    driver.ok(&Req::write(0, &[1; 512]));
    assert_eq!(length(), before, "the free cluster was not used");
    let read: u64 = daemon::field(&daemon.proc_file("io"), "rchar").parse().unwrap();
    assert!(read < 20 * MIB, "{read} bytes were read");
}
