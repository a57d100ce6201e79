//! What real frontends and drivers do that the specifications do not quite foresee.

use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;

use vhost::VhostBackend;
use vhost::vhost_user::VhostUserFrontend;
use vhost::vhost_user::message::{FrontendReq, VhostUserConfigFlags};

use crate::hostile_frontend::{message, send};
use crate::support::driver::Resume;
use crate::support::*;

#[test]
fn harmless_differences_are_accepted() {
    let site = Site::new();
    let daemon = site.start("--create 1M");
    let mut stream = UnixStream::connect(site.path("disk.sock")).unwrap();
    stream.write_all(&message(FrontendReq::SET_VRING_ENABLE, 8, &[0])).unwrap();
    let mut driver = Driver::start_on(stream, Setup::default());
    let region = driver.memory.region(0, driver.memory.len());
    let padded = [1, 0, region.memory_size, region.userspace_addr, 0, 0, 0, 0, 0];
    send(&driver, FrontendReq::SET_MEM_TABLE, &padded, &[region.mmap_handle]);
    send(&driver, FrontendReq::SET_LOG_FD, &[], &[driver.queues[0].error.as_raw_fd()]);
    driver.frontend.add_mem_region(&region).unwrap();
    // The specification's value for a migration, and the crate's.
    for (flags, writeback) in [(1, 0), (2, 1)] {
        let mut config = driver.config();
        config[32] = writeback;
        driver
            .frontend
            .set_config(0, VhostUserConfigFlags::from_bits_retain(flags), &config)
            .unwrap();
        assert_eq!(driver.config(), config);
    }
    driver.ok(&Req::flush());
    assert_eq!(daemon.log().lines().count(), 1);
}

#[test]
fn a_second_device_on_a_connection_brings_its_own_memory() {
    let site = Site::new();
    let (_daemon, mut first) = site.serve("--create 1M");
    first.ok(&Req::write(0, &[1; 512]));
    first.stop_rings();
    let setup = Setup { memory: 8 * MIB, ..Setup::default() };
    let mut second = Driver::connect(first.stream.try_clone().unwrap(), setup);
    second.frontend.set_features(second.features).unwrap();
    second.frontend.add_mem_region(&second.memory.region(0, 8 * MIB)).unwrap();
    second.start_rings(Resume::UsedIndex).unwrap();
    second.expect(0, &[1; 512]);
}

#[test]
fn a_ring_that_is_larger_than_the_frontend_asked_room_for_survives_kills() {
    let site = Site::new();
    let mut daemon = site.start("--create 8M");
    let setup = Setup { queues: 2, ring_size: 1024, inflight_size: Some(128), ..Setup::default() };
    let (mut driver, mut workload) = (site.connect(setup), Workload::on_empty_disk(1, 8 * MIB));
    workload.max_sectors = 16;
    for _ in 0..10 {
        workload.run(&mut driver, 200, 200);
        daemon.kill();
        daemon = site.start("");
        driver.reconnect(&site.path("disk.sock"), Resume::AvailableIndex);
    }
    workload.finish(&mut driver);
}

#[test]
fn a_ring_that_cannot_hold_seg_max_is_named() {
    for (flags, declined, seg_max, size_max, is_warned) in [
        ("", feature::INDIRECT_DESC, 126, MIB, true),
        ("", 0, 126, MIB, false),
        ("--seg-max 62", feature::INDIRECT_DESC, 62, MIB, false),
        ("--seg-max 1022", 0, 1022, 256 * KIB, false),
    ] {
        let site = Site::new();
        let daemon = site.start(&format!("--create 1M {flags}"));
        let mut driver = site.connect(Setup { ring_size: 64, declined, ..Setup::default() });
        assert_eq!([12, 8].map(|offset| driver.config_field(offset, 4)), [seg_max, size_max]);
        daemon.wait_until_asleep();
        assert_eq!(daemon.log().contains("--seg-max 62"), is_warned);
    }
}

#[test]
fn a_range_limit_may_be_taken_for_a_number_of_blocks() {
    for format in ["raw", "qcow2"] {
        let site = Site::new();
        let (_daemon, mut driver) =
            site.serve(&format!("--create 20G --logical-block-size 4K --format {format}"));
        for (kind, field) in [(kind::DISCARD, 36), (kind::WRITE_ZEROES, 48)] {
            let len = driver.config_field(field, 4) * 4096;
            driver.ok(&Req::write(len - 64 * KIB, &[1; 128 << 10]));
            driver.ok(&Req::ranges(kind, &[(0, len, 0)]));
            driver.expect(len - 4096, &[[0; 4096], [1; 4096]].concat());
            assert_eq!(driver.status(&Req::ranges(kind, &[(0, len + 4096, 0)])), IOERR);
        }
    }
}
