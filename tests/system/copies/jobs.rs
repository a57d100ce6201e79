//! The daemon's list of jobs, and which of them run together.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;

use super::*;

/// Each job's id, kind and state.
fn jobs(site: &Site) -> Vec<String> {
    let line =
        |job: &Value| format!("{} {} {}", job["id"], job["kind"], job["state"]).replace('"', "");
    site.ask("stats disk")["jobs"].as_array().unwrap().iter().map(line).collect()
}

#[test]
fn a_backup_is_listed_in_each_state_and_goes_with_its_client() {
    let site = Site::new();
    site.write("disk.img", noise(1, 2 * MIB));
    let daemon = site.start("");
    let armed = site.points.arm("backup.before_instant");
    let mut backup = start(&site, "backup disk b");
    armed.wait();
    assert_eq!(jobs(&site), ["1 backup prepared"]);

    let mut control =
        UnixStream::connect(site.path(&format!("run/disk.{}.ctl", daemon.pid()))).unwrap();
    writeln!(control, r#"{{"version":1,"command":"resize","size":4194304}}"#).unwrap();
    let reply = BufReader::new(control).lines().next().unwrap().unwrap();
    assert_mentions(&reply, &["a copy of the disk is running", r#""code":"busy""#]);

    let next = site.points.arm("backup.before_name");
    drop(armed);
    next.wait();
    assert_eq!(jobs(&site), ["1 backup running"]);
    let job = &site.ask("stats disk")["jobs"][0];
    assert_eq!([&job["done"], &job["size"]], [2 * MIB; 2]);

    backup.kill().and_then(|()| backup.wait()).unwrap();
    wait_until("the job has ended", || jobs(&site).is_empty());
    assert_eq!(site.ask("resize disk 4M")["size"], 4 * MIB);
    assert!(jobs(&site).is_empty());
}

#[test]
fn a_flatten_runs_beside_a_snapshot() {
    let (site, base) = (Site::new(), noise(1, MIB));
    site.write("base", &base);
    let (_daemon, _driver) =
        site.serve("--format qcow2 --create --backing-file base --backing-format raw");
    let snapshot = start_paused(&site, "snapshot disk s");
    let armed = site.points.arm("flatten.committed");
    let flatten = start(&site, "flatten disk");
    armed.wait();
    assert_eq!(jobs(&site), ["1 snapshot running", "2 flatten running"]);
    assert_eq!(site.ask("stats disk")["jobs"][1]["done"], MIB);
    drop(armed);
    assert_eq!(outcome(flatten)["had_base"], true);
    assert_eq!(jobs(&site), ["1 snapshot running"]);
    assert_eq!(resume(&site, snapshot).0, Some(0));
    assert!(restore(&site, "s") == base);
}
