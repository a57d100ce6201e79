//! RBD images that other hosts and the cluster's operator use too. Each site stands for a host.

use rustix::process::{Signal, kill_process};
use serde_json::json;

use super::{SIZE, freeze};
use crate::migration::{arrive, save_state, start_logging};
use crate::support::servers::Ceph;
use crate::support::*;

/// Where the configuration has `writeback`.
const WRITEBACK: u32 = 32;

#[test]
#[ignore = "slow: needs Ceph and the earlier releases"]
fn a_cluster_is_shared_with_other_hosts_and_its_operator() {
    Bed::Released.build();
    let ceph = Ceph::start();
    // They mostly wait for the cluster to miss a client, so they run side by side.
    let stories: [&[fn(&Ceph)]; 5] = [
        &[an_idle_source_lets_go, a_destination_knows_its_source, a_journaled_image_has_one_writer],
        &[a_mark_dies_with_its_holder, a_lock_feature_that_comes_back],
        &[the_last_release_is_a_peer, upkeep_and_a_nap_cost_no_lock],
        &[a_fence_lasts, a_shrunken_image],
        &[
            a_removed_snapshot,
            a_removed_image,
            a_flattened_base_can_be_removed,
            a_backup_knows_its_base,
        ],
    ];
    std::thread::scope(|scope| {
        for stories in stories {
            scope.spawn(|| stories.iter().for_each(|story| story(&ceph)));
        }
    });
    a_fence_that_is_lifted(&ceph);
    a_full_cluster(&ceph);
}

/// Makes an image, and returns the flag that names it.
fn image(ceph: &Ceph, name: &str, options: &str) -> String {
    ceph.rbd(&format!("create disks/{name} -s 8M {options}"));
    format!("--blk-file {}", ceph.name(name))
}

fn wait_for_watchers(ceph: &Ceph, name: &str, count: usize) {
    wait_until("the cluster misses a client", || {
        ceph.rbd(&format!("status disks/{name}")).matches("watcher=").count() == count
    });
}

/// A guest with no running ring migrates without a word to its backend.
fn an_idle_source_lets_go(ceph: &Ceph) {
    let (hosts, flags) = ([Site::new(), Site::new()], image(ceph, "idle", ""));
    let (source, mut driver) = hosts[0].serve(&flags);
    driver.ok(&Req::write(0, &noise(1, 4096)));
    driver.stop_rings();
    let _destination = hosts[1].start(&format!("{flags} --incoming"));
    drop(driver);
    source.wait_for_log("a destination waits");
    hosts[1].connect(Setup::default()).expect(0, &noise(1, 4096));
}

fn a_destination_knows_its_source(ceph: &Ceph) {
    let (hosts, flags) = ([Site::new(), Site::new()], image(ceph, "right", ""));
    let (_source, mut driver) = hosts[0].serve(&flags);
    driver.ok(&Req::write(0, &noise(1, 4096)));
    let _log = start_logging(&driver);
    driver.stop_rings();
    let state = save_state(&driver);
    let wrong = hosts[1].start(&format!("{} --incoming", image(ceph, "wrong", "")));
    assert_mentions(&wrong.log(), &["no other daemon has"]);
    wrong.stop();
    let right = hosts[1].start(&format!("{flags} --incoming"));
    assert!(!right.log().contains("no other daemon has"));
    arrive(&mut driver, &hosts[1].path("disk.sock"), Some(&state));
    driver.expect(0, &noise(1, 4096));
}

fn a_mark_dies_with_its_holder(ceph: &Ceph) {
    let (hosts, flags) = ([Site::new(), Site::new()], image(ceph, "marked", ""));
    let (source, mut driver) = hosts[0].serve(&flags);
    let _destination = hosts[1].start(&format!("{flags} --incoming"));
    let at_destination = || {
        let socket = std::os::unix::net::UnixStream::connect(hosts[1].path("disk.sock"));
        Driver::connect(socket.unwrap(), Setup::default()).config_field(WRITEBACK, 1)
    };
    for writeback in [0, 1, 0] {
        driver.set_writeback(writeback);
        driver.ok(&Req::flush());
        wait_until("the mode shows on the other host", || at_destination() == u64::from(writeback));
    }
    source.kill_with_helper();
    wait_for_watchers(ceph, "marked", 1);
    wait_until("the mark has gone", || at_destination() == 1);
}

