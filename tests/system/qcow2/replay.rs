//! Kills in the narrow windows in which the journal and the image disagree.

use std::process::Stdio;

use super::{FLAGS, check};
use crate::support::driver::Resume;
use crate::support::*;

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
