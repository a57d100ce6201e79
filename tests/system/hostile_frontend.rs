//! A frontend that breaks every rule of the protocol.

use std::fs::File;
use std::io::{Read, Write};
use std::net::Shutdown;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;

use rustix::fs::{MemfdFlags, SealFlags, fcntl_add_seals, memfd_create};
use vhost::vhost_user::VhostUserFrontend;
use vhost::vhost_user::message::FrontendReq::{self, *};
use vhost::{VhostBackend, VhostUserMemoryRegionInfo};
use vmm_sys_util::sock_ctrl_msg::ScmSocket;

use crate::migration::{send_log, start_logging};
use crate::support::driver::Resume;
use crate::support::fuse::{Call, FuseDisk};
use crate::support::memory::memfd;
use crate::support::*;

pub fn message(request: impl Into<u32>, claimed_len: u32, body: &[u64]) -> Vec<u8> {
    let header = [request.into(), 1, claimed_len].map(u32::to_ne_bytes).concat();
    header.into_iter().chain(body.iter().flat_map(|word| word.to_ne_bytes())).collect()
}

pub fn send(driver: &Driver, request: FrontendReq, body: &[u64], fds: &[RawFd]) {
    driver
        .stream
        .send_with_fds(&[&message(request, 8 * body.len() as u32, body)[..]], fds)
        .unwrap();
}

/// Stops the ring, changes the inflight region, and starts the ring again.
fn corrupt_inflight(driver: &mut Driver, changes: &[(u64, &[u8])]) {
    driver.stop_rings();
    changes.iter().for_each(|(offset, bytes)| {
        driver.inflight.as_ref().unwrap().1.write_all_at(bytes, *offset).unwrap()
    });
    assert!(driver.share().and_then(|()| driver.start_rings(Resume::UsedIndex)).is_err());
}

fn add_region(driver: &mut Driver, address: u64, len: u64, file: &File) {
    let region = VhostUserMemoryRegionInfo {
        guest_phys_addr: address,
        mmap_handle: file.as_raw_fd(),
        ..driver.memory.region(0, len)
    };
    let _ = driver.frontend.add_mem_region(&region);
}

