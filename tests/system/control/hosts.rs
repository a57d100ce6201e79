//! `vblkctl` on a host with enabled units and ordinary users, and between containers.

use std::os::unix::net::UnixListener;
use std::path::Path;
use std::process::Command;

use serde_json::{Value, json};
use vblkd::control::registry::report_failure;

use crate::support::*;

const ROOT: &str = "";
const USER: &str = "setpriv --reuid 4000 --regid 4000 --clear-groups";
const WATCHER: &str = "setpriv --reuid 4001 --regid 4001 --groups 4100";

/// A site whose `run` and `etc` stand in for the host's, with programs that anyone may run.
fn new_host() -> Site {
    let site = Site::new();
    site.run(&format!(
        "umask 022; mkdir -p bin run/vblkd-disks etc/vblkd etc/systemd/system/sockets.target.wants
         install -m 755 {} {} bin; echo watchers:x:4100: >etc/group; install -d -m 2750 -g 4100 run/vblkd",
        env!("CARGO_BIN_EXE_vblkd"),
        env!("CARGO_BIN_EXE_vblkctl"),
    ));
    site
}

/// Runs `line` in new namespaces, after the `mounts`.
fn unshared(site: &Site, namespaces: &str, mounts: &str, line: &str) -> Command {
    let mut command =
        site.shell(&format!("exec unshare --mount {namespaces} sh -ec '{mounts}; exec {line}'"));
    command.env_remove("VBLKD_RUNTIME_DIR").env_remove("XDG_RUNTIME_DIR");
    command
}

fn on_host(site: &Site, who: &str, line: &str) -> Command {
    unshared(site, "", "mount --bind run /run; mount --bind etc /etc", &format!("{who} bin/{line}"))
}

fn parsed(command: &mut Command) -> Value {
    serde_json::from_str(&succeed(command)).unwrap()
}

fn column(disks: &Value, field: &str) -> Value {
    disks.as_array().unwrap().iter().map(|disk| disk[field].clone()).collect()
}

const SERVE_DB: &str = "vblkd --socket-path /run/vblkd-disks/db.sock --blk-file db.img --create 1M";

#[test]
fn every_enabled_disk_has_a_row_and_a_metric() {
    require_root!();
    require_program!("promtool");
    let site = new_host();
    site.run(
        r"cd etc; for name in bad db lazy lost 'my\x2ddb'; do
            ln -s nowhere systemd/system/sockets.target.wants/vblkd@$name.socket; done
          for name in bad db lazy my-db; do echo VBLKD_BLK_FILE=/srv/$name.img >vblkd/$name.conf; done
          echo VBLKD_NUM_QUEUES=3 >>vblkd/lazy.conf",
    );
    let _systemds = UnixListener::bind(site.path("run/vblkd-disks/lazy.sock")).unwrap();
    let fail = |name: &str| {
        let socket = Path::new("/run/vblkd-disks").join(format!("{name}.sock"));
        report_failure(&site.path("run/vblkd"), name, None, Some(&socket), "VBLKD_IOPS is \"5k0\"")
            .unwrap();
    };
    ["bad", "bad", "db", "disabled"].into_iter().for_each(fail);
    let daemon = site.spawn(on_host(&site, ROOT, SERVE_DB)).ready();
    fail("db");

    for who in [ROOT, WATCHER] {
        let disks = parsed(&mut on_host(&site, who, "vblkctl list --json"));
        assert_eq!(column(&disks, "name"), json!(["bad", "db", "lazy", "lost", "my-db"]));
        assert_eq!(
            column(&disks, "state"),
            json!(["failed", "listening", "standby", "failed", "stopped"])
        );
        assert_eq!(disks[0]["daemon_version"], env!("CARGO_PKG_VERSION"));
        assert_eq!(disks[2]["socket"], "/run/vblkd-disks/lazy.sock");
        assert_eq!(disks[4]["image"], "/srv/my-db.img");
    }
    let ask = |arguments: &str| on_host(&site, ROOT, &format!("vblkctl {arguments}"));
    assert_mentions(
        &succeed(&mut ask("list")),
        &[
            "VBLKD_IOPS is",
            "/etc/vblkd/lost.conf is missing",
            "/run/vblkd-disks/db.sock",
            env!("CARGO_PKG_VERSION"),
        ],
    );
    assert_mentions(&complaint(&mut ask("stats bad")), &["VBLKD_IOPS"]);
    assert_mentions(
        &succeed(&mut ask("attach lazy --for libvirt")),
        &["/run/vblkd-disks/lazy.sock", "queues='3'"],
    );
    assert_mentions(&succeed(&mut ask("metrics")), &["vblkd_up{name=\"db\"} 1"]);

    daemon.stop();
    let metrics = succeed(&mut ask("metrics"));
    assert_mentions(
        &metrics,
        &[
            "vblkd_up{name=\"db\"} 0",
            "vblkd_up{name=\"bad\"} 0",
            "vblkd_down_info{name=\"db\",state=\"stopped\"",
        ],
    );
    site.write("metrics", metrics);
    site.run("promtool check metrics <metrics");
}

