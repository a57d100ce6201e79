//! Kills, power cuts and faults of the storage.

use std::os::unix::fs::FileExt;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::blkfront::{Blkfront, Raw, Shape, op};
use super::host::{Front, Host};
use crate::power_cut::{History, Rule};
use crate::support::fuse::{Call, Event, FuseDisk};
use crate::support::workload::Requester;
use crate::support::*;

/// The bytes of the record's header.
const HEADER: usize = 128;

for_each_front!(
    sigkill_and_upgrades_lose_nothing,
    a_backup_under_load_is_of_one_instant,
    a_guest_is_not_served_from_a_lost_record_or_another_image,
    a_daemon_with_another_runtime_directory_takes_no_disk_from_its_guest,
    the_record_of_an_earlier_connection_is_not_replayed,
    a_completed_qcow2_write_survives_a_guest_that_left_while_the_daemon_was_down,
    every_stable_write_survives_a_power_cut_at_every_point,
    a_write_that_waits_for_space_outlives_an_upgrade
);

fn sigkill_and_upgrades_lose_nothing<F: Front>() {
    require_fake!();
    require_program!("qemu-img");
    let rounds = std::env::var("CRASH_ROUNDS").map_or(40, |rounds| rounds.parse().unwrap());
    let overlay = "--format qcow2 --create --backing-file base.raw";
    for (seed, flags) in (0..).zip(["--format raw", "--format raw --direct", overlay, overlay]) {
        let host = Host::of::<F>(Site::with_engine(["io-uring", "threads"][seed as usize % 2]));
        let mut workload = Workload::on_used_disk(seed, 8 * MIB);
        host.site.write(if flags == overlay { "base.raw" } else { "disk.img" }, workload.image());
        let (mut daemon, mut guest) = (host.start(flags), F::attach(&host, seed));
        let (mut replays, depth) = (0, 28.min(16 * guest.queue_count()));
        for round in 0..rounds {
            // With no completions first, the kill lands in the last recovery.
            let completions = workload.rng.usize(..120).saturating_sub(30);
            workload.run(&mut guest, completions, 9);
            workload.fill(&mut guest, depth);
            std::thread::sleep(Duration::from_micros(workload.rng.u64(..300)));
            if round % 8 == 7 {
                daemon.stop()
            } else {
                daemon.kill()
            }
            let record = host.site.read("run/disk.xen");
            replays += record[HEADER..]
                .chunks(F::ENTRY)
                .take(3 * 8 * 8192 / F::ENTRY)
                .filter(|entry| entry[4] == 1)
                .count();
            daemon = host.start(flags);
        }
        workload.finish(&mut guest);
        assert!(guest.is_quiet());
        assert!(replays > 0 && workload.overtakes > 0, "the test has missed its point");
        daemon.stop();
        if flags == overlay {
            crate::qcow2::check(&host.site, "disk.img", true);
        }
    }
}

fn a_backup_under_load_is_of_one_instant<F: Front>() {
    require_fake!();
    require_program!("qemu-img");
    let host = Host::of::<F>(Site::new());
    let mut workload = Workload::on_empty_disk(1, 8 * MIB);
    let (_daemon, mut guest) = (host.start("--create 8M --format qcow2"), F::attach(&host, 0));
    for _ in 0..2 {
        crate::copies::copy_under_load(
            &host.site,
            &mut workload,
            &mut guest,
            "backup disk backups",
        );
    }
}

