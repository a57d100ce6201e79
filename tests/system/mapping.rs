//! Reads that are copied from a mapping of the image.

use crate::stalls::submit_together;
use crate::support::driver::Resume;
use crate::support::fuse::{Call, FuseDisk};
use crate::support::host::{Freeze, LoopDevice, Mount};
use crate::support::*;

const WINDOW: u64 = 2 * MIB;
const FORGET_BACKING: &str = "dd if=mnt/disk iflag=nocache count=0 status=none";

/// How many bytes of the file that ends in `name` the daemon has mapped.
fn mapped_bytes(daemon: &Daemon, name: &str) -> u64 {
    let len = |line: &str| {
        let (start, end) = line.split(' ').next().unwrap().split_once('-').unwrap();
        u64::from_str_radix(end, 16).unwrap() - u64::from_str_radix(start, 16).unwrap()
    };
    daemon.proc_file("maps").lines().filter(|line| line.ends_with(name)).map(len).sum()
}

/// Reads here and there in the disk's first `bytes`.
fn browse(driver: &mut Driver, bytes: u64) {
    (0..100).for_each(|n| drop(driver.ok(&Req::read(n * (MIB + 4096) % bytes, 512))));
}

/// Browses until that many `bytes` of the file `name` are mapped.
#[track_caller]
fn warm_up(daemon: &Daemon, driver: &mut Driver, name: &str, bytes: u64) {
    let capacity = driver.capacity();
    wait_until("the image is mapped", || {
        browse(driver, capacity);
        mapped_bytes(daemon, name) >= bytes
    });
}

/// The calls to read that the daemon has made. Those through io_uring do not count.
fn read_calls(daemon: &Daemon) -> u64 {
    daemon::field(&daemon.proc_file("io"), "syscr").parse().unwrap()
}

#[test]
fn warm_reads_make_no_call_and_the_daemon_then_sleeps() {
    for site in Site::on_each_engine() {
        let data = noise(1, 4 * WINDOW + 4096);
        site.write("disk.img", &data);
        let (daemon, mut driver) = site.serve("");
        warm_up(&daemon, &mut driver, "disk.img", 4 * WINDOW);
        wait_until("a round of reads makes no call", || {
            let before = read_calls(&daemon);
            browse(&mut driver, 4 * WINDOW);
            read_calls(&daemon) == before
        });
        // Across two windows, and out of the last.
        for end in [WINDOW, 4 * WINDOW] {
            driver.expect(end - 8192, &data[end as usize - 8192..][..3 * 4096]);
        }
        daemon.wait_until_asleep();
        assert!(daemon.threads("mapper").is_empty());
    }
}

#[test]
fn nothing_is_mapped_where_that_is_unsafe_useless_or_off() {
    require_root!();
    for case in ["fuse", "tmpfs", "xfs", "--direct", "--map-reads off"] {
        let (site, data) = (Site::new(), noise(1, 2 * WINDOW));
        site.run("mkdir mnt");
        let _mount = (case == "tmpfs").then(|| Mount::new(&site, "-t tmpfs tmpfs"));
        let _xfs = (case == "xfs").then(|| {
            site.run("truncate -s 512M backing; mkfs.xfs -q backing");
            Mount::new(&site, "-o loop backing")
        });
        site.write("mnt/disk", &data);
        let _storage = (case == "fuse").then(|| FuseDisk::mount(&site, data));
        let flags = if case.starts_with("--") { case } else { "" };
        let (daemon, mut driver) = site.serve(&format!("{} {flags}", FuseDisk::FLAGS));
        (0..10).for_each(|_| browse(&mut driver, 2 * WINDOW));
        wait_until("no mapper is at work", || daemon.threads("mapper").is_empty());
        assert_eq!(mapped_bytes(&daemon, "mnt/disk"), 0, "{case}");
    }
}

