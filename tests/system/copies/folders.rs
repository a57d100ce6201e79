//! What a folder must be like for its chain to go on, and whose it is.

use std::os::unix::fs::FileExt;

use super::*;

/// A disk with a chain of three files in `b`, and their names.
fn chain(site: &Site) -> (Daemon, [String; 3]) {
    site.write("disk.img", noise(1, MIB));
    let (daemon, mut driver) = site.serve("");
    let names = [1, 2, 3].map(|byte| {
        driver.ok(&Req::write(u64::from(byte) * 64 * KIB, &[byte; 512]));
        site.ask("backup disk b")["path"].as_str().unwrap()[2..].to_owned()
    });
    (daemon, names)
}

/// Spoils each file in turn. Only what the file holds can show it, since the folder is a copy.
fn is_noticed(words: &str, spoil: impl Fn(&Site, &str)) {
    for index in 0..3 {
        let site = Site::new();
        let (_daemon, names) = chain(&site);
        site.run("cp -r b c");
        spoil(&site, &format!("c/{}", names[index]));
        let outcome = back_up(&site, "c", "disk.img", Some(words));
        assert_mentions(outcome["reason"].as_str().unwrap(), &[&names[index]]);
        back_up(&site, "c", "disk.img", None);
    }
}

#[test]
fn a_backup_that_was_booted_is_not_built_on() {
    // Each file has one of these clusters, so some are overwritten in place.
    for offset in [64 * KIB, 128 * KIB, 192 * KIB] {
        is_noticed("for writing", |site, file| {
            site.run(&format!("qemu-io -c 'write -P 9 {offset} 512' {file}"));
        });
    }
    is_noticed("for writing", |site, file| {
        let flags =
            format!("--blk-file {file} --format qcow2 --backing-dir c --socket-path t.sock");
        let daemon = site.start(&flags);
        Driver::start(&site.path("t.sock"), Setup::default()).ok(&Req::write(192 * KIB, &[9; 512]));
        daemon.kill();
    });
}

#[test]
fn a_backup_that_was_cut_short_is_not_built_on() {
    is_noticed("cut short", |site, file| drop(site.run(&format!("truncate -s -512 {file}"))));
    is_noticed("damaged", |site, file| {
        site.run(&format!("truncate -s -128K {file} && truncate -s +128K {file}"));
    });
    is_noticed("cannot be built on", |site, file| {
        site.run(&format!("qemu-img rebase -b '' {file} && truncate -s -64K {file}"));
    });
}

#[test]
fn a_backup_that_was_overwritten_in_place_or_replaced_is_not_built_on() {
    let site = Site::new();
    let (_daemon, [first, ..]) = chain(&site);
    let file = std::fs::File::options().write(true).open(site.path(&format!("b/{first}")));
    file.unwrap().write_all_at(&[9; 512], 256 * KIB).unwrap();
    let full = back_up(&site, "b", "disk.img", Some("has been written"));
    back_up(&site, "b", "disk.img", None);
    site.run(&format!("cp b/{first} new && mv new {}", full["path"]));
    back_up(&site, "b", "disk.img", Some("has been replaced"));
}

#[test]
fn a_chain_that_is_spoiled_during_a_backup_is_not_extended() {
    let site = Site::new();
    let (_daemon, [first, ..]) = chain(&site);
    let child = start_paused(&site, "backup disk b");
    site.run(&format!("qemu-io -c 'write 0 512' b/{first}"));
    fails(&site, child, &first);
    assert_eq!(site.run("ls -A b").lines().count(), 3);
    back_up(&site, "b", "disk.img", Some("for writing"));
}

#[test]
fn a_chain_goes_on_after_it_was_moved_copied_or_read() {
    let site = Site::new();
    let (_daemon, [.., last]) = chain(&site);
    for step in [
        "mv b c && mv c b",
        "chmod -R g+r b && ln b/2* .",
        &format!(
            "qemu-img create -f qcow2 -F qcow2 -b b/{last} top && qemu-io -c 'write 0 1k' top"
        ),
        "cp -a b c && rm -r b && mv c b",
        "cp -r --sparse=always b c && rm -r b && mv c b",
    ] {
        site.run(step);
        back_up(&site, "b", "disk.img", None);
    }
}

