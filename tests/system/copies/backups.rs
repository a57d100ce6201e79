//! Chains of backups, and what makes the next one a full one.

use super::*;
use crate::support::driver::Resume;
use crate::support::host::LoopDevice;

#[test]
fn increments_go_on_through_kills_upgrades_and_growth() {
    for (seed, (site, format)) in (0..).zip(Site::on_each_engine().zip(["raw", "qcow2"])) {
        let flags = format!("--create {SIZE} --format {format}");
        let (mut daemon, mut driver) = (site.start(&flags), four_queues(&site));
        let mut workload = Workload::on_empty_disk(seed, SIZE);
        assert_eq!(
            copy_under_load(&site, &mut workload, &mut driver, "backup disk b")["kind"],
            "full"
        );
        for round in 0..6 {
            match round % 3 {
                0 => {
                    workload.run(&mut driver, 30, 16);
                    workload.drain(&mut driver);
                    daemon.kill();
                }
                1 => {
                    workload.run(&mut driver, 30, 16);
                    daemon.kill();
                }
                _ => daemon.stop(),
            }
            daemon = site.start(&flags);
            driver.reconnect(&site.path("disk.sock"), Resume::UsedIndex);
            let outcome =
                copy_under_load(&site, &mut workload, &mut driver, "backup disk b --compress");
            // A write that the kill found in flight may land too late to be told from a stranger's.
            assert!(outcome["kind"] == "incremental" || round % 3 == 1, "{outcome}");
        }
        site.ask("resize disk 20M");
        driver.ok(&Req::write(20 * MIB - 512, &[9; 512]));
        let outcome = site.ask("backup disk b");
        assert_eq!(outcome["kind"], "incremental");
        site.run("mv b moved");
        let image = restore(&site, &outcome["path"].as_str().unwrap().replacen('b', "moved", 1));
        workload.verify(&image[..SIZE as usize]);
        assert_eq!(image[20 * MIB as usize - 512..], [9; 512]);
    }
}

#[test]
fn an_increment_holds_only_what_has_changed_and_is_served_at_once() {
    let site = Site::new();
    site.write("disk.img", noise(1, SIZE));
    let (daemon, mut driver) = site.serve("");
    assert_eq!(back_up(&site, "b", "disk.img", Some("no backup yet"))["bytes"], SIZE);
    assert_eq!(back_up(&site, "b", "disk.img", None)["bytes"], 0);
    driver.ok(&Req::write(MIB - 512, &[1; 1024]));
    driver.ok(&Req::ranges(kind::DISCARD, &[(2 * MIB, MIB, 0)]));
    daemon.stop();
    site.run("rm -r run");
    let daemon = site.start("");
    let outcome = back_up(&site, "b", "disk.img", None);
    assert_eq!(outcome["bytes"], 128 * KIB);
    assert!(site.ask("stats disk")["last_backup"].is_u64());
    assert_mentions(&succeed(&mut site.vblkctl("list")), &["BACKUP", "ago"]);
    assert_mentions(
        &succeed(&mut site.vblkctl("metrics")),
        &["vblkd_last_backup_timestamp_seconds{"],
    );
    daemon.stop();

    site.run(&format!("qemu-img create -f qcow2 -F qcow2 -b {} top", outcome["path"]));
    let (_daemon, mut driver) = site.serve("--blk-file top --format qcow2 --backing-dir b");
    driver.expect(0, &site.read("disk.img")[..4 * MIB as usize]);
}

#[test]
fn a_doubt_makes_a_full_backup_and_is_named() {
    let site = Site::new();
    let mut daemon = site.start("--create 1M");
    back_up(&site, "b", "disk.img", Some("no backup yet"));
    back_up(&site, "b --full", "disk.img", Some("--full"));
    back_up(&site, "other", "disk.img", Some("no backup yet"));
    back_up(&site, "b", "disk.img", Some("not the disk's last"));
    for (index, end) in [Daemon::stop, Daemon::kill].into_iter().enumerate() {
        end(daemon);
        site.run(&format!("qemu-io -f raw -c 'write -P 5 {index}k 512' disk.img"));
        daemon = site.start("");
        back_up(&site, "b", "disk.img", Some("another program"));
    }
    let parent = site.ask("backup disk b");
    back_up(&site, "b", "disk.img", None);
    site.run(&format!("rm {}", parent["path"]));
    back_up(&site, "b", "disk.img", Some("cannot be built on"));
    (1..100).for_each(|_| assert_eq!(site.ask("backup disk b")["kind"], "incremental"));
    back_up(&site, "b", "disk.img", Some("reached 100"));
}

#[test]
fn a_block_device_is_tracked_for_as_long_as_its_daemon_runs() {
    require_root!();
    let site = Site::new();
    let device = LoopDevice::new(&site, "backing", 4 * MIB, 4096);
    let flags = format!("--blk-file {} --direct --name disk", device.0);
    let (daemon, mut driver) = site.serve(&flags);
    back_up(&site, "b", &device.0, Some("no backup yet"));
    driver.ok(&Req::write(MIB, &[3; 4096]));
    back_up(&site, "b", &device.0, None);
    daemon.stop();
    let _daemon = site.start(&flags);
    back_up(&site, "b", &device.0, Some("another program"));
}

#[test]
fn a_power_cut_spares_the_last_backup_and_makes_the_next_a_full_one() {
    require_root!();
    let site = Site::new();
    let mount = Mount::ext4(&site, 128 * MIB);
    let flags = format!("--blk-file mnt/disk.img --create {SIZE}");
    let (daemon, mut driver) = site.serve(&flags);
    let mut workload = Workload::on_empty_disk(5, SIZE);
    copy_under_load(&site, &mut workload, &mut driver, "backup disk mnt/b");
    daemon.stop();
    let (daemon, mut driver) = site.serve(&flags);
    let (last, image) = (back_up(&site, "mnt/b", "mnt/disk.img", None), site.read("mnt/disk.img"));
    site.run("cp ext4 cut-early");
    workload.run(&mut driver, 200, 16);
    daemon.kill();
    site.run("cp ext4 cut-late");
    drop(mount);
    for cut in ["cut-early", "cut-late"] {
        site.run("rm -r run");
        let _mount = Mount::new(&site, &format!("-o loop {cut}"));
        assert!(restore(&site, last["path"].as_str().unwrap()) == image);
        let _daemon = site.start(&flags);
        back_up(&site, "mnt/b", "mnt/disk.img", Some("no record"));
    }
}
