//! RBD images in a real cluster, with `rbd export` as the judge.

use rustix::process::{Signal, kill_process};

use super::{SIZE, exercise, freeze};
use crate::crash::kill_repeatedly;
use crate::guests::{FINISH_FIO, START_FIO, wait_for_progress};
use crate::migration::{arrive, save_state, start_logging};
use crate::support::driver::Resume;
use crate::support::guest::{self, Guest};
use crate::support::servers::Ceph;
use crate::support::*;

#[test]
#[ignore = "slow: needs Ceph"]
fn a_cluster_keeps_every_promise() {
    require_guest!();
    let mut ceph = Ceph::start();
    formats_and_bases(&ceph);
    refusals(&ceph);
    kills_and_an_outage(&mut ceph);
    a_migration(&ceph);
    a_late_write_is_fenced(&ceph);
    a_guest(&ceph);
}

fn creating(ceph: &Ceph, image: &str) -> String {
    format!("--create 8M --blk-file {}", ceph.name(image))
}

fn formats_and_bases(ceph: &Ceph) {
    let site = Site::new();
    let mut workload = Workload::on_empty_disk(1, SIZE);
    let flags = creating(ceph, "raw");
    assert_mentions(&succeed(&mut site.vblkd(&format!("{flags} --check"))), &["would be created"]);
    exercise(&site, &flags, &mut workload);
    workload.verify(&ceph.export("raw"));

    ceph.rbd("snap create disks/raw@base");
    exercise(
        &site,
        &format!("--format qcow2 --create --backing-file {}", ceph.name("raw@base")),
        &mut workload,
    );

    let (_daemon, mut driver) = site.serve(&flags);
    site.ask("resize disk 12M");
    driver.ok(&Req::write(11 * MIB, &noise(1, 4096)));
    assert_eq!(ceph.export("raw")[11 << 20..][..4096], noise(1, 4096));
    ceph.rbd("resize disks/raw -s 16M");
    assert_eq!(site.ask("resize disk")["size"], 16 * MIB);

    let site = Site::with_engine("threads");
    let mut workload = Workload::on_empty_disk(2, SIZE);
    exercise(&site, &format!("--format qcow2 {}", creating(ceph, "qcow2")), &mut workload);
    site.write("disk.img", ceph.export("qcow2"));
    site.run("qemu-img check disk.img && qemu-img convert -O raw disk.img raw");
    workload.verify(&site.read("raw"));
}

fn refusals(ceph: &Ceph) {
    const WRONG_KEY: &str = "AQBTZWNyZXRTZWNyEABzZWNyZXRzZWNyZXRzZWNyZQ==";
    let site = Site::new();
    ceph.rbd("create disks/bare -s 8M --image-feature layering");
    ceph.rbd("create disks/cached -s 8M");
    ceph.rbd("config image set disks/cached rbd_cache true");
    for (name, words) in [
        (ceph.name("none"), "no such image"),
        (ceph.name("raw@base"), "--read-only"),
        (ceph.name("bare"), "exclusive-lock"),
        (ceph.name("cached"), "rbd_cache"),
        (format!("{}:key={WRONG_KEY}", ceph.name("raw")), "cannot connect"),
    ] {
        let line = site.refusal(&format!("--blk-file {name}"));
        assert_mentions(&line, &["rbd:disks/", words]);
        assert!(!line.contains(WRONG_KEY));
    }
    let key = ceph.site.run("sed -n '/client.guest/{n;s/.*key = //p}' keyring");
    let daemon = site.start(&format!(
        "--log-level trace --blk-file {}:key={}",
        ceph.name("raw"),
        key.trim()
    ));
    let said = ["list --json", "health disk", "metrics"].map(|it| succeed(&mut site.vblkctl(it)));
    assert!(key.len() > 30 && !(said.concat() + &daemon.log()).contains(key.trim()));
    // Another runtime directory stands for another host.
    assert_mentions(&complaint(&mut Site::new().vblkd(&creating(ceph, "raw"))), &["locked"]);
    daemon.stop();
}

