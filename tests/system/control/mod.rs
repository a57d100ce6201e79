//! `vblkctl`, the control socket, resizing and rate limits.

mod attach;
mod hosts;
mod terminal;
mod top;

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::Stdio;

use rustix::process::Signal;
use serde_json::{Value, json};
use vhost::vhost_user::VhostUserFrontend;

use crate::support::driver::Resume;
use crate::support::host::LoopDevice;
use crate::support::*;

fn control_socket(site: &Site, daemon: &Daemon) -> PathBuf {
    site.path(&format!("run/disk.{}.ctl", daemon.pid()))
}

fn start_named(site: &Site, file: &str, name: &str) -> Daemon {
    let mut command =
        site.vblkd(&format!("--create 1M --socket-path {file}.sock --blk-file {file}.img"));
    command.args(["--name", name]);
    site.spawn(command).ready()
}

fn states(site: &Site) -> Vec<String> {
    let describe = |disk: &Value| {
        format!("{} {}", disk["name"].as_str().unwrap(), disk["state"].as_str().unwrap())
    };
    site.ask("list").as_array().unwrap().iter().map(describe).collect()
}

#[test]
fn list_shows_each_disk_and_follows_its_state() {
    let site = Site::new();
    assert_eq!(site.ask("list"), json!([]));
    let daemon = site.start("--create 1G");
    assert_eq!(std::fs::metadata(control_socket(&site, &daemon)).unwrap().mode() & 0o777, 0o600);
    assert_eq!(states(&site), ["disk listening"]);
    let _driver = site.connect(Setup { queues: 2, ..Setup::default() });
    let text = succeed(&mut site.vblkctl("list"));
    let row: Vec<&str> = text.lines().nth(1).unwrap().split_whitespace().collect();
    let (pid, image) = (daemon.pid().to_string(), site.path("disk.img"));
    assert_eq!(
        row[..8],
        ["disk", &pid, "serving", "1", "GiB", "2", "writeback", image.to_str().unwrap()]
    );
    assert_eq!(
        row[8..],
        [site.path("disk.sock").to_str().unwrap(), env!("CARGO_PKG_VERSION"), "-"]
    );
    daemon.stop();
    assert_eq!((site.ask("list"), site.run("ls run")), (json!([]), String::new()));
}

#[test]
fn dead_and_hung_daemons_are_shown_and_do_not_block_the_rest() {
    let site = Site::new();
    let [dead, hung, _well] = ["a", "b", "c"].map(|name| start_named(&site, name, name));
    dead.kill();
    hung.signal(Signal::STOP);
    wait_until("it has stopped", || {
        hung.threads("").iter().all(|status| daemon::field(status, "State").starts_with('T'))
    });
    assert_eq!(states(&site), ["a dead", "b hung", "c listening"]);
    assert_mentions(
        &succeed(&mut site.vblkctl("metrics")),
        &["up{name=\"a\"} 0", "up{name=\"b\"} 0", "up{name=\"c\"} 1"],
    );
    assert_mentions(&complaint(&mut site.vblkctl("stats a")), &["dead"]);
    hung.signal(Signal::CONT);

    start_named(&site, "a", "a").kill();
    assert_eq!(
        states(&site),
        ["a dead", "b listening", "c listening"],
        "a successor replaces the dead entry"
    );
    assert_eq!(site.ask("list --prune").as_array().unwrap().len(), 2);
}

#[test]
fn restarts_leave_no_files_to_pile_up() {
    let site = Site::new();
    (0..3).for_each(|_| site.start("--create 1M").stop());
    assert_eq!(site.run("ls run").lines().count(), 2, "only the last daemon's remain");
}

#[test]
fn namesakes_are_told_apart_by_pid() {
    let site = Site::new();
    let pids = ["a", "b"].map(|file| start_named(&site, file, "db"));
    let [first, second] = pids.each_ref().map(|daemon| daemon.pid().to_string());
    assert_mentions(&complaint(&mut site.vblkctl("stats db")), &["--pid", &first, &second]);
    assert_eq!(site.ask(&format!("stats db --pid {first}"))["pid"].to_string(), first);
    assert_eq!(site.ask(&format!("health {second}"))["pid"].to_string(), second);
    assert_mentions(
        &complaint(&mut site.vblkctl("stats other")),
        &["no such disk", "vblkctl list"],
    );
}

#[test]
fn an_unusable_runtime_directory_is_only_a_warning() {
    let site = Site::new();
    site.write("run", "a file");
    let (daemon, mut driver) = site.serve("--create 1M");
    driver.ok(&Req::flush());
    assert_mentions(&daemon.log(), &["warn: vblkctl will not see this disk", "--runtime-dir"]);
}

