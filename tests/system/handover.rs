//! What a migration leaves behind: a source that must stay silent, its lock, and the cache mode.

use vhost::VhostBackend;

use crate::crash::writes_through;
use crate::migration::{arrive, new_log, save_state, start_logging};
use crate::support::driver::Resume;
use crate::support::fuse::{Call, FuseDisk};
use crate::support::host::is_locked;
use crate::support::*;

const INCOMING: &str = "--incoming --socket-path other.sock";

/// Fills the ring with writes that the rate limit leaves there.
fn leave_writes_on_the_ring(site: &Site, driver: &mut Driver) {
    site.ask("limit disk --bandwidth 1 --bandwidth-burst 1");
    // A full bucket lets one through.
    driver.ok(&Req::write(8192, &[1; 512]));
    (0..8).for_each(|_| _ = driver.submit(0, &Req::write(0, &[1; 512])));
}

/// Reconnects as QEMU does from the start of a migration until its guest runs again.
fn reconnect_with_logging(site: &Site, driver: &mut Driver) {
    driver.redial(&site.path("disk.sock"));
    driver.share().unwrap();
    driver.frontend.set_features(driver.features | feature::LOG_ALL).unwrap();
    new_log(driver);
    driver.start_rings(Resume::UsedIndex).unwrap();
}

#[test]
fn a_restarted_source_neither_writes_nor_locks_until_its_guest_runs_again() {
    require_program!("qemu-io");
    for is_snapshot in [false, true] {
        let site = Site::new();
        let (mut source, mut driver) = site.serve("--create 1M");
        leave_writes_on_the_ring(&site, &mut driver);
        if is_snapshot {
            driver.stop_rings();
            save_state(&driver);
        } else {
            start_logging(&driver);
            assert_eq!(driver.stop_rings(), [9], "a migration empties the ring");
            (0..8).for_each(|_| assert_eq!(driver.reap().status, OK));
        }
        site.run("qemu-io -f raw -c 'write -P 2 0 512' disk.img");
        for _ in 0..2 {
            source.kill();
            source = site.start("");
            driver.reconnect(&site.path("disk.sock"), Resume::UsedIndex);
            driver.expect_silence(&source);
            source.wait_for_log("may have migrated away");
            assert_eq!((is_locked(&site, "disk.img"), site.read("disk.img")[0]), (false, 2));
        }
        driver.submit(0, &Req::flush());
        while driver.in_flight() > 0 {
            assert_eq!(driver.reap().status, OK);
        }
        assert!(is_locked(&site, "disk.img"));

        source.kill();
        let _source = site.start("");
        driver.reconnect(&site.path("disk.sock"), Resume::UsedIndex);
        assert!(is_locked(&site, "disk.img"), "the hand-over is forgotten");
    }
}

#[test]
fn a_migration_that_is_cancelled_while_the_daemon_is_down_resumes() {
    let site = Site::new();
    let source = site.start("--create 1M");
    let mut driver = site.connect(Setup { queues: 2, ..Setup::default() });
    start_logging(&driver);
    driver.stop_rings();
    source.kill();
    driver.submit(1, &Req::write(0, &[1; 512]));
    let _source = site.start("");
    driver.reconnect(&site.path("disk.sock"), Resume::UsedIndex);
    assert_eq!(driver.reap().status, OK);
    driver.expect(0, &[1; 512]);
}

#[test]
fn rings_that_start_during_a_migration_wait_for_a_sign_of_their_guest() {
    let signs: [fn(&mut Driver); 3] = [
        |driver| _ = driver.submit(0, &Req::flush()),
        |driver| driver.frontend.set_features(driver.features).unwrap(),
        |driver| drop(driver.stop_rings()),
    ];
    for sign in signs {
        let site = Site::new();
        let (source, mut driver) = site.serve("--create 1M");
        leave_writes_on_the_ring(&site, &mut driver);
        source.kill();
        let source = site.start("");
        reconnect_with_logging(&site, &mut driver);
        driver.expect_silence(&source);
        assert_eq!(site.ask("stats disk")["state"], "migrating");
        sign(&mut driver);
        (0..8).for_each(|_| assert_eq!(driver.reap().status, OK));
    }
}

#[test]
fn a_source_whose_frontend_has_gone_lets_go_for_a_destination() {
    require_program!("qemu-io");
    for is_destination_first in [true, false] {
        let site = Site::new();
        let (source, mut driver) = site.serve("--create 1M");
        driver.ok(&Req::write(0, &[1; 512]));
        driver.stop_rings();
        let early = is_destination_first.then(|| site.start(INCOMING));
        assert!(is_locked(&site, "disk.img"));
        driver.stream.shutdown(std::net::Shutdown::Both).unwrap();
        let _destination = early.unwrap_or_else(|| {
            site.wait_for_state("disk", "listening");
            source.wait_until_asleep();
            assert!(is_locked(&site, "disk.img"), "nobody waits for it yet");
            site.start(INCOMING)
        });
        arrive(&mut driver, &site.path("other.sock"), None);
        driver.expect(0, &[1; 512]);
        source.wait_until_asleep();
    }
}