/// The bytes are spelled out, because running guests depend on records that earlier releases wrote.
#[test]
fn a_record_of_version_1_is_recovered_wherever_its_writer_died() {
    require_fake!();
    let host = Host::new(Site::new());
    let (daemon, mut guest) = host.serve("--create 1M", Shape::default());
    daemon.kill();
    let record = std::fs::File::options().write(true).open(host.site.path("run/disk.xen")).unwrap();
    let header = [*b"vblkdxen", 1u64.to_ne_bytes(), (1u64 << 63 | 1 << 32 | 51712).to_ne_bytes()];
    assert!(host.site.read("run/disk.xen").starts_with(header.as_flattened()));

    // One is only taken, one has a response that was not published, and one is on the ring alone.
    let start = u64::from(guest.rings.index(0, 0).load(SeqCst));
    (1..=3).for_each(|n| _ = guest.submit(0, &Req::write(n * 512, &[n as u8; 512])));
    let memory = std::fs::File::options()
        .read(true)
        .write(true)
        .open(host.site.path("guest.memory"))
        .unwrap();
    let slot = |n: u64| 16 * 4096 + 64 + (start + n) % 32 * 112;
    let is_set = 1 << 32;
    // A fourth was answered and published, and is not cleared yet.
    for (index, n, taken, answered) in [
        (7, 0, start, 0),
        (2, 1, start + 1, is_set | start),
        (0, 2, start - 1, is_set | (start - 1)),
    ] {
        let mut entry = [(is_set | taken).to_ne_bytes(), answered.to_ne_bytes()].concat();
        entry.resize(Blkfront::ENTRY, 0);
        memory.read_exact_at(&mut entry[16..], slot(n)).unwrap();
        record.write_all_at(&entry, (HEADER + index * Blkfront::ENTRY) as u64).unwrap();
    }
    memory.write_all_at(&[0xff; 12], slot(0)).unwrap();

    let daemon = host.start("");
    (0..3).for_each(|_| assert_eq!(guest.reap().status, OK));
    assert_eq!(guest.ok(&Req::read(512, 1536)), [[1; 512], [2; 512], [3; 512]].concat());
    daemon.stop();
    record.write_all_at(&2u64.to_ne_bytes(), 8).unwrap();
    assert_mentions(&complaint(&mut host.command("")), &["version 2"]);
}

fn a_guest_is_not_served_from_a_lost_record_or_another_image<F: Front>() {
    require_fake!();
    let host = Host::of::<F>(Site::new());
    let (daemon, mut guest) = (host.start("--create 1M"), F::attach(&host, 0));
    daemon.kill();
    guest.submit(0, &Req::write(0, &[1; 512]));
    host.site.run("mv disk.img away");
    let daemon = host.start("--create 1M");
    host.site.wait_for_state("disk", "wrong-disk");
    daemon.stop();
    assert!(guest.is_quiet());
    host.site.run("mv away disk.img");
    let daemon = host.start("");
    assert_eq!(guest.reap().status, OK);

    daemon.kill();
    host.site.run("rm run/disk.xen");
    host.start("").wait_for_log("is lost");
}

fn a_daemon_with_another_runtime_directory_takes_no_disk_from_its_guest<F: Front>() {
    require_fake!();
    let host = Host::of::<F>(Site::new());
    let (daemon, mut guest) = (host.start("--create 1M --format qcow2"), F::attach(&host, 0));
    let rival = host.command("--runtime-dir elsewhere --blk-file other.img --create 2M");
    assert_mentions(&host.site.refusal_of(rival), &["another daemon", "--name"]);
    guest.ok(&Req::write(0, &[7; 512]));

    daemon.kill();
    guest.submit(0, &Req::read(0, 512));
    let sectors = guest.parts().0.get("sectors");
    for flags in ["--blk-file other.img --create 2M", "--format qcow2"] {
        let daemon = host.start(&format!("--runtime-dir elsewhere {flags}"));
        daemon.wait_for_log("is lost");
        daemon.stop();
        assert!(guest.is_quiet() && guest.parts().0.get("sectors") == sectors);
    }
    let daemon = host.start("--format qcow2");
    assert_eq!(guest.reap().data, [7; 512]);

    // Nor does one whose record is of an earlier connection.
    guest.ok(&Req::flush());
    daemon.kill();
    let daemon = host.start("--runtime-dir elsewhere --format qcow2");
    let mut guest = connect_again(&host, guest);
    guest.ok(&Req::write(512 * KIB, &[8; 512]));
    daemon.kill();
    let daemon = host.start("--format qcow2");
    daemon.wait_for_log("is lost");
    daemon.stop();
    let _daemon = host.start("--runtime-dir elsewhere --format qcow2");
    assert_eq!(guest.ok(&Req::read(512 * KIB, 512)), [8; 512]);
    assert_eq!(guest.ok(&Req::read(0, 512)), [7; 512]);
}