#[test]
fn an_ordinary_user_is_told_of_roots_disks_and_a_watcher_can_only_read() {
    require_root!();
    let site = new_host();
    let daemon = site.spawn(on_host(&site, ROOT, SERVE_DB)).ready();
    for arguments in ["list", "metrics", "stats db", "top --count 1"] {
        let text = complaint(&mut on_host(&site, USER, &format!("vblkctl {arguments}")));
        assert_mentions(&text, &["root's disks are hidden", "sudo", "group watchers"]);
    }

    site.run("install -d -o 4000 home");
    let as_user = |line: &str| {
        let mut command = on_host(&site, USER, line);
        command.env("XDG_RUNTIME_DIR", site.path("home"));
        command
    };
    let _own = site
        .spawn(as_user("vblkd --socket-path home/own.sock --blk-file home/img --create 1M"))
        .ready();
    assert_eq!(column(&parsed(&mut as_user("vblkctl list --json")), "name"), json!(["own"]));
    let warning = as_user("vblkctl list").output().unwrap().stderr;
    assert_mentions(&String::from_utf8_lossy(&warning), &["warning: root's disks are hidden"]);

    let watch = |arguments: &str| on_host(&site, WATCHER, &format!("vblkctl {arguments}"));
    for arguments in ["stats db", "health db", "limit db", "attach db --for libvirt"] {
        succeed(&mut watch(arguments));
    }
    assert_mentions(&succeed(&mut watch("metrics")), &["vblkd_up{name=\"db\"} 1"]);
    for arguments in ["limit db --iops 5", "resize db 2M", "resize db"] {
        assert_mentions(&complaint(&mut watch(arguments)), &["read-only"]);
    }
    let status = &parsed(&mut on_host(&site, ROOT, "vblkctl list --json"))[0];
    assert_eq!((&status["size"], &status["limits"]["iops"]), (&json!(MIB), &Value::Null));

    daemon.kill();
    assert_eq!(parsed(&mut watch("list --json"))[0]["state"], "dead");
    assert_mentions(&complaint(&mut watch("list --prune")), &["cannot forget db"]);
    succeed(&mut on_host(&site, ROOT, "vblkctl list --prune"));
    assert_eq!(site.run("ls run/vblkd"), "");
}

/// Runs `line` as pid 1, with the site's `shared` at `/mnt/FOLDER` and an empty `/mnt/own`.
fn in_container(site: &Site, folder: &str, line: &str) -> Command {
    let mounts = format!(
        "mount -t tmpfs none /mnt; mkdir /mnt/own /mnt/{folder}; mount --bind shared /mnt/{folder}; \
         export VBLKD_RUNTIME_DIR=/mnt/{folder}/run"
    );
    let namespaces = "--pid --fork --kill-child --mount-proc --net --ipc --uts";
    unshared(site, namespaces, &mounts, &format!("bin/{line}"))
}

#[test]
fn all_of_vblkctl_works_between_containers_that_share_a_folder() {
    require_root!();
    require_program!("promtool");
    let site = new_host();
    site.run("mkdir shared");
    let start = |socket: &str, name: &str| {
        let line = format!(
            "vblkd --socket-path /mnt/data/{socket} --name {name} --blk-file /mnt/own/img --create 1M"
        );
        site.spawn(in_container(&site, "data", &line)).ready()
    };
    // The last two differ only past the part of a name that goes into the files' names.
    let (long_a, long_b) = ("customer-production-database-a", "customer-production-database-b");
    let [_first, _second, crashing, _last] =
        [("1", "disk"), ("2", "disk"), ("3", long_a), ("4", long_b)]
            .map(|(socket, name)| start(socket, name));
    // Too deep for a socket's address.
    let folder = "x".repeat(100);
    let vblkctl = |arguments: &str| in_container(&site, &folder, &format!("vblkctl {arguments}"));
    let ask = |arguments: &str| parsed(&mut vblkctl(&format!("{arguments} --json")));

    let disks = ask("list");
    assert_eq!(column(&disks, "name"), json!([long_a, long_b, "disk", "disk"]));
    assert_eq!(column(&disks, "pid"), json!([1, 1, 1, 1]));
    assert_mentions(&succeed(&mut vblkctl("list")), &["\ndisk.1 ", "\ndisk.1.2 "]);
    assert_mentions(&complaint(&mut vblkctl("stats disk")), &["disk.1, disk.1.2"]);

    let mut driver = Driver::start(&site.path("shared/2"), Setup::default());
    driver.ok(&Req::read(0, 512));
    assert_eq!(ask("stats disk.1.2")["requests"]["read"]["count"], 1);
    assert_eq!(ask("health disk.1")["state"], "listening");
    assert_eq!(ask("resize disk.1.2 2M")["size"], 2 * MIB);
    assert_eq!(ask(&format!("limit {long_b} --iops 7"))["iops"], 7);
    assert_eq!(
        column(&ask("top --count 1 --interval 0.05"), "read_iops"),
        json!([0.0, 0.0, 0.0, 0.0])
    );
    let xml = succeed(&mut vblkctl("attach disk.1.2 --for libvirt"));
    assert_mentions(&xml, &[&format!("path='/mnt/{folder}/2'")]);
    site.write("metrics", succeed(&mut vblkctl("metrics")));
    site.run("promtool check metrics <metrics && ! grep -v '^#' metrics | sed 's/ [^ ]*$//' | sort | uniq -d | grep .");

    crashing.kill();
    wait_until("it is seen to be dead", || ask("list")[0]["state"] == "dead");
    let _successor = start("3", long_a);
    assert_eq!(
        column(&ask("list"), "state"),
        json!(["listening", "listening", "listening", "serving"])
    );
}
