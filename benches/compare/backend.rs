//! The programs that are measured.

use std::borrow::Cow;
use std::io;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};
use rustix::thread::{CpuSet, sched_setaffinity};

use crate::workloads::{Images, Pattern, Storage, Workload};
use crate::{BACKEND_CPU, CLIENT_CPU, Result};

const BUILT: &str = env!("CARGO_BIN_EXE_vblkd");
const SATURATING_DEPTH: usize = 128;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Backend {
    /// With these flags on top of the defaults.
    Vblkd(Cow<'static, str>),
    /// Another build of vblkd.
    Build(PathBuf),
    /// qemu-storage-daemon, with this `aio` setting.
    Qsd(&'static str),
    /// No backend: the client's own io_uring on the file.
    Bare,
    /// The same with [`SATURATING_DEPTH`] requests in flight, which finds the limit of the disk.
    Saturated,
    /// One that the user has started.
    External { name: String, socket: PathBuf },
}

/// What a client connects to. A process of ours ends on drop.
pub struct Server {
    /// The libblkio driver, and its path.
    pub driver: &'static str,
    pub path: PathBuf,
    pub image: PathBuf,
    pub direct: bool,
    child: Option<Child>,
}

pub fn pin_to(cpu: usize) -> io::Result<()> {
    let mut set = CpuSet::new();
    set.set(cpu);
    Ok(sched_setaffinity(None, &set)?)
}

/// Lets the processes that `start` makes run on both CPUs.
pub fn on_any_cpu<T>(start: impl FnOnce() -> T) -> T {
    let mut set = CpuSet::new();
    [CLIENT_CPU, BACKEND_CPU].into_iter().for_each(|cpu| set.set(cpu));
    let started = sched_setaffinity(None, &set).map(|()| start());
    pin_to(CLIENT_CPU).and(started.map_err(Into::into)).expect("the benchmark has both CPUs")
}

impl Backend {
    pub const DEFAULT: Self = Self::Vblkd(Cow::Borrowed(""));

    pub fn parse_external(text: &str) -> std::result::Result<Self, &'static str> {
        let (name, socket) = text.split_once('=').ok_or("expected NAME=SOCKET")?;
        Ok(Self::External { name: name.to_owned(), socket: socket.into() })
    }

    pub fn suited_to(workload: &Workload) -> Vec<Self> {
        if workload.storage.is_remote() {
            return vec![Self::DEFAULT, Self::Qsd("none")];
        }
        let mut all = vec![
            Self::DEFAULT,
            Self::Vblkd("--engine threads".into()),
            Self::Qsd("threads"),
            Self::Qsd("io_uring"),
        ];
        all.extend(workload.storage.is_direct().then_some(Self::Qsd("native")));
        all.extend((workload.storage.format() == "raw").then_some(Self::Bare));
        let is_deep = workload.depth > 1 && workload.pattern != Pattern::WriteAndFlush;
        all.extend((workload.storage == Storage::Direct && is_deep).then_some(Self::Saturated));
        all
    }

    /// What is run on this backend in the row of `workload`.
    pub fn load(&self, workload: &Workload) -> Workload {
        let depth = if *self == Self::Saturated { SATURATING_DEPTH } else { workload.depth };
        Workload { depth, ..*workload }
    }

    pub fn name(&self) -> String {
        match self {
            Self::Vblkd(flags) => format!("vblkd {flags}").trim_end().to_owned(),
            Self::Build(_) => "other build".to_owned(),
            Self::Qsd(aio) => format!("QSD aio={aio}"),
            Self::Bare => "bare file".to_owned(),
            Self::Saturated => format!("bare file, depth {SATURATING_DEPTH}"),
            Self::External { name, .. } => name.clone(),
        }
    }

    pub fn start(&self, images: &Images, image: &Path, workload: &Workload) -> Result<Server> {
        let (direct, format, socket) =
            (workload.storage.is_direct(), workload.storage.format(), images.path("disk.sock"));
        let mut server = Server {
            driver: "virtio-blk-vhost-user",
            path: socket.clone(),
            image: image.into(),
            direct,
            child: None,
        };
        let serving = |program: &Path, flags: &str| {
            let mut command = vblkd_at(program, images, image, &socket);
            command
                .args(["--format", format])
                .args(direct.then_some("--direct"))
                .args(workload.pattern.writes_through().then_some("--write-cache=off"))
                .args(flags.split_whitespace());
            command
        };
        let mut command = match self {
            Self::Bare | Self::Saturated => {
                (server.driver, server.path) = ("io_uring", image.to_owned());
                return Ok(server);
            }
            Self::External { socket, .. } => {
                server.path = socket.clone();
                return Ok(server);
            }
            Self::Vblkd(flags) => serving(BUILT.as_ref(), flags),
            Self::Build(program) => serving(program, ""),
            Self::Qsd(aio) => {
                let (name, direct) = (image.display(), if direct { "on" } else { "off" });
                let store = match workload.storage {
                    Storage::Nbd => format!(
                        "nbd,server.type=inet,server.host=127.0.0.1,server.port={}",
                        images.servers.nbd_port(image)
                    ),
                    // With its cache on, it would lose completed writes when killed.
                    Storage::Rbd => format!(
                        "rbd,pool=disks,image=disk,user=guest,cache.direct=on,conf={}",
                        images.servers.ceph(image).site.path("ceph.conf").display()
                    ),
                    Storage::Loop => {
                        format!("host_device,filename={name},cache.direct=on,aio={aio}")
                    }
                    _ => format!("file,filename={name},cache.direct={direct},aio={aio}"),
                };
                qsd(&store, &socket, format, workload.pattern.writes_through())
            }
        };
        let _ = std::fs::remove_file(&socket);
        // SAFETY: setting the affinity is one system call.
        unsafe { command.pre_exec(|| pin_to(BACKEND_CPU)) };
        server.child = Some(
            command.spawn().map_err(|error| format!("cannot start {}: {error}", self.name()))?,
        );
        let listens = || vblkd::base::socket::is_live(&socket);
        if vblkd::base::clock::retry(Duration::from_secs(10), listens)? {
            Ok(server)
        } else {
            Err(format!("{} did not start", self.name()).into())
        }
    }
}

pub fn vblkd(images: &Images, image: &Path, socket: &Path) -> Command {
    vblkd_at(BUILT.as_ref(), images, image, socket)
}

fn vblkd_at(program: &Path, images: &Images, image: &Path, socket: &Path) -> Command {
    let mut command = Command::new(program);
    command
        .arg("--blk-file")
        .arg(image)
        .arg("--socket-path")
        .arg(socket)
        .args(["--log-level", "warn"]);
    command.env("VBLKD_RUNTIME_DIR", images.path("run")).env("VBLKD_BACKING_DIR", images.path(""));
    command
}

pub fn vblkctl(images: &Images) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_vblkctl"));
    command.env("VBLKD_RUNTIME_DIR", images.path("run"));
    command
}