type Abuse = (&'static str, fn(&mut Driver));

/// What the log must say, and what provokes it on a connection whose ring runs.
const ABUSES: &[Abuse] = &[
    ("type 999 is unknown", |driver| driver.stream.write_all(&message(999u32, 0, &[])).unwrap()),
    ("oversized", |driver| driver.stream.write_all(&message(SET_FEATURES, 1 << 30, &[])).unwrap()),
    ("truncated", |driver| {
        driver.stream.write_all(&message(SET_VRING_ADDR, 40, &[0])).unwrap();
        driver.stream.shutdown(Shutdown::Write).unwrap();
    }),
    ("wrong size", |driver| send(driver, SET_FEATURES, &[0, 0], &[])),
    ("unsupported", |driver| send(driver, SET_STATUS, &[0], &[])),
    ("descriptors", |driver| send(driver, GET_FEATURES, &[], &[driver.memory.file.as_raw_fd()])),
    ("descriptors", |driver| send(driver, SET_VRING_KICK, &[0], &[])),
    ("descriptors", |driver| {
        send(driver, SET_VRING_CALL, &[0], &[driver.queues[0].call.as_raw_fd(); 2])
    }),
    ("more descriptors", |driver| {
        send(driver, SET_VRING_CALL, &[0], &[driver.queues[0].call.as_raw_fd(); 60])
    }),
    ("not an eventfd", |driver| {
        send(driver, SET_VRING_KICK, &[0], &[driver.memory.file.as_raw_fd()])
    }),
    ("not an eventfd", |driver| {
        send(driver, SET_VRING_CALL, &[0], &[driver.memory.file.as_raw_fd()])
    }),
    ("wrong size", |driver| {
        send(driver, SET_MEM_TABLE, &[2, 0, MIB, 0, 0], &[driver.memory.file.as_raw_fd(); 2])
    }),
    ("no kick", |driver| send(driver, SET_VRING_KICK, &[0x100], &[])),
    ("one stream socket", |driver| {
        send(driver, SET_BACKEND_REQ_FD, &[], &[driver.memory.file.as_raw_fd()])
    }),
    ("not offered", |driver| send(driver, SET_FEATURES, &[1 << 34], &[])),
    ("no queue 4", |driver| send(driver, GET_VRING_BASE, &[4], &[])),
    ("power of two", |driver| send(driver, SET_VRING_NUM, &[100 << 32], &[])),
    ("power of two", |driver| send(driver, SET_VRING_NUM, &[65536 << 32], &[])),
    ("no ring index", |driver| send(driver, SET_VRING_BASE, &[65536 << 32], &[])),
    ("share=on", |driver| send(driver, SET_VRING_ADDR, &[0, 16, 32, 48, 0], &[])),
    ("not within one memory region", |driver| {
        driver.queues[0].used = driver.memory.len() - 16;
        let _ = driver.frontend.set_vring_addr(0, &driver.queues[0].addresses(None));
    }),
    ("larger than their file", |driver| add_region(driver, 1 << 32, 2 * MIB, &memfd(MIB))),
    ("overlaps", |driver| add_region(driver, MIB, MIB, &memfd(MIB))),
    ("not shared memory", |driver| add_region(driver, 1 << 32, MIB, &File::open("/").unwrap())),
    ("more than 509", |driver| {
        (1..510).for_each(|index| add_region(driver, index << 32, 4096, &memfd(4096)))
    }),
    ("no memory region", |driver| {
        drop(driver.frontend.remove_mem_region(&driver.memory.region(MIB, MIB)))
    }),
    ("log is too small", |driver| drop(send_log(driver, 8))),
    ("log is too small", |driver| {
        start_logging(driver);
        add_region(driver, 1 << 32, MIB, &memfd(MIB));
    }),
    ("region of 64 bytes is too small", |driver| {
        send(driver, SET_INFLIGHT_FD, &[64, 0, 256 << 16 | 1], &[memfd(64).as_raw_fd()])
    }),
    ("more than this device has", |driver| {
        send(driver, GET_INFLIGHT_FD, &[0, 0, u32::MAX.into()], &[])
    }),
    ("wrong version or size", |driver| corrupt_inflight(driver, &[(8, &[7])])),
    ("wrong version or size", |driver| corrupt_inflight(driver, &[(10, &[0xff, 0xff])])),
    ("far from the ring's", |driver| corrupt_inflight(driver, &[(14, &[0, 0x80]), (16, &[1])])),
    ("batch is out of range", |driver| corrupt_inflight(driver, &[(12, &[0xff; 4]), (16, &[1])])),
    ("tail is not ours", |driver| corrupt_inflight(driver, &[(4160, b"garbage!")])),
    ("has version 9", |driver| corrupt_inflight(driver, &[(4168, &[9])])),
    ("shrank", |driver| {
        let head = driver.prepare(0, &Req::flush()).1;
        // The ring stays, and the request's header goes.
        driver.memory.file.set_len(driver.queues[0].used + 4096).unwrap();
        driver.post(0, &[head]);
    }),
];

#[test]
fn each_abuse_ends_that_connection_with_one_line() {
    for site in Site::on_each_engine() {
        let daemon = site.start("--create 1M --num-queues 4");
        let descriptors = || daemon.proc_entries("fd").len();
        let idle = descriptors();
        for (reason, abuse) in ABUSES {
            println!("{reason}");
            let mut driver = site.connect(Setup::default());
            let lines = daemon.log().lines().count();
            abuse(&mut driver);
            driver.stream.set_read_timeout(Some(TIMEOUT)).unwrap();
            let end = driver.stream.read_to_end(&mut Vec::new()).map_err(|error| error.kind());
            assert!(matches!(end, Ok(_) | Err(std::io::ErrorKind::ConnectionReset)));
            site.connect(Setup::default()).ok(&Req::flush());
            let news: Vec<String> = daemon.log().lines().skip(lines).map(str::to_owned).collect();
            assert_eq!(news.len(), 1, "{news:?}");
            assert_mentions(&news[0], &["dropped the frontend", reason]);
        }
        wait_until("every descriptor is closed", || descriptors() <= idle);
        daemon.stop();
    }
}

#[test]
fn messages_out_of_order_are_refused() {
    let site = Site::new();
    let daemon = site.start("--create 1M");
    let mut stream = UnixStream::connect(site.path("disk.sock")).unwrap();
    stream.write_all(&message(GET_QUEUE_NUM, 0, &[])).unwrap();
    daemon.wait_for_log("GET_QUEUE_NUM: its feature has not been negotiated");

    let mut driver =
        Driver::connect(UnixStream::connect(site.path("disk.sock")).unwrap(), Setup::default());
    assert!(driver.start_rings(Resume::UsedIndex).is_err(), "there is no memory yet");
    daemon.wait_for_log("SET_VRING_ADDR");
    site.connect(Setup::default()).ok(&Req::flush());
}

#[test]
fn a_message_may_arrive_a_byte_at_a_time() {
    let site = Site::new();
    let (_daemon, mut driver) = site.serve("--create 1M");
    for byte in message(GET_VRING_BASE, 8, &[0]) {
        driver.stream.write_all(&[byte]).unwrap();
        std::thread::yield_now();
    }
    let mut reply = [0; 20];
    driver.stream.read_exact(&mut reply).unwrap();
    assert_eq!(reply[..4], u32::from(GET_VRING_BASE).to_ne_bytes());
}

#[test]
fn silence_between_messages_is_allowed_for_longer_than_silence_within_one() {
    let site = Site::new();
    let _patient = site.start("--create 1M");
    let impatient = site.start("--create 1M --blk-file other.img --socket-path other.sock");
    let silent = UnixStream::connect(site.path("disk.sock")).unwrap();
    let mut stalled = UnixStream::connect(site.path("other.sock")).unwrap();
    stalled.write_all(&[1, 0]).unwrap();
    impatient.wait_for_log("truncated");
    Driver::start_on(silent, Setup::default()).ok(&Req::flush());
}

#[test]
fn a_ring_stuck_on_its_call_descriptor_cannot_hold_up_the_stop_of_another() {
    require_root!();
    let site = Site::with_engine("io-uring");
    site.run("qemu-img create -f qcow2 start 4M && qemu-io -c 'write 0 64K' start");
    let storage = FuseDisk::mount(&site, site.read("start"));
    let _daemon = site.start(&format!("{} --format qcow2 --direct", FuseDisk::FLAGS));
    let mut driver = site.connect(Setup { queues: 2, ..Setup::default() });
    driver.call_on(1, &Req::read(0, 4096));
    driver.frontend.set_vring_err(1, &driver.queues[1].error).unwrap();
    driver::wait_for_any(&[&driver.queues[1].call], std::time::Duration::ZERO);
    driver.queues[1].call.write(u64::MAX - 1).unwrap();

    // Ring 1 blocks on the interrupt for the ID, while its read holds the cluster.
    storage.state().stalling = Some(Call::Read);
    driver.queues[1].set_used_event(&driver.memory, 1);
    let heads = [Req::read(0, 4096), Req::new(kind::GET_ID, vec![], 20)]
        .map(|request| driver.prepare(1, &request).1);
    driver.post(1, &heads);
    wait_until("the ID is there", || driver.queues[1].used_index(&driver.memory) == 2);
    storage.release();
    driver.submit(0, &Req::ranges(kind::DISCARD, &[(0, 64 * KIB, 0)]));
    wait_until("the discard has begun", || {
        site.ask("stats disk")["requests"]["discard"]["in_flight"] == 1
    });
    let frontend = driver.frontend.clone();
    let stopper = std::thread::spawn(move || frontend.get_vring_base(0).unwrap());
    wait_until("ring 0 has stopped", || stopper.is_finished());
    assert_eq!(stopper.join().unwrap(), 1);
}

#[test]
fn a_call_descriptor_that_blocks_cannot_hold_up_a_stop() {
    for site in Site::on_each_engine() {
        let (daemon, mut driver) = site.serve("--create 1M");
        driver.wait_for_interrupt();
        driver.queues[0].call.write(u64::MAX - 1).unwrap();
        driver.submit(0, &Req::flush());
        wait_until("it completes", || driver.queues[0].used_index(&driver.memory) == 1);
        assert_eq!(driver.stop_rings(), [1]);
        driver.start_rings(Resume::UsedIndex).unwrap();
        daemon.stop();
    }
}

#[test]
fn reads_into_very_many_pages_that_are_gone_end_only_that_connection() {
    read_into_very_many_pages_that_are_gone(SealFlags::empty());
}

#[test]
fn memory_that_has_shrunk_and_cannot_be_mapped_again_ends_only_that_connection() {
    read_into_very_many_pages_that_are_gone(SealFlags::FUTURE_WRITE);
}

fn read_into_very_many_pages_that_are_gone(seals: SealFlags) {
    use crate::support::virtqueue::{Descriptor, INDIRECT, WRITE};
    const PAGES: u64 = 2000;
    let site = Site::new();
    // The daemon itself fills the buffers of a read that finds no data, as it does from a mapping.
    let daemon = site.start("--create 1M --format qcow2 --num-queues 64");
    let mut driver = site.connect(Setup { queues: 64, memory: 64 * MIB, ..Setup::default() });
    let file = File::from(memfd_create("test-guest", MemfdFlags::ALLOW_SEALING).unwrap());
    file.set_len(2048 * MIB).unwrap();
    let region = driver.memory.region(64 * MIB, 2048 * MIB);
    let region =
        VhostUserMemoryRegionInfo { mmap_offset: 0, mmap_handle: file.as_raw_fd(), ..region };
    driver.frontend.add_mem_region(&region).unwrap();
    (0..64).for_each(|queue| _ = driver.call_on(queue, &Req::read(0, 512)));
    // So no ring is stopped before it has its request.
    daemon.signal(rustix::process::Signal::STOP);
    file.set_len(0).unwrap();
    fcntl_add_seals(&file, seals).unwrap();
    for queue in 0..64 {
        // The header is all zeroes, which is a read of sector 0.
        let header = 32 * MIB + queue * 64 * KIB;
        let page = |page| Descriptor::new(64 * MIB + (queue * PAGES + page) * 8192, 512, WRITE);
        let mut buffers = vec![Descriptor::new(header, 16, 0)];
        buffers.extend((0..PAGES).map(page).chain([Descriptor::new(header + 16, 1, WRITE)]));
        let table = Descriptor::table(&buffers);
        driver.memory.write(header + 32, &table);
        let pointer = Descriptor::new(header + 32, table.len() as u32, INDIRECT);
        let head = driver.queues[queue as usize].chain(&driver.memory, &[pointer]);
        driver.post(queue as usize, &[head]);
    }
    daemon.signal(rustix::process::Signal::CONT);
    driver.stream.set_read_timeout(Some(TIMEOUT)).unwrap();
    let _ = driver.stream.read_to_end(&mut Vec::new());
    site.connect(Setup::default()).ok(&Req::flush());
    daemon.wait_for_log("shrank");
    daemon.stop();
}
