//! A guest that migrates to an image that is not its source's.

use super::*;
use crate::migration::arrive;
use crate::support::driver::Resume;
use crate::support::host::LoopDevice;

/// A source whose guest has written on its second queue, and has stopped for a migration.
fn leaving_guest(site: &Site, flags: &str) -> (Daemon, Driver) {
    let source = site.start(&format!("--create 4M {flags}"));
    site.run("cp disk.img blank");
    let mut driver = site.connect(Setup { queues: 2, ..Setup::default() });
    driver.call_on(1, &Req::write(0, &[1; 512]));
    driver.call_on(1, &Req::flush());
    site.run("cp disk.img older");
    driver.call_on(1, &Req::write(0, &[2; 512]));
    leave(&mut driver);
    (source, driver)
}

#[test]
fn an_older_copy_or_a_blank_file_is_held_until_the_right_image_is_given() {
    for (format, image) in [("raw", "older"), ("qcow2", "blank")] {
        let site = Site::new();
        let (_source, mut driver) = leaving_guest(&site, &format!("--format {format}"));
        let start = |flags: &str| site.start(&format!("{THERE} --format {format} {flags}"));
        let mut daemon = start(&format!("--incoming --blk-file {image}"));
        daemon.wait_for_log("no other daemon has");
        // The second attempt is a new migration to the same daemon.
        (0..2).for_each(|_| arrive(&mut driver, &site.path("other.sock"), None));
        (0..2).for_each(|queue| _ = driver.submit(queue, &Req::read(0, 512)));
        for flags in ["--incoming", "", "--incoming"] {
            driver.expect_silence(&daemon);
            assert_mentions(&daemon.log(), &[image, "another disk", "--image-moved"]);
            assert_eq!(site.ask("stats other")["state"], "wrong-disk");
            expect_no_job(&site, "other", &["another disk"]);
            daemon.kill();
            daemon = start(&format!("{flags} --blk-file {image}"));
            driver.reconnect(&site.path("other.sock"), Resume::UsedIndex);
        }
        daemon.stop();
        let _daemon = start("--incoming");
        driver.reconnect(&site.path("other.sock"), Resume::UsedIndex);
        (0..2).for_each(|_| assert_eq!(driver.reap().data, [2; 512]));
    }
}

#[test]
fn the_operator_can_vouch_for_a_copy() {
    let site = Site::new();
    let (_source, mut driver) = leaving_guest(&site, "");
    site.run("cp disk.img copy");
    let daemon = site.start(&format!("{THERE} --incoming --blk-file copy --image-moved"));
    arrive(&mut driver, &site.path("other.sock"), None);
    driver.expect(0, &[2; 512]);
    daemon.kill();
    let _daemon = site.start(&format!("{THERE} --incoming --blk-file copy"));
    driver.reconnect(&site.path("other.sock"), Resume::UsedIndex);
    driver.expect(0, &[2; 512]);
}

#[test]
fn a_source_that_ends_before_its_guest_arrives_has_still_been_seen() {
    let site = Site::new();
    let (source, mut driver) = leaving_guest(&site, "");
    let _destination = site.start(&format!("{THERE} --incoming"));
    source.kill();
    arrive(&mut driver, &site.path("other.sock"), None);
    driver.expect(0, &[2; 512]);
}

#[test]
fn a_device_gives_no_evidence_and_is_served_unless_it_is_blank() {
    require_root!();
    let site = Site::new();
    let (_source, mut driver) = leaving_guest(&site, "");
    let start =
        |device: &LoopDevice| site.start(&format!("{THERE} --incoming --blk-file {}", device.0));
    let blank = LoopDevice::new(&site, "blank", 64 * MIB, 512);
    let daemon = start(&blank);
    arrive(&mut driver, &site.path("other.sock"), None);
    assert_eq!(site.ask("stats other")["state"], "wrong-disk");
    daemon.wait_for_log("is blank");
    daemon.stop();

    let shared = LoopDevice::new(&site, "disk.img", 4 * MIB, 512);
    let daemon = start(&shared);
    arrive(&mut driver, &site.path("other.sock"), None);
    driver.expect(0, &[2; 512]);
    daemon.wait_for_log("cannot tell whether");
}

#[test]
fn a_daemon_on_the_wrong_disk_runs_no_job_until_a_new_guest_boots() {
    let site = Site::new();
    let (daemon, mut driver) = site.serve("--create 1M");
    daemon.stop();
    site.run("rm disk.img");
    let _daemon = site.start("--create 1M");
    driver.reconnect(&site.path("disk.sock"), Resume::UsedIndex);
    expect_no_job(&site, "disk", &["another disk"]);
    drop(driver);
    expect_no_job(&site, "disk", &["another disk"]);
    site.connect(Setup::default()).ok(&Req::write(0, &[7; 512]));
    assert_eq!(back_up(&site, FIRST)[..512], [7; 512]);
}

/// A guest that has moved to a copy of its image, and has written there. The source stays.
fn moved_guest(site: &Site) -> ([Daemon; 2], Driver) {
    let (source, mut driver) = site.serve("--create 1M");
    driver.ok(&Req::write(0, &[1; 512]));
    leave(&mut driver);
    site.run("cp disk.img copy");
    let destination = site.start(&format!("{THERE} --incoming --blk-file copy --image-moved"));
    arrive(&mut driver, &site.path("other.sock"), None);
    driver.ok(&Req::write(0, &[2; 512]));
    driver.ok(&Req::flush());
    ([source, destination], driver)
}

#[test]
fn neither_an_old_source_nor_an_idle_daemon_vouches_for_an_image() {
    let site = Site::new();
    let (_daemons, mut driver) = moved_guest(&site);
    let idle = site.start("--blk-file blank --create 1M --socket-path idle.sock");
    let start = |name: &str, image: &str| {
        site.start(&format!("--incoming --socket-path {name}.sock --blk-file {image}"))
    };
    let [older, _blank] = [start("older", "disk.img"), start("blank", "blank")];
    idle.stop();
    leave(&mut driver);
    arrive(&mut driver, &site.path("blank.sock"), None);
    assert_eq!(site.ask("stats blank")["state"], "wrong-disk");
    arrive(&mut driver, &site.path("older.sock"), None);
    older.wait_for_log("cannot tell whether");
}

#[test]
fn a_daemon_that_awaits_no_migration_warns_of_a_guest_that_has_left_no_trace() {
    let site = Site::new();
    let ([source, _destination], mut driver) = moved_guest(&site);
    leave(&mut driver);
    arrive(&mut driver, &site.path("disk.sock"), None);
    source.wait_for_log("has not been used since it was handed over");
    let new = site.start("--blk-file new --create 1M --socket-path new.sock");
    leave(&mut driver);
    arrive(&mut driver, &site.path("new.sock"), None);
    new.wait_for_log("has just been created; if it has migrated");
}
