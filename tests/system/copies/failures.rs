//! Whatever goes wrong fails the copy, and never the guest.

use rustix::process::Signal;
use vhost::VhostBackend;

use super::*;
use crate::support::driver::Resume;
use crate::support::host::Freeze;

/// A copy that has taken its instant, and will take hours.
fn start_slowly(site: &Site, arguments: &str) -> Child {
    let child = start(site, &format!("{arguments} --bandwidth 100"));
    wait_until("the copy reads", || site.ask("stats disk")["copy"]["bytes"].as_u64() > Some(0));
    child
}

fn end(site: &Site, mut child: Child) {
    child.kill().unwrap();
    child.wait().unwrap();
    wait_until("the copy ends", || site.ask("stats disk")["copy"].is_null());
}

#[test]
fn a_killed_command_or_daemon_loses_no_change() {
    let site = Site::new();
    site.write("disk.img", noise(1, 8 * MIB));
    let (daemon, mut driver) = site.serve("");
    site.ask("backup disk b");
    overwrite(&mut driver, 4 * MIB);
    let child = start_slowly(&site, "backup disk b");
    assert_mentions(&succeed(&mut site.vblkctl("list")), &["backup running"]);
    assert_mentions(&complaint(&mut site.vblkctl("resize disk 1G")), &["a copy"]);
    assert_mentions(&complaint(&mut site.vblkctl("snapshot disk s")), &["another copy"]);
    end(&site, child);

    let child = start_paused(&site, "backup disk b");
    driver.ok(&Req::write(7 * MIB, &[2; 512]));
    daemon.kill();
    fails(&site, child, "the daemon has gone");
    assert_eq!(site.run("ls -A b").lines().count(), 1);
    let _daemon = site.start("");
    let outcome = site.ask("backup disk b");
    assert_eq!(outcome["bytes"], 4 * MIB + 64 * KIB, "{outcome}");
    assert!(restore(&site, outcome["path"].as_str().unwrap()) == site.read("disk.img"));
}

#[test]
fn a_daemon_that_dies_before_the_first_request_fails_the_backup() {
    let site = Site::new();
    let daemon = site.start("--create 1M");
    let (armed, child) = (site.points.arm("backup.connected"), start(&site, "backup disk b"));
    armed.wait();
    daemon.kill();
    drop(armed);
    let output = child.wait_with_output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert_mentions(&String::from_utf8_lossy(&output.stderr), &["the daemon has gone"]);
}

#[test]
fn old_data_spills_to_the_scratch_file_up_to_its_limit() {
    let site = Site::new();
    let (_daemon, mut driver) = site.serve("--create 48M");
    let image = noise(1, MIB).repeat(48);
    (0..)
        .zip(image.chunks(MIB as usize))
        .for_each(|(index, it)| drop(driver.ok(&Req::write(index * MIB, it))));
    let child = start_paused(&site, "snapshot disk whole");
    overwrite(&mut driver, 48 * MIB);
    assert_eq!(site.ask("stats disk")["copy"]["kept_bytes"], 48 * MIB);
    assert_eq!(resume(&site, child).0, Some(0));
    assert!(restore(&site, "whole") == image);

    let child = start_paused(&site, "snapshot disk cut --scratch-limit 1M");
    overwrite(&mut driver, 48 * MIB);
    fails(&site, child, "--scratch-limit");
    assert!(!site.path("cut").exists());
}

#[test]
fn a_full_frozen_or_vanished_destination_fails_only_the_copy() {
    require_root!();
    let site = Site::new();
    site.write("disk.img", noise(1, MIB).repeat(48));
    let _mount = Mount::ext4(&site, 16 * MIB);
    let (_daemon, mut driver) = site.serve("");
    fails(&site, start_paused(&site, "snapshot disk mnt/s"), "No space left");

    let child = start_paused(&site, "snapshot disk s --scratch mnt");
    let frozen = Freeze::new(&site);
    overwrite(&mut driver, 48 * MIB);
    drop(frozen);
    fails(&site, child, "too slow");
    assert_eq!(site.run("ls -A mnt").trim(), "lost+found");

    let child = start_paused(&site, "backup disk b");
    site.run("rmdir b");
    fails(&site, child, "cannot finish b/");
    assert_mentions(&complaint(&mut site.vblkctl("snapshot disk ext4")), &["never overwritten"]);
}

#[test]
fn a_migration_fails_the_copy_and_ends_the_chain() {
    let site = Site::new();
    let (_daemon, mut driver) = site.serve("--create 1M");
    site.ask("backup disk b");
    let child = start_paused(&site, "backup disk b");
    crate::migration::start_logging(&driver);
    driver.stop_rings();
    site.run("qemu-io -f raw -c 'write 0 512' disk.img");
    driver.frontend.set_features(driver.features).unwrap();
    driver.start_rings(Resume::UsedIndex).unwrap();
    driver.ok(&Req::flush());
    fails(&site, child, "migration");
    assert_mentions(site.ask("backup disk b")["reason"].as_str().unwrap(), &["migration"]);
}

#[test]
fn a_stopped_daemon_does_not_wait_for_a_copy() {
    let site = Site::new();
    site.write("disk.img", noise(1, 8 * MIB));
    let mut daemon = site.start("");
    let child = start_paused(&site, "snapshot disk s");
    daemon.signal(Signal::TERM);
    assert!(daemon.wait().success());
    fails(&site, child, "the daemon has gone");
}

#[test]
fn a_terminal_gets_a_progress_bar() {
    let site = Site::new();
    site.write("disk.img", noise(1, 2 * MIB));
    let _daemon = site.start("");
    let line = format!(
        "script -qec '{} snapshot disk s' /dev/null",
        site.vblkctl("").get_program().display()
    );
    assert_mentions(
        &site.run(&line),
        &["disk [##########          ] 50%", "/s, 0:0", "2 MiB copied"],
    );
}

#[test]
fn what_is_not_meant_as_a_local_path_is_refused() {
    let site = Site::new();
    let _daemon = site.start("--create 1M");
    let before = site.run("mkdir '~'; ls -AR");
    for (arguments, words) in [
        ("snapshot disk -", "standard output"),
        ("backup disk -", "standard output"),
        ("snapshot disk ~/x", "home"),
        ("snapshot disk s --scratch s3://bucket", "local"),
        ("backup disk s3://bucket/disk", "local"),
        ("backup disk root@host:backups", "local"),
        ("backup disk host:/backups", "local"),
        ("snapshot disk rbd:pool", "local"),
        ("export disk nbd://127.0.0.1", "Unix socket"),
        ("export disk unix:nbd", "Unix socket"),
        ("export disk 127.0.0.1:10809", "TCP"),
        ("export disk [::1]:10809", "TCP"),
        ("export disk 127.0.0.1", "TCP"),
        ("export disk :10809", "TCP"),
        ("export disk 10809", "TCP"),
    ] {
        let mut command = site.vblkctl(&format!("{arguments} --freeze false"));
        assert_mentions(&complaint(&mut command), &[words, "./"]);
    }
    assert_eq!(site.run("ls -AR"), before);
    let mut command = site.vblkctl("snapshot disk s --scratch=~/run --runtime-dir=~/run");
    succeed(command.env("HOME", site.path("")));
    for file in ["./-", "./~/x", "noon-12:00.qcow2", "disk@2026-01-31T02:00:00.qcow2", "10809"] {
        site.ask(&format!("snapshot disk {file}"));
    }
}
