//! A guest that breaks every rule of the rings.

use vhost::VhostBackend;

use crate::support::driver::wait_for_any;
use crate::support::fuse::{Call, FuseDisk};
use crate::support::request::UNTOUCHED;
use crate::support::virtqueue::{Descriptor, INDIRECT, Virtqueue, WRITE};
use crate::support::*;

/// Places in guest memory that the driver's own allocations do not reach.
const HEADER: u64 = 32 * MIB;
const STATUS: u64 = HEADER + 4096;
const TABLE: u64 = 33 * MIB;
const DATA: u64 = 40 * MIB;
/// Raw chains start at this descriptor, for the same reason.
const HEAD: u16 = 200;

fn header() -> Descriptor {
    Descriptor::new(HEADER, 16, 0)
}

fn status() -> Descriptor {
    Descriptor::new(STATUS, 1, WRITE)
}

fn table(entries: usize) -> Descriptor {
    Descriptor::new(TABLE, 16 * entries as u32, INDIRECT)
}

/// Posts `direct` from [`HEAD`] on, as a read, and returns the status byte and the used length.
fn post_raw(driver: &mut Driver, direct: &[Descriptor], indirect: &[u8]) -> (u8, u32) {
    driver.memory.write(HEADER, &Req::read(0, 0).header());
    driver.memory.write(STATUS, &[UNTOUCHED]);
    driver.memory.write(TABLE, indirect);
    direct.iter().zip(HEAD..).for_each(|(descriptor, index)| {
        driver.queues[0].set_descriptor(&driver.memory, index, *descriptor)
    });
    driver.post(0, &[HEAD]);
    let (head, len) = reap_raw(driver, 0);
    assert_eq!(head, HEAD);
    (driver.memory.read(STATUS, 1)[0], len)
}

fn reap_raw(driver: &mut Driver, queue: usize) -> (u16, u32) {
    loop {
        match driver.queues[queue].reap(&driver.memory) {
            Some(entry) => return entry,
            None => driver.wait_for_interrupt(),
        }
    }
}

#[test]
fn a_broken_chain_completes_and_the_ring_goes_on() {
    let data = |address: u64, len: u32| Descriptor::new(address, len, WRITE);
    let read_into =
        |buffers: &[Descriptor]| Descriptor::table(&[&[header()], buffers, &[status()]].concat());
    let (no_status, failed) = ((UNTOUCHED, 0), (IOERR, 1));
    let looping = [header().then(1).encode(), status().then(0).encode()].concat();
    let cases = [
        ("a good chain", vec![table(3)], read_into(&[data(DATA, 512)]), (OK, 513)),
        ("a descriptor that leads to itself", vec![header().then(HEAD)], vec![], no_status),
        (
            "a loop",
            vec![header().then(HEAD + 1), data(DATA, 512).then(HEAD + 2), status().then(HEAD + 1)],
            vec![],
            no_status,
        ),
        ("a loop in a table", vec![table(2)], looping.clone(), no_status),
        ("a loop in a vast table", vec![Descriptor::new(TABLE, !15, INDIRECT)], looping, no_status),
        ("a next index outside the ring", vec![header().then(256)], vec![], no_status),
        (
            "a next index outside the table",
            vec![table(2)],
            read_into(&[data(DATA, 512)]),
            no_status,
        ),
        ("a nested table", vec![table(2)], Descriptor::table(&[header(), table(2)]), no_status),
        (
            "a table with a next",
            vec![table(1).then(HEAD + 1), status()],
            Descriptor::table(&[header()]),
            no_status,
        ),
        ("an empty table", vec![table(0)], vec![], no_status),
        ("a ragged table", vec![Descriptor::new(TABLE, 40, INDIRECT)], read_into(&[]), no_status),
        (
            "a table outside memory",
            vec![Descriptor::new(u64::MAX - 8, 32, INDIRECT)],
            vec![],
            no_status,
        ),
        ("no writable byte", vec![header()], vec![], no_status),
        (
            "a status outside memory",
            vec![header().then(HEAD + 1), data(1 << 40, 1)],
            vec![],
            no_status,
        ),
        (
            "a short header",
            vec![Descriptor::new(HEADER, 15, 0).then(HEAD + 1), status()],
            vec![],
            failed,
        ),
        (
            "a header outside memory",
            vec![Descriptor::new(1 << 40, 16, 0).then(HEAD + 1), status()],
            vec![],
            failed,
        ),
        ("data outside memory", vec![table(3)], read_into(&[data(1 << 40, 512)]), failed),
        (
            "data that runs off the end",
            vec![table(3)],
            read_into(&[data(64 * MIB - 256, 512)]),
            failed,
        ),
        ("data that wraps", vec![table(3)], read_into(&[data(u64::MAX - 255, 512)]), failed),
        (
            "readable after writable",
            vec![table(4)],
            read_into(&[data(DATA, 512), header()]),
            failed,
        ),
        (
            "as many segments as allowed",
            vec![table(2050)],
            read_into(&[data(DATA, 1); 2048]),
            (OK, 2049),
        ),
        ("too many segments", vec![table(2562)], read_into(&[data(DATA, 1); 2560]), failed),
        ("too many bytes", vec![table(19)], read_into(&[data(DATA, 16 << 20); 17]), failed),
    ];
    for site in Site::on_each_engine() {
        let (daemon, mut driver) = site.serve("--create 1G");
        for (name, direct, indirect, outcome) in &cases {
            assert_eq!(post_raw(&mut driver, direct, indirect), *outcome, "{name}");
            driver.ok(&Req::read(0, 512));
        }
        assert!(daemon.log().lines().count() <= 6, "logging is limited");
    }
}

