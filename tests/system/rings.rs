//! Notifications, and rings and memory that change under load.

use std::time::Duration;

use vhost::VhostBackend;
use vhost::vhost_user::VhostUserFrontend;

use crate::support::driver::{Resume, wait_for_any};
use crate::support::fuse::{Call, FuseDisk};
use crate::support::*;

#[test]
fn interrupts_are_sent_only_when_the_driver_wants_them() {
    for declined in [0, feature::EVENT_IDX] {
        let site = Site::new();
        let _daemon = site.start("--create 1M");
        let mut driver = site.connect(Setup { declined, ..Setup::default() });
        driver.wait_for_interrupt();
        let mut interrupted = |wanted: bool| {
            let queue = &driver.queues[0];
            queue.set_used_event(&driver.memory, queue.next_used + if wanted { 0 } else { 10 });
            driver.memory.store(queue.available, u16::from(!wanted));
            driver.submit(0, &Req::read(0, 512));
            let queue = &driver.queues[0];
            wait_until("it completes", || queue.used_index(&driver.memory) == queue.next_available);
            // The queue's thread answers this only after it has decided on the interrupt.
            driver.frontend.set_vring_err(0, &queue.error).unwrap();
            let interrupted = wait_for_any(&[&queue.call], Duration::ZERO);
            assert_eq!(driver.reap().status, OK);
            interrupted
        };
        assert_eq!([false, true, false, true].map(&mut interrupted), [false, true, false, true]);
    }
}

#[test]
fn the_smallest_and_largest_rings_work() {
    for site in Site::on_each_engine() {
        let _daemon = site.start("--create 1M");
        for ring_size in [1, 1024, 32768] {
            let mut driver = site.connect(Setup { ring_size, ..Setup::default() });
            let depth = ring_size.min(2000);
            for _ in 0..3 {
                (0..depth).for_each(|_| {
                    _ = driver.submit(0, &Req::read(0, 512).laid_out(Layout::Pieces(512)))
                });
                (0..depth).for_each(|_| assert_eq!(driver.reap().status, OK));
            }
        }
    }
}

#[test]
fn a_ring_that_stops_under_load_has_completed_all_that_it_took() {
    for site in Site::on_each_engine() {
        let _daemon = site.start("--create 8M --direct");
        let mut driver = site.connect(Setup { queues: 2, inflight: false, ..Setup::default() });
        let mut workload = Workload::on_empty_disk(1, 8 * MIB);
        for _ in 0..30 {
            workload.run(&mut driver, 20, 24);
            let bases = driver.stop_rings();
            assert_eq!(
                bases,
                driver
                    .queues
                    .iter()
                    .map(|queue| queue.used_index(&driver.memory))
                    .collect::<Vec<_>>()
            );
            driver.start_rings(Resume::UsedIndex).unwrap();
        }
        workload.finish(&mut driver);
    }
}

#[test]
fn stopping_disabling_and_resetting_wait_for_stalled_storage() {
    require_root!();
    let stops: [fn(&mut vhost::vhost_user::Frontend); 3] = [
        |frontend| assert_eq!(frontend.get_vring_base(0).unwrap(), 1),
        |frontend| frontend.set_vring_enable(0, false).unwrap(),
        |frontend| frontend.reset_device().unwrap(),
    ];
    for site in Site::on_each_engine() {
        let storage = FuseDisk::mount(&site, vec![0; MIB as usize]);
        let daemon = site.start(FuseDisk::FLAGS);
        for stop in stops {
            let mut driver = site.connect(Setup::default());
            storage.state().stalling = Some(Call::Write);
            driver.submit(0, &Req::write(0, &[1; 4096]));
            storage.wait_for_stall();
            let (mut frontend, wakeups) = (driver.frontend.clone(), daemon.wakeups("vhost-user"));
            let stopper = std::thread::spawn(move || stop(&mut frontend));

            wait_until("the stop has waited a while", || {
                stopper.is_finished() || daemon.wakeups("vhost-user") > wakeups + 5
            });
            assert!(!stopper.is_finished());
            storage.release();
            stopper.join().unwrap();
            assert_eq!(driver.try_reap().unwrap().status, OK);
            wait_until("the queue's thread has ended", || daemon.threads("queue-").is_empty());
        }
    }
}

#[test]
fn a_disabled_ring_leaves_requests_until_it_is_enabled() {
    let site = Site::new();
    let (_daemon, mut driver) = site.serve("--create 1M");
    driver.frontend.set_vring_enable(0, false).unwrap();
    driver.submit(0, &Req::write(0, &[1; 512]));
    assert_eq!(site.ask("stats disk")["queues"], 0);
    assert!(driver.try_reap().is_none());
    driver.frontend.set_vring_enable(0, true).unwrap();
    assert_eq!(driver.reap().status, OK);
}

#[test]
fn a_reset_keeps_the_memory_table_and_the_cache_mode() {
    let site = Site::new();
    let (_daemon, mut driver) = site.serve("--create 1M");
    driver.set_writeback(0);
    driver.ok(&Req::write(0, &[1; 512]));
    driver.frontend.reset_device().unwrap();
    driver.frontend.set_features(driver.features).unwrap();
    driver.start_rings(Resume::UsedIndex).unwrap();
    driver.expect(0, &[1; 512]);
    assert_eq!(site.ask("stats disk")["cache_mode"], "writethrough");
}

#[test]
fn memory_can_be_replaced_under_load() {
    for site in Site::on_each_engine() {
        let _daemon = site.start("--create 8M --direct");
        let mut driver = site.connect(Setup { queues: 2, regions: 256, ..Setup::default() });
        let mut workload = Workload::on_empty_disk(2, 8 * MIB);
        for round in 0..60 {
            // As QEMU does, remove and then add. Region 0 holds the rings, the next ones the data.
            let region = driver.memory.region(round % 3 * 256 * KIB, 256 * KIB);
            workload.run(&mut driver, 10, 8);
            driver.frontend.remove_mem_region(&region).unwrap();
            workload.fill(&mut driver, 16);
            driver.frontend.add_mem_region(&region).unwrap();
        }
        driver.frontend.set_mem_table(&[driver.memory.region(0, driver.memory.len())]).unwrap();
        workload.finish(&mut driver);
    }
}

#[test]
fn removed_memory_is_unmapped_and_requests_to_it_fail() {
    let site = Site::new();
    let daemon = site.start("--create 8M");
    let mut driver = site.connect(Setup { regions: 64, ..Setup::default() });
    driver.ok(&Req::read(0, 3 * MIB));
    driver.frontend.remove_mem_region(&driver.memory.region(MIB, MIB)).unwrap();
    assert_eq!(daemon.proc_file("maps").matches("test-guest").count(), 63);
    assert_eq!(driver.status(&Req::read(0, 3 * MIB)), IOERR);
}
