//! Flags, sockets, locks and the mistakes that people make with them.

mod settings;
mod sharing;
mod slips;

use std::fs;
use std::io::Read;
use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::process::Stdio;

use rustix::process::Signal;

use crate::support::host::{allocated_bytes, is_locked};
use crate::support::*;

#[test]
fn capabilities_are_printed_whatever_else_is_passed() {
    let site = Site::new();
    let output = succeed(&mut site.vblkd("--create 1M --nonsense --print-capabilities"));
    let capabilities: serde_json::Value = serde_json::from_str(&output).unwrap();
    assert_eq!(
        capabilities,
        serde_json::json!({"type": "block", "features": ["read-only", "blk-file"]})
    );
    assert_eq!(site.run("ls"), "");
}

#[test]
fn help_is_grouped_and_has_an_example() {
    let help = succeed(&mut Site::new().bare_vblkd("--help"));
    assert_mentions(
        &help,
        &[
            "Front end:",
            "Disk:",
            "Speed and limits:",
            "Example:",
            "VBLKD_BLK_FILE",
            "powers of 1000",
        ],
    );
}

#[test]
fn each_mistake_gives_one_line_and_changes_nothing() {
    let site = Site::new();
    site.run("touch empty notes.txt && mkfifo fifo && ln -s nowhere link && truncate -s 1M good");
    let too_long = format!("--create 1M --socket-path {}", "x".repeat(108));
    for (flags, words) in [
        ("", &["disk.img", "no such file", "--create"][..]),
        ("--blk-file .", &["directory"]),
        ("--blk-file fifo", &["fifo", "neither"]),
        ("--blk-file /dev/null", &["neither"]),
        ("--blk-file empty --create 1M", &["empty"]),
        ("--blk-file missing/disk --create 1M", &["cannot create missing/disk"]),
        ("--blk-file /dev/no-such-disk --create 1M", &["no such device"]),
        ("--create 0", &["--create", "empty"]),
        ("--create 50", &["50 bytes", "50G"]),
        ("--create 1M --share-rw --format qcow2", &["--share-rw", "raw"]),
        ("--create 1M --incoming", &["no such file"]),
        ("--create 1X", &["--create", "1X"]),
        ("--create 7E", &["cannot create disk.img"]),
        ("--create", &["needs a size"]),
        ("--create 1M --socket-path notes.txt", &["notes.txt", "not a socket"]),
        ("--create 1M --socket-path link", &["not a socket"]),
        ("--create 1M --socket-path disk.img", &["not a socket"]),
        ("--create 1M --socket-path missing/sock", &["missing/sock", "directory"]),
        (&too_long, &["too long"]),
        ("--create 1M --fd 3", &["--fd", "--socket-path"]),
        ("--create 1M --socket-group no-such-group", &["no-such-group"]),
        ("--create 1M --socket-mode 999", &["octal"]),
        ("--create 1M --user no-such-user", &["no-such-user"]),
        ("--create 1M --serial 123456789012345678901", &["20"]),
        ("--create 1M --logical-block-size 1000", &["power of two"]),
        ("--create 1M --num-queues 0", &["--num-queues"]),
        ("--create 1M --cpus 1000", &["CPU 1000"]),
        ("--create 1M --iops-burst 5", &["--iops"]),
        ("--create 1M --engine fast", &["io-uring"]),
        ("--create 1M --backing-file good", &["--format qcow2"]),
        ("--create 1M --readonly", &["--read-only"]),
        ("--blk-file good --format qcow2", &["not a qcow2"]),
    ] {
        assert_mentions(&site.refusal(flags), words);
    }
    for (flags, word) in [
        ("--blk-file good", "--socket-path"),
        ("--socket-path s", "--blk-file"),
        ("--blk-file good --fd 99", "not open"),
        ("--blk-file good --fd 2", "not a Unix stream socket"),
    ] {
        assert_mentions(&site.refusal_of(site.bare_vblkd(flags)), &[word]);
    }
}

