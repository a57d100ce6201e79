//! What `vblkctl flatten` leaves behind.

use super::replay::kill_during;
use super::{check, poke};
use crate::support::servers::Process;
use crate::support::web::Web;
use crate::support::*;

const FLAGS: &str = "--format qcow2 --backing-file base.raw --backing-format raw";

/// An overlay as old programs made it: the base's name follows the header, with no end marker.
fn with_no_extensions(site: &Site, compat: &str) {
    site.write("base.raw", vec![1; 1 << 20]);
    site.run(&format!("qemu-img create -f qcow2 -o compat={compat} disk.img 1M"));
    let header_len = if compat == "1.1" { site.read("disk.img")[103].into() } else { 72 };
    poke(site, header_len, &[0; 1024]);
    poke(site, header_len, b"base.raw");
    poke(site, 8, &[&header_len.to_be_bytes()[..], &8u32.to_be_bytes()].concat());
}

#[track_caller]
fn expect_data(site: &Site) {
    check(site, "disk.img", true);
    site.run("qemu-io -r -c 'read -P 1 0 1M' disk.img");
    let (_daemon, mut driver) = site.serve(FLAGS);
    driver.expect(0, &[1; 1 << 20]);
}

#[test]
fn an_image_with_no_header_extensions_opens_after_each_step() {
    require_program!("qemu-io");
    for compat in ["0.10", "1.1"] {
        for point in [None, Some("flatten.base_unnamed"), Some("flatten.name_erased")] {
            println!("{compat} {point:?}");
            let site = Site::new();
            with_no_extensions(&site, compat);
            let (daemon, _driver) = site.serve(FLAGS);
            match point {
                Some(point) => kill_during(&site, daemon, "flatten disk", point),
                None => {
                    site.ask("flatten disk");
                    daemon.stop();
                }
            }
            wait_until("its I/O has ended", || !host::is_locked(&site, "disk.img"));
            site.write("base.raw", "");
            expect_data(&site);
        }
    }
}

#[test]
fn such_an_image_that_version_0_2_has_flattened_is_read_and_mended() {
    require_program!("qemu-io");
    let site = Site::new();
    with_no_extensions(&site, "0.10");
    site.run("qemu-io -c 'write -P 1 0 1M' disk.img");
    poke(&site, 8, &[0; 12]);
    complaint(&mut site.shell("qemu-img info disk.img"));
    let (daemon, mut driver) = site.serve("--format qcow2 --read-only");
    driver.expect(0, &[1; 512]);
    daemon.stop();
    site.start("--format qcow2").stop();
    expect_data(&site);
}

/// Flattens the overlay that `flags` serve, and uses them again once `remove` has run.
fn restart_without_base(site: &Site, flags: &str, remove: impl FnOnce()) {
    println!("{flags}");
    let flags = format!("--format qcow2 {flags}");
    let (daemon, _driver) = site.serve(&flags);
    site.ask("flatten disk");
    remove();
    let check = || succeed(&mut site.vblkd(&format!("--check {flags}")));
    assert_mentions(&check(), &["can be served"]);
    daemon.stop();
    assert_mentions(&check(), &["can be served"]);
    let (_daemon, mut driver) = site.serve(&flags);
    driver.expect(0, &[1; 1 << 20]);
}

#[test]
fn the_same_flags_serve_a_flattened_image_once_its_base_is_gone() {
    require_program!("qemu-img");
    let overlay = "qemu-img create -f qcow2 -b bases/base -F raw disk.img";
    for (make, flags) in [
        (overlay, "--backing-file bases/base"),
        (overlay, "--backing-dir bases"),
        ("true", "--create --backing-file bases/base --backing-format raw"),
        (&format!("{overlay} -o data_file=data"), "--backing-dir bases --backing-file data"),
    ] {
        let site = Site::new();
        site.run("mkdir bases");
        site.write("bases/base", vec![1; 1 << 20]);
        site.run(make);
        restart_without_base(&site, flags, || drop(site.run("rm -r bases")));
    }
}

#[test]
fn the_same_flags_serve_a_flattened_image_once_its_server_is_gone() {
    require_program!("qemu-nbd");
    let site = Site::new();
    site.write("base", vec![1; 1 << 20]);
    let socket = site.path("nbd.sock").display().to_string();
    let server = Process::nbd(&site, &format!("qemu-nbd -rt -e 4 -f raw -k {socket} base"));
    let flags = format!("--create --backing-file nbd+unix://?socket={socket}");
    restart_without_base(&site, &flags, || drop((server, site.run("rm nbd.sock base"))));

    let (site, web) = (Site::new(), Web::serving(vec![1; 1 << 20]));
    let flags = format!("--create --cache-dir cache --backing-file {}", web.url("file"));
    restart_without_base(&site, &flags, || web.manners().status = Some(404));
}

#[test]
fn a_flag_that_names_nothing_is_blamed_if_the_base_is_needed() {
    require_program!("qemu-img");
    let site = Site::new();
    site.run("truncate -s 1M base && qemu-img create -f qcow2 -b base -F raw disk.img");
    for flag in ["--backing-file bsae", "--backing-dir bsae"] {
        assert_mentions(&site.refusal(&format!("--format qcow2 {flag}")), &[flag, "No such file"]);
    }
}

#[test]
fn a_discard_behind_a_flatten_does_not_change_again_when_the_base_goes() {
    require_program!("qemu-img");
    let site = Site::new();
    site.write("base", noise(1, MIB));
    site.run("qemu-img create -f qcow2 -o compat=0.10 -F raw -b base disk.img");
    let (_daemon, mut driver) = site.serve("--format qcow2 --backing-file base");
    let armed = site.points.arm("flatten.committed");
    let mut flatten = site.vblkctl("flatten disk").spawn().unwrap();
    armed.wait();
    driver.ok(&Req::ranges(kind::DISCARD, &[(0, 64 * KIB, 0)]));
    let discarded = driver.ok(&Req::read(0, 64 * KIB));
    drop(armed);
    assert!(flatten.wait().unwrap().success());
    driver.expect(0, &discarded);
}
