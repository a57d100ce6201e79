//! Killing and upgrading the daemon under a running guest.

use std::io::Read;
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use rustix::process::Signal;

use crate::support::driver::Resume;
use crate::support::fuse::{Call, FuseDisk};
use crate::support::*;

/// The kills in each of the four tests below. `CRASH_ROUNDS=250` makes the full run of 1,000.
fn rounds() -> u64 {
    std::env::var("CRASH_ROUNDS").map_or(60, |rounds| rounds.parse().unwrap())
}

fn run_to_a_random_instant(workload: &mut Workload, driver: &mut Driver) {
    // With no completions first, the kill lands in the last recovery.
    let completions =
        [0, workload.rng.usize(..80), workload.rng.usize(..80)][workload.rng.usize(..3)];
    workload.run(driver, completions, 16);
    while completions > 0
        && let Some(done) = driver.try_reap()
    {
        workload.check(&done);
    }
    workload.fill(driver, 28);
    std::thread::sleep(Duration::from_micros(workload.rng.u64(..300)));
}

/// Kills a daemon at random instants. `inspect` runs after each kill, before the successor starts.
pub fn kill_repeatedly(
    site: &Site,
    flags: &str,
    journal: bool,
    workload: &mut Workload,
    rounds: u64,
    inspect: impl Fn(&Workload),
) {
    let daemon = site.start(flags);
    let driver = site.connect(Setup { queues: 4, start: 65_000, journal, ..Setup::default() });
    let mut replays = 0;
    let mut resumes = [Resume::UsedIndex, Resume::AvailableIndex].into_iter().cycle();
    let (daemon, mut driver, workload) = restart_under_load(
        (daemon, driver, workload),
        kills(rounds as usize),
        |(_, driver, workload)| run_to_a_random_instant(workload, driver),
        |(daemon, mut driver, workload), signal| {
            daemon.end(signal);
            inspect(workload);
            replays += recorded_in_flight(&driver);
            let daemon = site.start(flags);
            driver.reconnect(&site.path("disk.sock"), resumes.next().unwrap());
            (daemon, driver, workload)
        },
    );
    workload.finish(&mut driver);
    let posted: Vec<u16> = driver.queues.iter().map(|queue| queue.next_available).collect();
    assert_eq!(driver.stop_rings(), posted);
    assert!(driver.try_reap().is_none());
    println!(
        "{rounds} kills, {} requests, {replays} replayed, {} out of order",
        workload.completed, workload.overtakes
    );
    assert!(replays > 0 && workload.overtakes > 0, "the test has missed its point");
    daemon.stop();
}

fn inflight_bytes(driver: &Driver) -> Vec<u8> {
    let (shape, file) = driver.inflight.as_ref().unwrap();
    let mut bytes = vec![0; shape.mmap_size as usize];
    file.read_exact_at(&mut bytes, 0).unwrap();
    bytes
}

/// The bytes of one queue's record, for a ring of 256.
const QUEUE_LEN: usize = 4160;
/// The same for a ring of 1,024.
const LARGE_QUEUE_LEN: usize = 16448;

fn recorded_in_flight(driver: &Driver) -> usize {
    let bytes = inflight_bytes(driver);
    bytes
        .chunks_exact(QUEUE_LEN)
        .take(driver.queues.len())
        .flat_map(|queue| queue[16..].chunks(16))
        .filter(|entry| entry[0] == 1)
        .count()
}

fn crash_test(seed: u64, engine: &'static str, flags: &str) {
    let site = Site::with_engine(engine);
    let mut workload = Workload::on_empty_disk(seed, 16 * MIB);
    kill_repeatedly(
        &site,
        &format!("--create 16M --format raw --secure-erase overwrite {flags}"),
        true,
        &mut workload,
        rounds(),
        |_| (),
    );
    workload.verify(&site.read("disk.img"));
}

#[test]
fn sigkill_loses_nothing_on_io_uring_cached() {
    crash_test(1, "io-uring", "");
}

#[test]
fn sigkill_loses_nothing_on_io_uring_direct() {
    crash_test(2, "io-uring", "--direct");
}

#[test]
fn sigkill_loses_nothing_on_threads_cached() {
    crash_test(3, "threads", "");
}