#[test]
fn create_makes_a_sparse_image_and_leaves_an_existing_one() {
    let site = Site::new();
    let (daemon, mut driver) = site.serve("--create 1.5g");
    assert_eq!((driver.capacity(), allocated_bytes(&site.path("disk.img"))), (3 << 29, 0));
    assert_mentions(
        &daemon.log(),
        &[
            "serving disk.img (raw, 1.5 GiB, read-write, cached)",
            "disk.sock",
            "io-uring",
            "sandbox on",
        ],
    );
    driver.ok(&Req::write(0, &[9; 512]));
    daemon.stop();
    let (_daemon, mut driver) = site.serve("--create 1M");
    assert_eq!(driver.capacity(), 3 << 29);
    driver.expect(0, &[9; 512]);
}

#[test]
fn the_format_is_never_guessed() {
    require_program!("qemu-img");
    let site = Site::new();
    for (make, name) in [
        ("qemu-img create -f qcow2 disk.img 1M", "qcow2"),
        ("qemu-img create -f vmdk disk.img 1M", "VMDK"),
        ("qemu-img create -f vhdx disk.img 8M", "VHDX"),
        ("qemu-img create -f vdi disk.img 1M", "qemu-img convert -f vdi -O raw disk.img"),
        ("qemu-img create -f vpc disk.img 1M", "convert -f vpc"),
        ("qemu-img create -f parallels disk.img 1M", "convert -f parallels"),
        ("qemu-img create -f qcow disk.img 1M", "convert -f qcow "),
        ("echo xml >vm.ovf; tar cf disk.img vm.ovf", "tar xf disk.img"),
        ("echo '<!DOCTYPE html>' >disk.img", "web page"),
        ("echo data | gzip >disk.img", "gzip"),
        ("echo data | xz >disk.img", "xz"),
        ("echo data | zstd >disk.img", "zstd"),
    ] {
        site.run(&format!("rm -f disk.img; {make}"));
        assert_mentions(&site.refusal(""), &["disk.img", name, "--format"]);
    }
    let (_daemon, mut driver) = site.serve("--format raw");
    assert!(driver.ok(&Req::read(0, 512)).starts_with(&site.read("disk.img")));
}

#[test]
fn a_dead_socket_is_replaced_and_a_live_one_is_left_alone() {
    let site = Site::new();
    let other = UnixListener::bind(site.path("disk.sock")).unwrap();
    assert_mentions(&site.refusal("--create 1M"), &["disk.sock", "in use"]);
    other.set_nonblocking(true).unwrap();
    assert!(other.accept().is_err(), "the check must not look like a frontend");
    drop(other);
    let (_daemon, mut driver) = site.serve("--create 1M");
    driver.ok(&Req::flush());
}

#[test]
fn the_socket_is_private_unless_it_is_opened_up() {
    require_root!();
    let site = Site::new();
    for (flags, mode, group) in
        [("", 0o600, 0), ("--socket-group 123", 0o660, 123), ("--socket-mode 0666", 0o666, 0)]
    {
        let _daemon = site.start(&format!("--create 1M {flags}"));
        let metadata = fs::metadata(site.path("disk.sock")).unwrap();
        assert_eq!((metadata.mode() & 0o777, metadata.gid()), (mode, group));
    }
}

#[test]
fn a_writer_shuts_everyone_out_and_readers_share() {
    require_program!("qemu-io");
    let site = Site::new();
    let writer = site.start("--create 1M");
    assert!(is_locked(&site, "disk.img"));
    assert_mentions(
        &complaint(&mut site.shell("qemu-img convert -f raw disk.img copy")),
        &["lock"],
    );
    assert_mentions(&site.refusal("--socket-path b.sock"), &["disk.img", "locked"]);
    assert_mentions(&site.refusal("--socket-path b.sock --read-only"), &["locked"]);
    writer.stop();
    assert!(!is_locked(&site, "disk.img"));

    let _readers = [site.start("--read-only"), site.start("--read-only --socket-path b.sock")];
    site.run("qemu-img convert -f raw disk.img copy");
    assert!(is_locked(&site, "disk.img"));
    assert_mentions(&site.refusal("--socket-path c.sock"), &["locked"]);
}