fn connect_again<F: Front>(host: &Host, mut guest: F) -> F {
    guest.parts().0.set_front("state", 1);
    guest.parts().0.wait_for("state", 2);
    F::attach(host, 0)
}

fn the_record_of_an_earlier_connection_is_not_replayed<F: Front>() {
    require_fake!();
    require_root!();
    let host = Host::of::<F>(Site::new());
    let _mount = crate::support::host::Mount::new(&host.site, "-t tmpfs -o size=4M tmpfs");
    let here = "--blk-file mnt/disk --create 2M --on-enospc wait";
    let elsewhere = &format!("{here} --runtime-dir elsewhere");
    // This leaves an unanswered write in the first record.
    let (daemon, mut guest) = (host.start(here), F::attach(&host, 0));
    host.site.run("! cat /dev/zero >mnt/filler");
    guest.submit(0, &Req::write(0, &[1; 512]));
    host.site.wait_for_state("disk", "no-space");
    daemon.kill();
    host.site.run("rm mnt/filler");

    let daemon = host.start(elsewhere);
    let mut guest = connect_again(&host, guest);
    daemon.kill();
    guest.submit(0, &Req::write(MIB, &[2; 512]));

    let daemon = host.start(here);
    let is_untouched = || host.site.read("mnt/disk")[..512] == [0; 512];
    wait_until("the daemon decides", || daemon.log().contains("is lost") || !is_untouched());
    daemon.stop();
    assert!(is_untouched(), "the old request was done with the data of the new one");
    assert!(guest.is_quiet());
    let _daemon = host.start(elsewhere);
    assert_eq!(guest.reap().status, OK);
    assert_eq!(guest.ok(&Req::read(MIB, 512)), [2; 512]);
}

fn a_completed_qcow2_write_survives_a_guest_that_left_while_the_daemon_was_down<F: Front>() {
    require_fake!();
    require_program!("qemu-io");
    let host = Host::of::<F>(Site::new());
    let (daemon, mut guest) = (host.start("--create 1M --format qcow2"), F::attach(&host, 0));
    guest.ok(&Req::write(0, &[7; 512]));
    daemon.kill();
    let vbd = guest.parts().0;
    [&vbd.front, &vbd.back].iter().for_each(|path| host.store.remove(path));
    host.start("--format qcow2").stop();
    host.site.run("qemu-io -c 'read -P 7 0 512' disk.img");
}

fn every_stable_write_survives_a_power_cut_at_every_point<F: Front>() {
    require_fake!();
    require_root!();
    let mut rng = fastrand::Rng::with_seed(1);
    for (rule, flags) in
        [(Rule::FlushAfterCompletion, ""), (Rule::NoFlushFeature, "--write-cache off --direct")]
    {
        for host in Site::on_each_engine().map(Host::of::<F>) {
            let mut workload = Workload::on_used_disk(rng.u64(..), 256 * KIB);
            workload.max_sectors = 32;
            let storage = FuseDisk::mount(&host.site, workload.image());
            let daemon = host.start(&format!("{} {flags}", FuseDisk::FLAGS));
            let guest = F::attach(&host, 0);
            // The guest goes by what it was told when it connected.
            daemon.stop();
            storage.state().events.clear();
            let daemon = host.start(FuseDisk::FLAGS);
            let history =
                History::of(&storage, workload.image(), (daemon, guest), rule, workload, (200, 4));
            (0..=history.len())
                .for_each(|time| history.check(time, &history.file_at(time, Some(&mut rng))));
        }
    }
}

