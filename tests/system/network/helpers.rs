//! What the helpers of all network stores have in common: their confinement, and names with secrets.

use std::fs;

use super::SIZE;
use super::http::overlay_on;
use super::nbd::{EXPORT, nbdkit};
use crate::support::daemon::field;
use crate::support::web::Web;
use crate::support::*;

const NOBODY: &str = "65534";

fn children(daemon: &Daemon) -> Vec<String> {
    let listed = daemon.proc_file(&format!("task/{}/children", daemon.pid()));
    let is_helper =
        |pid: &&str| fs::read(format!("/proc/{pid}/comm")).is_ok_and(|it| it == b"vblkd-net\n");
    listed.split_whitespace().filter(is_helper).map(str::to_owned).collect()
}

#[test]
fn a_check_confines_its_helper() {
    require_root!();
    require_program!("nbdkit");
    let site = Site::new();
    site.write("hang", "");
    let hang =
        "touch $PWD/asked; while [ -e $PWD/hang ]; do sleep 0.1; done; head -c \\$3 /dev/zero";
    let _server =
        nbdkit(&site, &format!(r#"eval get_size="echo 8M" pread="{hang}" pwrite=: flush=:"#));
    let mut command = site.vblkd(&format!("{EXPORT} --check"));
    command.stdout(std::process::Stdio::null());
    let mut check = site.spawn(command);
    wait_until("the check reads", || site.path("asked").exists());
    let status = fs::read_to_string(format!("/proc/{}/status", children(&check)[0])).unwrap();
    site.run("rm hang");
    assert_eq!([field(&status, "Seccomp"), field(&status, "CapEff")], ["2", "0000000000000000"]);
    assert!(check.wait().success());
}

#[test]
fn a_check_refuses_the_folders_that_a_start_would() {
    require_root!();
    require_program!("nbdkit");
    let (site, web) = (Site::new(), Web::serving(noise(1, SIZE)));
    let (_server, overlay) = (nbdkit(&site, "memory 8M"), overlay_on(&web.url("file")));
    site.start(&overlay).stop();
    site.write("file", "");
    for (flags, words) in [
        (format!("{EXPORT} --runtime-dir file/run"), "--runtime-dir"),
        (format!("{overlay} --cache-dir file/cache"), "--cache-dir"),
        (format!("{overlay} --user {NOBODY}"), "--cache-dir"),
    ] {
        assert_mentions(&site.refusal(&format!("{flags} --check")), &[words]);
        assert_mentions(&complaint(&mut site.vblkd(&flags)), &[words]);
    }
    for flags in [
        format!("{EXPORT} --runtime-dir new/run"),
        format!("{overlay} --user {NOBODY} --cache-dir new/cache"),
    ] {
        succeed(&mut site.vblkd(&format!("{flags} --check")));
        assert!(!site.path("new").exists());
    }
}

#[test]
fn a_helper_has_no_memory_of_another_store() {
    require_program!("nbdkit");
    require_program!("qemu-img");
    let (site, image) = (Site::new(), noise(1, SIZE));
    let web = Web::serving(image.clone());
    let url = web.url("file");
    site.run(&format!(
        "qemu-img create -f qcow2 -u -F raw -b {url} disk.img 8M && truncate -s 16M disk.img"
    ));
    let _server = nbdkit(&site, "file disk.img");
    let (daemon, mut driver) =
        site.serve(&format!("{EXPORT} --format qcow2 --cache-dir cache --backing-file {url}"));
    driver.expect(0, &image[..4096]);
    let shared_inodes = |pid: &String| -> Vec<String> {
        let maps = fs::read_to_string(format!("/proc/{pid}/maps")).unwrap();
        let shared = maps.lines().filter(|line| line.contains("memfd"));
        shared.map(|line| line.split_whitespace().nth(4).unwrap().to_owned()).collect()
    };
    let [first, second] =
        <[String; 2]>::try_from(children(&daemon)).unwrap().each_ref().map(shared_inodes);
    assert!(!first.is_empty() && first.iter().all(|inode| !second.contains(inode)));
}

#[test]
fn no_spelling_of_a_name_shows_its_secret() {
    let (site, web) = (Site::new(), Web::serving(noise(1, SIZE)));
    let with_login = |login: &str| web.url("file").replace("://", &format!("://{login}@"));
    for name in [
        r#"json:{"driver":"rbd","password":"SECRET"}"#.to_owned(),
        with_login("user:SECRET/SECRET"),
        with_login("user:/SECRET"),
        with_login("user:SECRET?SECRET"),
        with_login("user:SECRET").replace("http", "sftp"),
        "RBD:pool:key=SECRET".to_owned(),
    ] {
        for flags in [format!("--read-only --blk-file {name}"), overlay_on(&name)] {
            let line = site.refusal(&flags);
            assert!(!line.contains("SECRET"), "{line}");
        }
    }
    let daemon = site.start(&overlay_on(&with_login("user:SECRET").replace("http", "HTTP")));
    let said = daemon.log() + &succeed(&mut site.vblkctl("list --json"));
    assert!(!(said + &String::from_utf8_lossy(&site.read("disk.img"))).contains("SECRET"));
}