#[test]
fn statistics_count_every_type_and_queue() {
    for site in Site::on_each_engine() {
        let _daemon = site.start("--create 1M");
        let mut driver = site.connect(Setup { queues: 2, ..Setup::default() });
        for (queue, request) in [
            (0, Req::read(0, 4096)),
            (1, Req::read(0, 512)),
            (1, Req::read(MIB, 512)),
            (0, Req::write(0, &[0; 1024])),
            (0, Req::flush()),
            (1, Req::ranges(kind::DISCARD, &[(0, 4096, 0), (8192, 4096, 0)])),
            (1, Req::new(77, vec![], 0)),
        ] {
            driver.call_on(queue, &request);
        }
        let stats = site.ask("stats disk");
        let numbers = |stats: &Value| {
            ["count", "bytes", "errors", "in_flight"].map(|name| stats[name].as_u64().unwrap())
        };
        for (kind, expected) in [
            ("read", [3, 4608, 1, 0]),
            ("write", [1, 1024, 0, 0]),
            ("discard", [1, 8192, 0, 0]),
            ("other", [1, 0, 1, 0]),
        ] {
            assert_eq!(numbers(&stats["requests"][kind]), expected, "{kind}");
        }
        assert_eq!(numbers(&stats["per_queue"][1]["requests"]["read"]), [2, 512, 1, 0]);
        let flush = &stats["requests"]["flush"];
        let (busy, p50) =
            (flush["busy_ns"].as_u64().unwrap(), flush["latency_ns"]["p50"].as_u64().unwrap());
        assert!(busy > 0 && (busy..=busy * 5 / 4 + 256).contains(&p50), "{flush}");
        assert_mentions(&succeed(&mut site.vblkctl("stats disk")), &["P99", "discard", "4.5 KiB"]);
        assert_mentions(
            &succeed(&mut site.vblkctl("health disk")),
            &["sync:    ok", "errors:  none"],
        );
    }
}

const HOSTILE_NAME: &str = "a\"b\\c\n\x1b[2J\u{9b}é/..";

#[test]
fn names_stay_text_everywhere() {
    require_program!("promtool");
    let site = Site::new();
    let daemons = ["disk", "b"].map(|file| start_named(&site, file, HOSTILE_NAME));
    site.connect(Setup::default()).ok(&Req::read(0, 512));
    assert_eq!(site.ask("list")[0]["name"], HOSTILE_NAME);
    let stats = format!("stats {}", daemons[0].pid());
    for arguments in ["list", "list --json", &stats, "metrics", "top --count 1 --interval 0.05"] {
        let text = succeed(&mut site.vblkctl(arguments)) + &daemons[0].log();
        assert!(
            text.contains('é') && !text.contains(|c: char| c.is_control() && c != '\n'),
            "{arguments}: {text:?}"
        );
    }
    site.write("metrics", succeed(&mut site.vblkctl("metrics")));
    site.run(
        "promtool check metrics <metrics && grep -q 'requests_total{.*type=\"read\"} 1$' metrics",
    );
}

#[test]
fn metrics_are_served_over_http() {
    let site = Site::new();
    let _daemon = site.start("--create 1M");
    let mut exporter =
        site.vblkctl("metrics --listen 127.0.0.1:0").stderr(Stdio::piped()).spawn().unwrap();
    let announcement =
        BufReader::new(exporter.stderr.take().unwrap()).lines().next().unwrap().unwrap();
    let address = announcement.split('/').nth(2).unwrap();
    let get = |path: &str| {
        let (mut client, mut response) = (TcpStream::connect(address)?, String::new());
        client.write_all(format!("GET {path} HTTP/1.1\r\nHost: test\r\n\r\n").as_bytes())?;
        client.read_to_string(&mut response).map(|_| response)
    };
    let _silent = TcpStream::connect(address);
    let responses = ["/metrics", "/other"].map(get);
    exporter.kill().and_then(|()| exporter.wait()).unwrap();
    let [metrics, other] = responses.map(Result::unwrap);
    assert_mentions(&metrics, &["HTTP/1.1 200", "vblkd_size_bytes{name=\"disk\"} 1048576"]);
    assert_mentions(&other, &["HTTP/1.1 404"]);
}

