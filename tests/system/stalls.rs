//! A queue goes on while something that it touches is stuck or short.

use std::io::{Read, Write};

use vhost::VhostBackend;
use vhost::vhost_user::VhostUserFrontend;

use crate::support::driver::Resume;
use crate::support::fuse::{Call, FuseDisk, Stall};
use crate::support::host::{Freeze, LoopDevice, Mount};
use crate::support::*;

/// Makes `requests` available in one step.
pub fn submit_together(driver: &mut Driver, requests: &[Req]) {
    let heads: Vec<u16> = requests.iter().map(|request| driver.prepare(0, request).1).collect();
    driver.post(0, &heads);
}

fn get_id() -> Req {
    Req::new(kind::GET_ID, vec![], 20)
}

#[test]
fn a_write_to_a_frozen_filesystem_holds_up_no_read() {
    require_root!();
    for site in Site::on_each_engine() {
        let device = LoopDevice::new(&site, "backing", 32 * MIB, 512);
        site.run(&format!("mkfs.ext4 -q -b 4096 {}", device.0));
        let _mount = Mount::new(&site, &device.0);
        site.write("mnt/disk", noise(1, 4 * MIB));
        let (daemon, mut driver) = site.serve("--blk-file mnt/disk");
        let freeze = Freeze::new(&site);
        (0..40).for_each(|n| _ = driver.submit(0, &Req::write(MIB + n * 4096, &[2; 4096])));
        (0..10).for_each(|_| driver.expect(0, &noise(1, 8192)));
        // A thread that it starts has its name for a moment.
        wait_until("there is one rescuer", || daemon.threads("rescuer").len() == 1);
        // A read that must go to the device, and a change of the ring's settings.
        site.run("dd if=mnt/disk iflag=nocache count=0 status=none");
        driver.expect(0, &noise(1, 8192));
        crate::migration::start_logging(&driver);
        assert!(driver.try_reap().is_none());
        drop(freeze);
        (0..40).for_each(|_| assert_eq!(driver.reap().status, OK));
        driver.expect(MIB, &[2; 40 * 4096]);
        daemon.stop();
    }
}

#[test]
fn a_discard_on_a_device_does_not_stop_the_queue() {
    require_root!();
    for (site, flags) in
        Site::on_each_engine().chain(Site::on_each_engine()).zip(["", "", "--direct", "--direct"])
    {
        let storage = FuseDisk::mount(&site, noise(1, MIB));
        let device = LoopDevice::new(&site, "mnt/disk", MIB, 512);
        let (_daemon, mut driver) = site.serve(&format!("--blk-file {} {flags}", device.0));
        storage.state().stalling = Some(Call::Fallocate);
        driver.submit(0, &Req::ranges(kind::DISCARD, &[(512 * KIB, 64 * KIB, 0)]));
        storage.wait_for_stall();
        for (count, request) in [(2, Req::write(0, &[1; 4096])), (4, Req::read(8192, 4096))] {
            driver.submit(0, &request);
            driver.submit(0, &get_id());
            wait_until("the ID comes", || {
                site.ask("stats disk")["requests"]["get_id"]["count"] == count / 2
            });
        }
        storage.release();
        (0..5).for_each(|_| assert_eq!(driver.reap().status, OK));
    }
}