/// librbd wants the lock of such an image even for a read.
fn a_journaled_image_has_one_writer(ceph: &Ceph) {
    let features = "--image-feature layering,exclusive-lock,journaling";
    let hosts = [Site::new(), Site::new()];
    let flags = image(ceph, "journaled", features);
    let _first = hosts[0].start(&format!("{flags} --incoming"));
    assert_eq!(ceph.rbd("lock ls disks/journaled"), "");
    let mut driver = hosts[0].connect(Setup::default());
    driver.ok(&Req::write(0, &noise(1, 4096)));
    complaint(&mut ceph.command("bench disks/journaled --io-type write --io-total 4K"));
    driver.expect(0, &noise(1, 4096));

    let hosts = [Site::new(), Site::new()];
    ceph.rbd(&format!("create disks/journaled-qcow2 -s 0 {features}"));
    let flags = format!("--format qcow2 --blk-file {}", ceph.name("journaled-qcow2"));
    let (_source, mut driver) = hosts[0].serve(&format!("{flags} --create 8M"));
    succeed(&mut hosts[0].vblkd(&format!("{flags} --check")));
    let _destination = hosts[1].start(&format!("{flags} --incoming"));
    driver.ok(&Req::write(MIB, &noise(2, MIB)));
    let _log = start_logging(&driver);
    driver.stop_rings();
    let state = save_state(&driver);
    arrive(&mut driver, &hosts[1].path("disk.sock"), Some(&state));
    driver.expect(MIB, &noise(2, MIB));
}

/// Freezes a helper with a write in hand, and lets another host take the image and write there.
/// Then calls `meanwhile` with the address that was fenced, and wakes the helper.
fn wake_after_a_fence(ceph: &Ceph, name: &str, options: &str, meanwhile: impl FnOnce(&str)) {
    let (hosts, flags) = ([Site::new(), Site::new()], image(ceph, name, ""));
    let (sleeper, mut old_guest) = hosts[0].serve(&flags);
    old_guest.ok(&Req::write(0, &noise(1, 4096)));
    let locks = ceph.rbd(&format!("lock ls disks/{name}"));
    freeze(sleeper.network_helper());
    old_guest.submit(0, &Req::write(0, &noise(2, 4096)));
    wait_for_watchers(ceph, name, 0);
    let (_successor, mut new_guest) = hosts[1].serve(&format!("{flags}{options}"));
    new_guest.ok(&Req::write(0, &noise(3, 4096)));
    meanwhile(locks.split_whitespace().last().unwrap());
    kill_process(sleeper.network_helper(), Signal::CONT).unwrap();
    assert_eq!(old_guest.reap().status, IOERR);
    assert_eq!(old_guest.status(&Req::write(0, &noise(4, 4096))), IOERR);
    new_guest.expect(0, &noise(3, 4096));
}

fn a_fence_lasts(ceph: &Ceph) {
    wake_after_a_fence(ceph, "fenced", ":rbd_blocklist_expire_seconds=1", |address| {
        // This entry lasts as long as the cluster's default, and names no client.
        let usual = "127.0.0.1:0/1";
        ceph.tell(json!({"prefix": "osd blocklist", "blocklistop": "add", "addr": usual}));
        let is_listed = |address: &str| {
            ceph.tell(json!({"prefix": "osd blocklist ls"})).contains(&format!("{address} "))
        };
        wait_until("a usual entry has expired", || !is_listed(usual));
        assert!(is_listed(address));
    });
}

fn a_fence_that_is_lifted(ceph: &Ceph) {
    wake_after_a_fence(ceph, "pardoned", "", |_| {
        ceph.tell(json!({"prefix": "osd blocklist clear"}));
    });
}