#[test]
fn the_protocol_is_versioned_and_bounded_and_a_slow_client_holds_up_nobody() {
    let site = Site::new();
    let (daemon, mut driver) = site.serve("--create 1M");
    let connect = || UnixStream::connect(control_socket(&site, &daemon)).unwrap();
    let _silent: Vec<UnixStream> = (0..40).map(|_| connect()).collect();
    let mut deaf = connect();
    deaf.write_all("{\"version\":1,\"command\":\"stats\"}\n".repeat(2000).as_bytes()).unwrap();
    driver.ok(&Req::flush());

    let mut client = BufReader::new(connect());
    let mut exchange = |request: &str| {
        client.get_mut().write_all(format!("{request}\n").as_bytes()).unwrap();
        let reply: Value =
            serde_json::from_str(&client.by_ref().lines().next().unwrap().unwrap()).unwrap();
        assert_eq!(reply["version"], 1);
        reply
    };
    assert_eq!(exchange(r#"{"version":1,"command":"status","later":0}"#)["result"]["size"], MIB);
    assert_eq!(
        exchange(r#"{"version":1,"command":"limit","iops":100}"#)["result"],
        json!({"iops": 100, "iops_burst": 5, "bandwidth": null, "bandwidth_burst": null})
    );
    let reply = exchange(r#"{"version":1,"command":"resize","size":18446744073709551615}"#);
    assert_mentions(reply["error"].as_str().unwrap(), &["cannot resize"]);
    assert!(reply["code"].is_string());
    for (request, error, code) in [
        ("nonsense", "not JSON", "protocol"),
        (r#"{"version":2,"command":"status"}"#, "speaks version 1", "unknown-version"),
        (r#"{"version":1,"command":"explode"}"#, "explode", "unknown-command"),
        (r#"{"version":1,"command":"detach"}"#, "--xen-scsi", "unsupported"),
        (r#"{"version":1,"command":"resize","size":-1}"#, "bad request", "protocol"),
        (&"x".repeat(5000), "longer than 4096", "protocol"),
    ] {
        let reply = exchange(request);
        assert_mentions(reply["error"].as_str().unwrap(), &[error]);
        assert_eq!(reply["code"], code, "{reply}");
    }
}

#[test]
fn a_resize_grows_the_disk_and_tells_the_frontend() {
    for site in Site::on_each_engine() {
        let (_daemon, mut driver) = site.serve("--create 1M");
        let (mut channel, theirs) = UnixStream::pair().unwrap();
        channel.set_read_timeout(Some(TIMEOUT)).unwrap();
        driver.frontend.set_backend_request_fd(&theirs).unwrap();
        let mut expect_announcement = |driver: &mut Driver, size: u64| {
            let mut message = [0; 12];
            channel.read_exact(&mut message).unwrap();
            assert_eq!(
                (&message[..], driver.capacity()),
                (&[2u32, 1, 0].map(u32::to_ne_bytes).concat()[..], size)
            );
            driver.ok(&Req::write(size - 512, &[1; 512]));
        };
        assert_eq!(
            site.ask("resize disk 2M"),
            json!({"old_size": MIB, "size": 2 * MIB, "frontend_notified": true})
        );
        expect_announcement(&mut driver, 2 * MIB);

        driver.stop_rings();
        site.set_len("disk.img", 3 * MIB);
        assert_eq!(site.ask("resize disk")["frontend_notified"], false, "QEMU would ignore it now");
        driver.start_rings(Resume::UsedIndex).unwrap();
        expect_announcement(&mut driver, 3 * MIB);

        assert_mentions(&complaint(&mut site.vblkctl("resize disk 1M")), &["never shrinks"]);
        assert_eq!(site.read("disk.img").len() as u64, 3 * MIB);
    }
}

#[test]
fn a_block_device_is_resized_from_outside() {
    require_root!();
    let site = Site::new();
    let device = LoopDevice::new(&site, "backing", MIB, 512);
    let (_daemon, mut driver) = site.serve(&format!("--blk-file {}", device.0));
    assert_mentions(&complaint(&mut site.vblkctl("resize disk 2M")), &["grow the device first"]);
    site.run(&format!("truncate -s 2M backing && losetup --set-capacity {}", device.0));
    assert_eq!(site.ask("resize disk")["size"], 2 * MIB);
    driver.ok(&Req::write(2 * MIB - 512, &[1; 512]));
}

#[test]
fn a_limit_delays_requests_and_holds_up_no_stop() {
    for site in Site::on_each_engine() {
        let (daemon, mut driver) = site.serve("--create 8M --bandwidth 1K");
        driver.ok(&Req::flush());
        // At this rate the read would take over an hour.
        driver.submit(0, &Req::read(0, 4 * MIB));
        let wakeups = daemon.wakeups("queue-");
        wait_until("the queue has been saving up", || daemon.wakeups("queue-") > wakeups + 2);
        assert_eq!(driver.stop_rings(), [1], "the read is still on the ring");
        driver.start_rings(Resume::UsedIndex).unwrap();

        let limits = site.ask("limit disk --bandwidth 16M --bandwidth-burst 4K --iops 200");
        assert_eq!(
            limits,
            json!({"iops": 200, "iops_burst": 10, "bandwidth": 16 * MIB, "bandwidth_burst": 4096})
        );
        assert_eq!(driver.reap().status, OK, "a request larger than the bucket completes");
        // A limit only ever slows things down, so this bound holds on any machine.
        let start = std::time::Instant::now();
        (0..60).for_each(|_| drop(driver.ok(&Req::read(0, 512))));
        assert!(start.elapsed().as_millis() >= 240);

        assert_eq!(site.ask("limit disk --iops off")["bandwidth"], 16 * MIB);
        assert_eq!(
            succeed(&mut site.vblkctl("limit disk --bandwidth 0")),
            "iops:       unlimited\nbandwidth:  unlimited\n"
        );
        daemon.stop();
    }
}