#[test]
fn a_full_standard_error_costs_only_log_lines() {
    let site = Site::new();
    let (mut reader, mut writer) = std::io::pipe().unwrap();
    let capacity = rustix::pipe::fcntl_getpipe_size(&writer).unwrap();
    writer.write_all(&vec![b'\n'; capacity]).unwrap();
    for is_read_at_last in [false, true] {
        let mut command = site.vblkd("--create 1M --log-level trace");
        let mut daemon = command.stderr(writer.try_clone().unwrap()).spawn().unwrap();
        wait_until("it answers", || site.vblkctl("stats disk").output().unwrap().status.success());
        let mut driver = site.connect(Setup::default());
        assert_eq!(driver.status(&Req::read(2 * MIB, 512)), IOERR);
        (0..300).for_each(|_| drop(driver.config()));
        driver.ok(&Req::flush());
        assert!(site.ask("stats disk")["log_lines_dropped"].as_u64() > Some(40));
        let mut log = Vec::new();
        while is_read_at_last && !String::from_utf8_lossy(&log).contains("standard error was full")
        {
            (&mut reader).take(1).read_to_end(&mut log).unwrap();
            log.retain(|byte| *byte != b'\n');
            log.drain(..log.len().saturating_sub(40));
        }
        let pid = rustix::process::Pid::from_child(&daemon);
        rustix::process::kill_process(pid, rustix::process::Signal::TERM).unwrap();
        wait_until("it stops", || daemon.try_wait().unwrap().is_some());
        assert!(daemon.wait().unwrap().success());
    }
}

#[test]
fn a_shortage_of_threads_fails_no_request() {
    require_root!();
    for site in Site::on_each_engine() {
        for (spare, flags) in
            [(0, "--direct"), (0, "--format qcow2"), (1, "--direct"), (3, "--format qcow2")]
        {
            let _ = std::fs::remove_file(site.path("disk.img"));
            let daemon = start_with_few_threads(&site, &format!("--create 8M {flags}"), 0, spare);
            let mut driver = site.connect(Setup { queues: 2, ..Setup::default() });
            let mut workload = Workload::on_empty_disk(spare.into(), 8 * MIB);
            workload.run(&mut driver, 300, 24);
            // The pool takes the thread of a stopped ring, and must give it back.
            workload.drain(&mut driver);
            driver.frontend.get_vring_base(1).unwrap();
            (0..24).for_each(|_| _ = driver.submit(0, &Req::flush()));
            (0..24).for_each(|_| assert_eq!(driver.reap().status, OK));
            driver.start_rings(Resume::UsedIndex).unwrap();
            workload.run(&mut driver, 100, 24);
            workload.finish(&mut driver);
            daemon.stop();
        }
    }
}

#[test]
fn a_shortage_of_memory_fails_no_request() {
    require_root!();
    for site in Site::on_each_engine() {
        let storage = FuseDisk::mount(&site, vec![0; MIB as usize]);
        let (daemon, mut driver) = site.serve(&format!("{} --direct", FuseDisk::FLAGS));
        storage.state().failing = Some((Call::Write, libc::ENOMEM));
        driver.submit(0, &Req::write(0, &[1; 4096]));
        daemon.wait_for_log("short of memory");
        storage.state().failing = None;
        assert_eq!((driver.reap().status, storage.state().data[0]), (OK, 1));
    }
}

/// Checks that the queue answers, whatever else it completes meanwhile. Returns the others' count.
fn expect_id(driver: &mut Driver) -> usize {
    let ticket = driver.submit(0, &get_id());
    std::iter::repeat_with(|| driver.reap()).take_while(|done| done.ticket != ticket).count()
}

#[test]
fn a_read_in_the_batch_of_a_discard_does_not_stop_the_queue() {
    require_root!();
    for site in Site::on_each_engine() {
        let storage = FuseDisk::mount(&site, noise(1, MIB));
        let device = LoopDevice::new(&site, "mnt/disk", MIB, 512);
        let (_daemon, mut driver) = site.serve(&format!("--blk-file {}", device.0));
        // The discard's thread must win a race, so there are several tries.
        for _ in 0..10 {
            storage.state().stalling = Some(Call::Fallocate);
            let mut batch = vec![Req::read(0, 32 * KIB); 15];
            batch.push(Req::ranges(kind::DISCARD, &[(512 * KIB, 64 * KIB, 0)]));
            submit_together(&mut driver, &batch);
            storage.wait_for_stall();
            let done = expect_id(&mut driver);
            storage.release();
            (done..batch.len()).for_each(|_| assert_eq!(driver.reap().status, OK));
        }
    }
}

