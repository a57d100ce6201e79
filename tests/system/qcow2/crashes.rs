//! Kills and power cuts.

use std::os::unix::fs::FileExt;

use super::{FLAGS, check, read_with_qemu};
use crate::power_cut::{History, Rule};
use crate::support::driver::{JOURNAL_BYTES, Resume};
use crate::support::*;

#[test]
fn a_completed_write_survives_sigkill_without_a_flush() {
    require_program!("qemu-img");
    let rounds = std::env::var("CRASH_ROUNDS").map_or(25, |rounds| rounds.parse().unwrap());
    for (site, options) in Site::on_each_engine().zip(["cluster_size=64K", "cluster_size=1K"]) {
        let mut workload = Workload::on_used_disk(30, 8 * MIB);
        site.write("base.raw", workload.image());
        site.run(&format!("fallocate --dig-holes base.raw && qemu-img create -f qcow2 -o {options} -b base.raw -F raw disk.img"));
        crate::crash::kill_repeatedly(&site, FLAGS, false, &mut workload, rounds, |workload| {
            check(&site, "disk.img", true);
            workload.verify(&read_with_qemu(&site, "disk.img"));
        });
        check(&site, "disk.img", true);
    }
}

/// Cuts the power under an image that `make` has made from `base.raw`, a disk of `len` bytes.
fn cut_power(seed: u64, make: &str, len: u64, rule: (Rule, bool), flags: &str) -> History {
    let site = Site::with_engine(["io-uring", "threads"][seed as usize % 2]);
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut workload = Workload::on_used_disk(seed, len);
    workload.max_sectors = 64;
    site.write("base.raw", workload.image());
    site.run(&format!("fallocate --dig-holes base.raw && {make}"));
    let history =
        History::record(&site, &format!("{FLAGS} {flags}"), rule, site.read("start"), workload, 70);
    // Each cut costs two runs of qemu-img, so a long history is sampled unless asked otherwise.
    let step =
        if std::env::var_os("EVERY_CUT").is_some() { 1 } else { history.len().div_ceil(120) };
    let around_headers =
        history.header_writes().into_iter().flat_map(|time| time.saturating_sub(12)..time + 12);
    println!("{} events", history.len());
    for time in (0..=history.len()).step_by(step).chain(around_headers) {
        let time = time.min(history.len());
        site.write("cut", history.file_at(time, Some(&mut rng)));
        check(&site, "cut", true);
        history.check(time, &read_with_qemu(&site, "cut"));
    }
    history
}

#[test]
fn a_power_cut_may_leak_clusters_and_never_corrupts() {
    require_root!();
    let overlay = "qemu-img create -f qcow2 -o cluster_size=512 -b $PWD/base.raw -F raw start";
    let plain = "qemu-img convert -O qcow2 -o cluster_size=4K base.raw start";
    let shared = "qemu-img convert -c -O qcow2 -o cluster_size=4K base.raw start && qemu-img snapshot -c before start";
    for journal in [true, false] {
        cut_power(40, overlay, MIB, (Rule::FlushAfterCompletion, journal), "");
        cut_power(41, plain, MIB, (Rule::WritebackZero, journal), "");
        let extended = "qemu-img create -f qcow2 -o extended_l2=on,cluster_size=16K -b $PWD/base.raw -F raw start";
        cut_power(43, extended, MIB, (Rule::FlushAfterCompletion, journal), "");
        cut_power(42, shared, MIB, (Rule::NoFlushFeature, journal), "--direct");
    }
}

#[test]
fn a_power_cut_while_the_refcount_table_moves_never_corrupts() {
    require_root!();
    // The table of such an image covers 2 MiB. Zeroes, written as data, fill the file to exactly
    // that, so that the very first allocation moves the table.
    let fill = "for n in $(seq 1000 1099); do [ $(stat -c %s start) -gt 2096640 ] || \
                qemu-io -c \"write -P 0 $((n * 512)) 512\" start; done";
    let make =
        "qemu-img convert -S 512 -O qcow2 -o cluster_size=512,refcount_bits=64 base.raw start";
    for (seed, prepare) in [(44, "true"), (45, "qemu-img snapshot -c before start")] {
        let history = cut_power(
            seed,
            &format!("{make} && {prepare} && {fill}"),
            2960 * KIB,
            (Rule::FlushAfterCompletion, seed == 44),
            "",
        );
        assert!(!history.header_writes().is_empty(), "the table has not moved");
    }
}