#[test]
fn a_mapped_disk_behaves_as_its_model_through_kills() {
    for format in ["raw", "qcow2"] {
        for site in Site::on_each_engine() {
            let mut workload = Workload::on_used_disk(7, 4 * WINDOW);
            site.write("start", workload.image());
            site.run(&format!("qemu-img convert -f raw -O {format} start disk.img"));
            let flags = format!("--format {format} --secure-erase overwrite");
            let (mut daemon, mut driver) = site.serve(&flags);
            for round in 1..=12 {
                // Discards leave holes, which must be cached again.
                site.run("cat disk.img >/dev/null");
                workload.drain(&mut driver);
                warm_up(&daemon, &mut driver, "disk.img", WINDOW);
                workload.run(&mut driver, 150, round);
                // Once its windows have closed, a daemon opens none for ten seconds.
                if round % 4 == 0 || mapped_bytes(&daemon, "disk.img") == 0 {
                    daemon.kill();
                    daemon = site.start(&flags);
                    driver.reconnect(&site.path("disk.sock"), Resume::UsedIndex);
                }
            }
            workload.finish(&mut driver);
        }
    }
}

#[test]
fn a_cut_under_a_mapping_fails_only_the_reads_past_it() {
    // At a page's edge, within one, and within the last one of a window.
    for cut in [WINDOW + MIB, WINDOW + MIB + 1024, 2 * WINDOW - 1024] {
        let (site, data) = (Site::new(), noise(2, 2 * WINDOW));
        site.write("disk.img", &data);
        let (daemon, mut driver) = site.serve("");
        warm_up(&daemon, &mut driver, "disk.img", 2 * WINDOW);
        site.set_len("disk.img", cut);
        assert_eq!(driver.status(&Req::read(cut - 512, 1024)), IOERR, "{cut}");
        driver.expect(cut - 8192, &data[cut as usize - 8192..][..8192]);
        driver.expect(0, &data[..8192]);
        assert_eq!(site.ask("health disk")["truncated_at"], cut);
        daemon.stop();
    }
}

/// A daemon that has mapped all of a loop device, whose second page has then left the cache.
fn on_a_mapped_device(test: impl Fn(&Site, &FuseDisk, &Daemon, &mut Driver, &str)) {
    require_root!();
    for site in Site::on_each_engine() {
        let storage = FuseDisk::mount(&site, noise(3, 2 * WINDOW));
        let device = LoopDevice::new(&site, "mnt/disk", 2 * WINDOW, 512);
        let (daemon, mut driver) = site.serve(&format!("--blk-file {}", device.0));
        site.run(&format!("cat {} >/dev/null", device.0));
        warm_up(&daemon, &mut driver, &device.0, 2 * WINDOW);
        // A direct write takes a page out of the cache, mapped or not.
        let evict = "dd if=/dev/zero bs=4k count=1 seek=1 oflag=direct status=none";
        site.run(&format!("{evict} of={}; {FORGET_BACKING}", device.0));
        test(&site, &storage, &daemon, &mut driver, &device.0);
    }
}

#[test]
fn a_page_that_cannot_be_read_again_fails_one_request() {
    on_a_mapped_device(|_, storage, daemon, driver, device| {
        // That makes the other window an idle one.
        std::thread::sleep(std::time::Duration::from_millis(60));
        storage.state().failing = Some((Call::Read, libc::EIO));
        assert_eq!(driver.status(&Req::read(4096, 4096)), IOERR);
        storage.state().failing = None;
        wait_until("both windows close", || mapped_bytes(daemon, device) == 0);
        driver.expect(4096, &[0; 4096]);
    });
}

#[test]
fn a_page_that_is_slow_to_come_holds_up_no_other_request() {
    on_a_mapped_device(|_, storage, daemon, driver, device| {
        storage.state().stalling = Some(Call::Read);
        driver.submit(0, &Req::read(4096, 4096));
        storage.wait_for_stall();
        driver.expect(WINDOW, &noise(3, 2 * WINDOW)[WINDOW as usize..][..4096]);
        storage.release();
        assert_eq!(driver.reap().data, [0; 4096]);
        wait_until("the window closes", || mapped_bytes(daemon, device) <= WINDOW);
    });
}