#[test]
fn a_read_that_a_discard_overtakes_does_not_stop_the_queue() {
    require_root!();
    let site = Site::with_engine("io-uring");
    let storage = FuseDisk::mount(&site, noise(1, 8 * MIB));
    let device = LoopDevice::new(&site, "mnt/disk", 8 * MIB, 512);
    let (daemon, mut driver) = site.serve(&format!("--blk-file {}", device.0));
    let _release = Stall::new(&storage, Call::Read);
    driver.submit(0, &Req::read(4 * MIB, 4096));
    storage.wait_for_stall();
    driver.submit(0, &Req::ranges(kind::DISCARD, &[(6 * MIB, 64 * KIB, 0)]));
    let is_blocked = |status: &String| daemon::field(status, "State").starts_with('D');
    wait_until("the discard has begun", || daemon.threads("pool-bulk").iter().any(is_blocked));
    // The kernel goes on with the read while the queue sleeps, and then waits for the discard.
    storage.release_and_stall(Some(Call::Fallocate));
    storage.wait_for_stall();
    // It is not stuck on a kernel whose reads do not wait for discards.
    wait_until("the read has ended or is stuck", || {
        driver.queues[0].used_index(&driver.memory) > 0
            || daemon.threads("queue").iter().any(is_blocked)
    });
    let done = expect_id(&mut driver);
    storage.release();
    (done..2).for_each(|_| assert_eq!(driver.reap().status, OK));
}

#[test]
fn more_reads_than_a_stalled_device_can_queue_do_not_stop_the_queue() {
    require_root!();
    const READS: u64 = 200;
    for (image, flags) in [
        ("", ""),
        ("", "--direct"),
        ("inner/disk", ""),
        ("inner/disk", "--direct"),
        ("inner/tables", "--format qcow2"),
    ] {
        for site in Site::on_each_engine() {
            println!("{image} {flags}");
            let storage = FuseDisk::mount(&site, vec![0; 32 * MIB as usize]);
            let device = LoopDevice::new(&site, "mnt/disk", 32 * MIB, 512);
            site.run(&format!("mkfs.ext4 -q -b 4096 -O ^has_journal -E nodiscard {}", device.0));
            let _mount = (!image.is_empty()).then(|| Mount::at(&site, "inner", &device.0));
            let (path, stride) = match image {
                "" => (&*device.0, 64 * KIB),
                "inner/disk" => {
                    site.write(image, noise(1, READS * 64 * KIB));
                    (image, 64 * KIB)
                }
                // Each read needs a table of its own, and no data.
                _ => {
                    let zero = |n| format!(" -c 'write -q -z {}M 16k'", n * 32);
                    site.run(&format!(
                        "qemu-img create -f qcow2 -o cluster_size=16k {image} 8G; qemu-io -t unsafe {} {image}",
                        (0..READS).map(zero).collect::<String>()
                    ));
                    (image, 32 * MIB)
                }
            };
            let (_daemon, mut driver) = site.serve(&format!("--blk-file {path} {flags}"));
            site.run(&format!("sync {path}; dd if={path} iflag=nocache count=0; dd if=mnt/disk iflag=nocache count=0"));
            let _release = Stall::new(&storage, Call::Read);
            // A filesystem may have a path of its own for short direct reads, which never waits.
            let len = if flags == "--direct" { 32 * KIB } else { 4096 };
            let read = |n| Req::read(n * 37 % READS * stride, len).laid_out(Layout::Pieces(4096));
            submit_together(&mut driver, &(0..READS).map(read).collect::<Vec<_>>());
            let done = expect_id(&mut driver);
            storage.wait_for_stall();
            storage.release();
            (done..READS as usize).for_each(|_| assert_eq!(driver.reap().status, OK));
        }
    }
}

