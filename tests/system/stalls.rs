//! A queue goes on while something that it touches is stuck or short.

use std::io::{Read, Write};

use crate::support::driver::Resume;
use crate::support::fuse::{Call, FuseDisk};
use crate::support::host::{Freeze, LoopDevice, Mount};
use crate::support::*;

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
        wait_until("there is one stand-in", || daemon.threads("stand-in").len() == 1);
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
    // Main, log, control, vhost-user, two queues, and with io_uring the ring maker.
    for (site, needed) in Site::on_each_engine().zip([7, 6]) {
        for (spare, flags) in
            [(0, "--direct"), (0, "--format qcow2"), (1, "--direct"), (3, "--format qcow2")]
        {
            // The limit counts all threads of a user, so this one is used by nothing else.
            let user = 3_000_000 + std::process::id() * 32 + needed * 4 + spare;
            let _ = std::fs::remove_file(site.path("disk.img"));
            let command = site.vblkd(&format!("--create 8M --user {user} {flags}"));
            let limit = format!("prlimit --nproc={}", needed + spare);
            let daemon = site.spawn(site.through(&limit, command)).ready();
            let mut driver = site.connect(Setup { queues: 2, ..Setup::default() });
            let mut workload = Workload::on_empty_disk(spare.into(), 8 * MIB);
            workload.run(&mut driver, 300, 24);
            // The pool takes the thread of a stopped ring, and must give it back.
            workload.drain(&mut driver);
            vhost::VhostBackend::get_vring_base(&driver.frontend, 1).unwrap();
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
