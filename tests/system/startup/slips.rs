//! What newcomers type. It does what they meant, or is refused by name.

use std::fs;

use crate::support::host::LoopDevice;
use crate::support::*;

#[test]
fn two_bases_make_no_overlay_and_other_flags_can_be_overridden() {
    let site = Site::new();
    site.run("truncate -s 1M monday tuesday && touch a.conf b.conf");
    let flags = "--format qcow2 --create --backing-file monday --backing-file";
    for check in ["", "--check"] {
        let refusal = site.refusal(&format!("{check} {flags} tuesday"));
        assert_mentions(&refusal, &["--backing-file is given twice", "monday", "tuesday"]);
    }
    let log = site.start(&format!("--iops 5 {flags} monday --iops 7")).log();
    assert_eq!(log.lines().count(), 1, "{log}");
    assert_mentions(&site.refusal(&format!("{flags} tuesday")), &["only tuesday counts"]);

    let again = "--settings a.conf --settings b.conf --backing-file monday --iops 5 --iops 7";
    let daemon = site.start(&format!("{flags} tuesday {again}"));
    assert_mentions(&daemon.log(), &["only monday counts", "--settings is given twice"]);
    assert_eq!(site.ask("stats disk")["limits"]["iops"], 7);
}

#[test]
fn create_makes_nothing_that_was_not_meant() {
    let site = Site::new();
    for name in ["new.qcow2", "NEW.VMDK"] {
        let refusal = site.refusal(&format!("--blk-file {name} --create 1M"));
        assert_mentions(&refusal, &[name, "--format qcow2", "--format raw"]);
    }
    site.start("--blk-file new.qcow2 --create 1M --format raw").stop();
    // One that an earlier release has made is still served.
    site.start("--blk-file new.qcow2 --create 1M").stop();

    for flags in ["--incoming --create 1M", "--incoming", "--incoming --create 1M --check"] {
        let refusal = site.refusal(flags);
        assert_mentions(&refusal, &["disk.img", "--incoming never makes one"]);
        assert!(!refusal.contains("--create"), "{refusal}");
    }
}

#[test]
fn another_programs_flag_is_answered_with_ours() {
    let site = Site::new();
    for (typed, ours) in [
        ("--socket s", "--socket-path"),
        ("--socket=s", "--socket-path"),
        ("--image i", "--blk-file"),
        ("--disk i", "--blk-file"),
        ("--size 1G", "--create"),
        ("--cache none", "--write-cache"),
        ("--backing b", "--backing-file"),
        ("--readonly", "--read-only"),
    ] {
        assert_mentions(&site.refusal_of(site.bare_vblkd(typed)), &[&format!("'{ours}'")]);
    }
}

#[test]
fn a_tilde_that_no_shell_has_expanded_is_the_home_directory() {
    let site = Site::new();
    let at_home = |mut command: std::process::Command| {
        command.env("HOME", site.path("home"));
        command
    };
    site.run("mkdir home && echo 'VBLKD_BLK_FILE=$HOME/disk.img' >home/disk.conf");
    let flags = "--runtime-dir=~/run --socket-path=~/disk.sock --settings=~/disk.conf --create 1M";
    let daemon = site.spawn(at_home(site.bare_vblkd(flags))).ready();
    let list = succeed(&mut at_home(site.vblkctl("--runtime-dir=~/run list")));
    assert_mentions(&list, &["disk"]);
    assert_eq!(site.run("ls . home"), ".:\nhome\n\nhome:\ndisk.conf\ndisk.img\ndisk.sock\nrun\n");
    daemon.stop();
    let backend = "--block-backend path=~/disk.img,socket=~/disk.sock";
    site.spawn(at_home(site.bare_vblkd(backend))).ready().stop();

    for path in ["~no-such-user/run", "$XDG_RUNTIME_DIR/run"] {
        let refusal = site.refusal(&format!("--create 1M --runtime-dir={path}"));
        assert_mentions(&refusal, &["--runtime-dir", "no shell has expanded"]);
    }
    // What an earlier release has put into a folder of that name is not left behind.
    site.run("mkdir ./~ && truncate -s 3M ./~/disk.img");
    let _daemon = site.spawn(at_home(site.vblkd("--blk-file=~/disk.img"))).ready();
    assert_eq!(site.ask("stats disk")["size"], 3 * MIB);
}