fn the_last_release_is_a_peer(ceph: &Ceph) {
    let (hosts, flags) = ([Site::new(), Site::new()], image(ceph, "mixed", ""));
    let old = released::V0_2.start(&hosts[0], &flags);
    let (mut driver, mut new) = (hosts[0].connect(Setup::default()), None);
    for (seed, to) in [(1, 1), (2, 0)] {
        driver.ok(&Req::write(0, &noise(seed, 4096)));
        let _log = start_logging(&driver);
        driver.stop_rings();
        let state = save_state(&driver);
        // The old source has let go by now, and shows no mark.
        new.get_or_insert_with(|| hosts[1].start(&format!("{flags} --incoming")));
        arrive(&mut driver, &hosts[to].path("disk.sock"), Some(&state));
        driver.expect(0, &noise(seed, 4096));
    }
    // Each knows the other for a dead owner of its own host.
    old.kill_with_helper();
    let new = hosts[0].start(&flags);
    assert_mentions(&new.log(), &["fenced"]);
    new.kill_with_helper();
    assert_mentions(&released::V0_2.start(&hosts[0], &flags).log(), &["fenced"]);
}

fn upkeep_and_a_nap_cost_no_lock(ceph: &Ceph) {
    let site = Site::new();
    let (daemon, mut driver) = site.serve(&image(ceph, "kept", ""));
    let mut workload = Workload::on_empty_disk(1, SIZE);
    for command in [
        "snap create --no-progress disks/kept@1",
        "feature disable disks/kept object-map",
        "resize --no-progress disks/kept -s 16M",
    ] {
        workload.fill(&mut driver, 8);
        ceph.rbd(command);
        workload.run(&mut driver, 20, 8);
    }
    freeze(daemon.network_helper());
    wait_for_watchers(ceph, "kept", 0);
    kill_process(daemon.network_helper(), Signal::CONT).unwrap();
    workload.run(&mut driver, 20, 8);
    workload.finish(&mut driver);
    workload.verify(&ceph.export("kept")[..SIZE as usize]);
}

fn a_shrunken_image(ceph: &Ceph) {
    let site = Site::new();
    let (_daemon, mut driver) = site.serve(&image(ceph, "shrunk", ""));
    driver.ok(&Req::write(0, &noise(1, 4096)));
    ceph.rbd("resize disks/shrunk -s 4M --allow-shrink");
    let across_the_end = Req::write(4 * MIB - 4096, &noise(2, 8192));
    assert_eq!(driver.status(&across_the_end), IOERR);
    assert_eq!(site.ask("health disk")["truncated_at"], 4 * MIB);
    driver.ok(&Req::write(4 * MIB - 4096, &noise(3, 4096)));
    // What was cut off does not come back.
    ceph.rbd("resize disks/shrunk -s 8M");
    assert_eq!(driver.status(&Req::read(5 * MIB, 4096)), IOERR);
    driver.expect(0, &noise(1, 4096));
}

fn a_lock_feature_that_comes_back(ceph: &Ceph) {
    let (site, flags) = (Site::new(), image(ceph, "toggled", "--image-feature exclusive-lock"));
    let (_daemon, mut driver) = site.serve(&flags);
    for seed in 0..2 {
        ceph.rbd("feature disable disks/toggled exclusive-lock");
        driver.ok(&Req::write(4096, &noise(seed, 4096)));
        ceph.rbd("feature enable disks/toggled exclusive-lock");
        if seed == 1 {
            wait_until("it is locked again", || !ceph.rbd("lock ls disks/toggled").is_empty());
        }
        driver.ok(&Req::write(0, &noise(seed, 4096)));
        driver.ok(&Req::flush());
    }
    assert_mentions(&complaint(&mut Site::new().vblkd(&flags)), &["locked"]);
}

fn a_full_cluster(ceph: &Ceph) {
    let site = Site::new();
    let (daemon, mut driver) = site.serve(&image(ceph, "crammed", ""));
    let set_ratio = |level: &str, ratio: f64| {
        ceph.tell(json!({"prefix": format!("osd set-{level}-ratio"), "ratio": ratio}));
    };
    ["nearfull", "backfillfull", "full"].iter().for_each(|level| set_ratio(level, 0.0001));
    wait_until("the pool is full", || {
        while driver.try_reap().is_some() {}
        if driver.in_flight() == 0 {
            driver.submit(0, &Req::write(0, &noise(1, MIB)));
        }
        daemon.log().contains("is full, so writes wait")
    });
    site.wait_for_state("disk", "no-space");
    // A mark is a write too, and holds up nobody.
    driver.set_writeback(0);
    assert_eq!(driver.capacity(), SIZE);
    set_ratio("full", 0.95);
    assert_eq!(driver.reap().status, OK);
    site.wait_for_state("disk", "serving");
}

