//! NBD servers that lack a command, fail a flush, have several names, stall or vanish.

use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};

use super::SIZE;
use super::nbd::{EXPORT, nbdkit};
use crate::support::driver::Resume;
use crate::support::servers::Process;
use crate::support::*;

/// A server of `disk.img` that has only the commands in `more` beside reads and writes.
pub fn scripted(site: &Site, more: &str) -> Process {
    let read =
        "dd if=$PWD/disk.img skip=\\$4 count=\\$3 iflag=skip_bytes,count_bytes bs=1M status=none";
    let write = "dd of=$PWD/disk.img seek=\\$4 oflag=seek_bytes conv=notrunc bs=1M status=none";
    let size = "stat -c %s $PWD/disk.img";
    nbdkit(
        site,
        &format!(
            r#"--filter=log eval logfile=log get_size="{size}" pread="{read}" pwrite="{write}" {more}"#
        ),
    )
}

fn server_log(site: &Site) -> String {
    String::from_utf8(site.read("log")).unwrap()
}

#[test]
fn a_flush_that_the_helper_made_fails_the_guests_next_even_after_a_kill() {
    require_program!("nbdkit");
    require_program!("qemu-img");
    // The helper flushes when it keeps too much, and when its daemon has gone.
    for (format, writes) in [("raw", 33), ("raw", 1), ("qcow2", 1)] {
        let (site, flags) = (Site::new(), format!("{EXPORT} --format {format}"));
        site.run(&format!("qemu-img create -f {format} disk.img 8M && truncate -s 16M disk.img"));
        let _server = scripted(&site, r#"flush="! rm $PWD/fail""#);
        let (daemon, mut driver) = site.serve(&flags);
        driver.ok(&Req::write(0, &noise(0, MIB)));
        driver.ok(&Req::flush());
        site.write("fail", "");
        (0..writes).for_each(|seed| drop(driver.ok(&Req::write(0, &noise(seed, MIB)))));
        daemon.kill();
        wait_until("a flush has failed", || !site.path("fail").exists());
        // One successor dies before the guest is back.
        site.start(&flags).kill();
        let daemon = site.start(&flags);
        driver.reconnect(&site.path("disk.sock"), Resume::UsedIndex);
        assert_eq!(driver.status(&Req::flush()), IOERR, "{format}, {writes}");
        daemon.kill();
        drop(driver);

        let (_daemon, mut new_guest) = site.serve(&flags);
        new_guest.ok(&Req::flush());
    }
}

#[test]
fn a_server_without_flush_is_named_or_written_through() {
    require_program!("nbdkit");
    let site = Site::new();
    site.set_len("disk.img", SIZE);
    let server = scripted(&site, "");
    assert_mentions(
        &site.start(EXPORT).log(),
        &["warn: nbd+unix:///?socket=nbd.sock", "flush = true"],
    );
    assert!(!site.start(&format!("{EXPORT} --read-only")).log().contains("flush"));
    drop(server);

    let _server = scripted(&site, "can_fua='echo native' zero=:");
    let (daemon, mut driver) = site.serve(EXPORT);
    assert_mentions(&daemon.log(), &["warn: nbd+unix:///?socket=nbd.sock", "FUA"]);
    driver.ok(&Req::write(0, &noise(1, 4096)));
    driver.ok(&Req::ranges(kind::WRITE_ZEROES, &[(4096, 4096, 0)]));
    let log = server_log(&site);
    assert!(log.contains(" Write ") && log.contains(" Zero "), "{log}");
    assert!(
        log.lines()
            .filter(|it| it.contains(" offset="))
            .all(|it| it.contains(" Read ") || it.contains("fua=1")),
        "{log}"
    );
}

#[test]
fn two_names_of_one_export_exclude_each_other() {
    require_program!("nbdkit");
    let site = Site::new();
    let (_tcp, port) = Process::tcp(&site, "nbdkit -f -i 127.0.0.1 -p PORT memory 8M");
    let _unix = nbdkit(&site, "memory 8M");
    site.run("ln -s . linked && ln -s nbd.sock link.sock");
    let on_tcp = |host: &str| format!("nbd://{host}:{port}/db");
    let on_unix = |path: &str| format!("nbd+unix:///db?socket={path}");
    for [first, second] in [
        ["localhost", "127.0.0.1"].map(on_tcp),
        ["127.0.0.1", "LOCALHOST"].map(on_tcp),
        ["nbd.sock", "linked/nbd.sock"].map(on_unix),
        ["link.sock", "linked/nbd.sock"].map(on_unix),
    ] {
        let daemon = site.start(&format!("--blk-file {first}"));
        let rival = format!("--socket-path other.sock --blk-file {second}");
        assert_mentions(&complaint(&mut site.vblkd(&rival)), &["locked"]);
        site.start(&rival.replace("/db", "/another")).stop();
        daemon.stop();
    }
}

#[test]
fn a_start_that_waits_says_so_and_can_be_stopped() {
    require_program!("nbdkit");
    let site = Site::new();
    site.set_len("disk.img", SIZE);
    site.write("hang", "");
    let hang = "while [ -e $PWD/hang ]; do sleep 0.1; done; head -c \\$3 /dev/zero";
    let _server = nbdkit(
        &site,
        &format!(
            r#"eval get_size="echo 8M" pread="{hang}" pwrite=: flush=: thread_model="echo parallel""#
        ),
    );
    let listed =
        || site.vblkctl("list").output().map(|it| String::from_utf8(it.stdout)).unwrap().unwrap();
    for is_stopped in [true, false] {
        let mut daemon = site.spawn(site.vblkd(EXPORT));
        daemon.wait_for_log("the start waits for nbd+unix:///?socket=nbd.sock");
        wait_until("it is listed", || listed().contains("the start waits"));
        if is_stopped {
            daemon.signal(Signal::TERM);
            assert_eq!(daemon.wait().code(), Some(0));
        } else {
            site.run("rm hang");
            daemon = daemon.ready();
            site.wait_for_state("disk", "listening");
        }
        assert!(!listed().contains("the start waits"));
    }
}

/// A network namespace, which lasts as long as the process in it.
fn namespace(site: &Site) -> (Process, String) {
    let holder = Process::start(site, "unshare -n sleep 1000");
    let link = |pid: &str| std::fs::read_link(format!("/proc/{pid}/ns/net")).unwrap();
    let pid = holder.0.id().to_string();
    wait_until("it has a network of its own", || link(&pid) != link("self"));
    (holder, pid)
}

#[test]
fn a_host_that_vanishes_is_noticed_and_one_that_stalls_is_not_left() {
    require_root!();
    require_program!("nbdkit");
    require_program!("ip");
    let (site, beside) = (Site::new(), Site::new());
    // This server reads nothing, so its window closes. A new connection could overtake its writes.
    let (stalled, port) = Process::tcp(
        &beside,
        "nbdkit -f -i 127.0.0.1 -p PORT --filter=multi-conn memory 8M multi-conn-mode=disable",
    );
    let (patient, mut patient_guest) = beside.serve(&format!("--blk-file nbd://127.0.0.1:{port}"));
    kill_process(Pid::from_child(&stalled.0), Signal::STOP).unwrap();
    for at in 0..8 {
        patient_guest.submit(0, &Req::write(at * MIB, &noise(at, MIB)));
    }

    let ((_near, near), (_far, far)) = (namespace(&site), namespace(&site));
    let [in_near, in_far] = [&near, &far].map(|pid| format!("nsenter -n -t {pid}"));
    site.run(&format!(
        "{in_near} ip link add near type veth peer name far netns {far} \
         && {in_near} ip address add 192.0.2.1/24 dev near && {in_near} ip link set near up \
         && {in_far} ip address add 192.0.2.2/24 dev far && {in_far} ip link set far up"
    ));
    let _server = Process::start(&site, &format!("{in_far} nbdkit -f -P $PWD/pid memory 8M"));
    wait_until("the server listens", || site.path("pid").exists());
    let daemon =
        site.spawn(site.through(&in_near, site.vblkd("--blk-file nbd://192.0.2.2"))).ready();
    let mut driver = site.connect(Setup::default());
    let address =
        |verb: &str| site.run(&format!("{in_far} ip address {verb} 192.0.2.2/24 dev far"));
    address("delete");
    driver.submit(0, &Req::write(0, &noise(1, 4096)));
    // Each connection gets a write, since an idle one would notice by its keepalives.
    for at in 1..8 {
        driver.submit(0, &Req::write(at * 4096, &noise(at, 4096)));
    }
    daemon.wait_for_log("lost the connection");
    assert_mentions(&daemon.log(), &["8 writes were unanswered"]);
    address("add");
    (0..8).for_each(|_| assert_eq!(driver.reap().status, OK));
    driver.expect(0, &noise(1, 4096));

    // The other server has been stalled for longer, and now for well over the limit.
    std::thread::sleep(Duration::from_secs(2));
    kill_process(Pid::from_child(&stalled.0), Signal::CONT).unwrap();
    (0..8).for_each(|_| assert_eq!(patient_guest.reap().status, OK));
    assert!(!patient.log().contains("lost the connection"));
}
