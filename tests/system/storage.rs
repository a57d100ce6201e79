//! Files, filesystems and block devices of every awkward kind.

use std::path::Path;

use crate::support::fuse::{Call, FuseDisk};
use crate::support::host::{LoopDevice, Mount, allocated_bytes};
use crate::support::*;

#[test]
fn a_ragged_tail_is_rounded_up_and_reads_as_zeroes() {
    for site in Site::on_each_engine() {
        for (flags, size) in [("", 5120), ("--direct", 5120), ("--logical-block-size 4K", 8192)] {
            let mut image = noise(1, 5000);
            site.write("disk.img", &image);
            let (_daemon, mut driver) = site.serve(flags);
            assert_eq!(driver.capacity(), size);
            image.resize(size as usize, 0);
            driver.expect(0, &image);
            driver.ok(&Req::ranges(kind::WRITE_ZEROES, &[(size - 512, 512, 1)]));
            assert_eq!(site.read("disk.img").len(), 5000);
            driver.ok(&Req::write(size - 512, &[7; 512]));
            image[size as usize - 512..].fill(7);
            driver.expect(0, &image);
            assert_eq!(site.read("disk.img"), image);
        }
    }
}

#[test]
fn a_block_device_gives_its_own_size_and_topology() {
    require_root!();
    let site = Site::new();
    let device = LoopDevice::new(&site, "backing", 8 * MIB, 4096);
    for (flags, block, exponent) in
        [("", 4096, 0), ("--direct", 4096, 0), ("--logical-block-size 512", 512, 3)]
    {
        let (_daemon, mut driver) = site.serve(&format!("--blk-file {} {flags}", device.0));
        assert_eq!(
            (driver.capacity(), driver.config_field(20, 4), driver.config_field(24, 1)),
            (8 * MIB, block, exponent)
        );
        assert_eq!(driver.features & (feature::SECURE_ERASE | feature::LIFETIME), 0);
    }
}

#[test]
fn the_last_block_of_a_device_with_a_ragged_end_can_be_written() {
    require_root!();
    for (sector, flags) in [
        (512, "--logical-block-size 4096"),
        (4096, ""),
        (4096, "--logical-block-size 512 --direct"),
    ] {
        let site = Site::new();
        let device = LoopDevice::new(&site, "backing", MIB + 1536, sector);
        let (_daemon, mut driver) = site.serve(&format!("--blk-file {} {flags}", device.0));
        assert_eq!(driver.capacity(), MIB);
        driver.ok(&Req::write(MIB - 4096, &[1; 4096]));
        driver.ok(&Req::flush());
    }
}

#[test]
fn a_device_has_one_writer_whatever_node_it_is_opened_by() {
    require_root!();
    let site = Site::new();
    let device = LoopDevice::new(&site, "backing", 8 * MIB, 512);
    let _nodes = Mount::new(&site, "-t tmpfs tmpfs");
    site.run(&format!("cp -a {0} mnt/a && cp -a {0} mnt/b", device.0));
    let flags =
        |node: &str, more: &str| format!("--blk-file mnt/{node} --user nobody --direct {more}");
    let (mut daemon, mut driver) = site.serve(&flags("a", ""));
    let rival = complaint(&mut site.vblkd(&flags("b", "--socket-path other.sock")));
    assert_mentions(&rival, &["mnt/b", "container"]);

    let mut workload = Workload::on_empty_disk(1, 8 * MIB);
    for node in ["b", "a"] {
        workload.run(&mut driver, 100, 16);
        daemon.kill();
        daemon = site.start(&flags(node, ""));
        driver.reconnect(&site.path("disk.sock"), driver::Resume::UsedIndex);
    }
    let _destination = site.start(&flags("b", "--incoming --socket-path other.sock"));
    for socket in ["other.sock", "disk.sock"] {
        crate::migration::start_logging(&driver);
        driver.stop_rings();
        crate::migration::arrive(&mut driver, &site.path(socket), None);
        workload.run(&mut driver, 100, 16);
        assert!(
            !site.shell(&format!("mkfs.ext4 -qn {}", device.0)).output().unwrap().status.success()
        );
    }
    workload.finish(&mut driver);
}

