//! qcow2 images, against QEMU's tools in both directions.

mod bitmaps;
mod containers;
mod corruption;
mod crashes;
mod flatten;
mod kinds;
mod refusals;
mod replay;
mod space;

use std::os::unix::fs::FileExt;

use crate::support::workload::Content;
use crate::support::*;

const FLAGS: &str = "--format qcow2 --backing-dir .";

/// Runs `qemu-img check`, which must find no corruption, and no leak unless it `may_leak`.
#[track_caller]
pub fn check(site: &Site, image: &str, may_leak: bool) {
    let output = site.shell(&format!("qemu-img check -U -f qcow2 {image}")).output().unwrap();
    let is_sound = output.status.success() || may_leak && output.status.code() == Some(3);
    assert!(
        is_sound,
        "{}{}",
        String::from_utf8_lossy(&output.stdout),
        String::from_utf8_lossy(&output.stderr)
    );
}

/// The disk in `image`, as QEMU reads it.
fn read_with_qemu(site: &Site, image: &str) -> Vec<u8> {
    site.run(&format!("qemu-img convert -U -f qcow2 -O raw {image} as-read.raw"));
    site.read("as-read.raw")
}

/// Overwrites some bytes of the image.
fn poke(site: &Site, offset: u64, bytes: &[u8]) {
    let image = std::fs::File::options().write(true).open(site.path("disk.img")).unwrap();
    image.write_all_at(bytes, offset).unwrap();
}

/// Takes turns with `qemu-io` at changing an image that `make` has made from `base.raw`.
fn differential(seed: u64, make: &str, flags: &str) {
    require_program!("qemu-io");
    println!("{make} {flags}");
    let site = Site::with_engine(["io-uring", "threads"][seed as usize % 2]);
    let mut workload = Workload::on_used_disk(seed, 8 * MIB);
    let base = workload.image();
    site.write("base.raw", &base);
    site.run(&format!("fallocate --dig-holes base.raw && {make}"));
    for journal in [seed % 4 < 2, seed % 4 >= 2] {
        let daemon = site.start(&format!("{FLAGS} --secure-erase overwrite {flags}"));
        let mut driver = site.connect(Setup { queues: 8, journal, ..Setup::default() });
        workload.max_sectors = 600;
        workload.run(&mut driver, 300, 16);
        site.write("as-served.raw", workload.finish(&mut driver));
        daemon.stop();
        check(&site, "disk.img", false);
        site.run("qemu-img compare -f qcow2 -F raw disk.img as-served.raw");

        let mut commands = String::new();
        for index in 0..12 {
            let (sector, count) = (workload.rng.usize(..16_000), workload.rng.usize(1..300));
            let content = if index % 2 == 0 { Content::Data(index) } else { Content::Zeroes };
            site.write(&format!("pattern{index}"), content.bytes());
            let source = if content == Content::Zeroes {
                "-z -u".to_owned()
            } else {
                format!("-s pattern{index}")
            };
            commands += &format!(" -c 'write {source} {} {}'", sector * 512, count * 512);
            workload.model[sector..sector + count].fill(content);
        }
        site.run(&format!("qemu-io -f qcow2 -d unmap {commands} disk.img"));
    }
    let (_daemon, mut driver) = site.serve(&format!("{FLAGS} --read-only {flags}"));
    workload.finish(&mut driver);
    assert!(site.read("base.raw") == base, "the backing file was written");
    if make.contains("data_file_raw") {
        site.run("qemu-img compare -f qcow2 -F raw disk.img data");
    }
    if make.contains("snapshot") {
        site.run("qemu-img convert -l snapshot.name=before disk.img before.raw && cmp before.raw base.raw");
    }
}

#[test]
fn every_version_cluster_size_and_refcount_width_works() {
    let options = [
        "compat=1.1",
        "compat=0.10",
        "cluster_size=512,refcount_bits=64",
        "cluster_size=512,refcount_bits=1",
        "cluster_size=4K,refcount_bits=4",
        "cluster_size=16K,refcount_bits=32,lazy_refcounts=on",
        "cluster_size=2M,refcount_bits=8",
        "preallocation=metadata",
    ];
    for (options, seed) in options.into_iter().zip(0..) {
        let flags = if seed % 3 == 0 { "--direct" } else { "" };
        differential(
            seed,
            &format!("qemu-img convert -O qcow2 -o {options} base.raw disk.img"),
            flags,
        );
    }
}

