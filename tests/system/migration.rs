//! Dirty logging, device state, and handing the image from one daemon to another.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;

use vhost::vhost_user::VhostUserFrontend;
use vhost::vhost_user::message::{
    VhostTransferStateDirection as Direction, VhostTransferStatePhase::STOPPED,
};
use vhost::{VhostBackend, VhostUserDirtyLogRegion};

use crate::crash::writes_through;
use crate::support::driver::Resume;
use crate::support::fuse::{Call, FuseDisk};
use crate::support::host::is_locked;
use crate::support::memory::memfd;
use crate::support::*;

pub fn send_log(driver: &Driver, len: u64) -> vhost::Result<File> {
    let log = memfd(len);
    let region =
        VhostUserDirtyLogRegion { mmap_size: len, mmap_offset: 0, mmap_handle: log.as_raw_fd() };
    driver.frontend.set_log_base(0, Some(region)).map(|()| log)
}

pub fn new_log(driver: &Driver) -> File {
    send_log(driver, driver.memory.len() / 4096 / 8).unwrap()
}

pub fn start_logging(driver: &Driver) -> File {
    let log = new_log(driver);
    driver.frontend.set_features(driver.features | feature::LOG_ALL).unwrap();
    for (index, queue) in driver.queues.iter().enumerate() {
        driver.frontend.set_vring_addr(index, &queue.addresses(Some(queue.used))).unwrap();
    }
    log
}

fn dirty_pages(log: &File) -> Vec<usize> {
    let mut bits = vec![0; log.metadata().unwrap().len() as usize];
    log.read_exact_at(&mut bits, 0).unwrap();
    (0..bits.len() * 8).filter(|page| bits[page / 8] >> (page % 8) & 1 != 0).collect()
}

pub fn save_state(driver: &Driver) -> Vec<u8> {
    let (mut reader, writer) = std::io::pipe().unwrap();
    driver.frontend.set_device_state_fd(Direction::SAVE, STOPPED, writer.into()).unwrap();
    let mut state = Vec::new();
    reader.read_to_end(&mut state).unwrap();
    driver.frontend.check_device_state().unwrap();
    state
}

fn load_state(driver: &Driver, state: &[u8]) -> vhost::Result<()> {
    let (reader, mut writer) = std::io::pipe().unwrap();
    driver.frontend.set_device_state_fd(Direction::LOAD, STOPPED, reader.into())?;
    writer.write_all(state).unwrap();
    drop(writer);
    driver.frontend.check_device_state()
}

/// Moves a driver whose rings have stopped to another daemon. The inflight region stays behind.
pub fn arrive(driver: &mut Driver, socket: &std::path::Path, state: Option<&[u8]>) {
    driver.redial(socket);
    driver.config();
    driver.inflight = None;
    state.inspect(|state| load_state(driver, state).unwrap());
    driver.share().unwrap();
    driver.start_rings(Resume::UsedIndex).unwrap();
}

