//! Frontends that come and go, signals, and an idle daemon.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use rustix::process::Signal;

use crate::support::daemon::field;
use crate::support::host::unwritten_pages;
use crate::support::*;

#[test]
fn each_frontend_gets_fresh_state_and_leaves_nothing_behind() {
    for site in Site::on_each_engine() {
        let daemon = site.start("--create 8M");
        let resources = || {
            let shared_mappings =
                daemon.proc_file("maps").lines().filter(|line| line.contains(" rw-s ")).count();
            (daemon.proc_entries("fd").len(), daemon.proc_entries("task").len(), shared_mappings)
        };
        site.ask("list");
        wait_until("only the main, log and control threads run", || resources().1 == 3);
        let idle = resources();
        let mut workload = Workload::on_empty_disk(1, 8 * MIB);
        for _ in 0..20 {
            let mut driver = site.connect(Setup { queues: 3, regions: 4, ..Setup::default() });
            assert_eq!(driver.config_field(32, 1), 1);
            workload.run(&mut driver, 30, 8);
            workload.drain(&mut driver);
            driver.set_writeback(0);
            driver.submit(0, &Req::read(0, MIB));
        }
        wait_until("all is given back", || {
            resources().0 <= idle.0 && (resources().1, resources().2) == (idle.1, idle.2)
        });
        assert_eq!(daemon.log().lines().count(), 1, "an ordinary exit is no news");
    }
}

#[test]
fn rings_that_restart_in_quick_succession_always_get_an_io_uring() {
    let site = Site::with_engine("io-uring");
    let daemon = site.start("--create 1M");
    let mut driver = site.connect(Setup { queues: 4, ..Setup::default() });
    for _ in 0..300 {
        driver.stop_rings();
        driver.start_rings(driver::Resume::UsedIndex).unwrap();
    }
    driver.ok(&Req::flush());
    assert_eq!(daemon.log().lines().count(), 1);
}

#[test]
fn only_a_queue_in_use_gets_a_thread_and_it_can_be_pinned() {
    let site = Site::new();
    let daemon = site.start("--create 1M --cpus 0");
    let mut driver = site.connect(Setup { queues: 3, ..Setup::default() });
    // QEMU enables the queues that the guest has not set up, too.
    (3..64).for_each(|index| {
        vhost::vhost_user::VhostUserFrontend::set_vring_enable(&mut driver.frontend, index, true)
            .unwrap()
    });
    (0..3).for_each(|queue| assert_eq!(driver.call_on(queue, &Req::flush()).status, OK));
    let cpus = |prefix| {
        daemon
            .threads(prefix)
            .iter()
            .map(|status| field(status, "Cpus_allowed_list").to_owned())
            .collect::<Vec<_>>()
    };
    assert_eq!(cpus("queue-"), ["0"; 3]);
    assert_eq!(cpus("pool-sync"), cpus("vblkd"));
}

#[test]
fn a_second_frontend_is_turned_away_while_the_first_stays() {
    let site = Site::new();
    let (daemon, mut first) = site.serve("--create 1M");
    let mut second = UnixStream::connect(site.path("disk.sock")).unwrap();
    second.set_read_timeout(Some(TIMEOUT)).unwrap();
    assert_eq!(second.read(&mut [0]).unwrap(), 0);
    daemon.wait_for_log("second frontend");
    first.ok(&Req::flush());

    let third = UnixStream::connect(site.path("disk.sock")).unwrap();
    drop(first);
    Driver::start_on(third, Setup::default()).ok(&Req::flush());
}

#[test]
fn each_signal_to_stop_drains_and_flushes() {
    let signals = [Signal::TERM, Signal::INT, Signal::HUP, Signal::USR1];
    for (site, signal) in Site::on_each_engine().chain(Site::on_each_engine()).zip(signals) {
        let (mut daemon, mut driver) = site.serve("--create 8M");
        let mut workload = Workload::on_empty_disk(2, 8 * MIB);
        workload.run(&mut driver, 200, 24);
        daemon.signal(signal);
        assert_eq!(daemon.wait().code(), Some(0));
        while let Some(done) = driver.try_reap() {
            workload.check(&done);
        }
        workload.verify(&site.read("disk.img"));
        assert_eq!(unwritten_pages(&site.path("disk.img")).unwrap_or(0), 0);
    }
}

#[test]
fn under_nohup_a_hang_up_is_ignored() {
    let site = Site::new();
    let daemon = site.spawn(site.through("nohup", site.vblkd("--create 1M"))).ready();
    daemon.signal(Signal::HUP);
    site.connect(Setup::default()).ok(&Req::flush());
    daemon.stop();
}

#[test]
fn a_frontend_that_stalls_cannot_hold_up_sigterm() {
    let site = Site::new();
    let get_features = [1u32, 1, 0].map(u32::to_ne_bytes).concat();
    let half_a_body = [2u32, 1, 8, 0].map(u32::to_ne_bytes).concat();
    // Silent, in the middle of a header, in the middle of a body, and never reading its replies.
    for bytes in [vec![], get_features[..5].to_vec(), half_a_body, get_features.repeat(5000)] {
        let daemon = site.start("--create 1M");
        let mut stream = UnixStream::connect(site.path("disk.sock")).unwrap();
        stream.write_all(&bytes).unwrap();
        wait_until("it is being served", || site.ask("stats disk")["state"] == "connected");
        daemon.stop();
    }
}

#[test]
fn an_idle_daemon_never_wakes_and_is_small() {
    for site in Site::on_each_engine() {
        let daemon = site.start("--create 8M");
        let mut driver = site.connect(Setup { queues: 4, ..Setup::default() });
        let mut workload = Workload::on_empty_disk(3, 8 * MIB);
        workload.run(&mut driver, 500, 8);
        workload.drain(&mut driver);
        daemon.wait_until_asleep();
        assert!(daemon.private_bytes() < 4 * MIB, "{} bytes", daemon.private_bytes());
    }
}