/// Fills an image but for its last half, and returns what it holds.
fn base(ceph: &Ceph, name: &str) -> Vec<u8> {
    let data = [noise(1, SIZE / 2), vec![0; SIZE as usize / 2]].concat();
    ceph.site.write(name, &data);
    ceph.rbd(&format!("import --no-progress {name} disks/{name}"));
    data
}

fn overlay_on(site: &Site, name: &str) -> (Daemon, Driver) {
    site.serve(&format!("--format qcow2 --create --backing-format raw --backing-file {name}"))
}

fn check_base_is_missed(site: &Site, driver: &mut Driver) {
    wait_until("a read fails", || {
        let done = driver.call_on(0, &Req::read(0, 4096));
        assert!(done.status == IOERR || done.data == noise(1, SIZE / 2)[..4096], "wrong data");
        done.status == IOERR
    });
    assert_mentions(&complaint(&mut site.vblkctl("flatten disk")), &["removed"]);
}

fn a_removed_snapshot(ceph: &Ceph) {
    let (site, data) = (Site::new(), base(ceph, "golden"));
    ceph.rbd("snap create disks/golden@1");
    ceph.rbd("bench disks/golden --io-type write --io-size 4M --io-total 8M");
    let (_daemon, mut driver) = overlay_on(&site, &ceph.name("golden@1"));
    ceph.rbd("snap rename disks/golden@1 disks/golden@2");
    driver.expect(SIZE / 2 - 4096, &data[SIZE as usize / 2 - 4096..][..8192]);
    ceph.rbd("snap rm --no-progress disks/golden@2");
    ceph.rbd("snap create disks/golden@1");
    check_base_is_missed(&site, &mut driver);
}

fn a_removed_image(ceph: &Ceph) {
    let (site, data) = (Site::new(), base(ceph, "plain"));
    let (daemon, _driver) = overlay_on(&site, &ceph.name("plain"));
    assert_mentions(&complaint(&mut ceph.command("rm --no-progress disks/plain")), &["watchers"]);
    daemon.stop();

    // A user who may only read cannot watch.
    let site = Site::new();
    let (_daemon, mut driver) = overlay_on(&site, &ceph.name("plain").replace("=guest", "=reader"));
    driver.expect(SIZE / 2 - 4096, &data[SIZE as usize / 2 - 4096..][..8192]);
    ceph.rbd("rm --no-progress disks/plain");
    check_base_is_missed(&site, &mut driver);
}

fn a_flattened_base_can_be_removed(ceph: &Ceph) {
    let (site, data) = (Site::new(), base(ceph, "spent"));
    let (_daemon, mut driver) = overlay_on(&site, &ceph.name("spent"));
    succeed(&mut site.vblkctl("flatten disk"));
    ceph.rbd("rm --no-progress disks/spent");
    driver.expect(SIZE / 2 - 4096, &data[SIZE as usize / 2 - 4096..][..8192]);
}

fn a_backup_knows_its_base(ceph: &Ceph) {
    let site = Site::new();
    base(ceph, "versioned");
    ceph.rbd("snap create disks/versioned@1");
    let back_up = || {
        let (daemon, driver) = overlay_on(&site, &ceph.name("versioned@1"));
        let outcome = succeed(&mut site.vblkctl("backup disk backups"));
        drop(driver);
        daemon.stop();
        outcome
    };
    assert_mentions(&back_up(), &["full"]);
    assert_mentions(&back_up(), &["incremental"]);
    ceph.rbd("snap rm --no-progress disks/versioned@1");
    ceph.rbd("snap create disks/versioned@1");
    assert_mentions(&back_up(), &["full"]);
}
