//! Images that vanish, or are not the one that the guest ran on.

use crate::support::driver::Resume;
use crate::support::*;

#[test]
fn a_running_guest_is_not_served_another_disk() {
    require_program!("qemu-img");
    for (flags, replace, reason) in [
        ("--create 4M", "true", "has just been created"),
        ("--create 4M --format qcow2", "true", "has just been created"),
        ("", "qemu-img create disk.img 4M", "is blank"),
        ("--format qcow2", "qemu-img create -f qcow2 disk.img 4M", "is blank"),
        ("", "head -c 1M kept >disk.img", "is smaller"),
        ("", "cp kept disk.img && touch -d yesterday disk.img", "is older"),
    ] {
        let site = Site::new();
        let (mut daemon, mut driver) = site.serve(&format!("--create 4M {flags}"));
        driver.ok(&Req::write(0, &[1; 512]));
        daemon.stop();
        site.run(&format!("cp disk.img kept && rm disk.img && {replace}"));
        driver.submit(0, &Req::read(0, 512));
        for round in 0..2 {
            daemon = site.start(flags);
            driver.reconnect(&site.path("disk.sock"), Resume::UsedIndex);
            driver.expect_silence(&daemon);
            let reason = if round == 0 { reason } else { "another disk" };
            assert_mentions(&daemon.log(), &["disk.img", reason, "--image-moved"]);
            assert_eq!(site.ask("stats disk")["state"], "wrong-disk");
            daemon.kill();
        }
        site.run("mv kept disk.img");
        let _daemon = site.start(flags);
        driver.reconnect(&site.path("disk.sock"), Resume::UsedIndex);
        assert_eq!(driver.reap().data, [1; 512], "a copy is the same disk");
    }
}

#[test]
fn a_reset_does_not_make_the_wrong_disk_right_and_the_operator_can() {
    let site = Site::new();
    let (daemon, mut driver) = site.serve("--create 1M");
    daemon.stop();
    site.run("mv disk.img moved.img");
    let daemon = site.start("--blk-file moved.img");
    driver.reconnect(&site.path("disk.sock"), Resume::UsedIndex);
    driver.expect(0, &[0; 512]);
    daemon.stop();

    let daemon = site.start("--create 1M");
    driver.reconnect(&site.path("disk.sock"), Resume::UsedIndex);
    driver.stop_rings();
    driver.inflight = None;
    driver.share().and_then(|()| driver.start_rings(Resume::UsedIndex)).unwrap();
    driver.submit(0, &Req::flush());
    driver.expect_silence(&daemon);
    daemon.stop();
    for flags in ["--image-moved", ""] {
        let _daemon = site.start(flags);
        driver.reconnect(&site.path("disk.sock"), Resume::UsedIndex);
        assert_eq!(driver.reap().status, OK);
        driver.stop_rings();
        driver.submit(0, &Req::flush());
    }
}

#[test]
fn an_image_that_loses_its_name_shows_everywhere() {
    for (mishap, state) in [
        ("rm disk.img", "deleted"),
        ("touch new && mv new disk.img", "replaced"),
        ("mv disk.img elsewhere", "moved"),
    ] {
        let site = Site::new();
        let daemon = site.start("--create 1M");
        let show = |command: &str| succeed(&mut site.vblkctl(command));
        assert_eq!(site.ask("health disk")["image_state"], "present");
        assert_mentions(&show("metrics"), &["vblkd_image_missing{name=\"disk\"} 0"]);
        site.run(mishap);
        wait_until("it shows", || site.ask("health disk")["image_state"] == state);
        assert_mentions(&show("health disk"), &[&state.to_uppercase()]);
        assert_mentions(&show("list"), &[&format!("image-{state}")]);
        assert_mentions(&show("metrics"), &["vblkd_image_missing{name=\"disk\"} 1"]);
        daemon.wait_for_log(&format!("disk.img has been {state}"));
    }
}