#[test]
fn overlays_and_chains_work() {
    let chain = "qemu-img convert -c -O qcow2 -o cluster_size=4K base.raw bottom && mkdir sub && \
                 qemu-img create -f qcow2 -o cluster_size=256K -b ../bottom -F qcow2 sub/middle && \
                 qemu-img create -f qcow2 -b sub/middle -F qcow2 disk.img";
    differential(10, "qemu-img create -f qcow2 -b base.raw -F raw disk.img", "");
    differential(
        11,
        "qemu-img create -f qcow2 -o compat=0.10 -b base.raw -F raw disk.img",
        "--direct",
    );
    differential(
        12,
        "qemu-img create -f qcow2 -o cluster_size=512,refcount_bits=64 -b base.raw -F raw disk.img",
        "",
    );
    differential(13, chain, "");
    differential(14, chain, "--direct");
}

#[test]
fn compressed_clusters_and_internal_snapshots_survive_writes() {
    let snapshot = "qemu-img snapshot -c before disk.img";
    differential(20, "qemu-img convert -c -O qcow2 base.raw disk.img", "");
    differential(21, &format!("qemu-img convert -O qcow2 base.raw disk.img && {snapshot}"), "");
    differential(
        22,
        &format!("qemu-img convert -c -O qcow2 -o cluster_size=4K base.raw disk.img && {snapshot}"),
        "--direct",
    );
}

#[test]
fn create_makes_images_and_overlays_that_qemu_accepts() {
    require_program!("qemu-img");
    let site = Site::new();
    let (daemon, mut driver) = site.serve("--format qcow2 --blk-file base --create 3M");
    driver.ok(&Req::write(MIB, &[1; 512]));
    daemon.stop();
    check(&site, "base", false);
    assert_eq!(site.read("base").len(), 6 << 16, "the header, four tables and one cluster of data");

    let overlay = "--format qcow2 --create --backing-file base";
    assert_mentions(&site.refusal(overlay), &["looks like a qcow2", "--backing-format"]);
    let (daemon, mut driver) = site.serve(&format!("{overlay} --backing-format qcow2"));
    driver.ok(&Req::write(MIB + 512, &[2; 512]));
    assert_mentions(&complaint(&mut site.shell("qemu-io -c quit base")), &["lock"]);
    daemon.stop();
    check(&site, "disk.img", false);
    let disk = read_with_qemu(&site, "disk.img");
    assert_eq!((disk.len(), disk[1 << 20], disk[(1 << 20) + 512]), (3 << 20, 1, 2));
}

#[test]
fn an_image_grows_online_without_uncovering_its_backing_file() {
    require_program!("qemu-img");
    for options in [
        "cluster_size=512",
        "cluster_size=512,refcount_bits=64",
        "compat=1.1",
        "compat=0.10",
        "extended_l2=on",
        "data_file=data",
    ] {
        let site = Site::new();
        site.write("base.raw", vec![1; 2 << 20]);
        site.run(&format!(
            "qemu-img create -f qcow2 -o {options} -b base.raw -F raw disk.img 1000K"
        ));
        let (daemon, mut driver) = site.serve(FLAGS);
        assert_eq!(site.ask("resize disk 2G")["size"], 2u64 << 30);
        driver.ok(&Req::write((2 << 30) - 512, &[2; 512]));
        driver.expect(996 * KIB, &[vec![1; 4096], vec![0; 2 << 20]].concat());
        daemon.stop();
        check(&site, "disk.img", false);
        site.run("qemu-io -c 'read -P 2 2147483136 512' -c 'read -P 0 1000K 2M' disk.img");
    }
}

#[test]
fn growth_that_failed_half_way_is_finished_by_the_next_try() {
    require_root!();
    let site = Site::new();
    let base = fuse::FuseDisk::mount(&site, vec![1; 2 << 20]);
    site.run("qemu-img create -f qcow2 -u -b mnt/disk -F raw disk.img 1000K");
    let (_daemon, mut driver) = site.serve(&format!("{FLAGS} --direct"));
    // Zeroing the rest of the last cluster must copy its first part.
    base.state().failing = Some((fuse::Call::Read, libc::EIO));
    assert_mentions(&complaint(&mut site.vblkctl("resize disk 2M")), &["Input/output error"]);
    assert_eq!(driver.capacity(), 1000 * KIB);
    base.state().failing = None;
    assert_eq!(site.ask("resize disk 2M")["size"], 2 * MIB);
    driver.expect(996 * KIB, &[vec![1; 4096], vec![0; 1048 << 10]].concat());
}