#[test]
fn write_through_reaches_the_destination_with_no_device_state() {
    require_root!();
    let site = Site::new();
    let storage = FuseDisk::mount(&site, vec![0; MIB as usize]);
    let (_source, mut driver) = site.serve(FuseDisk::FLAGS);
    let _destination = site.start(&format!("{} {INCOMING}", FuseDisk::FLAGS));
    for (writeback, socket) in [(0, "other.sock"), (1, "disk.sock"), (0, "other.sock")] {
        driver.set_writeback(writeback);
        driver.ok(&Req::flush());
        start_logging(&driver);
        driver.stop_rings();
        let (_source_qemu, unused) =
            (driver.stream.try_clone(), std::os::unix::net::UnixStream::pair());
        driver.stream = unused.unwrap().0;
        arrive(&mut driver, &site.path(socket), None);
        driver.ok(&Req::flush());
        assert_eq!(writes_through(&storage, &mut driver), writeback == 0);
        assert_eq!(driver.config_field(32, 1), u64::from(writeback));
        drop(_source_qemu);
        let source = if socket == "disk.sock" { "other" } else { "disk" };
        wait_until("the source's frontend has gone", || {
            site.ask(&format!("stats {source}"))["cache_mode"] == "writeback"
        });
    }
}

#[test]
fn a_fixed_cache_mode_takes_the_switch_from_the_guest() {
    require_root!();
    let site = Site::new();
    let storage = FuseDisk::mount(&site, vec![0; MIB as usize]);
    for (mode, writeback, features) in [("on", 1, feature::FLUSH), ("off", 0, 0)] {
        let _daemon = site.start(&format!("{} --write-cache {mode}", FuseDisk::FLAGS));
        let mut driver = site.connect(Setup { start: 1234, ..Setup::default() });
        assert_eq!(driver.features & (feature::FLUSH | feature::CONFIG_WCE), features);
        assert_eq!(driver.config_field(32, 1), u64::from(writeback));
        driver.set_writeback(1 - writeback);
        assert_eq!(writes_through(&storage, &mut driver), writeback == 0);
    }

    let (daemon, mut driver) = site.serve(FuseDisk::FLAGS);
    driver.set_writeback(0);
    daemon.stop();
    let _daemon = site.start(&format!("{} --write-cache on", FuseDisk::FLAGS));
    driver.reconnect(&site.path("disk.sock"), Resume::UsedIndex);
    assert!(writes_through(&storage, &mut driver), "a running guest keeps what it was promised");
}

/// The limit that `docs/durability.md` states: the inflight region stays with the source.
#[test]
fn a_request_that_was_overtaken_is_lost_if_the_guest_migrates_while_its_daemon_is_down() {
    require_root!();
    let site = Site::new();
    let storage = FuseDisk::mount(&site, vec![1; MIB as usize]);
    let (source, mut driver) = site.serve(FuseDisk::FLAGS);
    storage.state().stalling = Some(Call::Sync);
    driver.submit(0, &Req::flush());
    let overtaker = driver.call_on(0, &Req::new(kind::GET_ID, vec![], 20)).ticket.1;
    source.signal(rustix::process::Signal::KILL);
    storage.release();
    drop(source);
    let _destination = site.start(&format!("{} {INCOMING}", FuseDisk::FLAGS));
    arrive(&mut driver, &site.path("other.sock"), None);
    wait_until("the ring is served", || driver.queues[0].used_index(&driver.memory) == 2);
    let second = driver.memory.read(driver.queues[0].used + 12, 2);
    assert_eq!(second, overtaker.to_le_bytes(), "the other request completes twice");
}

#[test]
fn a_source_that_was_kept_gets_the_image_back_from_a_daemon_whose_frontend_has_gone() {
    let site = Site::new();
    let (_source, mut driver) = site.serve("--create 1M");
    let destination = site.start(INCOMING);
    start_logging(&driver);
    driver.stop_rings();
    arrive(&mut driver, &site.path("other.sock"), None);
    driver.ok(&Req::write(0, &[1; 512]));
    driver.stop_rings();
    driver.stream.shutdown(std::net::Shutdown::Both).unwrap();
    site.wait_for_state("other", "listening");
    destination.wait_until_asleep();
    arrive(&mut driver, &site.path("disk.sock"), None);
    driver.expect(0, &[1; 512]);
}