#[test]
fn the_journal_carries_completed_writes_through_sigkill() {
    require_program!("qemu-img");
    let rounds = std::env::var("CRASH_ROUNDS").map_or(25, |rounds| rounds.parse().unwrap());
    let overlay =
        |options| format!("qemu-img create -f qcow2 -o {options} -b base.raw -F raw disk.img");
    let shared = "qemu-img convert -c -O qcow2 -o cluster_size=4K base.raw disk.img && qemu-img snapshot -c a disk.img";
    let makes = [
        overlay("cluster_size=4K"),
        overlay("extended_l2=on"),
        overlay("data_file=data"),
        shared.into(),
    ];
    for (seed, make) in (31..).zip(makes) {
        let site = Site::with_engine(["io-uring", "threads"][seed as usize % 2]);
        let mut workload = Workload::on_used_disk(seed, 8 * MIB);
        site.write("base.raw", workload.image());
        site.run(&make);
        crate::crash::kill_repeatedly(&site, FLAGS, true, &mut workload, rounds, |_| {
            check(&site, "disk.img", true)
        });
        check(&site, "disk.img", true);
        workload.verify(&read_with_qemu(&site, "disk.img"));
    }
}

/// A guest with one write that only the journal has.
fn with_a_journalled_write(site: &Site) -> (Daemon, Driver) {
    site.write("base.raw", vec![1; 1 << 20]);
    site.run("qemu-img create -f qcow2 -b base.raw -F raw disk.img");
    let (daemon, mut driver) = site.serve(FLAGS);
    driver.ok(&Req::write(64 * KIB, &[2; 512]));
    assert_eq!(read_with_qemu(site, "disk.img")[64 << 10], 1);
    (daemon, driver)
}

/// The bytes are spelled out, because running guests hold journals that earlier releases wrote.
#[test]
fn a_journal_of_version_1_is_replayed_unless_it_cannot_be_true() {
    require_program!("qemu-io");
    let (data, table) = (5 << 16, 4 << 16);
    for (meanwhile, host, is_true) in [
        ("true", data, true),
        ("true", table, false),
        ("qemu-img check -r leaks disk.img", data, false),
        ("qemu-img check -r leaks disk.img && qemu-io -c 'write 0 64K' disk.img", data, false),
    ] {
        let site = Site::new();
        let (daemon, mut driver) = with_a_journalled_write(&site);
        daemon.kill();
        let journal = |host: u64| {
            let words = [1, 0, 1, 1, 0, 0, 1 << 63 | host, 0].map(u64::to_ne_bytes);
            [b"vblkdmap", words.as_flattened()].concat()
        };
        let (shape, file) = driver.inflight.as_ref().unwrap();
        let mut written = journal(0);
        file.read_exact_at(&mut written, shape.mmap_size - JOURNAL_BYTES).unwrap();
        assert_eq!(written, journal(data));
        file.write_all_at(&journal(host), shape.mmap_size - JOURNAL_BYTES).unwrap();
        wait_until("its I/O has ended", || !host::is_locked(&site, "disk.img"));
        site.run(meanwhile);

        let daemon = site.start(FLAGS);
        driver.reconnect(&site.path("disk.sock"), Resume::UsedIndex);
        driver.expect(64 * KIB, &[if is_true { 2 } else { 1 }; 512]);
        assert_eq!(driver.status(&Req::flush()) == OK, is_true);
        assert_eq!(daemon.log().contains("are lost"), !is_true);
        check(&site, "disk.img", true);
    }
}

#[test]
fn a_guest_that_stops_leaves_nothing_in_the_journal() {
    require_program!("qemu-img");
    let site = Site::new();
    let (daemon, mut driver) = with_a_journalled_write(&site);
    driver.stop_rings();
    daemon.kill();
    assert_eq!(read_with_qemu(&site, "disk.img")[64 << 10], 2);
}

#[test]
fn a_full_journal_is_written_out() {
    require_program!("qemu-img");
    let site = Site::new();
    site.run("qemu-img create -f qcow2 -o cluster_size=2K disk.img 80M");
    let (daemon, mut driver) = site.serve(FLAGS);
    (0..80).for_each(|n| drop(driver.ok(&Req::write(n * MIB, &noise(n, MIB)))));
    daemon.kill();
    let _daemon = site.start(FLAGS);
    driver.reconnect(&site.path("disk.sock"), Resume::UsedIndex);
    (0..80).for_each(|n| driver.expect(n * MIB, &noise(n, MIB)));
}