#[test]
fn a_daemon_in_a_deep_folder_is_listed() {
    let site = Site::new();
    let run = format!("--runtime-dir {}", site.path(&"d".repeat(100)).display());
    let daemon = site.start(&format!("--create 1M {run}"));
    assert_eq!(site.ask(&format!("stats disk {run}"))["size"], MIB);
    daemon.kill();
    let _successor = site.start(&run);
    assert_eq!(site.ask(&format!("stats disk {run}"))["size"], MIB);
}

#[test]
fn what_attach_prints_survives_the_shell_in_any_folder() {
    for folder in ["my disks", "(a,b)", &"d".repeat(100)] {
        let site = Site::new();
        fs::create_dir(site.path(folder)).unwrap();
        let mut vblkd = site.vblkd("--create 1M");
        vblkd.current_dir(site.path(folder));
        let _daemon = site.spawn(vblkd).ready();
        let attach = || site.vblkctl("attach disk --for qemu --disk-only --qemu-version 7.2");
        let mut shell = site.shell(r#"printf '%s\n' $("$0" "$@")"#);
        shell.arg(attach().get_program()).args(attach().get_args());
        let words = succeed(shell.current_dir(site.path(folder)));
        assert_eq!(words.lines().nth(1), Some("socket,id=vblkd-disk,path=disk.sock,reconnect=1"));

        let from_outside = String::from_utf8(attach().output().unwrap().stderr).unwrap();
        assert_mentions(&from_outside, &[if folder.len() < 100 { "eval" } else { "too long" }]);
    }
}

#[test]
fn an_empty_value_is_the_default_as_in_cloud_hypervisor() {
    let site = Site::new();
    site.set_len("disk.img", MIB);
    let flags = "--block-backend path=disk.img,socket=disk.sock,readonly=,direct=,num_queues=";
    let _daemon = site.spawn(site.bare_vblkd(flags)).ready();
    let status = site.ask("stats disk");
    assert!(status["read_only"] == false && status["direct"] == false, "{status}");
}

#[test]
fn an_overlay_records_the_link_of_a_device_and_the_target_of_a_file() {
    require_root!();
    let site = Site::new();
    let devices = ["old", "new"].map(|file| LoopDevice::new(&site, file, MIB, 512));
    site.run(&format!("ln -s {} stable && ln -s stable latest && ln -s old file", devices[0].0));
    let folder = site.path("").display().to_string();
    for (given, recorded) in [("file", "old"), ("latest", "stable"), ("stable", "stable")] {
        site.run("rm -f disk.img");
        site.start(&format!("--format qcow2 --create --backing-file {given}")).stop();
        let info = site.run("qemu-img info disk.img");
        assert_mentions(&info, &[&format!("backing file: {folder}{recorded}\n")]);
    }
    // After a reboot the device has another number.
    site.run(&format!("ln -sf {} stable", devices[1].0));
    site.start("--format qcow2 --backing-file stable").stop();
}

#[test]
fn a_name_in_the_wrong_place_or_in_an_image_shows_no_secret() {
    require_program!("qemu-img");
    let (site, url) = (Site::new(), "http://user:SECRET@127.0.0.1:1/file?sig=SECRET");
    let json = r#"json:{"driver":"rbd","password":"SECRET"}"#;
    site.run(&format!(
        "qemu-img create -f qcow2 -u -F raw -b '{json}' backed 1M \
         && qemu-img create -f qcow2 -o data_file=data split 1M \
         && qemu-img amend -o 'data_file={}' split",
        json.replace(',', ",,")
    ));
    for (flags, words) in [
        (url.to_owned(), "http://127.0.0.1:1/file"),
        (format!("--backing-sha256 {url}"), "--backing-sha256"),
        ("--block-backend path=rbd:a/b:key=SECRET,socket=s,colour=red".to_owned(), "colour"),
        ("--format qcow2 --blk-file backed".to_owned(), "qemu-img rebase"),
        ("--format qcow2 --blk-file split".to_owned(), "data file"),
    ] {
        let line = site.refusal(&flags);
        assert!(line.contains(words) && !line.contains("SECRET"), "{line}");
    }
}