#[test]
fn discard_gives_space_back_on_a_block_device() {
    require_root!();
    for site in Site::on_each_engine() {
        site.write("backing", noise(2, 8 * MIB));
        let device = LoopDevice::new(&site, "backing", 8 * MIB, 512);
        let (_daemon, mut driver) = site.serve(&format!("--blk-file {}", device.0));
        driver.ok(&Req::ranges(kind::DISCARD, &[(MIB, 6 * MIB, 0)]));
        assert_eq!(allocated_bytes(&site.path("backing")) / MIB, 2);
    }
}

#[test]
fn a_mounted_or_write_protected_device_is_refused() {
    require_root!();
    let site = Site::new();
    let device = LoopDevice::new(&site, "backing", 8 * MIB, 512);
    let flags = format!("--blk-file {}", device.0);
    site.run(&format!("blockdev --setro {}", device.0));
    let protected = complaint(&mut site.vblkd(&flags));
    site.run(&format!("blockdev --setrw {0} && mkfs.ext4 -q {0}", device.0));
    assert_mentions(&protected, &[&device.0, "--read-only"]);
    let _mount = Mount::new(&site, &device.0);
    assert_mentions(&complaint(&mut site.vblkd(&flags)), &[&device.0, "unmount"]);
}

#[test]
fn sectors_work_on_4k_storage_cached_and_direct() {
    require_root!();
    for site in Site::on_each_engine() {
        for (seed, flags) in [(3, ""), (4, "--direct")] {
            let name = format!("backing{seed}");
            let device = LoopDevice::new(&site, &name, 8 * MIB, 4096);
            let daemon = site.start(&format!(
                "--blk-file {} --logical-block-size 512 --secure-erase overwrite {flags}",
                device.0
            ));
            let mut driver = site.connect(Setup { queues: 4, ..Setup::default() });
            let mut workload = Workload::on_empty_disk(seed, 8 * MIB);
            workload.run(&mut driver, 1500, 16);
            workload.finish(&mut driver);
            daemon.stop();
            workload.verify(&site.read(&name));
        }
    }
}

#[test]
fn overlapping_read_modify_writes_lose_nothing() {
    require_root!();
    for site in Site::on_each_engine() {
        let device = LoopDevice::new(&site, "backing", MIB, 4096);
        let _daemon =
            site.start(&format!("--blk-file {} --direct --logical-block-size 512", device.0));
        let mut driver = site.connect(Setup { queues: 8, ..Setup::default() });
        for round in 0..150 {
            // Eight queues each write one sector of the same block.
            let block = noise(round, 4096);
            for (queue, sector) in block.chunks(512).enumerate() {
                driver.submit(queue, &Req::write(queue as u64 * 512, sector));
            }
            // An aligned write races with a read-modify-write, which must not bring old data back.
            driver.submit(0, &Req::write(4096, &block[..512]));
            driver.submit(1, &Req::write(4096, &block));
            (0..10).for_each(|_| assert_eq!(driver.reap().status, OK));
            driver.expect(0, &block.repeat(2));
        }
    }
}

#[test]
fn direct_io_does_not_pad_the_file() {
    require_root!();
    let site = Site::new();
    let device = LoopDevice::new(&site, "backing", 16 * MIB, 4096);
    site.run(&format!("mkfs.ext4 -q -b 4096 {}", device.0));
    let _mount = Mount::new(&site, &device.0);
    site.write("mnt/disk", [1; 4608]);
    let (_daemon, mut driver) = site.serve("--blk-file mnt/disk --direct");
    assert_eq!(
        driver.config_field(20, 4),
        512,
        "the host's alignment must not decide the block size"
    );
    driver.ok(&Req::write(4096, &[2; 512]));
    assert_eq!(site.read("mnt/disk"), [&[1; 4096][..], &[2; 512]].concat());
}

