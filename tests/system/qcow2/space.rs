//! How much room an image takes.

use super::{FLAGS, check};
use crate::support::host::{LoopDevice, Mount, allocated_bytes};
use crate::support::*;

const CLUSTER: u64 = 64 * KIB;

fn length(site: &Site, image: &str) -> u64 {
    std::fs::metadata(site.path(image)).unwrap().len()
}

#[test]
fn discard_gives_space_back_and_allocates_no_tables() {
    require_program!("qemu-img");
    let site = Site::new();
    let (daemon, mut driver) = site.serve("--format qcow2 --create 64G");
    driver.ok(&Req::write(0, &noise(1, 16 * MIB)));
    driver.ok(&Req::ranges(
        kind::DISCARD,
        &(0..64).map(|index| (index << 30, 1 << 30, 0)).collect::<Vec<_>>(),
    ));
    daemon.stop();
    check(&site, "disk.img", false);
    assert!(allocated_bytes(&site.path("disk.img")) < MIB);
}

#[test]
fn freed_clusters_are_used_again_and_a_stop_leaves_no_free_end() {
    require_program!("qemu-img");
    for journal in [true, false] {
        let site = Site::new();
        let daemon = site.start("--format qcow2 --create 32M");
        let mut driver = site.connect(Setup { journal, ..Setup::default() });
        for _ in 0..10 {
            driver.ok(&Req::ranges(kind::DISCARD, &[(0, 32 * MIB, 0)]));
            (0..32).for_each(|n| drop(driver.ok(&Req::write(n * MIB, &[1; 1 << 20]))));
            assert_eq!(site.ask("stats disk")["highest_offset"], 32 * MIB + 5 * CLUSTER);
        }
        assert!(length(&site, "disk.img") <= 65 * MIB);
        daemon.stop();
        assert_eq!(length(&site, "disk.img"), 32 * MIB + 5 * CLUSTER);
        check(&site, "disk.img", false);
    }
}

#[test]
fn a_trim_frees_every_kind_of_cluster() {
    require_program!("qemu-io");
    for make in [
        "qemu-img convert -c -O qcow2 base.raw disk.img",
        "qemu-img convert -O qcow2 base.raw disk.img && qemu-io -c 'write -z 0 16M' disk.img",
        "qemu-img convert -O qcow2 -o extended_l2=on base.raw disk.img",
        "qemu-img convert -O qcow2 -o data_file=data base.raw disk.img",
        "qemu-img convert -O qcow2 -o data_file=data,data_file_raw=on base.raw disk.img",
    ] {
        let site = Site::new();
        site.write("base.raw", noise(1, 16 * MIB).iter().map(|byte| byte & 15).collect::<Vec<_>>());
        site.run(&format!("touch data && {make}"));
        let used = || allocated_bytes(&site.path("disk.img")) + allocated_bytes(&site.path("data"));
        assert!(used() > 8 * MIB, "{make}");
        let (daemon, mut driver) = site.serve(FLAGS);
        driver.ok(&Req::ranges(kind::DISCARD, &[(0, 16 * MIB, 0)]));
        assert!(used() < MIB, "{make}");
        daemon.stop();
        check(&site, "disk.img", false);
    }
}

#[test]
fn little_is_written_where_holes_cannot_be_punched() {
    require_root!();
    let site = Site::new();
    let _mount = Mount::new(&site, "-t ramfs none");
    let (daemon, mut driver) = site.serve("--blk-file mnt/disk --format qcow2 --create 10G");
    for round in 1..=2 {
        driver.ok(&Req::ranges(kind::DISCARD, &[(0, 1024 * MIB, 0)]));
        driver.ok(&Req::flush());
        (0..10).for_each(|n| drop(driver.ok(&Req::write(n * MIB + round * 4096, &[1; 4096]))));
        driver.expect(round * 4096 - 4096, &[[0; 4096], [1; 4096]].concat());
        assert!(allocated_bytes(&site.path("mnt/disk")) < 2 * MIB);
    }
    daemon.stop();
    check(&site, "mnt/disk", false);
}

#[test]
fn writes_go_on_once_the_volume_has_been_extended() {
    require_root!();
    let site = Site::new();
    let device = LoopDevice::new(&site, "volume", 4 * MIB, 512);
    // A volume holds whatever its last user left.
    site.run(&format!("head -c 4M /dev/urandom >{0} && qemu-img create -f qcow2 {0} 1G", device.0));
    let (daemon, mut driver) =
        site.serve(&format!("--blk-file {} --format qcow2 --on-enospc wait", device.0));
    driver.ok(&Req::write(512 * MIB, &[1; 512]));
    driver.expect(512 * MIB + 512, &[0; 128 << 10]);
    assert_mentions(&succeed(&mut site.vblkctl("stats disk")), &["highest offset in use: 384 KiB"]);
    driver.submit(0, &Req::write(0, &noise(1, 8 * MIB)));
    site.wait_for_state("disk", "no-space");
    site.set_len("volume", 16 * MIB);
    site.run(&format!("losetup --set-capacity {}", device.0));
    assert_eq!(driver.reap().status, OK);
    driver.expect(0, &noise(1, 8 * MIB));
    let metric = format!("vblkd_highest_offset_bytes{{name=\"disk\"}} {}", 8 * MIB + 7 * CLUSTER);
    assert_mentions(&succeed(&mut site.vblkctl("metrics")), &[&metric]);
    daemon.stop();
    check(&site, &device.0, false);
}

/// Each scattered write takes an L2 table and a cluster of data, so one of the two rounds has the
/// table's cluster outgrow the table of counts.
#[test]
fn the_table_of_counts_may_move_for_any_kind_of_cluster() {
    require_program!("qemu-img");
    for odd_sector in [0, 512] {
        let site = Site::new();
        site.run("qemu-img create -f qcow2 -o cluster_size=512,refcount_bits=64 disk.img 16M");
        let (daemon, mut driver) = site.serve(FLAGS);
        driver.ok(&Req::write(0, &vec![1; MIB as usize]));
        driver.ok(&Req::write(MIB, &vec![1; (920 << 10) + odd_sector]));
        for table in 64..164 {
            driver.ok(&Req::write(table * (32 << 10), &[2; 512]));
        }
        daemon.stop();
        check(&site, "disk.img", false);
        assert_ne!(site.read("disk.img")[48..56], 512u64.to_be_bytes(), "the table has moved");
    }
}