#[test]
fn sigkill_loses_nothing_on_threads_direct() {
    crash_test(4, "threads", "--direct");
}

#[test]
fn an_upgrade_loses_nothing() {
    for site in Site::on_each_engine() {
        let (mut daemon, mut driver) = site.serve("--create 8M");
        let mut workload = Workload::on_empty_disk(5, 8 * MIB);
        for _ in 0..10 {
            workload.run(&mut driver, 50, 24);
            // The successor starts before the old daemon has gone.
            daemon.signal(Signal::TERM);
            let mut old = std::mem::replace(&mut daemon, site.start(""));
            assert_eq!(old.wait().code(), Some(0));
            driver.reconnect(&site.path("disk.sock"), Resume::AvailableIndex);
        }
        workload.finish(&mut driver);
    }
}

#[test]
fn a_frontend_that_redials_at_once_never_reaches_the_dying_listener() {
    let site = Site::new();
    for _ in 0..20 {
        let (daemon, mut driver) = site.serve("--create 1M");
        driver.stream.set_nonblocking(true).unwrap();
        daemon.signal(Signal::KILL);
        let start = std::time::Instant::now();
        // Spinning, to be as quick as the quickest frontend.
        while driver.stream.read(&mut [0]).is_err() {
            assert!(start.elapsed() < TIMEOUT);
        }
        assert!(UnixStream::connect(site.path("disk.sock")).is_err());
    }
}

#[test]
fn a_successor_interrupts_once_in_case_that_was_lost() {
    let site = Site::new();
    let (daemon, mut driver) = site.serve("--create 1M");
    driver.ok(&Req::flush());
    daemon.kill();
    driver::wait_for_any(&[&driver.queues[0].call], Duration::ZERO);
    let _daemon = site.start("");
    driver.reconnect(&site.path("disk.sock"), Resume::UsedIndex);
    driver.wait_for_interrupt();
}

#[test]
fn replay_waits_for_the_dead_daemons_read_even_on_a_read_only_disk() {
    require_root!();
    for site in Site::on_each_engine() {
        let storage = FuseDisk::mount(&site, noise(6, MIB));
        let flags = format!("{} --read-only --direct --format raw", FuseDisk::FLAGS);
        let (old, mut driver) = site.serve(&flags);
        storage.state().stalling = Some(Call::Read);
        driver.submit(0, &Req::read(0, 4096));
        storage.wait_for_stall();
        storage.state().stalling = None;
        old.signal(Signal::KILL);

        let new = site.start(&format!("{flags} --socket-path new.sock"));
        driver.redial(&site.path("new.sock"));
        let (shape, file) = driver
            .inflight
            .as_ref()
            .map(|(shape, file)| (*shape, file.try_clone().unwrap()))
            .unwrap();
        let mut frontend = driver.frontend.clone();
        let adoption = std::thread::spawn(move || {
            vhost::vhost_user::VhostUserFrontend::set_inflight_fd(
                &mut frontend,
                &shape,
                std::os::fd::AsRawFd::as_raw_fd(&file),
            )
        });
        wait_until("it has waited a while", || {
            adoption.is_finished() || new.wakeups("vhost-user") > 40
        });
        assert!(!adoption.is_finished(), "the old read could still land in guest memory");
        storage.release();
        adoption.join().unwrap().unwrap();
        driver.share().unwrap();
        driver.start_rings(Resume::UsedIndex).unwrap();
        assert_eq!(driver.reap().data, noise(6, 4096));
    }
}

#[test]
fn no_successor_starts_while_the_dead_daemons_write_may_land() {
    require_root!();
    for site in Site::on_each_engine() {
        let storage = FuseDisk::mount(&site, vec![0; MIB as usize]);
        let flags = format!("{} --direct --format raw", FuseDisk::FLAGS);
        let (old, mut driver) = site.serve(&flags);
        storage.state().stalling = Some(Call::Write);
        driver.submit(0, &Req::write(0, &[1; 4096]));
        storage.wait_for_stall();
        old.signal(Signal::KILL);
        assert_mentions(
            &complaint(&mut site.vblkd(&format!("{flags} --socket-path new.sock"))),
            &["locked"],
        );
        storage.release();
        let _new = site.start(&flags);
        driver.reconnect(&site.path("disk.sock"), Resume::AvailableIndex);
        assert_eq!(driver.reap().status, OK);
    }
}

