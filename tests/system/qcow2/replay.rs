//! Kills in the narrow windows in which the journal and the image disagree.

use std::os::unix::fs::FileExt;
use std::process::Stdio;

use super::{FLAGS, check, poke};
use crate::support::driver::{JOURNAL_BYTES, Resume};
use crate::support::*;

const CLUSTER: u64 = 64 * KIB;

fn restart(site: &Site, driver: &mut Driver) -> Daemon {
    let daemon = site.start(FLAGS);
    driver.reconnect(&site.path("disk.sock"), Resume::UsedIndex);
    daemon
}

/// Kills the daemon while `vblkctl` has it do `work`, at `point`.
pub fn kill_during(site: &Site, daemon: Daemon, work: &str, point: &str) {
    let armed = site.points.arm(point);
    let mut work = site.vblkctl(work).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
    armed.wait();
    daemon.kill();
    work.wait().unwrap();
}

#[test]
fn a_kill_during_a_resize_loses_no_write() {
    require_program!("qemu-img");
    for options in ["compat=0.10", "compat=0.10,cluster_size=512", "extended_l2=on"] {
        for point in ["resize.cleared", "commit.entries_written", "resize.committed"] {
            println!("{options} {point}");
            let site = Site::new();
            site.write("base.raw", vec![1; 3 << 20]);
            site.run(&format!(
                "qemu-img create -f qcow2 -o {options} -b base.raw -F raw disk.img 1000K"
            ));
            let (daemon, mut driver) = site.serve(FLAGS);
            driver.ok(&Req::write(0, &[2; 512]));
            kill_during(&site, daemon, "resize disk 4M", point);

            let daemon = restart(&site, &mut driver);
            driver.expect(0, &[[2; 512], [1; 512]].concat());
            driver.ok(&Req::flush());
            site.ask("resize disk 4M");
            driver.expect(996 * KIB, &[vec![1; 4096], vec![0; 3 << 20]].concat());
            daemon.stop();
            check(&site, "disk.img", true);
        }
    }
}

/// Each kind of overlay, with an offset in the first cluster and with one in the next.
fn overlays() -> impl Iterator<Item = (Site, u64)> {
    let kinds = ["compat=1.1", "compat=0.10", "extended_l2=on", "data_file=data"];
    kinds.into_iter().flat_map(|options| [(options, 0), (options, CLUSTER)]).map(|(options, at)| {
        println!("{options}, and the last write at {at}");
        let site = Site::new();
        site.write("base.raw", vec![1; 1 << 20]);
        site.run(&format!("qemu-img create -f qcow2 -o {options} -b base.raw -F raw disk.img"));
        (site, at)
    })
}

fn discard_and_write(driver: &mut Driver, offset: u64) {
    driver.ok(&Req::ranges(kind::DISCARD, &[(0, CLUSTER, 0)]));
    driver.ok(&Req::write(offset, &[3; 512]));
}

fn expect_last_write(site: &Site, driver: &mut Driver, offset: u64) {
    let daemon = restart(site, driver);
    driver.expect(offset, &[3; 512]);
    driver.ok(&Req::flush());
    daemon.stop();
    check(site, "disk.img", true);
}

/// Where the journal has the number of the oldest record that the image may lack.
fn word_2(driver: &Driver) -> (&std::fs::File, u64) {
    let (shape, file) = driver.inflight.as_ref().unwrap();
    (file, shape.mmap_size - JOURNAL_BYTES + 16)
}

#[test]
fn records_that_the_image_has_already_do_not_outlive_the_replay() {
    require_program!("qemu-img");
    for (site, offset) in overlays() {
        let (daemon, mut driver) = site.serve(FLAGS);
        driver.ok(&Req::write(0, &[2; 512]));
        // A flush of the guest's own would be repeated, and empty the journal.
        kill_during(&site, daemon, "resize disk", "commit.entries_written");
        let daemon = restart(&site, &mut driver);
        driver.expect(0, &[2; 512]);
        discard_and_write(&mut driver, offset);
        daemon.kill();
        let ((file, at), mut oldest) = (word_2(&driver), [0; 8]);
        file.read_exact_at(&mut oldest, at).unwrap();
        expect_last_write(&site, &mut driver, offset);
        assert_eq!(u64::from_ne_bytes(oldest), 1);
    }
}

/// Version 0.2 kept such records, and discarded their clusters all the same.
#[test]
fn a_record_of_a_cluster_that_was_discarded_since_is_passed_over() {
    require_program!("qemu-img");
    for (site, offset) in overlays() {
        let (daemon, mut driver) = site.serve(FLAGS);
        driver.ok(&Req::write(0, &[2; 512]));
        driver.ok(&Req::flush());
        discard_and_write(&mut driver, offset);
        daemon.kill();
        let (file, at) = word_2(&driver);
        file.write_all_at(&[0; 8], at).unwrap();
        expect_last_write(&site, &mut driver, offset);
    }
}

#[test]
fn zeroes_that_another_program_wrote_do_not_pass_for_a_discard() {
    require_program!("qemu-io");
    let (site, _) = overlays().next().unwrap();
    let (daemon, mut driver) = site.serve(FLAGS);
    driver.ok(&Req::write(0, &[2; 512]));
    daemon.kill();
    wait_until("its I/O has ended", || !host::is_locked(&site, "disk.img"));
    site.run("qemu-io -c 'write -z 0 64K' disk.img");
    let daemon = restart(&site, &mut driver);
    assert_eq!(driver.status(&Req::flush()), IOERR);
    daemon.wait_for_log("are lost");
}

#[test]
fn damage_elsewhere_in_the_image_does_not_stop_a_replay() {
    require_program!("qemu-io");
    let (l1_table, l2_table) = (3 * CLUSTER, 4 * CLUSTER);
    for (at, entry, offset) in [
        (l2_table + 80, 1 << 63 | 1 << 40, None),
        (l2_table + 80, 1 << 62 | 1 << 40, Some(10 * CLUSTER)),
        (l2_table + 80, 1 << 63 | (5 * CLUSTER + 512), Some(10 * CLUSTER)),
        (l1_table + 8, 1 << 63 | 1 << 40, None),
        (l1_table + 8, 1 << 63 | 1 << 40 | 512, Some(512 * MIB)),
    ] {
        println!("{entry:#x} at {at:#x}");
        let site = Site::new();
        site.run("qemu-img create -f qcow2 disk.img 1G && qemu-io -c 'write -P 1 0 64K' disk.img");
        poke(&site, at, &u64::to_be_bytes(entry));
        let (daemon, mut driver) = site.serve(FLAGS);
        driver.ok(&Req::write(CLUSTER, &[2; 512]));
        daemon.kill();
        let _daemon = restart(&site, &mut driver);
        driver.expect(CLUSTER - 512, &[[1; 512], [2; 512]].concat());
        driver.ok(&Req::flush());
        if let Some(damaged) = offset {
            assert_eq!(driver.status(&Req::read(damaged, 512)), IOERR);
        }
    }
}