/// A daemon that can have `spare` threads beyond those for two queues. `case` is for that test alone.
fn start_with_few_threads(site: &Site, flags: &str, case: u32, spare: u32) -> Daemon {
    // Main, log, control, vhost-user, two queues, and with io_uring the ring maker.
    let needed = 6 + u32::from(site.engine == "io-uring");
    // The limit counts all threads of a user, so this one is used by nothing else.
    let user = 3_000_000 + std::process::id() * 64 + case * 16 + needed % 2 * 8 + spare;
    let command = site.vblkd(&format!("--user {user} {flags}"));
    site.spawn(site.through(&format!("prlimit --nproc={}", needed + spare), command)).ready()
}

#[test]
fn a_ring_starts_beside_a_busy_one_that_has_taken_every_thread() {
    require_root!();
    // Older kernels keep one worker for each thread that has used io_uring.
    let release = rustix::system::uname().release().to_string_lossy().into_owned();
    let keeps_workers = release.split('.').next().unwrap().parse::<u32>().unwrap() < 7;
    for site in Site::on_each_engine() {
        for spare in [u32::from(keeps_workers && site.engine == "io-uring"), 2] {
            let _ = std::fs::remove_file(site.path("disk.img"));
            let daemon = start_with_few_threads(&site, "--create 8M", 1, spare);
            let mut driver = site.connect(Setup { queues: 2, ..Setup::default() });
            let base = driver.frontend.get_vring_base(1).unwrap();
            driver.frontend.set_vring_base(1, base as u16).unwrap();
            // A part of a page goes to io_uring's workers, and a whole one calls for the rescuer.
            let writes = |len: usize| (0..24).map(move |n| Req::write(n * 8192, &vec![1; len]));
            let work = |driver: &mut Driver, len: usize| {
                submit_together(driver, &writes(len).collect::<Vec<_>>());
                (0..24).for_each(|_| assert_eq!(driver.reap().status, OK));
            };
            [4096, 512].into_iter().skip(spare as usize % 2).for_each(|len| work(&mut driver, len));
            let (frontend, kick) = (driver.frontend.clone(), driver.queues[1].kick.try_clone());
            let starter = std::thread::spawn(move || frontend.set_vring_kick(1, &kick.unwrap()));
            while !starter.is_finished() {
                [512, 4096].into_iter().for_each(|len| work(&mut driver, len));
            }
            starter.join().unwrap().unwrap();
            assert_eq!(driver.call_on(1, &Req::flush()).status, OK);
            work(&mut driver, 4096);
            daemon.stop();
        }
    }
}

#[test]
fn a_stalled_queue_does_not_use_up_the_wait_for_a_removed_region() {
    require_root!();
    let site = Site::with_engine("threads");
    let storage = FuseDisk::mount(&site, vec![0; MIB as usize]);
    // With no thread to spare, a queue waits for the storage itself.
    let _daemon = start_with_few_threads(&site, &format!("{} --direct", FuseDisk::FLAGS), 2, 0);
    let mut driver = site.connect(Setup { queues: 2, regions: 64, ..Setup::default() });
    let _release = Stall::new(&storage, Call::Read);
    driver.submit(1, &Req::read(0, 4096));
    storage.wait_for_stall();

    // The write's data ends in the second region.
    let head = driver.prepare(0, &Req::write(0, &[1; MIB as usize])).1;
    let (mut frontend, memory) = (driver.frontend.clone(), driver.memory.region(MIB, MIB));
    let changer = std::thread::spawn(move || {
        frontend.remove_mem_region(&memory).unwrap();
        frontend.add_mem_region(&memory).unwrap();
    });
    // That is longer than a request waits for a region.
    std::thread::sleep(std::time::Duration::from_millis(1500));
    driver.post(0, &[head]);
    std::thread::sleep(std::time::Duration::from_millis(100));
    storage.release();
    changer.join().unwrap();
    (0..2).for_each(|_| assert_eq!(driver.reap().status, OK));
}
