//! Settings as people type them, and `--check`.

use std::process::Command;

use serde_json::{Value, json};

use crate::support::host::{LoopDevice, is_locked};
use crate::support::*;

fn with_file(site: &Site, text: impl AsRef<[u8]>, flags: &str) -> Command {
    site.write("disk.conf", text);
    site.bare_vblkd(&format!("--socket-path disk.sock --settings disk.conf {flags}"))
}

/// The status and the log of a daemon with these lines after a plain image's.
fn outcome(site: &Site, lines: &str) -> (Value, String) {
    let text = format!("\u{feff}VBLKD_BLK_FILE=disk.img\r\nVBLKD_CREATE=1M\r\n{lines}");
    let daemon = site.spawn(with_file(site, text, "")).ready();
    (site.ask("stats disk"), daemon.log())
}

#[test]
fn a_setting_does_what_its_author_meant() {
    for (lines, field, value) in [
        ("export VBLKD_READ_ONLY=Yes # for now", "/read_only", json!(true)),
        ("VBLKD_READ_ONLY = 'False'", "/read_only", json!(false)),
        ("VBLKD_IOPS=off\nVBLKD_SANDBOX=true", "/limits/iops", Value::Null),
        ("VBLKD_IOPS=“5k”", "/limits/iops", json!(5000)),
        ("VBLKD_BANDWIDTH=\"1 MB/s\" # slow", "/limits/bandwidth", json!(1_000_000)),
        ("VBLKD_FORMAT=QCOW2", "/format", json!("qcow2")),
        ("VBLKD_WRITE_CACHE=no\nRUST_BACKTRACE=1", "/cache_mode", json!("writethrough")),
    ] {
        let (status, log) = outcome(&Site::new(), lines);
        assert_eq!(
            (status.pointer(field), log.lines().count()),
            (Some(&value), 1),
            "{lines}: {log}"
        );
    }
}

#[test]
fn a_slip_is_refused_by_name_and_a_stranger_is_named() {
    let site = Site::new();
    for (line, words) in [
        ("VBLKD_READONLY=true", &["VBLKD_READONLY", "line 2", "VBLKD_READ_ONLY"][..]),
        ("vblkd_direct=true", &["VBLKD_DIRECT"]),
        ("READ_ONLY=true", &["VBLKD_READ_ONLY"]),
        ("VBLDK_IOPS=5", &["VBLKD_IOPS"]),
        ("VBLKD_SIZE=5G", &["VBLKD_CREATE"]),
        ("VBLKD_DIRECT: true", &["NAME=VALUE"]),
        ("VBLKD_DIRECT=maybe", &["VBLKD_DIRECT (disk.conf, line 2)"]),
        ("VBLKD_IOPS=5k0", &["VBLKD_IOPS (disk.conf, line 2)", "5k0"]),
    ] {
        let command = with_file(&site, format!("VBLKD_BLK_FILE=disk.img\n{line}"), "--create 1M");
        assert_mentions(&site.refusal_of(command), words);
    }
    let mut command = site.vblkd("--create 1M");
    command.env("VBLKD_READONLY", "true");
    assert_mentions(&site.refusal_of(command), &["VBLKD_READ_ONLY"]);
    let (_, log) = outcome(&site, "VBLKD_SOCKET_OWNER=me");
    assert_mentions(
        &log,
        &["VBLKD_SOCKET_OWNER", "is ignored", "nearest setting is VBLKD_SOCKET_"],
    );
}

#[test]
fn a_comment_after_a_path_makes_no_second_disk_and_one_that_was_made_is_kept() {
    let site = Site::new();
    site.set_len("disk.img", 2 * MIB);
    let start = || {
        let mut command = site.bare_vblkd("--socket-path disk.sock --create 1M");
        command.env("VBLKD_BLK_FILE", "disk.img # db");
        (site.spawn(command).ready(), site.ask("stats disk")["size"].clone())
    };
    assert_eq!(start().1, 2 * MIB);
    site.set_len("disk.img # db", 3 * MIB);
    let (daemon, size) = start();
    assert_eq!(size, 3 * MIB);
    assert_mentions(&daemon.log(), &["taken whole"]);
}

#[test]
fn an_overlay_takes_the_size_of_its_base() {
    for word in ["backing", "true"] {
        let site = Site::new();
        site.set_len("base", 3 * MIB);
        let lines = format!("VBLKD_CREATE={word}\nVBLKD_FORMAT=qcow2\nVBLKD_BACKING_FILE=base");
        let (status, log) = outcome(&site, &lines);
        assert_eq!(status["size"], 3 * MIB);
        assert_mentions(
            &log,
            &[&format!("created the new image {}", site.path("disk.img").display())],
        );
    }
}

#[test]
fn a_check_changes_nothing_beside_a_daemon_or_without_one() {
    require_program!("qemu-io");
    let site = Site::new();
    let check = |flags: &str| {
        let listing = || site.run("find . -mindepth 1 ! -type d -printf '%p %s %T@\n' | sort");
        let (before, verdict) = (listing(), succeed(&mut site.vblkd(&format!("--check {flags}"))));
        assert_eq!(listing(), before);
        verdict
    };
    assert_mentions(&check("--create 8M --format qcow2"), &["would be created"]);
    let (_daemon, mut driver) = site.serve("--create 8M --format qcow2");
    driver.ok(&Req::write(0, &[1; 512]));
    assert_mentions(&check("--format qcow2"), &["can be served (qcow2, 8 MiB)"]);
    assert!(is_locked(&site, "disk.img"));
    for (flags, word) in [
        ("", "looks like a qcow2"),
        ("--blk-file other", "no such file"),
        ("--blk-file other --create 1M", "blank"),
        ("--blk-file other --create 1M --format qcow2 --backing-file gone", "gone"),
        ("--format qcow2 --user no-such-user", "no-such-user"),
        ("--format qcow2 --socket-path missing/sock", "directory"),
    ] {
        assert_mentions(&site.refusal(&format!("--check {flags}")), &[word]);
    }
    driver.expect(0, &[1; 512]);
}

#[test]
fn what_is_probably_a_mistake_gets_a_warning() {
    require_root!();
    let site = Site::new();
    site.run("qemu-img create -f qcow2 overlay 1M");
    let mut mbr = vec![0; 512];
    mbr[454..462].copy_from_slice(&[0, 8, 0, 0, 0, 8, 0, 0]);
    mbr[510..].copy_from_slice(&[0x55, 0xaa]);
    site.write("mbr", &mbr);
    site.write("gpt", [&[0; 512][..], b"EFI PART"].concat());
    site.write("native", [&mbr[..], &[0; 3584], b"EFI PART"].concat());
    let [mbr, gpt, native] =
        ["mbr", "gpt", "native"].map(|file| LoopDevice::new(&site, file, 2 * MIB, 4096));
    for (flags, warning) in [
        ("overlay --format raw", Some("looks like qcow2")),
        ("tiny --create 4096", Some("no unit")),
        ("customer-prod-db-01.img --create 1M", Some("\"customer-prod-db-01.\"")),
        (&mbr.0, Some("--logical-block-size 512")),
        (&gpt.0, Some("--logical-block-size 512")),
        (&format!("{} --logical-block-size 512", gpt.0), None),
        (&native.0, None),
    ] {
        let log = site.start(&format!("--blk-file {flags}")).log();
        assert_eq!(log.contains(warning.unwrap_or("warn")), warning.is_some(), "{flags}: {log}");
    }
}
