//! Guests that are restarted around, paused and migrated.

use serde_json::json;

use super::{FINISH_FIO, START_FIO, START_READER, restart_under_fio, wait_for_progress};
use crate::support::guest::{self, Guest};
use crate::support::*;

/// A machine with half of its memory above 4 GiB, so that the dirty log spans distant regions.
fn split_machine(socket: &str) -> String {
    format!("-M max-ram-below-4g=256M {}", guest::disk(socket))
}

/// Migrates to a new QEMU on `socket`, up to `status`, and returns that QEMU, still stopped.
fn migrate(site: &Site, source: &mut Guest, name: &str, socket: &str, status: &str) -> Guest {
    let flags = format!("{} -S -incoming defer", split_machine(socket));
    let mut destination = Guest::launch(site, name, 512, &flags);
    let address = json!({"uri": format!("unix:{name}.migration")});
    destination.qmp("migrate-incoming", address.clone());
    let pause = json!({"capability": "pause-before-switchover", "state": status != "completed"});
    source.qmp("migrate-set-capabilities", json!({"capabilities": [pause]}));
    source.qmp("migrate-set-parameters", json!({"max-bandwidth": 1u64 << 32, "downtime-limit": 1}));
    source.qmp("migrate", address);
    wait_until("all memory has been copied while the guest runs", || {
        let progress = source.qmp("query-migrate", json!({}));
        progress["status"] == status || progress["ram"]["dirty-sync-count"].as_u64() > Some(2)
    });
    source.qmp("migrate-set-parameters", json!({"downtime-limit": 1000}));
    wait_until(status, || source.qmp("query-migrate", json!({}))["status"] == status);
    destination
}

fn plug_in_memory(guest: &mut Guest) {
    let total = "awk '/MemTotal/ { print $2 }' /proc/meminfo";
    let expected = guest.run(total).parse::<u64>().unwrap() + 128 * MIB / KIB;
    guest.qmp(
        "object-add",
        json!({"qom-type": "memory-backend-memfd", "id": "more", "size": 128 * MIB, "share": true}),
    );
    guest.qmp("device_add", json!({"driver": "pc-dimm", "id": "dimm", "memdev": "more"}));
    guest.run(&format!("until [ $({total}) -ge {expected} ]; do sleep 0.2; done"));
}

/// A running fio must not notice restarts, pauses, migrations or new memory.
fn survive_everything(site: &Site, flags: &str) {
    let creating = format!("--create 64M {flags}");
    let daemon = site.start(&creating);
    let mut guest = Guest::boot(site, &split_machine("disk.sock"));
    guest.run(START_FIO);
    guest.run(START_READER);
    let daemon = restart_under_fio(site, daemon, &creating, kills_and_stops(12, 4));
    for _ in 0..3 {
        wait_for_progress(site, "disk");
        guest.qmp("stop", json!({}));
        assert_eq!(site.ask("stats disk")["queues"], 0);
        guest.qmp("cont", json!({}));
    }
    wait_for_progress(site, "disk");

    // Cancelled at the last moment, when the source has let go of the image.
    let other = site.start(&format!("{flags} --incoming --socket-path other.sock"));
    let abandoned = migrate(site, &mut guest, "abandoned", "other.sock", "pre-switchover");
    assert_eq!(site.ask("stats disk")["state"], "migrating");
    guest.qmp("migrate_cancel", json!({}));
    drop(abandoned);
    wait_for_progress(site, "disk");

    for (name, daemon_name) in [("there", "other"), ("back", "disk")] {
        let mut next = migrate(site, &mut guest, name, &format!("{daemon_name}.sock"), "completed");
        wait_until("the guest arrives", || {
            next.qmp("query-status", json!({}))["status"] == "paused"
        });
        assert_eq!(
            next.differing_pages(&guest),
            [0; 0],
            "these pages changed and were not sent again"
        );
        guest = next;
        guest.qmp("cont", json!({}));
        wait_for_progress(site, daemon_name);
    }

    // This comes last: in a migration, the emulator loses its own CPUs' writes to a DIMM.
    plug_in_memory(&mut guest);
    wait_for_progress(site, "disk");
    guest.run(FINISH_FIO);
    drop(guest);
    other.stop();
    daemon.stop();
}

