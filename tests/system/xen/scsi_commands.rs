//! The command set, through the ring. An outside suite judges it too, on real Xen.

use super::host::{Front, Host};
use super::rings::READ_ONLY;
use super::scsifront::{ABORT, Cmd, MANAGED, RESET, Scsifront, hex, serve};
use crate::power_cut::{History, Rule};
use crate::support::fuse::{Call, Event, FuseDisk};
use crate::support::host::Mount;
use crate::support::workload::Requester;
use crate::support::*;

const READY: &str = "00 0000000000";
const BAD_FIELD: &str = "5/24/00";

fn swap(block: u64, old: u8, new: u8) -> Cmd {
    Cmd::new(&format!("89 00 {block:016x} 00000001 0000"))
        .writing(&[[old; 512], [new; 512]].concat())
}

/// A daemon on storage that can fail and stall, and its flags.
fn serve_on_fuse(image: Vec<u8>) -> (Host, FuseDisk, String, Daemon, Scsifront) {
    let host = Host::of::<Scsifront>(Site::new());
    let (storage, flags) =
        (FuseDisk::mount(&host.site, image), format!("{} --direct", FuseDisk::FLAGS));
    let (daemon, guest) = (host.start(&flags), Scsifront::attach(&host, 0));
    (host, storage, flags, daemon, guest)
}

#[test]
fn the_unit_behaves_as_its_model() {
    require_fake!();
    for (site, flags) in Site::on_each_engine().zip(["--direct", "--format qcow2 --iops 20000"]) {
        let (host, daemon, mut guest) = serve(site, &format!("--create 8M {flags}"));
        let mut workload = Workload::on_empty_disk(1, 8 * MIB);
        workload.run(&mut guest, 2000, 16);
        workload.finish(&mut guest);
        let requests = &host.site.ask("stats disk")["requests"];
        for kind in ["read", "write", "flush", "discard", "write_zeroes"] {
            assert!(requests[kind]["count"] != 0 && requests[kind]["errors"] == 0, "{kind}");
        }
        daemon.wait_until_asleep();
        assert_eq!(daemon.log().matches("warn").count(), 0);
    }
}

/// The identity is spelled out, since guests find their disks by it.
#[test]
fn the_unit_describes_itself() {
    require_fake!();
    let flags = "--create 32T --format qcow2 --logical-block-size 4K --serial abc";
    let (_host, _daemon, mut guest) = serve(Site::new(), flags);
    assert_eq!(guest.data("12 00 00 0024 00")[8..], *b"vblkd   virtual disk    1   ");
    for (cdb, expected) in [
        ("12 01 00 0004 00", "0000 0006"),
        // As Linux first asks a LUN of 7.
        ("12 e0 00 0003 00", "000006"),
        ("12 01 00 00ff 00", "0000 0006 00 80 83 b0 b1 b2"),
        ("12 01 80 00ff 00", "0080 0003 616263"),
        ("12 01 83 0010 00", "0083 0028 01030008 3e551fb356e27c9a"),
        // Transfers of 64 blocks, which Linux can always send.
        ("12 01 b0 000c 00", "00b0 003c 01 20 0001 00000040"),
        ("12 01 b2 00ff 00", "00b2 0004 00e00200"),
        ("25 00 00000000 000000 00", "ffffffff 00001000"),
        ("9e 10 0000000000000000 00000010 0000", "00000001ffffffff 00001000 0000 8000"),
        ("a0 00 00 000000 00000100 0000", "00000008 00000000 0000000000000000"),
        (
            "5a 10 0a 00 000000 001c 00",
            "0022 0010 0100 0010 0000000200000000 00000000 00001000 0a0a0210",
        ),
        ("a3 0c 01 00 0000 00000100 0000", "0003 0006 000000000000"),
        ("a3 0c 01 16 0000 00000100 0000", "0001 0000"),
        ("03 01 0000 ff 00", "72 000000 00000000"),
    ] {
        assert_eq!(guest.data(cdb), hex(expected), "{cdb}");
    }
}

