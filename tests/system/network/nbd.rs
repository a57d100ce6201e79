//! NBD exports of qemu-nbd and nbdkit.

use std::fs;

use rustix::process::{Signal, kill_process};

use super::{SIZE, exercise};
use crate::crash::kill_repeatedly;
use crate::support::daemon::field;
use crate::support::driver::Resume;
use crate::support::servers::Process;
use crate::support::*;

pub const EXPORT: &str = "--blk-file nbd+unix:///?socket=nbd.sock";
/// A server that loses all that was not flushed when it is killed.
const FORGETFUL: &str =
    "--filter=log --filter=cache file file=disk.img cache=writeback logfile=log";

pub fn nbdkit(site: &Site, arguments: &str) -> Process {
    Process::nbd(site, &format!("nbdkit -f -U $PWD/nbd.sock {arguments}"))
}

fn used_disk(site: &Site, seed: u64) -> Workload {
    let workload = Workload::on_used_disk(seed, SIZE);
    site.write("disk.img", workload.image());
    workload
}

#[test]
fn an_export_behaves_as_its_model_within_any_limits() {
    require_program!("nbdkit");
    let policy = "--filter=blocksize-policy file disk.img blocksize-error-policy=error";
    for (seed, arguments) in (0..).zip([
        "--filter=delay file disk.img rdelay=1ms wdelay=2ms".to_owned(),
        "--filter=nozero --filter=fua --filter=multi-conn file disk.img multi-conn-mode=disable"
            .into(),
        format!("{policy} blocksize-minimum=4K blocksize-preferred=4K blocksize-maximum=12K"),
        format!("{policy} blocksize-minimum=64K blocksize-preferred=64K blocksize-maximum=64K"),
    ]) {
        let site = Site::with_engine(["io-uring", "threads"][seed as usize % 2]);
        let (mut workload, _server) = (used_disk(&site, seed), nbdkit(&site, &arguments));
        exercise(&site, EXPORT, &mut workload);
        workload.verify(&site.read("disk.img"));
    }
}

#[test]
fn qcow2_works_on_an_export_over_tcp() {
    require_program!("qemu-nbd");
    let site = Site::new();
    site.run("qemu-img create -f qcow2 disk.img 8M && truncate -s 64M disk.img");
    let (server, port) = Process::tcp(
        &site,
        "qemu-nbd -f raw -t -e 2 --discard=unmap -b 127.0.0.1 -p PORT -x db disk.img",
    );
    let mut workload = Workload::on_empty_disk(5, SIZE);
    exercise(&site, &format!("--format qcow2 --blk-file nbd://127.0.0.1:{port}/db"), &mut workload);
    assert_mentions(
        &site.refusal(&format!("--blk-file nbd://127.0.0.1:{port}/other")),
        &["/other"],
    );
    drop(server);
    site.run("qemu-img check disk.img && qemu-img convert -O raw disk.img raw");
    workload.verify(&site.read("raw"));
}

#[test]
fn kills_and_backups_lose_nothing() {
    require_program!("qemu-nbd");
    let site = Site::new();
    let mut workload = used_disk(&site, 6);
    let _server =
        Process::nbd(&site, "qemu-nbd -f raw -t -e 0 --discard=unmap -k $PWD/nbd.sock disk.img");
    kill_repeatedly(&site, EXPORT, true, &mut workload, 30, |_| ());
    workload.verify(&site.read("disk.img"));
    let mut workload = Workload::on_used_disk(7, SIZE);
    site.write("disk.img", workload.image());
    let (_daemon, mut driver) = site.serve(EXPORT);
    assert_mentions(&site.refusal(&format!("{EXPORT} --socket-path other.sock")), &["locked"]);
    for _ in 0..2 {
        crate::copies::copy_under_load(&site, &mut workload, &mut driver, "backup disk backups");
    }
}

#[test]
fn what_a_dead_server_forgot_is_sent_again() {
    require_program!("nbdkit");
    let site = Site::new();
    let mut workload = used_disk(&site, 8);
    let mut server = nbdkit(&site, FORGETFUL);
    let (daemon, mut driver) = site.serve(EXPORT);
    for round in 0..12 {
        workload.run(&mut driver, 40, 16);
        workload.fill(&mut driver, 16);
        drop(server);
        server = nbdkit(&site, FORGETFUL);
        driver.set_writeback(round % 3);
    }
    workload.finish(&mut driver);
    // More than is kept for sending again.
    let large = noise(1, MIB);
    (0..80).for_each(|_| drop(driver.ok(&Req::write(0, &large))));
    assert!(String::from_utf8_lossy(&site.read("log")).matches(" Flush ").count() >= 2);
    driver.set_writeback(1);
    driver.ok(&Req::write(0, &noise(2, 4096)));
    // A stable write must not be undone when an older one is sent again.
    driver.set_writeback(0);
    driver.ok(&Req::write(0, &noise(3, 4096)));
    driver.set_writeback(1);
    driver.ok(&Req::write(MIB, &noise(4, 4096)));
    drop(server);
    server = nbdkit(&site, FORGETFUL);
    driver.expect(0, &noise(3, 4096));
    driver.expect(MIB, &noise(4, 4096));

    // The helper of a killed daemon flushes before it ends.
    driver.ok(&Req::write(2 * MIB, &noise(5, 4096)));
    daemon.kill();
    let _successor = site.start(EXPORT);
    drop(server);
    assert_eq!(site.read("disk.img")[2 << 20..][..4096], noise(5, 4096));
}

