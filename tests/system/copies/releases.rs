//! The programs and the backups of 0.2.0, beside today's.

use super::*;
use crate::support::released::V0_2;

fn old_vblkctl(site: &Site, arguments: &str) -> Command {
    let mut command = site.command(V0_2.program("vblkctl"));
    command.args(arguments.split(' '));
    command
}

#[test]
#[ignore = "slow: needs the earlier releases"]
fn an_old_chain_is_served_and_not_built_on() {
    let site = Site::new();
    site.write("disk.img", noise(1, MIB));
    let (_daemon, mut driver) = site.serve("");
    let old_backup = || -> Value {
        serde_json::from_str(&succeed(&mut old_vblkctl(&site, "backup disk b --json"))).unwrap()
    };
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
fn either_program_may_be_the_old_one_when_the_scratch_file_is_used() {
    for is_daemon_old in [false, true] {
        let (site, image) = (Site::new(), noise(1, MIB).repeat(48));
        site.write("disk.img", &image);
        let (_daemon, command) = match is_daemon_old {
            true => (V0_2.start(&site, ""), site.vblkctl("snapshot disk s")),
            false => (site.start(""), old_vblkctl(&site, "snapshot disk s")),
        };
        let (mut driver, child) = (site.connect(Setup::default()), pause(&site, command));
        overwrite(&mut driver, 48 * MIB);
        assert_eq!(resume(&site, child).0, Some(0));
        assert!(restore(&site, "s") == image);
    }
}