#[test]
fn each_bad_command_gets_its_sense_and_changes_nothing() {
    require_fake!();
    let (host, daemon, mut guest) = serve(Site::new(), "--create 8M");
    let block = [1; 512];
    let unmap = |list: &str| Cmd::new("42 00 00000000 00 0018 00").writing(&hex(list));
    let write = Cmd::new("2a 00 00000000 00 0001 00").writing(&block);
    let at = |numbers, command: Cmd| Cmd { numbers, ..command };
    for (command, expected) in [
        (Cmd::new("16 0000000000"), "5/20/00"),
        (Cmd::new("5f 00 00 0000 00000018 00"), "5/20/00"),
        (Cmd::new("2a 00"), "5/20/00"),
        (Cmd::new("2a 20 00000000 00 0001 00").writing(&block), BAD_FIELD),
        (Cmd::new("2a 00 00000000 00 0002 00").writing(&block), BAD_FIELD),
        (Cmd::new("2a 00 00000000 00 0001 00").reading(512), BAD_FIELD),
        (Cmd::new("28 00 00000000 00 0001 00").writing(&block), BAD_FIELD),
        (Cmd::new("28 00 00000000 00 0801 00").reading(0x801 * 512), BAD_FIELD),
        (Cmd::new("2a 00 00004000 00 0001 00").writing(&block), "5/21/00"),
        (Cmd::new("8a 00 ffffffffffffffff 00000001 0000").writing(&block), "5/21/00"),
        (Cmd::new("41 00 00000000 00 0000 00").writing(&block), BAD_FIELD),
        (unmap("0016 0010 00000000 0000000000003fff 00000002 00000000"), "5/21/00"),
        (unmap("0016 0020 00000000 0000000000000000 00000002 00000000"), "5/1a/00"),
        (Cmd::new("12 01 84 00ff 00").reading(255), BAD_FIELD),
        (Cmd::new("1a 00 c8 00 ff 00").reading(255), "5/39/00"),
        (
            Cmd::new("15 10 0000 10 00").writing(&hex("00000000 0a0a 0610 0000000000000000")),
            "5/26/00",
        ),
        (Cmd::new("1b 00 00 00 02 00"), BAD_FIELD),
        (at([0, 0, 1, 0], write.clone()), "5/25/00"),
        (at([0, 1, 0, 0], write.clone()), "0x40000"),
        (Cmd { act: 4, ..write.clone() }, "0x70000"),
    ] {
        assert_eq!(guest.verdict(&command), expected, "{:x?}", command.cdb);
    }
    assert_eq!(guest.ask(&at([0, 0, 1, 0], Cmd::new("12 00 00 0001 00").reading(1))).data, [0x7f]);

    // The length of the command, the direction, the count, and a segment's grant, offset and length.
    for (at, byte) in [(3, 17), (30, 0), (31, 27), (31, 0x81), (35, 0x7f), (37, 0x0f), (39, 0x11)] {
        let mut prepared = guest.prepare(&write);
        prepared.slot[at] = byte;
        guest.push(prepared);
        assert_eq!(guest.answer().verdict(), "0x70000", "byte {at}");
    }
    let prepared = guest.prepare(&Cmd::new("08 000000 01 00").reading(512));
    guest.rings.grant(prepared.grants[0], READ_ONLY);
    guest.push(prepared);
    assert_eq!(guest.answer().verdict(), "0x70000");

    daemon.stop();
    let _daemon = host.start("--read-only");
    for command in [write, swap(0, 0, 1), Cmd::new("41 00 00000000 00 0001 00").writing(&block)] {
        assert_eq!(guest.verdict(&command), "7/27/00");
    }
    assert_eq!(guest.data("1a 08 3f 00 04 00")[2], 0x90);
    assert!(vblkd::disk::is_zero(&host.site.read("disk.img")));
}