#[test]
fn a_barrier_runs_alone_between_two_syncs() {
    see_a_barrier_run_alone(4096, 0);
}

/// That is FreeBSD's ordered write of more than 11 pages.
#[test]
fn an_indirect_barrier_runs_alone_between_two_syncs() {
    see_a_barrier_run_alone(65536, 1);
}

/// Writes of `len` bytes have their operation in byte `at`.
fn see_a_barrier_run_alone(len: usize, at: usize) {
    require_fake!();
    require_root!();
    let host = Host::new(Site::new());
    let storage = FuseDisk::mount(&host.site, vec![0; 1 << 20]);
    let (daemon, mut guest) =
        host.serve(&format!("{} --direct", FuseDisk::FLAGS), Shape::default());
    storage.state().stalling = Some(Call::Write);
    for n in 1..=3 {
        let mut raw = guest.encode(&Req::write(n * len as u64, &vec![n as u8; len]));
        raw.head[at] = if n == 2 { op::BARRIER } else { op::WRITE };
        guest.post(0, raw);
    }
    storage.wait_for_stall();
    daemon.wait_until_asleep();
    storage.release();
    let answers = [(); 3].map(|()| guest.reap()).map(|done| (done.ticket.1, done.status));
    assert_eq!(answers, [(1, OK), (2, OK), (3, OK)]);
    assert_eq!(guest.status_of(Raw { head: [op::BARRIER, 0, 0, 0], ..Raw::default() }), OK);
    let byte = |event: &Event| if let Event::Write(_, data) = event { data[0] } else { 0 };
    assert_eq!(storage.state().events.iter().map(byte).collect::<Vec<_>>(), [1, 0, 2, 0, 3, 0]);
}

#[test]
fn an_io_error_fails_one_request_and_a_failed_flush_every_later_write() {
    require_fake!();
    require_root!();
    for host in Site::on_each_engine().map(Host::new) {
        let storage = FuseDisk::mount(&host.site, vec![0; 1 << 20]);
        let flags = format!("{} --direct", FuseDisk::FLAGS);
        let (daemon, mut guest) = host.serve(&flags, Shape::default());
        let (read, write) = (Req::read(0, 4096), Req::write(0, &[1; 4096]));
        for (call, request) in
            [(Call::Read, &read), (Call::Write, &write), (Call::Sync, &Req::flush())]
        {
            guest.ok(&write);
            storage.state().failing = Some((call, libc::EIO));
            assert_eq!(guest.status(request), IOERR);
            storage.state().failing = None;
        }
        let statuses =
            |guest: &mut Blkfront| [&write, &Req::flush(), &read].map(|it| guest.status(it));
        assert_eq!(statuses(&mut guest), [IOERR, IOERR, OK]);
        daemon.kill();
        let _daemon = host.start(&flags);
        assert_eq!(statuses(&mut guest), [IOERR, IOERR, OK]);
    }
}

fn a_write_that_waits_for_space_outlives_an_upgrade<F: Front>() {
    require_fake!();
    require_root!();
    let host = Host::of::<F>(Site::new());
    let _mount = crate::support::host::Mount::new(&host.site, "-t tmpfs -o size=4M tmpfs");
    let flags = "--blk-file mnt/disk --create 1G --on-enospc wait";
    let (daemon, mut guest) = (host.start(flags), F::attach(&host, 0));
    host.site.run("! cat /dev/zero >mnt/filler");
    guest.submit(0, &Req::write(MIB, &noise(1, 64 * KIB)));
    host.site.wait_for_state("disk", "no-space");
    guest.ok(&Req::read(0, 512));
    daemon.stop();
    let _daemon = host.start(flags);
    host.site.run("rm mnt/filler");
    assert_eq!(guest.reap().status, OK);
    assert!(guest.ok(&Req::read(MIB, 64 * KIB)) == noise(1, 64 * KIB));
}