#[test]
fn every_page_that_the_device_changes_is_logged() {
    require_program!("qemu-img");
    for site in Site::on_each_engine() {
        site.write("disk.img", &Workload::on_used_disk(0, 2 * MIB).image()[..(2 << 20) - 100]);
        site.run("qemu-img convert -c -O qcow2 disk.img compressed.qcow2");
        for flags in ["", "--direct", "--blk-file compressed.qcow2 --format qcow2"] {
            let _daemon = site.start(flags);
            let mut driver = site.connect(Setup {
                memory: 8 * MIB,
                regions: 32,
                ring_size: 1024,
                ..Setup::default()
            });
            let mut log = start_logging(&driver);
            for round in 0..12 {
                let requests = [
                    Req::read(round * 100 * KIB, 300 * KIB),
                    Req::read(512, 20 * KIB).laid_out(Layout::Ragged(round)),
                    Req::read(2 * MIB - 8192, 8192).laid_out(Layout::Pieces(512)),
                    Req::read(2 * MIB, 8192),
                    Req::write(0, &[1; 8192]),
                    Req::new(kind::GET_ID, vec![], 20),
                    Req::flush(),
                ];
                let heads = requests.map(|request| driver.prepare(0, &request).1);
                let before = driver.memory.read(0, 8 * MIB);
                driver.post(0, &heads);
                let queue = &driver.queues[0];
                wait_until("all complete", || {
                    queue.used_index(&driver.memory) == queue.next_available
                });
                let after = driver.memory.read(0, 8 * MIB);
                // As cloud-hypervisor does: swap in a new log, and then read the old one.
                let dirty = dirty_pages(&std::mem::replace(&mut log, new_log(&driver)));
                let changed =
                    |page: &usize| before[page * 4096..][..4096] != after[page * 4096..][..4096];
                let missed: Vec<usize> =
                    (0..2048).filter(changed).filter(|page| !dirty.contains(page)).collect();
                assert_eq!(
                    missed,
                    [queue.available as usize / 4096],
                    "only the driver's own page may be missing"
                );
                assert!(dirty.len() < 110, "{} pages are marked", dirty.len());
                heads.iter().for_each(|_| drop(driver.reap()));
            }
            driver.frontend.set_features(driver.features).unwrap();
            let before = dirty_pages(&log);
            driver.ok(&Req::read(0, MIB));
            assert_eq!(dirty_pages(&log), before, "logging is off");
        }
    }
}

#[test]
fn a_read_that_was_in_flight_when_logging_began_is_logged() {
    require_root!();
    let site = Site::new();
    let storage = FuseDisk::mount(&site, noise(1, MIB));
    let (_daemon, mut driver) = site.serve(&format!("{} --direct", FuseDisk::FLAGS));
    storage.state().stalling = Some(Call::Read);
    driver.submit(0, &Req::read(0, 64 * KIB));
    storage.wait_for_stall();
    let log = start_logging(&driver);
    assert!(dirty_pages(&log).len() <= 1, "a mark must follow its write");
    storage.release();
    driver.reap();
    driver.stop_rings();
    assert_eq!(dirty_pages(&log).len(), 16 + 2, "the data, the status and the used ring");
}

/// Migrates a busy disk between two daemons on one image, several times.
pub fn there_and_back(site: &Site, flags: &str, workload: &mut Workload) {
    let source = site.start(flags);
    let destination = site.start(&format!("{flags} --incoming --socket-path other.sock"));
    let mut driver = site.connect(Setup { queues: 3, ..Setup::default() });
    for socket in ["other.sock", "disk.sock"].repeat(3) {
        workload.run(&mut driver, 100, 16);
        start_logging(&driver);
        workload.run(&mut driver, 50, 16);
        assert!(is_locked(site, "disk.img"));
        driver.stop_rings();
        assert!(!is_locked(site, "disk.img"));
        assert_eq!(host::unwritten_pages(&site.path("disk.img")).unwrap_or(0), 0);
        arrive(&mut driver, &site.path(socket), None);
    }
    workload.finish(&mut driver);
    destination.stop();
    source.stop();
}

#[test]
fn the_image_changes_hands_with_the_guest() {
    require_program!("qemu-io");
    for site in Site::on_each_engine() {
        site.set_len("disk.img", 8 * MIB);
        there_and_back(&site, "", &mut Workload::on_empty_disk(2, 8 * MIB));
    }
}

#[test]
fn a_pause_keeps_the_lock_and_a_cancelled_migration_takes_it_back() {
    require_program!("qemu-io");
    let site = Site::new();
    let (_daemon, mut driver) = site.serve("--create 1M");
    driver.ok(&Req::flush());
    driver.stop_rings();
    assert!(is_locked(&site, "disk.img"));
    driver.start_rings(Resume::UsedIndex).unwrap();

    start_logging(&driver);
    // cloud-hypervisor only disables its rings.
    driver.frontend.set_vring_enable(0, false).unwrap();
    assert!(!is_locked(&site, "disk.img"));
    assert_eq!(site.ask("stats disk")["state"], "migrating");
    driver.frontend.set_features(driver.features).unwrap();
    driver.frontend.set_vring_enable(0, true).unwrap();
    driver.ok(&Req::write(0, &[1; 512]));
    assert!(is_locked(&site, "disk.img"));
    assert_eq!(site.ask("stats disk")["cache_mode"], "writeback");
}

