//! Between a kill and the guest's return, the image may lack writes that have completed.

use super::*;
use crate::migration::arrive;
use crate::support::driver::Resume;
use crate::support::fuse::{Call, FuseDisk};
use crate::support::host::{Freeze, Mount};
use crate::support::released::V0_2;

const OVERLAY: &str = "--format qcow2 --create --backing-file base";

/// A guest whose daemon was killed with a completed write in the journal, and the successor.
fn after_a_kill(site: &Site) -> (Daemon, Driver) {
    site.write("base", noise(1, MIB));
    let (daemon, mut driver) = site.serve(OVERLAY);
    back_up(site, FIRST);
    driver.ok(&Req::write(0, &[7; 512]));
    daemon.kill();
    assert_ne!(contents(site, "disk.img")[..512], [7; 512]);
    (site.start(OVERLAY), driver)
}

#[test]
fn no_job_runs_until_the_guest_of_a_killed_daemon_is_back() {
    let site = Site::new();
    let (daemon, mut driver) = after_a_kill(&site);
    // Neither a clean stop nor a frontend that only looks makes the view whole.
    daemon.stop();
    let _daemon = site.start(OVERLAY);
    driver.redial(&site.path("disk.sock"));
    assert_eq!(site.ask("stats disk")["state"], "recovering");
    let flatten = Job::start(&site, "flatten disk");
    expect_no_job(&site, "disk", &["was killed", "reconnected"]);
    assert_mentions(&flatten.complaint(), &["was killed"]);

    driver.reconnect(&site.path("disk.sock"), Resume::UsedIndex);
    assert_eq!(site.ask("stats disk")["state"], "serving");
    assert_eq!(back_up(&site, None)[..512], [7; 512]);
    site.ask("flatten disk");
    driver.expect(0, &[7; 512]);
    driver.ok(&Req::flush());
}

#[test]
fn a_copy_waits_for_a_guest_that_is_on_its_way() {
    let site = Site::new();
    let (daemon, mut driver) = after_a_kill(&site);
    let backup = Job::start(&site, "backup disk b");
    wait_until("the copy waits", || !daemon.threads("copy").is_empty());
    driver.reconnect(&site.path("disk.sock"), Resume::UsedIndex);
    assert_eq!(expect_backup(&site, &backup.outcome(), None)[..512], [7; 512]);
}

#[test]
fn jobs_run_once_that_guest_has_ended() {
    let site = Site::new();
    let (_daemon, driver) = after_a_kill(&site);
    assert_eq!(site.ask("stats disk")["state"], "recovering");
    drop(driver);
    site.wait_for_state("disk", "listening");
    assert!(back_up(&site, None) == contents(&site, "disk.img"));
}

#[test]
fn a_guest_that_has_left_no_writes_behind_is_not_waited_for() {
    let site = Site::new();
    let (daemon, mut driver) = site.serve("--format qcow2 --create 1M");
    driver.ok(&Req::write(0, &[7; 512]));
    daemon.stop();
    let _daemon = site.start("--format qcow2");
    assert_eq!(site.ask("stats disk")["state"], "listening");
    assert_eq!(back_up(&site, FIRST)[..512], [7; 512]);
}

#[test]
fn a_backup_holds_no_write_that_a_crash_can_take_from_the_disk() {
    let site = Site::new();
    let (daemon, mut driver) = site.serve("--format qcow2 --create 1M");
    driver.ok(&Req::write(0, &[7; 512]));
    assert_eq!(back_up(&site, FIRST)[..512], [7; 512]);
    daemon.kill();
    drop(driver);
    let _daemon = site.start("--format qcow2");
    assert!(back_up(&site, None) == contents(&site, "disk.img"));
}

#[test]
fn a_frontend_with_no_record_and_no_base_goes_on_from_the_used_index() {
    use vhost::VhostBackend;
    use vhost::vhost_user::VhostUserFrontend;
    let site = Site::new();
    let daemon = site.start("--create 1M");
    let mut driver = site.connect(Setup { inflight: false, ..Setup::default() });
    (1..4).for_each(|byte| drop(driver.ok(&Req::write(0, &[byte; 512]))));
    daemon.kill();
    let daemon = site.start("");
    driver.redial(&site.path("disk.sock"));
    driver.share().unwrap();
    let (frontend, queue) = (&mut driver.frontend, &driver.queues[0]);
    frontend.set_vring_num(0, queue.size).unwrap();
    frontend.set_vring_addr(0, &queue.addresses(None)).unwrap();
    frontend.set_vring_call(0, &queue.call).unwrap();
    frontend.set_vring_kick(0, &queue.kick).unwrap();
    frontend.set_vring_enable(0, true).unwrap();
    driver.expect_silence(&daemon);
    driver.expect(0, &[3; 512]);
}

#[test]
fn a_resize_on_frozen_storage_leaves_the_control_socket_free() {
    require_root!();
    let site = Site::new();
    let _mount = Mount::ext4(&site, 32 * MIB);
    let daemon = site.start("--blk-file mnt/disk.img --create 1M");
    let freeze = Freeze::new(&site);
    let resize = Job::start(&site, "resize disk 2M");
    let is_stuck = |status: &String| daemon::field(status, "State").starts_with('D');
    wait_until("the resize waits", || daemon.threads("").iter().any(is_stuck));
    assert_eq!(site.ask("stats disk")["size"], MIB);
    drop(freeze);
    assert_eq!(resize.outcome()["size"], 2 * MIB);
}

