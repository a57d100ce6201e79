//! The programs and the backups of earlier releases, beside today's.

use std::io::{BufRead, BufReader};

use super::*;
use crate::support::released::{self, Release, V0_1, V0_2};

fn old_vblkctl(site: &Site, release: Release, arguments: &str) -> Command {
    let mut command = site.command(release.program("vblkctl"));
    command.args(arguments.split(' '));
    command
}

/// Runs `test` with the daemon of `release` and today's `vblkctl`, and then the other way round.
fn both_ways(
    release: Release,
    test: impl Fn(&Site, &dyn Fn(&str) -> Daemon, &dyn Fn(&str) -> Command),
) {
    let site = Site::new();
    test(&site, &|flags| release.start(&site, flags), &|arguments| site.vblkctl(arguments));
    let site = Site::new();
    test(&site, &|flags| site.start(flags), &|arguments| old_vblkctl(&site, release, arguments));
}

fn ask(mut command: Command) -> Value {
    serde_json::from_str(&succeed(command.arg("--json"))).unwrap()
}

#[test]
#[ignore = "slow: needs the earlier releases"]
fn an_old_chain_is_served_and_not_built_on() {
    let site = Site::new();
    site.write("disk.img", noise(1, MIB));
    let (_daemon, mut driver) = site.serve("");
    let old_backup = || ask(old_vblkctl(&site, V0_2, "backup disk b"));
    old_backup();
    driver.ok(&Req::write(0, &[1; 512]));
    let old = old_backup()["path"].as_str().unwrap().to_owned();
    let flags = format!("--blk-file {old} --format qcow2 --read-only --backing-dir b");
    let _old = site.start(&format!("{flags} --socket-path old.sock"));
    Driver::start(&site.path("old.sock"), Setup::default()).expect(0, &site.read("disk.img"));

    back_up(&site, "b", "disk.img", Some("0.2.0"));
    back_up(&site, "b", "disk.img", None);
    assert_eq!(old_backup()["kind"], "incremental");
}

#[test]
#[ignore = "slow: needs the earlier releases"]
fn status_and_errors_are_understood_both_ways() {
    for release in released::ALL {
        both_ways(release, |_, start, vblkctl| {
            let _daemon = start("--create 1M");
            assert_eq!(ask(vblkctl("list"))[0]["state"], "listening");
            assert_eq!(ask(vblkctl("resize disk 2M"))["old_size"], MIB);
            assert_eq!(ask(vblkctl("limit disk --iops 100"))["iops"], 100);
            for command in ["stats disk", "health disk"] {
                assert_eq!(ask(vblkctl(command))["size"], 2 * MIB);
            }
            assert_mentions(&complaint(&mut vblkctl("resize disk 1M")), &["never shrinks"]);
        });
    }
}

#[test]
#[ignore = "slow: needs the earlier releases"]
fn a_daemon_without_jobs_is_called_too_old_and_goes_on() {
    let site = Site::new();
    let _daemon = V0_1.start(&site, "--create 1M");
    for arguments in ["snapshot disk s", "backup disk b", "export disk nbd"] {
        assert_mentions(&complaint(&mut site.vblkctl(arguments)), &["too old", "upgrade"]);
    }
    assert_mentions(&complaint(&mut site.vblkctl("flatten disk")), &["bad request", "flatten"]);
    assert!(site.ask("stats disk")["jobs"].is_null());
}

#[test]
#[ignore = "slow: needs the earlier releases"]
fn a_snapshot_that_uses_the_scratch_file_works_both_ways() {
    both_ways(V0_2, |site, start, vblkctl| {
        let image = noise(1, MIB).repeat(48);
        site.write("disk.img", &image);
        let _daemon = start("");
        let (mut driver, child) =
            (site.connect(Setup::default()), pause(site, vblkctl("snapshot disk s")));
        overwrite(&mut driver, 48 * MIB);
        assert_eq!(ask(vblkctl("stats disk"))["copy"]["kind"], "snapshot");
        assert_eq!(ask(old_vblkctl(site, V0_1, "stats disk"))["size"], 48 * MIB);
        assert_mentions(&complaint(&mut vblkctl("backup disk b")), &["another copy"]);
        assert_eq!(resume(site, child).0, Some(0));
        assert!(restore(site, "s") == image);
    });
}

#[test]
#[ignore = "slow: needs the earlier releases"]
fn backups_exports_and_flattening_work_both_ways() {
    both_ways(V0_2, |site, start, vblkctl| {
        let mut image = noise(1, MIB);
        site.write("base", &image);
        let flags = "--format qcow2 --backing-file base --backing-format raw";
        let (daemon, mut driver) =
            (start(&format!("{flags} --create")), site.connect(Setup::default()));
        for (byte, kind) in [(1, "full"), (2, "incremental")] {
            driver.ok(&Req::write(0, &[byte; 512]));
            image[..512].fill(byte);
            let backup = ask(vblkctl("backup disk b"));
            assert_eq!(backup["kind"], kind);
            assert!(restore(site, backup["path"].as_str().unwrap()) == image);
        }

        let mut export = vblkctl("export disk nbd").stdout(Stdio::piped()).spawn().unwrap();
        BufReader::new(export.stdout.as_mut().unwrap()).read_line(&mut String::new()).unwrap();
        driver.ok(&Req::write(0, &[3; 512]));
        let exported = contents(site, "nbd+unix:///?socket=nbd");
        export.kill().and_then(|()| export.wait()).unwrap();
        assert!(exported == image);

        assert_eq!(ask(vblkctl("flatten disk"))["had_base"], true);
        daemon.stop();
        site.run("rm base");
        image[..512].fill(3);
        assert!(restore(site, "disk.img") == image);

        site.run("truncate -s 1M base && qemu-img create -f qcow2 -b base -F raw disk.img");
        let _daemon = start(&format!("{flags} --read-only"));
        assert_mentions(&complaint(&mut vblkctl("flatten disk")), &["cannot flatten", "read-only"]);
    });
}