#[test]
fn a_destination_writes_nothing_while_the_source_holds_the_lock() {
    let site = Site::new();
    let source = site.start("--create 1M");
    let destination = site.start("--incoming --socket-path other.sock");
    let mut driver = Driver::start(&site.path("other.sock"), Setup::default());
    driver.submit(0, &Req::write(0, &[1; 512]));
    destination.wait_for_log("holds the image lock");
    assert_eq!((driver.stop_rings(), site.read("disk.img")[0]), (vec![0], 0));
    driver.start_rings(Resume::UsedIndex).unwrap();
    site.ask("resize disk 2M");
    source.stop();
    assert_eq!((driver.reap().status, driver.capacity()), (OK, 2 * MIB));
}

#[test]
fn a_destination_drops_its_stale_cache() {
    require_root!();
    let site = Site::new();
    let storage = FuseDisk::mount(&site, vec![1; MIB as usize]);
    // Looking at the format has brought the first page into this host's cache.
    let _daemon = site.start(&format!("{} --incoming", FuseDisk::FLAGS));
    storage.state().data.fill(2);
    site.connect(Setup::default()).expect(0, &[2; 4096]);
}

#[test]
fn the_cache_mode_and_a_failed_sync_travel_as_device_state() {
    require_root!();
    let site = Site::new();
    let storage = FuseDisk::mount(&site, vec![0; MIB as usize]);
    let (_source, mut driver) = site.serve(FuseDisk::FLAGS);
    let _destination =
        site.start(&format!("{} --incoming --socket-path other.sock", FuseDisk::FLAGS));
    driver.set_writeback(0);
    driver.stop_rings();
    let state = save_state(&driver);
    // Spelled out, because snapshots hold state that earlier releases wrote.
    assert_eq!(state, b"vblkdsta\x01\0\0\0\x02\0\0\0");
    arrive(&mut driver, &site.path("other.sock"), Some(&state));
    driver.ok(&Req::flush());
    assert!(writes_through(&storage, &mut driver));

    storage.state().failing = Some((Call::Sync, libc::EIO));
    driver.stop_rings();
    let state = save_state(&driver);
    assert_eq!(state, b"vblkdsta\x01\0\0\0\x02\x01\0\0");
    storage.state().failing = None;
    arrive(&mut driver, &site.path("disk.sock"), Some(&state));
    assert_eq!(driver.status(&Req::flush()), IOERR);
}

#[test]
fn with_no_device_state_a_destination_writes_through_until_the_first_flush() {
    require_root!();
    let site = Site::new();
    let storage = FuseDisk::mount(&site, vec![0; MIB as usize]);
    let _daemon = site.start(FuseDisk::FLAGS);
    let mut driver = site.connect(Setup { start: 1234, ..Setup::default() });
    // Firmware that cannot read the mode flushes first, which proves nothing.
    driver.frontend.set_features(driver.features & !feature::CONFIG_WCE).unwrap();
    driver.ok(&Req::flush());
    driver.frontend.set_features(driver.features).unwrap();
    assert!(writes_through(&storage, &mut driver));
    driver.ok(&Req::flush());
    assert!(!writes_through(&storage, &mut driver));
}

#[test]
fn foreign_or_damaged_device_state_is_refused() {
    let site = Site::new();
    let (daemon, mut driver) = site.serve("--create 1M");
    driver.stop_rings();
    for state in [
        &b""[..],
        b"vblkdsta\x02\0\0\0\x03\0\0\0",
        b"vblkdsta\x01\0\0\0\x09\0\0\0",
        b"vblkdsta\x01\0\0\0\x03\0\0\0!",
    ] {
        assert!(load_state(&driver, state).is_err());
    }
    assert_mentions(&daemon.log(), &["not written by vblkd", "version 2", "corrupt"]);
    load_state(&driver, b"vblkdsta\x01\0\0\0\x03\0\0\0").unwrap();
}