#[test]
fn a_ring_past_saving_is_reported_and_the_rest_goes_on() {
    type Breaker = (&'static str, fn(&mut Driver));
    let breakers: [Breaker; 3] = [
        ("out of range", |driver| driver.post(0, &[256])),
        ("posted again", |driver| {
            let head = driver.prepare(0, &Req::flush()).1;
            driver.post(0, &[head, head]);
            assert_eq!(driver.reap().status, OK, "the first is served");
        }),
        ("jumped", |driver| {
            driver.memory.store(driver.queues[0].available + 2, 257);
            driver.queues[0].kick.write(1).unwrap();
        }),
    ];
    for site in Site::on_each_engine() {
        let daemon = site.start("--create 1M");
        for (reason, break_ring) in breakers {
            let mut driver = site.connect(Setup { queues: 2, ..Setup::default() });
            break_ring(&mut driver);
            assert!(wait_for_any(&[&driver.queues[0].error], TIMEOUT));
            daemon.wait_for_log(reason);
            driver.submit(0, &Req::flush());
            assert_eq!(driver.call_on(1, &Req::flush()).status, OK);
            driver.stop_rings();
            assert!(driver.try_reap().is_none());
        }
        site.connect(Setup::default()).ok(&Req::flush());
    }
}

#[test]
fn a_request_that_is_rewritten_in_flight_is_served_as_it_was() {
    require_root!();
    for site in Site::on_each_engine() {
        let storage = FuseDisk::mount(&site, noise(1, MIB));
        let (_daemon, mut driver) = site.serve(&format!("{} --direct", FuseDisk::FLAGS));
        storage.state().stalling = Some(Call::Read);
        driver.submit(0, &Req::read(0, 4096));
        storage.wait_for_stall();
        (0..3).for_each(|index| {
            driver.queues[0].set_descriptor(
                &driver.memory,
                index,
                Descriptor::new(DATA, 4096, WRITE),
            )
        });
        storage.release();
        assert_eq!(driver.reap().data, noise(1, 4096));
        assert_eq!(driver.memory.read(DATA, 4096), [0; 4096]);
    }
}

#[test]
fn reading_over_the_rings_and_scribbling_on_them_harms_only_that_guest() {
    for site in Site::on_each_engine() {
        site.write("disk.img", noise(2, MIB));
        let daemon = site.start("--format raw");
        let mut rng = fastrand::Rng::with_seed(2);
        for _ in 0..20 {
            let mut driver = site.connect(Setup::default());
            let Virtqueue { table, available, .. } = driver.queues[0];
            let chain =
                [header(), Descriptor::new(table + 4096 * rng.u64(..3), 8192, WRITE), status()];
            let head = driver.queues[0].chain(&driver.memory, &chain);
            driver.post(0, &[head]);
            for index in 0..2000 {
                let flags = rng.u16(..8);
                let descriptor = Descriptor {
                    address: rng.u64(..64 * KIB),
                    len: 1 << rng.u32(..14),
                    flags,
                    next: rng.u16(..260),
                };
                driver.queues[0].set_descriptor(&driver.memory, rng.u16(..256), descriptor);
                driver.memory.store(available + 4 + 2 * (index % 256), rng.u16(..256));
                driver.memory.store(available + 2, index as u16 / 4);
                driver.queues[0].kick.write(1).unwrap();
            }
            driver.stop_rings();
        }
        site.connect(Setup::default()).ok(&Req::flush());
        assert!(daemon.log().lines().count() <= 11);
        daemon.stop();
    }
}

#[test]
fn a_queue_that_is_never_empty_cannot_hold_up_a_stop() {
    for site in Site::on_each_engine() {
        let (daemon, mut driver) = site.serve("--create 8M");
        let keep_busy_until = |is_done: &dyn Fn() -> bool, driver: &mut Driver| {
            let start = std::time::Instant::now();
            while !is_done() {
                assert!(start.elapsed() < TIMEOUT);
                while driver.in_flight() < 60 {
                    driver.submit(0, &Req::read(0, 256 * KIB));
                }
                drop(driver.try_reap());
            }
        };
        let frontend = driver.frontend.clone();
        keep_busy_until(
            &|| site.ask("stats disk")["requests"]["read"]["count"].as_u64() > Some(0),
            &mut driver,
        );
        let stopper = std::thread::spawn(move || frontend.get_vring_base(0).unwrap());
        keep_busy_until(&|| stopper.is_finished(), &mut driver);
        assert_eq!(stopper.join().unwrap(), u32::from(driver.queues[0].used_index(&driver.memory)));
        daemon.stop();
    }
}

#[test]
fn private_memory_stays_bounded_with_every_queue_full_of_the_worst_requests() {
    require_root!();
    const QUEUES: usize = 256;
    for site in Site::on_each_engine() {
        let storage = FuseDisk::mount(&site, vec![0; 2 << 20]);
        let daemon = site.start(&format!("{} --direct", FuseDisk::FLAGS));
        let mut driver = site.connect(Setup { queues: QUEUES, ring_size: 512, ..Setup::default() });
        storage.state().stalling = Some(Call::Read);
        // Misaligned, so that each needs bouncing: many short chains, then the longest ones.
        let chains = [1, 2048].map(|segments| {
            let data =
                vec![
                    Descriptor::new(DATA + 1, if segments == 1 { 128 << 10 } else { 64 }, WRITE);
                    segments
                ];
            Descriptor::table(&[&[header()], &data[..], &[status()]].concat())
        });
        driver.memory.write(TABLE, &chains.concat());
        for queue in 0..QUEUES {
            let pointer = |head| {
                if head < 250 { table(3) } else { Descriptor::new(TABLE + 48, 16 * 2050, INDIRECT) }
            };
            (0..512).for_each(|head| {
                driver.queues[queue].set_descriptor(&driver.memory, head, pointer(head))
            });
            driver.post(queue, &(0..512).collect::<Vec<_>>());
        }
        let in_flight =
            || site.ask("stats disk")["requests"]["read"]["in_flight"].as_u64().unwrap();
        wait_until("every queue is full", || in_flight() >= 251 * QUEUES as u64);
        println!(
            "{} requests in flight, {} KiB private",
            in_flight(),
            daemon.private_bytes() / KIB
        );
        assert!(daemon.private_bytes() < 64 * MIB);
        daemon.signal(rustix::process::Signal::KILL);
        storage.release();
    }
}