#[test]
fn a_server_that_is_away_or_another_stalls_the_guest() {
    require_program!("nbdkit");
    let site = Site::new();
    let image = used_disk(&site, 9).image();
    let server = nbdkit(&site, FORGETFUL);
    let (daemon, mut driver) = site.serve(EXPORT);
    driver.ok(&Req::write(MIB, &noise(1, 4096)));
    drop(server);
    driver.submit(0, &Req::read(0, 4096));
    let server = nbdkit(&site, "memory 9M");
    daemon.wait_for_log("it has 9437184 bytes now");
    site.wait_for_state("disk", "stalled");
    assert!(driver.try_reap().is_none());
    drop(server);
    let _server = nbdkit(
        &site,
        "--filter=error file disk.img error-pwrite-rate=1 error-pwrite-file=$PWD/disk.img",
    );
    assert_eq!(driver.reap().data, image[..4096]);
    site.wait_for_state("disk", "serving");
    assert_eq!(driver.status(&Req::flush()), IOERR, "the write could not be made good");
}

#[test]
fn errors_of_the_server_are_errors_of_one_request() {
    require_program!("nbdkit");
    let site = Site::new();
    used_disk(&site, 10);
    let _server = nbdkit(
        &site,
        "--filter=error file disk.img error-rate=1 error-file=$PWD/fail error-pwrite=ENOSPC",
    );
    let (daemon, mut driver) = site.serve(&format!("{EXPORT} --on-enospc wait"));
    site.write("fail", "");
    assert_eq!(driver.status(&Req::read(0, 4096)), IOERR);
    driver.submit(0, &Req::write(0, &noise(1, 4096)));
    site.wait_for_state("disk", "no-space");
    site.run("rm fail");
    assert_eq!(driver.reap().status, OK);
    driver.ok(&Req::flush());
    driver.expect(0, &noise(1, 4096));
    daemon.wait_until_asleep();
}

#[test]
fn the_helper_is_confined_and_its_death_costs_a_restart() {
    require_program!("nbdkit");
    let site = Site::new();
    let image = used_disk(&site, 11).image();
    let _server = nbdkit(&site, "-r file disk.img");
    assert_mentions(&site.refusal(EXPORT), &["--read-only"]);
    let flags = format!("{EXPORT} --read-only");
    let (mut daemon, mut driver) = site.serve(&flags);
    driver.expect(0, &image[..4096]);
    let helper = daemon.network_helper();
    let of_helper =
        |file| fs::read_to_string(format!("/proc/{}/{file}", helper.as_raw_pid())).unwrap();
    let status = of_helper("status");
    assert_eq!([field(&status, "Seccomp"), field(&status, "CapEff")], ["2", "0000000000000000"]);
    assert!(
        of_helper("maps")
            .lines()
            .all(|line| !line.contains("memfd") || line.contains("vblkd-channel"))
    );
    assert!(of_helper("maps").contains("libnbd") && !daemon.proc_file("maps").contains("libnbd"));

    kill_process(helper, Signal::KILL).unwrap();
    driver.submit(0, &Req::read(4096, 4096));
    assert_eq!(daemon.wait().code(), Some(70));
    let _daemon = site.start(&flags);
    driver.reconnect(&site.path("disk.sock"), Resume::UsedIndex);
    assert_eq!(driver.reap().data, image[4096..8192]);
}

#[test]
fn a_missing_library_is_named_by_its_package() {
    let site = Site::new();
    for (library, name, package) in
        [("libnbd.so.0", "nbd:unix:none", "libnbd0"), ("librbd.so.1", "rbd:a/b", "librbd1")]
    {
        site.write(library, "");
        let mut command = site.vblkd(&format!("--sandbox off --blk-file {name}"));
        command.env("LD_LIBRARY_PATH", site.path(""));
        assert_mentions(&site.refusal_of(command), &[name, "install the package", package]);
    }
}
