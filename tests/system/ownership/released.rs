//! An image that has been handed over, as for `ch-remote snapshot`.

use super::*;
use crate::migration::{arrive, save_state};
use crate::support::driver::Resume;
use crate::support::host::{LoopDevice, is_locked};
use crate::support::servers::Process;

const FLAGS: &str = "--format qcow2 --create 1M";

fn saved_guest(site: &Site) -> (Daemon, Driver) {
    let (daemon, mut driver) = site.serve(FLAGS);
    back_up(site, FIRST);
    driver.ok(&Req::write(0, &[7; 512]));
    driver.stop_rings();
    save_state(&driver);
    assert!(!is_locked(site, "disk.img"));
    (daemon, driver)
}

fn start_export(site: &Site) -> Job {
    let export = Job::start(site, "export disk nbd");
    wait_until("the export is up", || site.path("nbd").exists());
    export
}

#[test]
fn a_saved_guests_disk_is_copied_and_its_backups_stay_increments() {
    let site = Site::new();
    let (daemon, mut driver) = saved_guest(&site);
    assert_eq!(back_up(&site, None)[..512], [7; 512]);
    site.ask("snapshot disk copy");
    assert_eq!(contents(&site, "copy")[..512], [7; 512]);
    wait_until("the image is released again", || !is_locked(&site, "disk.img"));
    assert_mentions(&Job::start(&site, "resize disk 2M").complaint(), &["saved"]);
    daemon.wait_until_asleep();

    driver.start_rings(Resume::UsedIndex).unwrap();
    driver.ok(&Req::write(512, &[8; 512]));
    assert_eq!(back_up(&site, None)[..1024], [[7; 512], [8; 512]].concat());
}

#[test]
fn a_copy_of_a_saved_guests_disk_goes_on_when_the_guest_does() {
    let site = Site::new();
    let (daemon, mut driver) = saved_guest(&site);
    let mut export = start_export(&site);
    driver.start_rings(Resume::UsedIndex).unwrap();
    driver.ok(&Req::write(0, &[8; 512]));
    driver.ok(&Req::write(512 * KIB, &[8; 512]));
    assert_eq!(contents(&site, "nbd+unix:///?socket=nbd")[..512], [7; 512]);
    export.0.kill().and_then(|()| export.0.wait()).unwrap();
    wait_until("the copy has ended", || site.ask("stats disk")["copy"].is_null());
    assert!(is_locked(&site, "disk.img"));

    daemon.kill();
    let _daemon = site.start(FLAGS);
    assert_eq!(site.ask("stats disk")["state"], "recovering");
}

#[test]
fn a_copy_makes_way_for_a_destination() {
    let site = Site::new();
    let (_daemon, _driver) = saved_guest(&site);
    let export = start_export(&site);
    let _destination = site.start("--format qcow2 --incoming --socket-path other.sock");
    assert_mentions(&export.complaint(), &["handed over"]);
    assert_mentions(&Job::start(&site, "backup disk b").complaint(), &["migrated"]);
    Driver::start(&site.path("other.sock"), Setup::default()).expect(0, &[7; 512]);
}

#[test]
fn an_image_that_another_has_written_since_is_not_copied_until_it_is_taken_back() {
    let site = Site::new();
    let (_daemon, mut driver) = saved_guest(&site);
    site.run("qemu-io -c 'write -P 9 512k 512' disk.img");
    assert_mentions(&Job::start(&site, "backup disk b").complaint(), &["have changed"]);
    driver.start_rings(Resume::UsedIndex).unwrap();
    driver.ok(&Req::flush());
    assert_eq!(back_up(&site, Some("handed over"))[512 << 10..][..512], [9; 512]);
}

#[test]
fn a_source_takes_no_copy_of_a_disk_that_another_host_may_write() {
    require_program!("nbdkit");
    let (here, there) = (Site::new(), Site::new());
    here.write("stored", vec![1; 16 << 20]);
    let _server = Process::nbd(&here, "nbdkit -f -U $PWD/nbd.sock file stored");
    let flags = format!("--blk-file nbd+unix:///?socket={}", here.path("nbd.sock").display());
    let (_source, mut driver) = here.serve(&flags);
    driver.expect(0, &[1; 512]);
    let _destination = there.start(&format!("{flags} --incoming"));
    leave(&mut driver);
    arrive(&mut driver, &there.path("disk.sock"), None);
    driver.expect(0, &[1; 512]);
    assert_mentions(&Job::start(&here, "snapshot disk copy").complaint(), &["handed over"]);
}

#[test]
fn a_device_is_copied_only_while_its_saved_guest_is_still_here() {
    require_root!();
    let site = Site::new();
    let device = LoopDevice::new(&site, "backing", MIB, 512);
    let (daemon, mut driver) = site.serve(&format!("--blk-file {}", device.0));
    driver.ok(&Req::write(0, &[7; 512]));
    driver.stop_rings();
    save_state(&driver);
    assert_eq!(back_up(&site, FIRST)[..512], [7; 512]);
    drop(driver);
    let has_ended = |name| daemon.threads(name).is_empty();
    wait_until("the frontend has gone", || has_ended("vhost-user") && has_ended("borrow"));
    assert_mentions(&Job::start(&site, "backup disk b").complaint(), &["handed over"]);
}
