//! The sandbox, from outside and from within.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::process::Command;

use io_uring::{IoUring, opcode, squeue, types};
use seccompiler::{BpfProgram, SeccompAction, SeccompFilter};
use vblkd::daemon::sandbox::{Profile, Sandbox};

use crate::support::daemon::field;
use crate::support::host::LoopDevice;
use crate::support::*;

const NOBODY: u32 = 65534;

/// Exercises every kind of thread, and checks that each is confined and runs as `uid`.
fn check_confined(site: &Site, daemon: &Daemon, uid: u32) {
    let mut driver = site.connect(Setup { queues: 2, ..Setup::default() });
    let mut workload = Workload::on_empty_disk(1, driver.capacity());
    workload.run(&mut driver, 300, 8);
    workload.finish(&mut driver);
    let mut threads = daemon.threads("");
    assert!(threads.len() >= 7, "main, control, vhost-user, two queues and the pool");
    for child in daemon.proc_file(&format!("task/{}/children", daemon.pid())).split_whitespace() {
        threads.push(fs::read_to_string(format!("/proc/{child}/status")).unwrap());
    }
    assert_eq!(
        threads.iter().any(|status| field(status, "Name") == "vblkd-rings"),
        site.engine != "threads"
    );
    for status in threads {
        // This one keeps the right to open the device, and Landlock leaves it no other file.
        let (uid, kept) = if field(&status, "Name") == "vblkd-claims" { (0, 2) } else { (uid, 0) };
        let values = ["Seccomp", "NoNewPrivs", "CapEff", "CapPrm", "CapInh", "CapAmb"]
            .map(|name| field(&status, name).parse::<u64>());
        assert_eq!(values, [2, 1, kept, kept, 0, 0].map(Ok), "{status}");
        assert!(field(&status, "Uid").split('\t').all(|id| id == uid.to_string()), "{status}");
    }
    assert_eq!(daemon.log().lines().count(), 1, "no layer is missing");
}

#[test]
fn every_thread_is_confined_as_root_and_after_dropping_to_a_user() {
    require_root!();
    for site in Site::on_each_engine() {
        for (name, flags, uid) in [("a", "", 0), ("b", "--user nobody", NOBODY)] {
            // A device, whose discard must keep working with no privilege.
            let device = LoopDevice::new(&site, name, 8 * MIB, 512);
            let daemon = site.start(&format!("--blk-file {} --direct {flags}", device.0));
            check_confined(&site, &daemon, uid);
            assert_eq!(field(&daemon.proc_file("status"), "CapBnd").parse(), Ok(0));
            assert_eq!(site.ask("stats disk")["size"], 8 * MIB);
            daemon.stop();
        }
    }
}

#[test]
fn an_ordinary_user_is_confined_too() {
    require_root!();
    for site in Site::on_each_engine() {
        // The build directory may be closed to other users.
        site.run(&format!(
            "install -D '{}' bin/vblkd && chown nobody .",
            env!("CARGO_BIN_EXE_vblkd")
        ));
        let as_nobody = |flags: &str| {
            let line = format!(
                "exec bin/vblkd --socket-path disk.sock --blk-file disk.img --create 8M --engine {} {flags}",
                site.engine
            );
            let mut command = site.shell(&line);
            command
                .uid(NOBODY)
                .gid(NOBODY)
                .env_remove("VBLKD_RUNTIME_DIR")
                .env("XDG_RUNTIME_DIR", site.path(""));
            command
        };
        assert_mentions(&site.refusal_of(as_nobody("--user root")), &["needs root"]);
        assert_mentions(&site.refusal_of(as_nobody("--socket-group 0")), &["--socket-group"]);
        assert_mentions(&site.refusal_of(as_nobody("--blk-file bin/vblkd")), &["--read-only"]);
        check_confined(&site, &site.spawn(as_nobody("")).ready(), NOBODY);
        assert_eq!(site.ask("list --runtime-dir vblkd")[0]["name"], "disk");
    }
}

#[test]
fn the_sandbox_can_be_switched_off() {
    let site = Site::new();
    let (daemon, mut driver) = site.serve("--create 1M --sandbox off");
    driver.ok(&Req::flush());
    let ours = fs::read_to_string("/proc/self/status").unwrap();
    assert_eq!(
        field(&daemon.proc_file("status"), "Seccomp_filters"),
        field(&ours, "Seccomp_filters")
    );
    assert_mentions(&daemon.log(), &["sandbox off"]);
}

/// Makes a system call fail for `command`, as an older kernel or a container would.
fn without(call: libc::c_long, errno: i32, mut command: Command) -> Command {
    let (rules, arch) =
        (BTreeMap::from([(call, vec![])]), std::env::consts::ARCH.try_into().unwrap());
    let filter =
        SeccompFilter::new(rules, SeccompAction::Allow, SeccompAction::Errno(errno as u32), arch)
            .unwrap();
    let program = BpfProgram::try_from(filter).unwrap();
    // SAFETY: applying a compiled filter makes two system calls and allocates nothing.
    unsafe {
        command.pre_exec(move || {
            seccompiler::apply_filter(&program).map_err(|_| io::ErrorKind::Other.into())
        })
    };
    command
}

#[test]
fn a_kernel_that_lacks_something_gets_one_warning() {
    let site = Site::new();
    for (call, errno, warning, engine) in [
        (libc::SYS_landlock_create_ruleset, libc::ENOSYS, "lacks Landlock", "io-uring"),
        (libc::SYS_seccomp, libc::ENOSYS, "lacks seccomp", "io-uring"),
        (libc::SYS_io_uring_setup, libc::EPERM, "io_uring is not available", "threads"),
    ] {
        let daemon = site.spawn(without(call, errno, site.vblkd("--create 1M"))).ready();
        site.connect(Setup::default()).expect(0, &[0; 512]);
        assert_eq!(daemon.log().matches("warn:").count(), 1);
        assert_mentions(&daemon.log(), &[warning, &format!("{engine} engine")]);
        daemon.stop();
    }
    let insisting = without(libc::SYS_io_uring_setup, libc::EPERM, site.vblkd("--engine io-uring"));
    assert_mentions(&site.refusal_of(insisting), &["io_uring", "--engine threads"]);
}

