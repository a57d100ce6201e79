//! `vblkctl flatten`, under load and with kills.

use std::process::Stdio;
use std::time::Duration;

use super::http::overlay_on;
use crate::support::driver::Resume;
use crate::support::web::Web;
use crate::support::*;

const SIZE: u64 = 32 * MIB;

fn check_flat(site: &Site, workload: &Workload) {
    assert!(!site.run("qemu-img info disk.img").contains("backing"));
    // A kill may leak clusters.
    site.run("qemu-img check disk.img; [ $? != 2 ] && qemu-img convert -O raw disk.img raw");
    workload.verify(&site.read("raw"));
}

#[test]
fn any_overlay_is_flattened_under_load() {
    require_program!("qemu-img");
    for (seed, options) in
        (0..).zip(["compat=1.1", "compat=0.10", "extended_l2=on", "cluster_size=4K"])
    {
        let (site, mut workload) = (Site::new(), Workload::on_used_disk(seed, SIZE));
        site.write("raw", workload.image());
        site.run(&format!(
            "qemu-img convert -c -O qcow2 raw base && qemu-img create -f qcow2 -b base -F qcow2 middle \
             && qemu-img create -f qcow2 -o {options} -b middle -F qcow2 disk.img"
        ));
        let (daemon, mut driver) = site.serve("--format qcow2 --backing-dir .");
        workload.run(&mut driver, 100, 16);
        let mut flatten = site.vblkctl("flatten disk").stdout(Stdio::null()).spawn().unwrap();
        while flatten.try_wait().unwrap().is_none() {
            workload.run(&mut driver, 5, 16);
        }
        assert!(flatten.wait().unwrap().success());
        site.run("qemu-io -f raw -c 'write 0 512' middle && : >base");
        workload.run(&mut driver, 100, 16);
        workload.finish(&mut driver);
        assert_eq!(site.ask("flatten disk")["had_base"], false);
        daemon.stop();
        site.run("qemu-img check disk.img");
        check_flat(&site, &workload);
    }
}

#[test]
fn flattening_from_a_url_can_be_killed_and_run_again() {
    require_program!("qemu-img");
    let (site, mut workload) = (Site::new(), Workload::on_used_disk(9, SIZE));
    let web = Web::serving(workload.image());
    web.manners().delay = Duration::from_millis(30);
    let flags = format!("{} --cache-size 2M", overlay_on(&web.url("file")));
    let (mut daemon, mut driver) = site.serve(&flags);
    for round in 0..6 {
        let mut flatten = site.vblkctl("flatten disk").stderr(Stdio::null()).spawn().unwrap();
        workload.run(&mut driver, 10, 8);
        if round % 2 == 0 {
            daemon.kill();
            daemon = site.start(&flags);
            driver.reconnect(&site.path("disk.sock"), Resume::UsedIndex);
        }
        let _ = flatten.kill();
        flatten.wait().unwrap();
    }
    site.ask("flatten disk");
    web.manners().status = Some(404);
    workload.finish(&mut driver);
    daemon.kill();
    site.start("--format qcow2").stop();
    check_flat(&site, &workload);
}

#[test]
fn a_snapshot_that_needs_the_base_prevents_it() {
    require_program!("qemu-img");
    let site = Site::new();
    site.run("truncate -s 1M base && qemu-img create -f qcow2 -b base -F raw disk.img && qemu-img snapshot -c old disk.img");
    let (_daemon, _driver) = site.serve("--format qcow2 --backing-file base");
    assert_mentions(&complaint(&mut site.vblkctl("flatten disk")), &["internal snapshots"]);
}
