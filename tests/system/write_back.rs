//! A write that the host fails to write back must fail the next flush, on every kind of storage.

use crate::support::driver::Resume;
use crate::support::host::{LoopDevice, Mount};
use crate::support::*;

/// Writes to `image`, and has its storage, which ends in the tmpfs at `pool`, run out of space
/// under the write. Then lets things look well again.
pub fn lose_a_write(site: &Site, pool: &str, image: &str, flags: &str, is_killed: bool) {
    let flags = format!("--blk-file {image} {flags}");
    let (mut daemon, mut driver) = site.serve(&flags);
    driver.ok(&Req::flush());
    // The pool fills first, since a busy host may write back at once.
    site.run(&format!("cat /dev/zero >{pool}/filler || true"));
    driver.ok(&Req::write(16 * MIB, &noise(1, MIB)));
    // Syncing the whole filesystem leaves the file's error unreported, as the kernel's own
    // write-back does.
    let sync = if image.starts_with("/dev/") { "sync" } else { "sync -f" };
    site.run(&format!("{sync} {image}; rm {pool}/filler"));
    driver.status(&Req::write(0, &[2; 4096]));
    if is_killed {
        daemon.kill();
        daemon = site.start(&flags);
        driver.reconnect(&site.path("disk.sock"), Resume::UsedIndex);
    }
    assert_eq!(driver.status(&Req::flush()), IOERR);
    assert_eq!(site.ask("health disk")["sync_failed"], true);
    daemon.kill();
}

/// Checks the model on a new image at `image`, cached and direct, in both formats.
pub fn use_every_request(site: &Site, image: &str, count: usize) {
    for (seed, flags) in (0..).zip(["", "--direct", "--format qcow2", "--format qcow2 --direct"]) {
        let (daemon, mut driver) = site.serve(&format!("--blk-file {image} --create 4M {flags}"));
        let mut workload = Workload::on_empty_disk(seed, 4 * MIB);
        workload.run(&mut driver, count, 16);
        workload.finish(&mut driver);
        daemon.stop();
        site.run(&format!("rm {image}"));
    }
}

#[test]
fn local_filesystems_and_devices_report_a_lost_write() {
    require_root!();
    for make in ["mkfs.ext4 -q", "mkfs.xfs -q", "mkfs.btrfs -q", ""] {
        println!("{make}");
        let site = Site::new();
        let _pool = Mount::at(&site, "pool", "-t tmpfs -o size=128M tmpfs");
        let device = LoopDevice::new(&site, "pool/backing", 512 * MIB, 512);
        let _mount = (!make.is_empty()).then(|| {
            site.run(&format!("{make} {}", device.0));
            let mount = Mount::new(&site, &device.0);
            use_every_request(&site, "mnt/disk", 300);
            site.run("fstrim mnt; truncate -s 64M mnt/disk");
            mount
        });
        let image = if make.is_empty() { &device.0 } else { "mnt/disk" };
        lose_a_write(&site, "pool", image, "", false);
    }
}

/// What makes a write sync by itself, and so be told of an earlier loss.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Taker {
    /// The guest has turned its write cache off.
    StableWrite,
    /// The file has the attribute `S`, which is as if it were mounted with `sync`.
    SyncFile,
    SyncFileBeforeKill,
}

/// Loses a write to `image`, and has a write of the guest's take the kernel's one report of that.
/// The report is of a lack of space, for which a write is tried again.
fn lose_a_write_and_its_report(site: Site, image: &str, flags: &str, taker: Taker) {
    let _pool = Mount::at(&site, "pool", "-t tmpfs -o size=8M tmpfs");
    let device = LoopDevice::new(&site, "pool/backing", 64 * MIB, 512);
    // A journal would be lost too, and then every call would fail.
    site.run(&format!("mkfs.ext4 -q -b 4096 -O ^has_journal {}", device.0));
    let _mount = Mount::new(&site, &device.0);
    site.run("mkdir mnt/upper mnt/work mnt/lower; fallocate -l 16M mnt/upper/disk");
    let layers = "-t overlay -o lowerdir=mnt/lower,upperdir=mnt/upper,workdir=mnt/work overlay";
    let _merged = Mount::at(&site, "merged", layers);
    site.run(&format!("dd if=/dev/zero of={image} bs=4k count=1 conv=notrunc; sync -f mnt"));

    let flags = format!("--blk-file {image} {flags}");
    let (mut daemon, mut driver) = site.serve(&flags);
    driver.ok(&Req::flush());
    driver.set_writeback((taker != Taker::StableWrite).into());
    driver.ok(&Req::read(0, 4096));
    site.run(&format!(
        "cat /dev/zero >pool/filler; dd if=/dev/zero of={image} bs=1M seek=8 count=1 conv=notrunc; \
         sync -f mnt; rm pool/filler"
    ));
    if taker != Taker::StableWrite {
        site.run("chattr +S mnt/upper/disk");
    }
    driver.status(&Req::write(0, &[2; 4096]));
    if taker == Taker::SyncFileBeforeKill {
        daemon.kill();
        daemon = site.start(&flags);
        driver.reconnect(&site.path("disk.sock"), Resume::UsedIndex);
    }
    assert_eq!(driver.status(&Req::flush()), IOERR, "{flags} {taker:?}");
    daemon.kill();
}

#[test]
fn a_write_that_is_told_of_an_earlier_loss_does_not_hide_it() {
    require_root!();
    for image in ["mnt/upper/disk", "merged/disk"] {
        for flags in ["", "--direct"] {
            for taker in [Taker::StableWrite, Taker::SyncFile, Taker::SyncFileBeforeKill] {
                for site in Site::on_each_engine() {
                    lose_a_write_and_its_report(site, image, flags, taker);
                }
            }
        }
    }
}