#[test]
fn qemus_lock_is_respected_and_waited_for_briefly() {
    require_program!("qemu-io");
    let site = Site::new();
    site.set_len("disk.img", MIB);
    let mut command = site.shell("exec qemu-io -f raw disk.img");
    let mut holder = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    // It prompts once it has the lock.
    holder.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
    assert_mentions(&site.refusal(""), &["locked"]);

    let daemon = site.spawn(site.vblkd(""));
    let has_image = |fd: &String| {
        fs::read_link(format!("/proc/{}/fd/{fd}", daemon.pid()))
            .is_ok_and(|path| path.ends_with("disk.img"))
    };
    wait_until("the daemon has opened the image", || {
        daemon.proc_entries("fd").iter().any(has_image)
    });
    drop(holder.stdin.take());
    holder.wait().unwrap();
    daemon.ready();
}

#[test]
fn an_inherited_socket_may_be_connected_or_listening() {
    let site = Site::new();
    let start = |socket: OwnedFd| {
        let mut command = site.bare_vblkd("--fd 0 --blk-file disk.img --create 1M");
        command.stdin(socket);
        site.spawn(command).ready()
    };
    let (ours, theirs) = UnixStream::pair().unwrap();
    let mut daemon = start(theirs.into());
    Driver::start_on(ours, Setup::default()).ok(&Req::write(0, &[5; 512]));
    assert_eq!(daemon.wait().code(), Some(0), "it ends with its one frontend");

    let mut daemon = start(UnixListener::bind(site.path("disk.sock")).unwrap().into());
    (0..2).for_each(|_| site.connect(Setup::default()).expect(0, &[5; 512]));
    daemon.signal(Signal::INT);
    assert_eq!(daemon.wait().code(), Some(0));
}

#[test]
fn socket_activation_needs_no_socket_flag() {
    let site = Site::new();
    let program = env!("CARGO_BIN_EXE_vblkd");
    let mut command = site.shell(&format!(
        "LISTEN_FDS=1 LISTEN_PID=$$ exec '{program}' --blk-file disk.img --create 1M 3<&0"
    ));
    command.stdin(OwnedFd::from(UnixListener::bind(site.path("db.sock")).unwrap()));
    let _daemon = site.spawn(command).ready();
    Driver::start(&site.path("db.sock"), Setup::default()).ok(&Req::flush());
    assert_eq!(site.ask("list")[0]["name"], "db");
}

#[test]
fn every_flag_is_a_variable_and_the_flag_wins() {
    let site = Site::new();
    let mut command = site.bare_vblkd("--num-queues 3");
    command.envs([
        ("VBLKD_SOCKET_PATH", "disk.sock"),
        ("VBLKD_BLK_FILE", "disk.img"),
        ("VBLKD_CREATE", "2 MiB"),
        ("VBLKD_READ_ONLY", "yes"),
        ("VBLKD_DIRECT", "off"),
        ("VBLKD_NUM_QUEUES", "5"),
        ("VBLKD_BANDWIDTH", "1M/s"),
        ("VBLKD_SERIAL", ""),
    ]);
    let _daemon = site.spawn(command).ready();
    let disk = site.ask("stats disk");
    let settings = ["size", "read_only", "direct", "max_queues"].map(|name| disk[name].to_string());
    assert_eq!(
        (settings.join(" ").as_str(), disk["limits"]["bandwidth"].as_u64()),
        ("2097152 true false 3", Some(MIB))
    );
}

#[test]
fn cloud_hypervisors_syntax_is_accepted() {
    let site = Site::new();
    site.set_len("disk.img", MIB);
    let flags = "--block-backend path=disk.img,socket=disk.sock,num_queues=2,queue_size=128,readonly=on,direct=true,poll_queue=false";
    let _daemon = site.spawn(site.bare_vblkd(flags)).ready();
    let mut driver = site.connect(Setup::default());
    assert_eq!((driver.config_field(34, 2), driver.features & feature::RO), (2, feature::RO));
    assert_eq!(site.ask("stats disk")["direct"], true);
}