/// A backup lacks the old guest's journal, and then the next daemon replays it.
fn replay_after_a_backup(site: &Site, daemon: Daemon, mut driver: Driver) {
    any_backup(site);
    daemon.stop();
    let _daemon = site.start(OVERLAY);
    driver.reconnect(&site.path("disk.sock"), Resume::UsedIndex);
    driver.expect(0, &[7; 512]);
    driver.ok(&Req::flush());
    assert_eq!(any_backup(site)[..4], [7; 4], "the backup lacks a flushed write");
}

#[test]
fn a_journal_that_is_replayed_after_another_guest_and_a_backup_is_in_the_next_backup() {
    let site = Site::new();
    site.write("base", noise(1, MIB));
    let (daemon, mut driver) = site.serve(OVERLAY);
    back_up(&site, FIRST);
    driver.ok(&Req::write(0, &[7; 512]));
    daemon.kill();
    let (daemon, other) = site.serve(OVERLAY);
    drop(other);
    replay_after_a_backup(&site, daemon, driver);
}

#[test]
#[ignore = "slow: needs the earlier releases"]
fn a_journal_of_the_last_release_that_is_replayed_after_a_backup_is_in_the_next_backup() {
    let site = Site::new();
    site.write("base", noise(1, MIB));
    let daemon = V0_2.start(&site, OVERLAY);
    let mut driver = site.connect(Setup::default());
    driver.ok(&Req::write(0, &[7; 512]));
    daemon.kill();
    site.start(OVERLAY).stop();
    replay_after_a_backup(&site, site.start(OVERLAY), driver);
}

#[test]
fn a_guest_that_returns_to_a_source_after_a_destination_has_looked_is_served() {
    let site = Site::new();
    site.write("base", vec![1; 1 << 20]);
    let (daemon, mut driver) = site.serve(OVERLAY);
    driver.ok(&Req::write(0, &[7; 512]));
    daemon.kill();
    let _source = site.start(OVERLAY);
    let _destination = site.start(&format!("{THERE} {OVERLAY} --incoming"));
    driver.reconnect(&site.path("disk.sock"), Resume::UsedIndex);
    driver.expect(0, &[7; 512]);
}

#[test]
#[ignore = "slow: needs the earlier releases"]
fn a_restart_ends_the_wait_for_the_guest_of_the_last_release() {
    let site = Site::new();
    V0_2.start(&site, &format!("{THERE} --format qcow2 --create 1M")).kill();
    site.start("--format qcow2").stop();
    let _daemon = site.start("--format qcow2");
    back_up(&site, FIRST);
}

#[test]
#[ignore = "slow: needs the earlier releases"]
fn a_start_that_fails_does_not_end_the_wait_for_the_guest_of_the_last_release() {
    let site = Site::new();
    site.write("base", vec![1; 1 << 20]);
    let daemon = V0_2.start(&site, OVERLAY);
    let mut driver = site.connect(Setup::default());
    driver.ok(&Req::write(0, &[7; 512]));
    daemon.kill();
    let flags = format!("{OVERLAY} --instance disk --runtime-dir run");
    site.run("mv base away");
    complaint(&mut site.vblkd(&flags));
    site.run("mv away base");
    let _daemon = site.start(&flags);
    assert_eq!(site.ask("stats disk")["state"], "recovering");
}

#[test]
fn an_image_that_may_lack_writes_is_not_handed_over() {
    let site = Site::new();
    let (source, mut driver) = after_a_kill(&site);
    // A QEMU that was paused meanwhile reconnects, and starts no ring.
    driver.redial(&site.path("disk.sock"));
    assert_eq!(site.ask("stats disk")["state"], "recovering");
    let _destination = site.start(&format!("{THERE} {OVERLAY} --incoming"));
    arrive(&mut driver, &site.path("other.sock"), None);
    source.wait_for_log("may lack writes");
    assert_eq!(site.ask("stats other")["state"], "migrating");
    source.stop();
    driver.ok(&Req::flush());
}

#[test]
fn a_paused_guest_is_waited_for_only_if_a_job_has_used_its_journal() {
    let site = Site::new();
    site.write("base", noise(1, MIB));
    for state in ["listening", "recovering"] {
        let (daemon, mut driver) = site.serve(OVERLAY);
        driver.ok(&Req::write(0, &[7; 512]));
        driver.stop_rings();
        let armed = site.points.arm("flatten.cluster_copied");
        let flatten = (state == "recovering").then(|| Job::start(&site, "flatten disk"));
        flatten.iter().for_each(|_| armed.wait());
        daemon.kill();
        flatten.map(Job::complaint);
        let _daemon = site.start(OVERLAY);
        assert_eq!(site.ask("stats disk")["state"], state);
    }
}

#[test]
fn a_flatten_whose_base_stalls_keeps_no_guest_from_resuming_or_leaving() {
    require_root!();
    let site = Site::new();
    let base = FuseDisk::mount(&site, noise(1, 4 * MIB));
    let flags = "--format qcow2 --create --backing-file mnt/disk --direct";
    let (_daemon, mut driver) = site.serve(flags);
    driver.stop_rings();
    base.state().stalling = Some(Call::Read);
    let flatten = Job::start(&site, "flatten disk");
    base.wait_for_stall();
    driver.stream.set_read_timeout(Some(TIMEOUT)).unwrap();
    driver.share().and_then(|()| driver.start_rings(Resume::UsedIndex)).unwrap();
    driver.ok(&Req::write(0, &[7; 64 << 10]));
    leave(&mut driver);
    base.release();
    assert_mentions(&flatten.complaint(), &["migrated"]);
}
