//! One daemon takes over from another, of this release or of an earlier one.

use crate::support::driver::Resume;
use crate::support::fuse::{Call, FuseDisk};
use crate::support::host::LoopDevice;
use crate::support::*;

/// Starts a daemon that waits for the lock, and then ends the one that has it.
fn take_over(site: &Site, old: Daemon, flags: &str, is_clean: bool) -> Daemon {
    let new = site.spawn(site.vblkd(flags));
    wait_until("the new daemon has looked at the image", || {
        new.wakeups("vblkd") > 10 || new.log().contains("incoming")
    });
    if is_clean {
        old.stop()
    } else {
        old.kill()
    }
    new.ready()
}

#[test]
#[ignore = "slow: needs the earlier releases"]
fn each_release_is_upgraded_under_load() {
    require_root!();
    let sites = |release| (0..).zip(Site::on_each_engine()).map(move |site| (release, site));
    for (release, (seed, site)) in released::ALL.into_iter().flat_map(sites) {
        let device = LoopDevice::new(&site, "backing", 8 * MIB, 512);
        let on_device = format!("--blk-file {} --direct", device.0);
        for flags in ["--create 8M", "--create 8M --format qcow2 --blk-file q", &on_device] {
            let old = release.start(&site, flags);
            let mut driver = site.connect(Setup { queues: 2, ..Setup::default() });
            let (config, mut workload) = (driver.config(), Workload::on_empty_disk(seed, 8 * MIB));
            workload.run(&mut driver, 300, 24);
            let new = take_over(&site, old, &format!("{flags} --socket-path new.sock"), seed == 0);
            workload.run(&mut driver, 0, 48);
            driver.reconnect(&site.path("new.sock"), Resume::UsedIndex);
            workload.run(&mut driver, 300, 24);
            workload.finish(&mut driver);
            assert_eq!(driver.config(), config);
            assert_eq!(new.log().lines().count(), 1);
            new.stop();
        }
        crate::qcow2::check(&site, "q", seed != 0);
    }
}

#[test]
#[ignore = "slow: needs the earlier releases"]
fn requests_and_the_cache_mode_that_a_release_recorded_are_taken_over() {
    require_root!();
    released::ALL.into_iter().for_each(take_over_requests_and_the_cache_mode);
}

fn take_over_requests_and_the_cache_mode(release: released::Release) {
    let site = Site::new();
    let storage = FuseDisk::mount(&site, noise(1, MIB));
    let old = release.start(&site, FuseDisk::FLAGS);
    let mut driver = site.connect(Setup::default());
    driver.set_writeback(0);
    storage.state().stalling = Some(Call::Sync);
    (1..=4).for_each(|n| _ = driver.submit(0, &Req::write(n * 4096, &noise(n, 4096))));
    storage.wait_for_stall();
    driver.expect(0, &noise(1, 4096));
    old.signal(rustix::process::Signal::KILL);
    storage.release();
    drop(old);

    let _new = site.start(FuseDisk::FLAGS);
    driver.reconnect(&site.path("disk.sock"), Resume::AvailableIndex);
    (1..=4).for_each(|_| assert_eq!(driver.reap().status, OK));
    (1..=4).for_each(|n| driver.expect(n * 4096, &noise(n, 4096)));
    driver.ok(&Req::flush());
    assert!(crate::crash::writes_through(&storage, &mut driver));
}

#[test]
#[ignore = "slow: needs the earlier releases"]
fn a_guest_of_an_earlier_release_is_not_served_a_new_disk() {
    released::ALL.into_iter().for_each(offer_a_new_disk);
}

fn offer_a_new_disk(release: released::Release) {
    let site = Site::new();
    let old = release.start(&site, "--create 1M");
    let mut driver = site.connect(Setup::default());
    old.stop();
    site.run("rm disk.img");
    driver.submit(0, &Req::flush());
    for _ in 0..2 {
        let new = site.start("--create 1M");
        driver.reconnect(&site.path("disk.sock"), Resume::UsedIndex);
        driver.expect_silence(&new);
    }
}

#[test]
#[ignore = "slow: needs the earlier releases"]
fn a_chain_that_0_2_0_began_is_not_extended() {
    for (is_clean, reboots) in [(true, true), (true, false), (false, false)] {
        let site = Site::new();
        let old = released::V0_2.start(&site, "--create 1M");
        let mut backup = site.command(released::V0_2.program("vblkctl"));
        backup.args(["backup", "disk", "b"]);
        succeed(&mut backup);
        assert_mentions(&succeed(&mut backup), &["incremental"]);
        if is_clean {
            old.stop()
        } else {
            old.kill()
        }
        if reboots {
            site.run("rm -r run");
        }
        let _new = site.start("");
        let first = site.ask("backup disk b");
        assert_eq!(first["kind"], "full");
        assert_mentions(first["reason"].as_str().unwrap(), &["0.2.0"]);
        assert_eq!(site.ask("backup disk b")["kind"], "incremental");
    }
}

#[test]
#[ignore = "slow: needs the earlier releases"]
fn a_backup_waits_for_the_journal_of_a_killed_0_2_0() {
    require_program!("qemu-io");
    let (site, flags) = (Site::new(), "--create 1M --format qcow2");
    let old = released::V0_2.start(&site, flags);
    let mut driver = site.connect(Setup::default());
    driver.ok(&Req::write(0, &[7; 512]));
    old.kill();
    let _new = site.start(flags);
    assert_eq!(site.ask("stats disk")["state"], "recovering");
    assert_mentions(&complaint(&mut site.vblkctl("backup disk b")), &["guest"]);
    driver.reconnect(&site.path("disk.sock"), Resume::UsedIndex);
    let backup = site.ask("backup disk b");
    site.run(&format!("qemu-io -r -c 'read -P 7 0 512' {}", backup["path"]));
}

#[test]
fn a_qcow2_image_that_the_old_daemon_shortens_as_it_stops_still_grows() {
    require_program!("qemu-img");
    for flags in ["", "--incoming"] {
        let site = Site::new();
        let (old, mut driver) = site.serve("--create 1G --format qcow2");
        (0..40).for_each(|n| drop(driver.ok(&Req::write(n * MIB, &[1; 4096]))));
        let length = || std::fs::metadata(site.path("disk.img")).unwrap().len();
        let before = length();
        let new =
            take_over(&site, old, &format!("--format qcow2 --socket-path new.sock {flags}"), true);
        assert!(length() < before, "the spare clusters are given back");
        driver.reconnect(&site.path("new.sock"), Resume::UsedIndex);
        (40..400).for_each(|n| drop(driver.ok(&Req::write(n * MIB, &[2; 4096]))));
        new.stop();
        crate::qcow2::check(&site, "disk.img", false);
    }
}

#[test]
fn a_destination_refuses_an_image_that_has_shrunk_or_been_rebased_since_it_looked() {
    require_program!("qemu-img");
    for (format, change, reason) in [
        ("raw", "truncate -s 1M disk.img", "has shrunk"),
        ("qcow2", "qemu-img rebase -u -b base -F raw disk.img", "backing file"),
    ] {
        let site = Site::new();
        site.run(&format!("truncate -s 2M base && qemu-img create -f {format} disk.img 2M"));
        let daemon = site.start(&format!("--format {format} --incoming"));
        site.run(change);
        let mut driver = site.connect(Setup::default());
        driver.submit(0, &Req::read(MIB, 512));
        daemon.wait_for_log(reason);
        assert!(driver.try_reap().is_none());
    }
}
