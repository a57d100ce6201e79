//! A write that comes alone and must be stable is so by itself, with `RWF_DSYNC`.

use crate::power_cut::{History, Rule};
use crate::support::driver::Resume;
use crate::support::fuse::{Call, FuseDisk};
use crate::support::host::{LoopDevice, Mount, unwritten_pages};
use crate::support::*;

/// Serves a loop device with no write cache, after the one request that shows the guest's pace.
fn serve(site: &Site, device: &LoopDevice, flags: &str) -> (Daemon, Driver) {
    let (daemon, mut driver) =
        site.serve(&format!("--blk-file {} --write-cache off {flags}", device.0));
    driver.ok(&Req::read(0, 4096));
    (daemon, driver)
}

#[test]
fn it_survives_a_power_cut_at_every_point() {
    require_root!();
    let mut rng = fastrand::Rng::with_seed(1);
    for flags in ["", "--direct"] {
        let mut workload = Workload::on_used_disk(rng.u64(..), 256 * KIB);
        workload.max_sectors = 32;
        let (site, file) = (Site::with_engine("io-uring"), workload.image());
        let storage = FuseDisk::mount(&site, file.clone());
        let device = LoopDevice::new(&site, "mnt/disk", 256 * KIB, 512);
        let served = serve(&site, &device, &format!("--secure-erase overwrite {flags}"));
        let history = History::of(&storage, file, served, Rule::WritebackZero, workload, (200, 1));
        for time in 0..=history.len() {
            history.check(time, &history.file_at(time, None));
            history.check(time, &history.file_at(time, Some(&mut rng)));
        }
    }
}

#[test]
fn it_leaves_other_dirty_pages_alone() {
    let site = Site::with_engine("io-uring");
    site.run("dd if=/dev/zero of=disk.img bs=4k count=2k conv=fsync status=none");
    let (_daemon, mut driver) = site.serve("--write-cache off");
    driver.ok(&Req::read(0, 4096));
    // Another test's `sync` may write them at any time.
    wait_until("pages stay dirty through a write", || {
        site.run("dd if=/dev/zero of=disk.img bs=4k count=8 seek=1k conv=notrunc status=none");
        driver.ok(&Req::write(0, &[1; 4096]));
        unwritten_pages(&site.path("disk.img")).is_none_or(|pages| pages == 8)
    });
}

#[test]
fn its_failure_is_a_failed_sync_that_outlasts_a_kill() {
    require_root!();
    for (flags, call) in [("", Call::Write), ("", Call::Sync), ("--direct", Call::Sync)] {
        let site = Site::with_engine("io-uring");
        let storage = FuseDisk::mount(&site, vec![0; MIB as usize]);
        let device = LoopDevice::new(&site, "mnt/disk", MIB, 512);
        let (daemon, mut driver) = serve(&site, &device, flags);
        storage.state().failing = Some((call, libc::EIO));
        assert_eq!(driver.status(&Req::write(0, &[1; 4096])), IOERR);
        storage.state().failing = None;
        assert_eq!(driver.status(&Req::write(0, &[2; 4096])), IOERR, "{flags} {call:?}");
        daemon.kill();
        let _daemon = site.start(&format!("--blk-file {} {flags}", device.0));
        driver.reconnect(&site.path("disk.sock"), Resume::UsedIndex);
        assert_eq!(driver.status(&Req::flush()), IOERR);
    }
}

#[test]
fn it_does_not_hide_a_write_that_was_lost_before() {
    require_root!();
    let site = Site::with_engine("io-uring");
    let _pool = Mount::at(&site, "pool", "-t tmpfs -o size=8M tmpfs");
    let device = LoopDevice::new(&site, "pool/backing", 64 * MIB, 512);
    let (_daemon, mut driver) = serve(&site, &device, "");
    driver.ok(&Req::write(0, &[1; 4096]));
    // The kernel reports this as a lack of space, for which a write would be tried again.
    site.run(&format!(
        "cat /dev/zero >pool/filler; dd if=/dev/zero of={} bs=4k seek=4k count=1; sync; rm pool/filler",
        device.0
    ));
    assert_eq!(driver.status(&Req::write(0, &[2; 4096])), IOERR);
    assert_eq!(site.ask("health disk")["sync_failed"], true);
}