#[test]
fn a_guest_that_comes_back_reads_what_another_host_has_written() {
    on_a_mapped_device(|site, storage, _, driver, _| {
        crate::migration::start_logging(driver);
        driver.stop_rings();
        storage.state().data.fill(9);
        site.run(FORGET_BACKING);
        driver.start_rings(Resume::UsedIndex).unwrap();
        driver.expect(WINDOW, &[9; 4096]);
    });
}

#[test]
fn ext4_and_btrfs_are_mapped_and_a_freeze_holds_up_no_read() {
    require_root!();
    for make in ["mkfs.ext4 -q -b 4096", "mkfs.btrfs -q"] {
        let (site, data) = (Site::new(), noise(4, 2 * WINDOW));
        let device = LoopDevice::new(&site, "backing", 512 * MIB, 512);
        site.run(&format!("{make} {}", device.0));
        let _mount = Mount::new(&site, &device.0);
        site.write("mnt/disk", &data);
        let (daemon, mut driver) = site.serve("--blk-file mnt/disk");
        warm_up(&daemon, &mut driver, "mnt/disk", 2 * WINDOW);
        let freeze = Freeze::new(&site);
        submit_together(&mut driver, &[Req::write(0, &[1; 4096]), Req::read(WINDOW, 4096)]);
        assert_eq!(driver.reap().data, data[WINDOW as usize..][..4096], "{make}");
        drop(freeze);
        assert_eq!(driver.reap().status, OK);
        driver.expect(0, &[1; 4096]);
    }
}

#[test]
fn a_write_to_a_frozen_filesystem_holds_up_no_read_across_two_windows() {
    require_root!();
    for site in Site::on_each_engine() {
        let (data, device) =
            (noise(4, 2 * WINDOW), LoopDevice::new(&site, "backing", 32 * MIB, 512));
        site.run(&format!("mkfs.ext4 -q -b 4096 {}", device.0));
        let _mount = Mount::new(&site, &device.0);
        site.write("mnt/disk", &data);
        let (daemon, mut driver) = site.serve("--blk-file mnt/disk");
        warm_up(&daemon, &mut driver, "mnt/disk", 2 * WINDOW);
        let freeze = Freeze::new(&site);
        submit_together(&mut driver, &[Req::write(0, &[1; 4096]), Req::read(WINDOW - 4096, 8192)]);
        assert_eq!(driver.reap().data, data[WINDOW as usize - 4096..][..8192]);
        drop(freeze);
        assert_eq!(driver.reap().status, OK);
    }
}

#[test]
fn a_window_that_has_left_the_cache_is_read_back_in_large_pieces() {
    on_a_mapped_device(|site, _, _, driver, device| {
        let queue = format!("/sys/block/{}", device.trim_start_matches("/dev/"));
        let reads = || -> u64 {
            site.run(&format!("awk '{{print $1}}' {queue}/stat")).trim().parse().unwrap()
        };
        site.run(&format!("dd if=/dev/zero of={device} bs=1M seek=2 count=1 oflag=direct"));
        let before = reads();
        driver.expect(WINDOW, &[0; MIB as usize]);
        assert!(reads() - before <= 32, "{} reads", reads() - before);
    });
}

#[test]
fn a_slow_discard_and_the_mapper_do_not_hang_the_daemon() {
    require_root!();
    let site = Site::new();
    let storage = FuseDisk::mount(&site, noise(5, 2 * WINDOW));
    let device = LoopDevice::new(&site, "mnt/disk", 2 * WINDOW, 512);
    let (daemon, mut driver) = site.serve(&format!("--blk-file {}", device.0));
    let mapper = site.points.arm("mapper.open");
    site.run(&format!("cat {} >/dev/null", device.0));
    wait_until("the mapper has a window to open", || {
        browse(&mut driver, 2 * WINDOW);
        mapper.is_reached()
    });
    storage.state().stalling = Some(Call::Fallocate);
    driver.submit(0, &Req::ranges(kind::DISCARD, &[(0, 2 * WINDOW, 0)]));
    storage.wait_for_stall();
    drop(mapper);
    wait_until("the mapper has given up", || daemon.threads("mapper").is_empty());
    // That needs the lock on the daemon's mappings.
    crate::migration::start_logging(&driver);
    storage.release();
    assert_eq!(driver.reap().status, OK);
}