#[test]
fn blocks_are_repeated_verified_and_mapped() {
    require_fake!();
    for flags in ["--format raw", "--format qcow2"] {
        let (_host, _daemon, mut guest) = serve(Site::new(), &format!("--create 8M {flags}"));
        let block = noise(1, 512);
        let same = Cmd::new("41 00 00000800 00 1400 00").writing(&block);
        assert_eq!(guest.verdict(&same), "good");
        assert!(
            guest.ok(&Req::read(3 * MIB, MIB)) == [block.repeat(1024), vec![0; 1 << 19]].concat()
        );
        let runs = "00000034 00000000  0000000000000001 000007ff 01000000 \
            0000000000000800 00001400 00000000  0000000000001c00 00002400 01000000";
        assert_eq!(guest.data("9e 12 0000000000000001 00001000 0000"), hex(runs));

        let mut other = block.repeat(2);
        for (cdb, output) in
            [("2f 00 00000800 00 0800 00", &[][..]), ("2f 06 00000800 00 0800 00", &block)]
        {
            assert_eq!(guest.verdict(&Cmd::new(cdb).writing(output)), "good");
        }
        other[700] ^= 1;
        let answer = guest.ask(&Cmd::new("2f 02 00000800 00 0002 00").writing(&other));
        assert_eq!(
            (&*answer.verdict(), &answer.sense[..7]),
            ("e/1d/00", &hex("f0000e 000002bc")[..])
        );
        let answer = guest.ask(&Cmd::new("0a 000000 01 00").writing(&other));
        assert_eq!((answer.result, answer.residual), (0, 512));
    }
}

#[test]
fn compare_and_write_is_atomic_even_across_a_kill() {
    require_fake!();
    require_root!();
    let (host, storage, flags, daemon, mut guest) = serve_on_fuse(vec![0; 1 << 20]);
    storage.state().stalling = Some(Call::Write);
    guest.submit(0, &Req::write(0, &[1; 512]));
    [swap(0, 1, 2), swap(0, 1, 3)].iter().for_each(|command| _ = guest.post(command));
    guest.submit(0, &Req::read(0, 512));
    storage.wait_for_stall();
    daemon.wait_until_asleep();
    storage.release();
    let answers = [(); 4].map(|()| guest.answer());
    assert_eq!(answers.each_ref().map(|it| it.verdict()), ["good", "good", "e/1d/00", "good"]);
    assert_eq!(answers[3].data, [2; 512]);

    storage.state().stalling = Some(Call::Write);
    guest.post(&swap(0, 2, 4));
    storage.wait_for_stall();
    daemon.signal(rustix::process::Signal::STOP);
    wait_until("it has stopped", || daemon.proc_file("status").contains("T (stopped)"));
    storage.release();
    let has_landed = |event: &Event| matches!(event, Event::Write(_, data) if data[0] == 4);
    wait_until("the write lands", || storage.state().events.iter().any(has_landed));
    daemon.kill();
    assert!(guest.is_quiet(), "the answer is left to the successor");
    let daemon = host.start(&flags);
    assert_eq!(guest.answer().verdict(), "good");
    assert_eq!(guest.verdict(&swap(0, 2, 5)), "e/1d/00");

    daemon.stop();
    let _daemon = host.start(&format!("{} --share-rw", FuseDisk::FLAGS));
    assert_eq!(guest.verdict(&swap(0, 4, 5)), "5/20/00");
}

#[test]
fn an_abort_or_a_reset_is_answered_after_what_it_covers() {
    require_fake!();
    require_root!();
    let (_host, storage, _, daemon, mut guest) = serve_on_fuse(vec![0; 1 << 20]);
    for act in [ABORT, RESET] {
        storage.state().stalling = Some(Call::Read);
        let (_, stalled) = guest.submit(0, &Req::read(0, 4096));
        storage.wait_for_stall();
        assert_eq!(guest.ask(&Cmd::managing(ABORT, stalled + 100)).result, MANAGED);
        let manager = guest.post(&Cmd::managing(act, stalled));
        daemon.wait_until_asleep();
        assert!(guest.is_quiet());
        storage.release();
        let answers = [(); 2].map(|()| guest.answer()).map(|it| (it.id, it.result));
        assert_eq!(answers, [(stalled, 0), (manager, MANAGED)]);
    }
}