/// `store` is a driver and its options.
pub fn qsd(store: &str, socket: &Path, format: &str, writes_through: bool) -> Command {
    let (socket, writes_through) = (socket.display(), if writes_through { "on" } else { "off" });
    let mut command = Command::new("qemu-storage-daemon");
    command.args(["--object", "iothread,id=io", "--blockdev"]);
    command.arg(format!("node-name=raw,driver={store}"));
    if format == "qcow2" {
        command.args(["--blockdev", "driver=qcow2,node-name=qcow2,file=raw"]);
    }
    command.args(["--chardev", &format!("socket,id=qmp,path={socket}.qmp,server=on,wait=off")]);
    command.args(["--monitor", "chardev=qmp"]);
    // Unless the iothread is fixed, a backup makes it abort.
    command.arg("--export").arg(format!(
        "type=vhost-user-blk,id=disk,node-name={format},addr.type=unix,addr.path={socket},writable=on,writethrough={writes_through},iothread=io,fixed-iothread=on"
    ));
    command
}

impl Server {
    pub fn pid(&self) -> Option<u32> {
        self.child.as_ref().map(Child::id)
    }

    /// The CPU time that the backend has used, the kernel's workers and its helpers included.
    pub fn cpu_time(&self) -> Option<Duration> {
        let pid = self.pid()?;
        let helpers = std::fs::read_to_string(format!("/proc/{pid}/task/{pid}/children")).ok()?;
        helpers.split_whitespace().flat_map(str::parse).chain([pid]).map(cpu_time).sum()
    }
}

fn cpu_time(pid: u32) -> Option<Duration> {
    let (mut clock, mut time) = (0, libc::timespec { tv_sec: 0, tv_nsec: 0 });
    // SAFETY: each call fills the one variable that it is given.
    let has_time = unsafe {
        libc::clock_getcpuclockid(pid.cast_signed(), &raw mut clock) == 0
            && libc::clock_gettime(clock, &raw mut time) == 0
    };
    has_time.then(|| Duration::new(time.tv_sec as u64, time.tv_nsec as u32))
}

pub fn terminate(child: &mut Child) {
    let _ = kill_process(Pid::from_child(child), Signal::TERM);
    // With a backup running, qemu-storage-daemon may never end.
    let _ = vblkd::base::clock::retry(Duration::from_secs(1), || Ok(child.try_wait()?.is_some()));
    let _ = child.kill();
    let _ = child.wait();
}

impl Drop for Server {
    fn drop(&mut self) {
        self.child.iter_mut().for_each(terminate);
    }
}
