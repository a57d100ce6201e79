//! Storage that fails, fills up, shrinks and stalls.

use crate::support::driver::Resume;
use crate::support::fuse::{Call, FuseDisk};
use crate::support::host::Mount;
use crate::support::*;

/// Each engine with each way of caching, on a FUSE file full of `noise(1, MIB)`.
fn on_faulty_storage(test: impl Fn(&Site, &FuseDisk, &Daemon, &mut Driver)) {
    require_root!();
    for flags in ["", "--direct"] {
        for site in Site::on_each_engine() {
            let storage = FuseDisk::mount(&site, noise(1, MIB));
            let (daemon, mut driver) =
                site.serve(&format!("{} --format raw {flags}", FuseDisk::FLAGS));
            test(&site, &storage, &daemon, &mut driver);
        }
    }
}

#[test]
fn an_io_error_fails_that_request_alone() {
    on_faulty_storage(|site, storage, daemon, driver| {
        // Start-up has looked at the first bytes, so those are cached.
        let (read, write) = (Req::read(512 * KIB, 4096), Req::write(8192, &[1; 4096]));
        let zero = Req::ranges(kind::WRITE_ZEROES, &[(16384, 4096, 1)]);
        for (call, failing, other) in [
            (Call::Read, &read, &write),
            (Call::Write, &write, &read),
            (Call::Fallocate, &zero, &read),
        ] {
            storage.state().failing = Some((call, libc::EIO));
            (0..100).for_each(|_| assert_eq!(driver.status(failing), IOERR));
            driver.ok(other);
            storage.state().failing = None;
            driver.ok(failing);
        }
        driver.ok(&Req::flush());
        driver.expect(0, &noise(1, 8192));
        assert!(daemon.log().lines().count() <= 6, "logging is limited");
        daemon.wait_for_log("mnt/disk: read of 4096 bytes at 524288 failed: Input/output error");
        let errors = site.ask("health disk")["errors"].as_array().unwrap().clone();
        assert_eq!(
            (errors.len(), errors[255]["request"].as_str(), errors[255]["offset"].as_u64()),
            (256, Some("write_zeroes"), Some(16384))
        );
    });
}

#[test]
fn a_short_write_is_continued() {
    on_faulty_storage(|_, storage, _, driver| {
        storage.state().write_limit = Some(8192);
        driver.ok(&Req::write(0, &noise(2, 100 * KIB)).laid_out(Layout::Pieces(12288)));
        assert!(storage.state().data[..100 << 10] == noise(2, 100 * KIB));
    });
}

#[test]
fn once_a_sync_has_failed_every_flush_fails() {
    on_faulty_storage(|site, storage, _, driver| {
        storage.state().failing = Some((Call::Sync, libc::EIO));
        assert_eq!(driver.status(&Req::flush()), IOERR);
        storage.state().failing = None;
        driver.ok(&Req::write(0, &[1; 512]));
        assert_eq!(driver.status(&Req::flush()), IOERR);
        driver.set_writeback(0);
        assert_eq!(driver.status(&Req::write(0, &[1; 512])), IOERR);
        driver.inflight = None;
        driver.reconnect(&site.path("disk.sock"), Resume::UsedIndex);
        assert_eq!(driver.status(&Req::flush()), IOERR, "for the next frontend too");
        driver.expect(0, &[1; 512]);
        assert_eq!(site.ask("health disk")["sync_failed"], true);
        site.ask("backup disk b --scratch .");
        assert_eq!(site.ask("backup disk b --scratch .")["reason"], "a sync has failed");
    });
}

#[test]
fn a_stalled_flush_or_write_does_not_hold_up_reads() {
    require_root!();
    for site in Site::on_each_engine() {
        let storage = FuseDisk::mount(&site, noise(1, MIB));
        let (_daemon, mut driver) = site.serve(FuseDisk::FLAGS);
        let discard = Req::ranges(kind::DISCARD, &[(512 * KIB, 4096, 0)]);
        for (call, slow, count) in [
            (Call::Sync, Req::flush(), 40),
            (Call::Fallocate, discard, 40),
            (Call::Write, Req::write(512 * KIB, &[1; 512]), 1),
        ] {
            driver.expect(0, &noise(1, 4096));
            storage.state().stalling = Some(call);
            (0..count).for_each(|_| _ = driver.submit(0, &slow));
            storage.wait_for_stall();
            (0..10).for_each(|_| driver.expect(0, &noise(1, 4096)));
            storage.release();
            (0..count).for_each(|_| assert_eq!(driver.reap().status, OK));
        }
    }
}