#[test]
fn a_folder_is_one_disks() {
    let site = Site::new();
    let (daemon, [.., last]) = chain(&site);
    let label = site.run(&format!("head -c 16K b/{last} | grep -ao '{{\"version.*\"}}'"));
    let label: Value = serde_json::from_str(&label).unwrap();
    assert_eq!(label["name"], "disk");
    assert_eq!(label["image"], site.path("disk.img").to_str().unwrap());

    let _other = site.start("--create 1M --blk-file o.img --socket-path o.sock --name other");
    let _namesake =
        site.start("--create 1M --blk-file n.img --socket-path n.sock --name disk --runtime-dir r");
    let is_refused = |arguments: &str| {
        let message = complaint(&mut site.vblkctl(&format!("backup {arguments} --freeze false")));
        assert_mentions(&message, &["backups of disk", "disk.img", "of its own", "--adopt"]);
    };
    ["other b", "other b --full", "disk b --runtime-dir r"].into_iter().for_each(is_refused);
    assert_eq!(site.run("ls -A b").lines().count(), 3);
    back_up(&site, "b", "disk.img", None);

    daemon.stop();
    site.run("truncate -s 64K b/*");
    is_refused("other b");
    assert_eq!(site.ask("backup other b --adopt")["kind"], "full");
    assert_eq!(site.ask("backup other b")["kind"], "incremental");
}

#[test]
fn a_disk_keeps_its_folder_when_it_is_renamed_restored_or_moved() {
    let site = Site::new();
    let (mut daemon, [.., last]) = chain(&site);
    for (step, image) in [
        ("mv disk.img renamed.img", "renamed.img"),
        (&*format!("qemu-img convert -O raw b/{last} new && mv new renamed.img"), "renamed.img"),
        ("cp renamed.img moved.img", "moved.img"),
    ] {
        daemon.stop();
        site.run(step);
        daemon = site.start(&format!("--blk-file {image} --name renamed"));
        let outcome = site.ask("backup renamed b");
        assert!(restore(&site, outcome["path"].as_str().unwrap()) == site.read(image));
        assert_eq!(site.ask("backup renamed b")["kind"], "incremental");
    }
}

#[test]
fn a_folder_takes_one_backup_at_a_time() {
    let site = Site::new();
    let _daemon = site.start("--create 1M");
    let _other = site.start("--create 1M --blk-file o.img --socket-path o.sock --name other");
    assert_mentions(&complaint(&mut site.vblkctl("backup disk b other ./b")), &["another backup"]);
    let child = start_paused(&site, "backup disk b");
    assert_mentions(&complaint(&mut site.vblkctl("backup other b")), &["another backup"]);
    // As from another host, which does not see the lock.
    site.ask("backup other elsewhere");
    site.run("mv elsewhere/* b");
    fails(&site, child, "another backup");
    assert_eq!(site.run("ls -A b").lines().count(), 1);
}

#[test]
fn a_kill_at_any_point_leaves_a_chain_that_goes_on() {
    let site = Site::new();
    let (_daemon, mut driver) = site.serve("--create 1M");
    site.ask("backup disk b");
    for (index, (point, reason)) in (0..).zip([
        ("backup.before_instant", None),
        ("backup.after_instant", None),
        ("backup.before_name", None),
        ("backup.before_commit", Some("not the disk's last")),
    ]) {
        driver.ok(&Req::write(index * 64 * KIB, &[1; 512]));
        let (armed, mut child) = (site.points.arm(point), start(&site, "backup disk b"));
        armed.wait();
        child.kill().and_then(|()| child.wait()).unwrap();
        drop(armed);
        back_up(&site, "b", "disk.img", reason);
    }
}