#[test]
fn each_attention_is_reported_once_even_across_a_kill() {
    require_fake!();
    let (host, daemon, mut guest) = serve(Site::new(), "--create 1M");
    assert_eq!(guest.ask(&Cmd::managing(RESET, 0)).result, MANAGED);
    host.site.ask("resize disk 2M");
    daemon.kill();
    let daemon = host.start("");
    guest.data("12 00 00 0024 00");
    assert_eq!(guest.verdict(&Cmd::new("0a 000000 01 00").writing(&[1; 512])), "6/29/03");
    assert_eq!(guest.data("03 00 0000 ff 00")[12..14], [0x2a, 9]);
    daemon.stop();
    let _daemon = host.start("");
    assert_eq!(guest.data("25 00 00000000 000000 00"), hex("00000fff 00000200"));
    assert_eq!(guest.ok(&Req::read(0, 512)), [0; 512]);
    host.site.ask("resize disk 3M");
    assert_eq!([(); 2].map(|()| guest.verdict(&Cmd::new(READY))), ["6/2a/09", "good"]);
}

#[test]
fn the_cache_switch_and_fua_obey_the_stability_rules() {
    require_fake!();
    require_root!();
    let mut workload = Workload::on_used_disk(1, 256 * KIB);
    let (host, storage, flags, daemon, mut guest) = serve_on_fuse(workload.image());
    let is_synced = || matches!(storage.state().events.last(), Some(Event::Sync));
    let first = &workload.image()[..512];
    let write = |flags: &str| Cmd::new(&format!("2a {flags} 00000000 00 0001 00")).writing(first);
    for forcing in [
        write("08"),
        Cmd::new("28 08 00000000 00 0001 00").reading(512),
        Cmd::new("1b 00 00 00 00 00"),
        Cmd::new("89 08 0000000000000000 00000001 0000").writing(&first.repeat(2)),
    ] {
        assert!(guest.verdict(&write("00")) == "good" && !is_synced());
        assert!(guest.verdict(&forcing) == "good" && is_synced(), "{:x?}", forcing.cdb);
    }

    // A guest that was restored may have turned the cache off before it was saved.
    guest.vbd.set_front("state", 1);
    guest = Scsifront::resume(&host.site, &guest.vbd);
    assert!(guest.verdict(&write("00")) == "good" && is_synced());
    guest.ok(&Req::flush());
    assert!(guest.verdict(&write("00")) == "good" && !is_synced());

    assert!(guest.set_cache(false) == "good" && is_synced());
    assert_eq!(host.site.ask("stats disk")["cache_mode"], "writethrough");
    daemon.kill();
    storage.state().events.clear();
    let daemon = host.start(&flags);
    guest.ask(&Cmd::managing(RESET, 0));
    guest.ask(&Cmd::new(READY));
    assert!(!guest.has_cache());
    workload.max_sectors = 32;
    let history = History::of(
        &storage,
        workload.image(),
        (daemon, guest),
        Rule::WritebackZero,
        workload,
        (200, 4),
    );
    (0..=history.len()).for_each(|time| history.check(time, &history.file_at(time, None)));

    let (_host, _daemon, mut guest) = serve(Site::new(), "--create 1M --write-cache off");
    assert_eq!([true, false].map(|is_on| guest.set_cache(is_on)), ["5/26/00", "good"]);
}

#[test]
fn faults_of_the_storage_get_their_sense() {
    require_fake!();
    require_root!();
    let (_host, storage, _, _daemon, mut guest) = serve_on_fuse(vec![0; 1 << 20]);
    let (write, flush) = (Cmd::of(&Req::write(0, &[1; 4096]), 1), Cmd::of(&Req::flush(), 0));
    for (call, command, expected) in [
        (Call::Read, &Cmd::of(&Req::read(0, 4096), 1), "3/11/00"),
        (Call::Read, &swap(0, 1, 2), "3/11/00"),
        (Call::Write, &write, "3/0c/00"),
        (Call::Sync, &flush, "3/0c/00"),
    ] {
        assert_eq!(guest.verdict(&write), "good");
        storage.state().failing = Some((call, libc::EIO));
        assert_eq!(guest.verdict(command), expected);
        storage.state().failing = None;
    }
    assert_eq!(guest.verdict(&flush), "3/0c/00");

    let site = Site::new();
    let _mount = Mount::new(&site, "-t tmpfs -o size=4M tmpfs");
    let (host, _daemon, mut guest) = serve(site, "--blk-file mnt/disk --create 1G");
    host.site.run("! cat /dev/zero >mnt/filler");
    assert_eq!(guest.verdict(&write), "7/27/07");
}
