//! An increment has every change, or the backup is a full one.

use super::*;
use crate::support::host::{Freeze, Mount};

#[test]
fn a_write_that_comes_while_the_bits_are_taken_is_in_the_next_increment() {
    for point in ["copy.holding", "backup.before_swap", "backup.after_swap", "backup.committed"] {
        let site = Site::new();
        let (daemon, mut driver) = site.serve("--create 1M");
        back_up(&site, FIRST);
        let armed = site.points.arm(point);
        let backup = Job::start(&site, "backup disk b");
        armed.wait();
        driver.submit(0, &Req::write(128 * KIB, &[7; 512]));
        wait_until("the write has completed, or is held", || {
            driver.try_reap().is_some() || !daemon.threads("pool-held").is_empty()
        });
        drop(armed);
        backup.outcome();
        wait_until("it has completed", || driver.in_flight() == 0 || driver.try_reap().is_some());
        assert!(back_up(&site, None) == site.read("disk.img"), "{point}");
    }
}

#[test]
fn a_base_that_is_replaced_or_written_between_two_runs_makes_a_full_backup() {
    let flags = "--format qcow2 --create --backing-file base";
    for end in [Daemon::stop, Daemon::kill] {
        let site = Site::new();
        site.write("base", noise(1, MIB));
        site.write("older", noise(2, MIB));
        let mut daemon = site.start(flags);
        back_up(&site, FIRST);
        for (change, reason) in [
            ("true", None),
            ("mv older base", Some("backing file")),
            ("qemu-io -f raw -c 'write 0 512' base", Some("backing file")),
        ] {
            end(daemon);
            site.run(change);
            daemon = site.start(flags);
            assert!(back_up(&site, reason) == contents(&site, "disk.img"));
        }
        site.ask("flatten disk");
        end(daemon);
        site.run("rm base");
        let _daemon = site.start("--format qcow2");
        assert!(back_up(&site, None) == contents(&site, "disk.img"));
    }
}

#[test]
fn a_filesystem_that_is_rolled_back_makes_a_full_backup() {
    require_root!();
    for end in [Daemon::stop, Daemon::kill] {
        let site = Site::new();
        let mount = Mount::ext4(&site, 32 * MIB);
        let flags = "--blk-file mnt/disk.img --create 1M";
        let (daemon, mut driver) = site.serve(flags);
        back_up(&site, FIRST);
        // As LVM takes a snapshot.
        let freeze = Freeze::new(&site);
        site.run("cp ext4 snapshot");
        drop(freeze);
        driver.ok(&Req::write(0, &[7; 512]));
        back_up(&site, None);
        end(daemon);
        drop(mount);
        let _mount = Mount::new(&site, "-o loop snapshot");
        let _daemon = site.start(flags);
        assert!(back_up(&site, Some("rollback")) == site.read("mnt/disk.img"));
    }
}

#[test]
fn a_second_rollback_to_a_later_snapshot_is_noticed() {
    require_root!();
    let site = Site::new();
    let mount = Mount::ext4(&site, 32 * MIB);
    let flags = "--blk-file mnt/disk.img --create 1M";
    let (daemon, mut driver) = site.serve(flags);
    back_up(&site, FIRST);
    for (byte, snapshot) in [(1, "monday"), (2, "tuesday")] {
        driver.ok(&Req::write(0, &[byte; 512]));
        let _freeze = Freeze::new(&site);
        site.run(&format!("cp ext4 {snapshot}"));
    }
    daemon.stop();
    drop(mount);
    for snapshot in ["monday", "tuesday"] {
        let _mount = Mount::new(&site, &format!("-o loop {snapshot}"));
        let daemon = site.start(flags);
        let backup = any_backup(&site);
        daemon.stop();
        assert_eq!(backup[0], site.read("mnt/disk.img")[0], "{snapshot}");
    }
}