fn kills_and_an_outage(ceph: &mut Ceph) {
    let (site, flags) = (Site::new(), creating(ceph, "killed"));
    let mut workload = Workload::on_empty_disk(3, SIZE);
    kill_repeatedly(&site, &flags, true, &mut workload, 8, |_| ());
    let (mut daemon, mut driver) = site.serve(&flags);
    for _ in 0..3 {
        workload.run(&mut driver, 50, 16);
        workload.fill(&mut driver, 16);
        daemon.kill_with_helper();
        daemon = site.start(&flags);
        assert_mentions(&daemon.log(), &["fenced"]);
        driver.reconnect(&site.path("disk.sock"), Resume::UsedIndex);
    }
    workload.drain(&mut driver);
    ceph.osd = None;
    workload.fill(&mut driver, 16);
    site.wait_for_state("disk", "stalled");
    ceph.start_osd();
    workload.run(&mut driver, 100, 16);
    workload.finish(&mut driver);
    site.wait_for_state("disk", "serving");
    workload.verify(&ceph.export("killed"));
}

fn a_migration(ceph: &Ceph) {
    let (hosts, flags) = ([Site::new(), Site::new()], creating(ceph, "moving"));
    let mut workload = Workload::on_empty_disk(4, SIZE);
    let (_source, mut driver) = hosts[0].serve(&flags);
    let _destination = hosts[1].start(&format!("{flags} --incoming"));
    for to in [1, 0] {
        workload.run(&mut driver, 100, 16);
        workload.drain(&mut driver);
        let _log = start_logging(&driver);
        driver.stop_rings();
        let state = save_state(&driver);
        arrive(&mut driver, &hosts[to].path("disk.sock"), Some(&state));
        workload.run(&mut driver, 100, 16);
        hosts[1 - to].wait_for_state("disk", "migrating");
    }
    workload.finish(&mut driver);
    workload.verify(&ceph.export("moving"));
}

/// A host that hangs with a write in hand, and wakes up after another has taken the image.
fn a_late_write_is_fenced(ceph: &Ceph) {
    let (hosts, flags) = ([Site::new(), Site::new()], creating(ceph, "fenced"));
    let (sleeper, mut old_guest) = hosts[0].serve(&flags);
    old_guest.ok(&Req::flush());
    freeze(sleeper.network_helper());
    old_guest.submit(0, &Req::write(0, &noise(1, 4096)));
    wait_until("the cluster misses it", || {
        ceph.rbd("status disks/fenced").contains("Watchers: none")
    });
    let (_successor, mut new_guest) = hosts[1].serve(&flags);
    new_guest.ok(&Req::write(0, &noise(2, 4096)));
    kill_process(sleeper.network_helper(), Signal::CONT).unwrap();
    assert_eq!(old_guest.reap().status, IOERR);
    assert_eq!(ceph.export("fenced")[..4096], noise(2, 4096));
}

fn a_guest(ceph: &Ceph) {
    let (site, flags) = (Site::new(), format!("--create 64M --blk-file {}", ceph.name("root")));
    let daemon = site.start(&flags);
    let mut guest = Guest::boot(&site, &guest::attached(&site, "--memory 512M"));
    assert_eq!(guest.run("cat /sys/block/vda/serial"), "root");
    guest.run(START_FIO);
    wait_for_progress(&site, "disk");
    daemon.kill_with_helper();
    let _daemon = site.start(&flags);
    wait_for_progress(&site, "disk");
    guest.run(FINISH_FIO);
    guest.run(
        "mkfs.ext4 -q -F /dev/vda && mount /dev/vda /mnt && echo kept >/mnt/note && umount /mnt",
    );
    site.write("disk.img", ceph.export("root"));
    assert_mentions(
        &site.run("PATH=$PATH:/sbin; e2fsck -fn disk.img && debugfs -R 'cat note' disk.img"),
        &["kept"],
    );
}