#[test]
fn a_truncated_image_gives_errors_and_never_zeroes() {
    for site in Site::on_each_engine() {
        for (flags, first) in [
            ("", Req::read(MIB, 4096)),
            ("", Req::write(2 * MIB - 4096, &[1; 4096])),
            ("--direct", Req::read(MIB - 4096, 8192)),
        ] {
            site.write("disk.img", noise(3, 2 * MIB));
            let (daemon, mut driver) = site.serve(flags);
            site.set_len("disk.img", MIB);
            assert_eq!(driver.status(&first), IOERR);
            assert_eq!(site.read("disk.img").len() as u64, MIB);
            site.set_len("disk.img", 2 * MIB);
            assert_eq!(driver.status(&Req::read(MIB, 4096)), IOERR);
            driver.expect(0, &noise(3, MIB));
            daemon.wait_for_log("disk.img was truncated");
            assert_eq!(site.ask("health disk")["truncated_at"], MIB);
        }
    }
}

/// A daemon whose sparse image is on a filesystem with no room left, until `mnt/filler` goes.
fn on_a_full_filesystem(flags: &str, test: impl Fn(&Site, &str, Daemon, Driver)) {
    require_root!();
    for format in ["raw", "qcow2"] {
        for site in Site::on_each_engine() {
            let _mount = Mount::new(&site, "-t tmpfs -o size=4M tmpfs");
            let flags = format!("--blk-file mnt/disk --create 1G --format {format} {flags}");
            let (daemon, mut driver) = site.serve(&flags);
            driver.ok(&Req::write(0, &[1; 4096]));
            site.run("! cat /dev/zero >mnt/filler");
            test(&site, &flags, daemon, driver);
            if format == "qcow2" {
                crate::qcow2::check(&site, "mnt/disk", true);
            }
        }
    }
}

fn wait_until_held(site: &Site, count: u64) {
    wait_until("writes wait for space", || site.ask("health disk")["waiting_for_space"] == count);
}

#[test]
fn a_full_filesystem_fails_writes_until_it_is_freed() {
    on_a_full_filesystem("", |site, _, daemon, mut driver| {
        let writes = [MIB, 600 * MIB].map(|offset| Req::write(offset, &noise(4, 128 * KIB)));
        writes.iter().for_each(|write| assert_eq!(driver.status(write), IOERR));
        driver.expect(0, &[1; 4096]);
        site.run("rm mnt/filler");
        writes.iter().for_each(|write| drop(driver.ok(write)));
        driver.ok(&Req::flush());
        driver.expect(600 * MIB, &noise(4, 128 * KIB));
        daemon.stop();
    });
}

#[test]
fn writes_can_wait_for_space_through_a_pause_and_an_upgrade() {
    on_a_full_filesystem("--on-enospc wait", |site, flags, daemon, mut driver| {
        driver.submit(0, &Req::write(600 * MIB, &noise(5, 128 * KIB)));
        wait_until_held(site, 1);
        assert_eq!(driver.stop_rings(), [1], "the write is back on the ring");
        driver.start_rings(Resume::UsedIndex).unwrap();
        wait_until_held(site, 1);
        driver.expect(0, &[1; 4096]);

        daemon.stop();
        let daemon = site.start(flags);
        driver.reconnect(&site.path("disk.sock"), Resume::UsedIndex);
        wait_until_held(site, 1);
        assert!(driver.try_reap().is_none());
        site.run("rm mnt/filler");
        assert_eq!(driver.reap().status, OK);
        driver.expect(600 * MIB, &noise(5, 128 * KIB));
        daemon.stop();
    });
}

#[test]
fn a_waiting_write_that_cannot_go_back_on_the_ring_fails_at_a_stop() {
    on_a_full_filesystem("--on-enospc wait", |site, _, daemon, mut driver| {
        driver.submit(0, &Req::write(MIB, &noise(6, 128 * KIB)));
        wait_until_held(site, 1);
        driver.expect(0, &[1; 4096]);
        assert_eq!((driver.stop_rings(), driver.reap().status), (vec![3], IOERR));
        daemon.stop();
    });
}