#[test]
#[ignore = "slow: keeps an emulated guest busy for long"]
fn fio_survives_kills_pauses_hot_plug_and_migration_on_a_raw_image() {
    require_guest!();
    survive_everything(&Site::with_engine("io-uring"), "--format raw --direct");
}

#[test]
fn fio_survives_kills_pauses_hot_plug_and_migration_on_qcow2() {
    require_guest!();
    let site = Site::with_engine("threads");
    survive_everything(&site, "--format qcow2");
    crate::qcow2::check(&site, "disk.img", true);
}

fn resume_on_arrival(guest: &mut Guest) {
    wait_until("the guest arrives", || guest.qmp("query-status", json!({}))["status"] == "paused");
    guest.qmp("cont", json!({}));
}

#[test]
#[ignore = "slow: keeps an emulated guest busy for long"]
fn a_source_that_stays_behind_never_comes_back_and_write_through_goes_along() {
    require_guest!();
    let site = Site::new();
    let incoming = |name: &str| site.start(&format!("--incoming --socket-path {name}.sock"));
    let (source, destination) = (site.start("--create 64M --iops 300"), incoming("other"));
    let mut left = Guest::boot(&site, &split_machine("disk.sock"));
    left.run("echo 'write through' >/sys/block/vda/cache_type");
    left.run(START_FIO);
    wait_for_progress(&site, "disk");
    let mut guest = migrate(&site, &mut left, "there", "other.sock", "completed");
    resume_on_arrival(&mut guest);
    wait_for_progress(&site, "other");
    assert_eq!(site.ask("stats other")["cache_mode"], "writethrough");

    // The source's daemon is restarted in the gap of the destination's upgrade.
    source.kill();
    destination.stop();
    let source = site.start("");
    source.wait_for_log("may have migrated away");
    let destination = site.start("--socket-path other.sock --iops 300");
    wait_for_progress(&site, "other");
    assert_eq!(site.ask("stats disk")["requests"]["write"]["count"], 0);
    drop((left, source));

    // A guest that is paused first leaves with no word to its daemon, and with a full ring.
    let _third = incoming("third");
    guest.qmp("stop", json!({}));
    let mut last = migrate(&site, &mut guest, "last", "third.sock", "completed");
    destination.kill();
    let destination = site.start("--socket-path other.sock");
    destination.wait_for_log("may have migrated away");
    resume_on_arrival(&mut last);
    wait_for_progress(&site, "third");
    assert_eq!(site.ask("stats other")["requests"]["write"]["count"], 0);
    assert_eq!(site.ask("stats third")["cache_mode"], "writethrough");
    last.run(FINISH_FIO);
}

/// The limit that `docs/durability.md` states.
#[test]
fn loadvm_does_not_roll_the_disk_back_and_the_log_says_so() {
    require_guest!();
    let site = Site::new();
    site.run("qemu-img create -f qcow2 state.qcow2 1M");
    let daemon = site.start("--create 1M");
    let flags = format!("{} -drive file=state.qcow2,if=none", guest::disk("disk.sock"));
    let mut guest = Guest::boot(&site, &flags);
    let monitor = |guest: &mut Guest, line: &str| {
        assert_eq!(guest.qmp("human-monitor-command", json!({"command-line": line})), "");
    };
    monitor(&mut guest, "savevm before");
    guest.run("echo later | dd of=/dev/vda conv=fsync");
    assert!(!daemon.log().contains("warn"));
    monitor(&mut guest, "loadvm before");
    assert_eq!(guest.run("dd if=/dev/vda iflag=direct count=1 status=none | head -n 1"), "later");
    daemon.wait_for_log("not rolled back");
}