fn submit(ring: &mut IoUring, entry: squeue::Entry) -> i32 {
    // SAFETY: what the entries point to outlives the wait for them.
    unsafe { ring.submission().push(&entry) }.unwrap();
    ring.submit_and_wait(1).unwrap();
    ring.completion().next().unwrap().result()
}

/// Enters the daemon's sandbox and tries the doors. With `seccomp` missing, Landlock alone must
/// keep the files closed.
fn try_to_escape(has_seccomp: bool) {
    let file = File::options().read(true).write(true).open("file").unwrap();
    let parent = std::os::unix::process::parent_id();
    let sandbox = Sandbox::new(true, None).unwrap();
    let rings = sandbox.ring_source().unwrap();
    sandbox.enter(Profile::Daemon { uses_io_uring: true, uses_xen: false }).unwrap();

    let denied = |what: &str, result: io::Result<()>| {
        assert_eq!(
            result.map_err(|error| error.kind()),
            Err(io::ErrorKind::PermissionDenied),
            "{what}"
        )
    };
    // SAFETY: each call is given numbers and pointers to live strings, and must fail anyway.
    let call = |number: libc::c_long, arguments: [usize; 4]| match unsafe {
        libc::syscall(number, arguments[0], arguments[1], arguments[2], arguments[3], -1, 0)
    } {
        -1 => Err(io::Error::last_os_error()),
        _ => Ok(()),
    };
    denied("open", File::open("file").map(drop));
    denied("create", File::create("new").map(drop));
    denied("delete", fs::remove_file("file"));
    denied("list", fs::read_dir(".").map(drop));
    denied("execute", call(libc::SYS_execve, [c"/bin/false".as_ptr().addr(), 0, 0, 0]));
    if !has_seccomp {
        return;
    }
    denied("network socket", std::net::UdpSocket::bind("127.0.0.1:0").map(drop));
    denied("Unix socket", std::os::unix::net::UnixDatagram::unbound().map(drop));
    denied("signal", call(libc::SYS_kill, [parent as usize, 0, 0, 0]));
    denied("signal a thread", call(libc::SYS_tgkill, [parent as usize, parent as usize, 0, 0]));
    denied(
        "signal on I/O",
        call(
            libc::SYS_fcntl,
            [file.as_raw_fd() as usize, libc::F_SETOWN as usize, parent as usize, 0],
        ),
    );
    denied("fork", call(libc::SYS_clone, [libc::SIGCHLD as usize, 0, 0, 0]));
    denied(
        "trace",
        call(libc::SYS_ptrace, [libc::PTRACE_PEEKDATA as usize, parent as usize, 0, 0]),
    );
    denied(
        "new code",
        call(
            libc::SYS_mmap,
            [0, 4096, libc::PROT_EXEC as usize, (libc::MAP_PRIVATE | libc::MAP_ANONYMOUS) as usize],
        ),
    );
    denied(
        "other ioctls",
        call(libc::SYS_ioctl, [file.as_raw_fd() as usize, libc::TIOCSTI as usize, 0, 0]),
    );
    std::thread::spawn(|| assert!(File::open("file").is_err())).join().unwrap();

    // Whatever it asks for, it gets one of the maker's rings, which was restricted at birth.
    let mut parameters = [0u32; 30];
    call(libc::SYS_io_uring_setup, [8, parameters.as_mut_ptr().addr(), 0, 0]).unwrap();
    assert_eq!(parameters, [0; 30], "the kernel's io_uring_setup has run");
    let mut ring = rings.make().unwrap();
    assert!(ring.submitter().register_restrictions(&mut []).is_err());
    ring.submitter().register_files(&[file.as_raw_fd()]).unwrap();
    ring.submitter().register_enable_rings().unwrap();
    let mut byte = [0u8];
    assert_eq!(
        submit(&mut ring, opcode::Read::new(types::Fixed(0), byte.as_mut_ptr(), 1).build()),
        1
    );
    for forbidden in [
        opcode::Read::new(types::Fd(file.as_raw_fd()), byte.as_mut_ptr(), 1).build(),
        opcode::Fsync::new(types::Fixed(0)).build(),
        opcode::OpenAt::new(types::Fd(libc::AT_FDCWD), c"file".as_ptr()).build(),
        opcode::Socket::new(libc::AF_UNIX, libc::SOCK_DGRAM, 0).build(),
    ] {
        assert_eq!(submit(&mut ring, forbidden), -libc::EACCES);
    }
}

#[test]
fn forbidden_calls_fail_inside_the_sandbox() {
    if let Ok(layers) = std::env::var("SANDBOX_UNDER_TEST") {
        return try_to_escape(layers == "all");
    }
    let site = Site::new();
    site.write("file", "x");
    let inner = |layers: &str| {
        let mut command = Command::new(std::env::current_exe().unwrap());
        command.args([
            "--exact",
            "sandbox::forbidden_calls_fail_inside_the_sandbox",
            "--test-threads=1",
        ]);
        command.env("SANDBOX_UNDER_TEST", layers).current_dir(site.path(""));
        command
    };
    assert_mentions(&succeed(&mut inner("all")), &["1 passed"]);
    assert_mentions(
        &succeed(&mut without(libc::SYS_seccomp, libc::ENOSYS, inner("Landlock"))),
        &["1 passed"],
    );
}
