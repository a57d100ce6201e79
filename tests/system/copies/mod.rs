//! Snapshots, backups and exports of a running disk.

mod backups;
mod export;
mod failures;
mod folders;
mod freeze;
mod history;
mod jobs;
mod releases;
mod scratch;

use std::process::{Child, Command, Stdio};

use serde_json::Value;

use crate::support::host::{Mount, allocated_bytes};
use crate::support::workload::Requester;
use crate::support::*;
use history::History;

/// Its last granule is not whole.
const SIZE: u64 = 8 * MIB + 1536;

/// What `qemu-img` finds on the disk in `file`, which may be in use.
pub fn contents(site: &Site, file: &str) -> Vec<u8> {
    site.run(&format!("qemu-img convert -U -O raw {file} restored"));
    site.read("restored")
}

/// The same for a finished copy, whose tables are checked too.
fn restore(site: &Site, file: &str) -> Vec<u8> {
    if !file.ends_with(".raw") {
        site.run(&format!("qemu-img check {file}"));
    }
    contents(site, file)
}

pub fn start(site: &Site, arguments: &str) -> Child {
    let mut command = site.vblkctl(arguments);
    command.arg("--json").stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()
}

#[track_caller]
pub fn outcome(child: Child) -> Value {
    let output = child.wait_with_output().unwrap();
    assert!(output.status.success(), "{output:?}");
    serde_json::from_slice(&output.stdout).unwrap()
}

/// A command that has taken its instant, and copies only after [`resume`].
fn start_paused(site: &Site, arguments: &str) -> Child {
    pause(site, site.vblkctl(arguments))
}

fn pause(site: &Site, mut command: Command) -> Child {
    site.run("rm -f taken gate; mkfifo gate");
    command
        .args(["--json", "--thaw", "touch taken; cat gate"])
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    let child = command.spawn().unwrap();
    wait_until("the instant is taken", || site.path("taken").exists());
    child
}

fn resume(site: &Site, child: Child) -> (Option<i32>, String) {
    site.write("gate", "");
    let output = child.wait_with_output().unwrap();
    (output.status.code(), String::from_utf8(output.stderr).unwrap())
}

#[track_caller]
fn fails(site: &Site, child: Child, cause: &str) {
    let (status, message) = resume(site, child);
    assert!(status == Some(1) && message.contains(cause), "{status:?}: {message}");
}

fn overwrite(driver: &mut Driver, len: u64) {
    (0..len / MIB)
        .for_each(|index| drop(driver.ok(&Req::write(index * MIB, &vec![1; MIB as usize]))));
}

/// Checks that a backup was a full one for this `reason`, or else an increment. Returns what it holds.
#[track_caller]
pub fn expect_backup(site: &Site, outcome: &Value, reason: Option<&str>) -> Vec<u8> {
    assert_eq!(outcome["kind"], reason.map_or("incremental", |_| "full"), "{outcome}");
    assert_mentions(outcome["reason"].as_str().unwrap_or_default(), reason.as_slice());
    restore(site, outcome["path"].as_str().unwrap())
}

/// Backs an idle disk up, and checks what that restores to.
#[track_caller]
fn back_up(site: &Site, arguments: &str, image: &str, reason: Option<&str>) -> Value {
    let outcome = site.ask(&format!("backup disk {arguments}"));
    assert!(expect_backup(site, &outcome, reason) == site.read(image));
    outcome
}

/// Makes a copy under load, and checks that it is of one instant.
pub fn copy_under_load(
    site: &Site,
    workload: &mut Workload,
    driver: &mut impl Requester,
    arguments: &str,
) -> Value {
    let mut history = History::begin(workload, driver);
    history.run(|steps| steps == 100);
    let (earliest, mut child) =
        (history.now(), start(site, &format!("{arguments} --bandwidth 40M")));
    history.run(|_| child.try_wait().unwrap().is_some());
    let outcome = outcome(child);
    history.check(&restore(site, outcome["path"].as_str().unwrap()), earliest);
    outcome
}

fn four_queues(site: &Site) -> Driver {
    site.connect(Setup { queues: 4, ..Setup::default() })
}