#[test]
fn a_discard_waits_for_a_read_of_the_cluster_that_it_frees() {
    require_root!();
    for site in Site::on_each_engine() {
        site.run("qemu-img create -f qcow2 start 4M && qemu-io -c 'write -P 1 0 64K' start");
        let storage = fuse::FuseDisk::mount(&site, site.read("start"));
        let (daemon, mut driver) =
            site.serve(&format!("{} --format qcow2 --direct", fuse::FuseDisk::FLAGS));
        driver.expect(0, &[1; 4096]);
        storage.state().stalling = Some(fuse::Call::Read);
        let read = driver.submit(0, &Req::read(0, 4096));
        storage.wait_for_stall();
        storage.state().stalling = None;
        driver.submit(0, &Req::ranges(kind::DISCARD, &[(0, 64 * KIB, 0)]));
        let is_waiting = |thread: &String| {
            daemon.proc_file(&format!("task/{thread}/comm")) == "pool-bulk\n"
                && daemon.proc_file(&format!("task/{thread}/wchan")).contains("futex")
        };
        wait_until("the discard waits, or has ended", || {
            daemon.proc_entries("task").iter().any(is_waiting)
        });
        assert!(storage.state().events.is_empty(), "the cluster was freed under the read");
        storage.release();
        let done =
            [driver.reap(), driver.reap()].into_iter().find(|done| done.ticket == read).unwrap();
        assert_eq!(done.data, [1; 4096]);
    }
}

#[test]
fn a_migration_reloads_the_metadata() {
    require_program!("qemu-io");
    for site in Site::on_each_engine() {
        site.run("qemu-img create -f qcow2 -o cluster_size=4K disk.img 8M");
        crate::migration::there_and_back(&site, FLAGS, &mut Workload::on_empty_disk(50, 8 * MIB));
        check(&site, "disk.img", false);
    }
}

#[test]
fn tables_of_a_vast_image_stay_within_bounded_memory() {
    require_program!("qemu-img");
    let site = Site::new();
    site.run("qemu-img create -f qcow2 -o cluster_size=1M disk.img 16T");
    let (daemon, mut driver) = site.serve(FLAGS);
    // Each offset has an L2 table of 1 MiB to itself.
    let offsets = || (0..100u64).map(|table| table << 37);
    offsets().for_each(|offset| drop(driver.ok(&Req::write(offset, &noise(offset, 512)))));
    offsets().for_each(|offset| driver.expect(offset, &noise(offset, 512)));
    assert!(daemon.private_bytes() < 48 * MIB, "{} bytes", daemon.private_bytes());
    daemon.stop();
    check(&site, "disk.img", false);
}

#[test]
fn a_lookup_and_an_allocation_wait_for_no_other_allocation() {
    require_root!();
    let site = Site::new();
    let base = fuse::FuseDisk::mount(&site, vec![1; 1 << 20]);
    site.run("qemu-img create -f qcow2 -u -b mnt/disk -F raw disk.img 1G");
    site.run("qemu-io -c 'write -P 2 600M 64K' disk.img");
    let (_daemon, mut driver) = site.serve(&format!("{FLAGS} --direct"));
    base.state().stalling = Some(fuse::Call::Read);
    driver.submit(0, &Req::write(0, &[3; 512]));
    base.wait_for_stall();
    driver.expect(600 * MIB, &[2; 512]);
    driver.ok(&Req::write(2 * MIB, &[4; 512]));
    driver.ok(&Req::flush());
    base.release();
    assert_eq!(driver.reap().status, OK);
}

#[test]
fn the_last_block_may_reach_past_the_image() {
    require_program!("qemu-img");
    let site = Site::new();
    site.run("qemu-img create -f qcow2 disk.img 1025K");
    let (daemon, mut driver) = site.serve(&format!("{FLAGS} --logical-block-size 4K"));
    driver.expect(MIB, &[0; 4096]);
    driver.ok(&Req::write(MIB, &[1; 4096]));
    daemon.stop();
    assert!(read_with_qemu(&site, "disk.img")[1 << 20..] == [1; 4096]);
}
