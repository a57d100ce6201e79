//! What a killed daemon leaves on a network store outlasts successors that never see its guest.

use rustix::process::Signal;

use super::nbd::{EXPORT, nbdkit};
use super::nbd_mishaps::scripted;
use crate::support::driver::Resume;
use crate::support::released::V0_2;
use crate::support::*;

#[test]
fn a_failed_flush_outlasts_a_successor_that_stops_before_the_guest_is_back() {
    require_program!("nbdkit");
    require_program!("qemu-img");
    for format in ["raw", "qcow2"] {
        let (site, flags) = (Site::new(), format!("{EXPORT} --format {format}"));
        site.run(&format!("qemu-img create -f {format} disk.img 8M && truncate -s 16M disk.img"));
        let _server = scripted(&site, r#"flush="! rm $PWD/fail""#);
        let (daemon, mut driver) = site.serve(&flags);
        driver.ok(&Req::write(0, &noise(0, 4096)));
        driver.ok(&Req::flush());
        site.write("fail", "");
        driver.ok(&Req::write(0, &noise(1, 4096)));
        daemon.kill();
        wait_until("a flush has failed", || !site.path("fail").exists());
        let mut successor = site.start(&flags);
        successor.signal(Signal::TERM);
        successor.wait();
        let daemon = site.start(&flags);
        driver.reconnect(&site.path("disk.sock"), Resume::UsedIndex);
        assert_eq!(driver.status(&Req::flush()), IOERR, "{format}");
        daemon.kill();
        drop(driver);

        let (_daemon, mut new_guest) = site.serve(&flags);
        new_guest.ok(&Req::flush());
    }
}

#[test]
#[ignore = "slow: needs the earlier releases"]
fn a_start_that_waits_and_is_stopped_does_not_end_the_wait_for_a_guest() {
    require_program!("nbdkit");
    let site = Site::new();
    let hang = "while [ -e $PWD/hang ]; do sleep 0.1; done; echo 8M";
    let _server = nbdkit(
        &site,
        &format!(
            r#"-r eval get_size="{hang}" pread="head -c \$3 /dev/zero" thread_model="echo parallel""#
        ),
    );
    let flags =
        "--format qcow2 --create --backing-format raw --backing-file nbd+unix:///?socket=nbd.sock";
    let old = V0_2.start(&site, flags);
    let mut driver = site.connect(Setup::default());
    driver.ok(&Req::write(0, &[7; 512]));
    old.kill();

    site.write("hang", "");
    let mut waiting = site.spawn(site.vblkd(flags));
    let listed = || String::from_utf8(site.vblkctl("list").output().unwrap().stdout).unwrap();
    wait_until("it is listed", || listed().contains("the start waits"));
    waiting.signal(Signal::TERM);
    assert_eq!(waiting.wait().code(), Some(0));
    assert!(!listed().contains("the start waits"));
    site.run("rm hang");

    let _daemon = site.start(flags);
    assert_mentions(&complaint(&mut site.vblkctl("backup disk backups")), &["guest"]);
    driver.reconnect(&site.path("disk.sock"), Resume::UsedIndex);
    driver.expect(0, &[7; 512]);
}