#[test]
fn only_a_read_only_image_has_its_access_time_kept_up() {
    let site = Site::new();
    site.write("disk.img", noise(1, MIB));
    let is_touched_by = |read: &dyn Fn()| {
        site.run("touch -a -d @1000 disk.img");
        read();
        site.run("stat -c %X disk.img").trim() != "1000"
    };
    let serve = |flags| {
        let (daemon, mut driver) = site.serve(flags);
        driver.expect(0, &noise(1, 4096));
        daemon.stop();
    };
    assert!(!is_touched_by(&|| serve("")));
    assert_eq!(
        is_touched_by(&|| serve("--read-only")),
        is_touched_by(&|| drop(site.read("disk.img")))
    );
}

#[test]
fn tmpfs_works_though_it_cannot_zero_a_range() {
    require!(Path::new("/dev/shm").is_dir(), "/dev/shm");
    for site in Site::on_each_engine() {
        let directory = tempfile::tempdir_in("/dev/shm").unwrap();
        let (_daemon, mut driver) =
            site.serve(&format!("--blk-file {}/disk --create 8M", directory.path().display()));
        let mut workload = Workload::on_empty_disk(5, 8 * MIB);
        workload.run(&mut driver, 2000, 16);
        workload.finish(&mut driver);
    }
}

#[test]
fn zeroing_falls_back_where_there_is_no_fallocate() {
    require_root!();
    for site in Site::on_each_engine() {
        let storage = FuseDisk::mount(&site, vec![1; MIB as usize]);
        storage.state().failing = Some((Call::Fallocate, libc::EOPNOTSUPP));
        let (_daemon, mut driver) = site.serve(FuseDisk::FLAGS);
        driver.ok(&Req::ranges(kind::WRITE_ZEROES, &[(512, 300 * KIB, 0), (512 * KIB, 512, 1)]));
        driver.ok(&Req::ranges(kind::DISCARD, &[(768 * KIB, 4096, 0)]));
        let mut expected = vec![1; MIB as usize];
        expected[512..][..300 << 10].fill(0);
        expected[512 << 10..][..512].fill(0);
        assert!(storage.state().data == expected);
    }
}

#[test]
fn offsets_beyond_ten_tebibytes_work() {
    for site in Site::on_each_engine() {
        let (_daemon, mut driver) = site.serve("--create 11T");
        let end = driver.capacity();
        assert_eq!(end, 11 << 40);
        driver.ok(&Req::write(end - 4096, &noise(6, 4096)));
        driver.expect(end - 8192, &[vec![0; 4096], noise(6, 4096)].concat());
        assert_eq!(driver.status(&Req::ranges(kind::DISCARD, &[(0, (1 << 30) + 512, 0)])), IOERR);
    }
}

/// Run inside a guest by `guests::lifetime_comes_from_an_nvme_health_log`.
pub fn check_nvme_lifetime(device: &str) {
    for site in Site::on_each_engine() {
        let (_daemon, mut driver) = site.serve(&format!("--blk-file {device} --direct"));
        assert_ne!(driver.features & feature::LIFETIME, 0);
        // QEMU reports no life used, and the test has it warn that its spare is low.
        assert_eq!(driver.ok(&Req::new(kind::GET_LIFETIME, vec![], 6)), [3, 0, 1, 0, 1, 0]);
        assert_eq!(driver.status(&Req::new(kind::GET_LIFETIME, vec![], 5)), IOERR);
        let wear = &site.ask("health disk")["wear"];
        assert_eq!(
            (wear["source"].as_str(), wear["reserve"].as_str()),
            (Some("NVMe"), Some("urgent"))
        );
    }
}

#[test]
fn overlayfs_is_not_believed_that_the_storage_below_it_has_direct_io() {
    require_root!();
    let site = Site::new();
    let _lower = Mount::at(&site, "lower", "-t ramfs ramfs");
    site.write("lower/base", noise(1, MIB));
    site.run("mkdir empty");
    let _merged = Mount::new(&site, "-t overlay -o lowerdir=lower:empty overlay");
    let refusal = site.refusal("--blk-file mnt/base --read-only --direct");
    assert_mentions(&refusal, &["refuses direct I/O", "leave out --direct"]);
}