#[test]
fn a_snapshot_under_load_is_of_one_instant() {
    for (seed, site) in (0..).zip(Site::on_each_engine()) {
        let mut workload = Workload::on_used_disk(seed, SIZE);
        site.write("disk.img", workload.image());
        site.run("qemu-img convert -c -O qcow2 disk.img base && qemu-img create -f qcow2 -b base -F qcow2 top");
        for (index, flags) in
            ["--direct", "--blk-file top --format qcow2 --name disk --backing-dir ."]
                .iter()
                .enumerate()
        {
            let (daemon, mut driver) = (site.start(flags), four_queues(&site));
            for file in ["plain", "packed --compress", "it.raw --format raw"] {
                copy_under_load(
                    &site,
                    &mut workload,
                    &mut driver,
                    &format!("snapshot disk {index}{file}"),
                );
            }
            workload.finish(&mut driver);
            daemon.stop();
            workload = Workload::on_used_disk(seed, SIZE);
        }
        assert_eq!(site.run("find . -name '*.changes' -o -name '*.partial'"), "");
    }
}

#[test]
fn several_disks_share_one_instant() {
    let site = Site::new();
    let mut disks = ["a", "b"].map(|name| {
        let daemon = site.start(&format!(
            "--create 1M --blk-file {name} --socket-path {name}.sock --name {name}"
        ));
        (daemon, Driver::start(&site.path(&format!("{name}.sock")), Setup::default()))
    });
    let mut counts = 1u64..;
    for round in 0..10 {
        let mut child = start(&site, &format!("snapshot a a{round} b b{round} --format raw"));
        while child.try_wait().unwrap().is_none() {
            let write = Req::write(0, &counts.next().unwrap().to_le_bytes().repeat(64));
            disks.iter_mut().for_each(|(_, driver)| drop(driver.ok(&write)));
        }
        assert_eq!(outcome(child).as_array().unwrap().len(), 2);
        let count = |name| {
            u64::from_le_bytes(site.read(&format!("{name}{round}"))[..8].try_into().unwrap())
        };
        assert!([count("b"), count("b") + 1].contains(&count("a")));
    }
}

#[test]
fn holes_and_zeroes_stay_sparse() {
    let site = Site::new();
    let (_daemon, mut driver) = site.serve("--create 1T");
    driver.ok(&Req::write(0, &vec![0; MIB as usize]));
    driver.ok(&Req::write(700 << 30, &[7; MIB as usize]));
    for (file, most) in [
        ("plain", 2 * MIB),
        ("it.raw --format raw", MIB + 64 * KIB),
        ("packed --compress", MIB / 2),
    ] {
        let outcome = site.ask(&format!("snapshot disk {file}"));
        let path = outcome["path"].as_str().unwrap();
        assert!(allocated_bytes(&site.path(path)) <= most, "{file}");
        site.run(&format!("qemu-img compare -U disk.img {path}"));
    }
}

#[test]
fn xfs_shares_the_blocks() {
    require_root!();
    let site = Site::new();
    site.set_len("xfs", 512 * MIB);
    site.run("PATH=$PATH:/sbin mkfs.xfs -q -m reflink=1 xfs");
    let _mount = Mount::new(&site, "-o loop xfs");
    for format in ["raw", "qcow2"] {
        let mut workload = Workload::on_used_disk(3, SIZE);
        site.write("source", workload.image());
        site.run(&format!("qemu-img convert -O {format} source mnt/{format}"));
        let _daemon = site.start(&format!("--blk-file mnt/{format} --format {format} --name disk"));
        site.ask(&format!("snapshot disk mnt/idle-{format}"));
        assert_mentions(
            &site.run(&format!("PATH=$PATH:/sbin filefrag -v mnt/idle-{format}")),
            &["shared"],
        );
        workload.verify(&restore(&site, &format!("mnt/idle-{format}")));
        let mut driver = four_queues(&site);
        copy_under_load(
            &site,
            &mut workload,
            &mut driver,
            &format!("snapshot disk mnt/{format}.raw --format raw"),
        );
        for kind in ["full", "incremental"] {
            let backup = format!("backup disk mnt/{format}-backups");
            assert_eq!(copy_under_load(&site, &mut workload, &mut driver, &backup)["kind"], kind);
        }
        workload.finish(&mut driver);
    }
}