/// Whether a write makes the storage sync before it completes.
pub fn writes_through(storage: &FuseDisk, driver: &mut Driver) -> bool {
    let before = storage.state().syncs();
    driver.ok(&Req::write(0, &[1; 512]));
    storage.state().syncs() > before
}

#[test]
fn the_cache_mode_survives_a_crash_or_else_is_assumed_to_be_write_through() {
    require_root!();
    let site = Site::new();
    let storage = FuseDisk::mount(&site, vec![0; MIB as usize]);
    for (inflight, writeback, before_flush, after_flush) in
        [(true, 0, true, true), (true, 1, false, false), (false, 1, true, false)]
    {
        let daemon = site.start(FuseDisk::FLAGS);
        let mut driver = site.connect(Setup { inflight, ..Setup::default() });
        if writeback == 0 {
            driver.set_writeback(0);
        }
        daemon.kill();
        let _daemon = site.start(FuseDisk::FLAGS);
        driver.reconnect(&site.path("disk.sock"), Resume::UsedIndex);
        assert_eq!(driver.config_field(32, 1), writeback);
        assert_eq!(writes_through(&storage, &mut driver), before_flush);
        driver.ok(&Req::flush());
        assert_eq!(writes_through(&storage, &mut driver), after_flush);
    }
}

#[test]
fn a_failed_sync_survives_a_crash() {
    require_root!();
    let site = Site::new();
    let storage = FuseDisk::mount(&site, vec![0; MIB as usize]);
    let (daemon, mut driver) = site.serve(FuseDisk::FLAGS);
    storage.state().failing = Some((Call::Sync, libc::EIO));
    // No request of the guest's sees this sync, and the kernel reports its failure only once.
    assert_mentions(&complaint(&mut site.vblkctl("resize disk")), &["sync failed"]);
    storage.state().failing = None;
    daemon.kill();
    let _daemon = site.start(FuseDisk::FLAGS);
    driver.reconnect(&site.path("disk.sock"), Resume::UsedIndex);
    assert_eq!(driver.status(&Req::flush()), IOERR);
}

/// The bytes are spelled out, because running guests hold regions that earlier releases wrote.
#[test]
fn an_inflight_region_of_version_1_is_recovered() {
    let site = Site::new();
    let (daemon, mut driver) = site.serve("--create 1M");
    let fresh = inflight_bytes(&driver);
    assert_eq!(
        (fresh.len(), &fresh[8..12], &fresh[QUEUE_LEN..][..16]),
        (QUEUE_LEN + 64 + LARGE_QUEUE_LEN, &[1, 0, 0, 1][..], &b"vblkdinf\x01\0\0\0\x03\0\0\0"[..])
    );
    daemon.kill();

    let heads = [1, 2]
        .map(|byte| driver.submit(0, &Req::write(u64::from(byte) * 512, &[byte; 512])).1 as usize);
    let mut region = vec![0; QUEUE_LEN + 64];
    region[8..16].copy_from_slice(&[1, 0, 0, 1, 0, 0, 0, 0]);
    region[16 + 16 * heads[0]..][..16]
        .copy_from_slice(&[1, 0, 0, 0, 0, 0, 0, 0, 7, 0, 0, 0, 0, 0, 0, 0]);
    region[QUEUE_LEN..][..24]
        .copy_from_slice(b"vblkdinf\x01\0\0\0\x02\0\0\0\x11\x22\x33\0\0\0\0\0");
    driver.inflight.as_ref().unwrap().1.write_all_at(&region, 0).unwrap();
    // The first request is in the record alone: its place in the ring has been used again.
    driver.memory.store(driver.queues[0].available + 4, 0xffff);

    let _daemon = site.start("");
    driver.reconnect(&site.path("disk.sock"), Resume::AvailableIndex);
    assert_eq!([driver.reap().status, driver.reap().status], [OK; 2]);
    driver.expect(512, &[[1; 512], [2; 512]].concat());
    assert_eq!(driver.config_field(32, 1), 0);
}
