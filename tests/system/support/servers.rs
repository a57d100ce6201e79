//! Storage servers on loopback, which end with their handles.

use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};

use super::{Bed, Site, succeed, wait_until};

/// Killed on drop.
pub struct Process(pub Child);

impl Process {
    pub fn start(site: &Site, line: &str) -> Self {
        Self(site.shell(&format!("exec {line} >>servers.log 2>&1")).spawn().unwrap())
    }

    /// Starts a server that listens on `nbd.sock`.
    pub fn nbd(site: &Site, line: &str) -> Self {
        let socket = site.path("nbd.sock");
        let _ = std::fs::remove_file(&socket);
        let server = Self::start(site, line);
        // The last field but two of a listening socket's line is its state.
        let listens =
            |line: &str| line.contains(" 00010000 ") && line.ends_with(socket.to_str().unwrap());
        wait_until("the server listens", || {
            std::fs::read_to_string("/proc/net/unix").unwrap().lines().any(listens)
        });
        server
    }

    /// Starts a server on a free port, which stands for `PORT` in the line.
    pub fn tcp(site: &Site, line: &str) -> (Self, u16) {
        let port = free_port();
        let server = Self::start(site, &line.replace("PORT", &port.to_string()));
        wait_until("the server listens", || TcpStream::connect(("127.0.0.1", port)).is_ok());
        (server, port)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

/// A cluster with the pool `disks`, whose files are in a site of their own.
pub struct Ceph {
    pub osd: Option<Process>,
    _monitor: Process,
    pub site: Site,
}

/// The shell command that runs `scripts/run-ceph` with these arguments.
fn run_ceph(arguments: &str) -> String {
    let (checkout, bed) = (env!("CARGO_MANIFEST_DIR"), Bed::Ceph.build());
    format!("'{checkout}/scripts/run-ceph' '{}' {arguments}", bed.display())
}

impl Ceph {
    pub fn start() -> Self {
        let site = Site::new();
        site.run(&run_ceph(&format!("init {}", free_port())));
        let monitor = Process::start(&site, &run_ceph("mon"));
        let mut ceph = Self { osd: None, _monitor: monitor, site };
        ceph.start_osd();
        ceph.site.run(&run_ceph("pool"));
        ceph.rbd("pool init disks");
        ceph
    }

    pub fn start_osd(&mut self) {
        self.osd = Some(Process::start(&self.site, &run_ceph("osd")));
    }

    pub fn command(&self, arguments: &str) -> Command {
        let mut command =
            self.site.shell(&format!("exec timeout 200 {} {arguments}", run_ceph("rbd")));
        command.stdin(Stdio::null());
        command
    }

    #[track_caller]
    pub fn rbd(&self, arguments: &str) -> String {
        succeed(&mut self.command(arguments))
    }

    /// Gives the monitor a command, and returns its answer.
    #[track_caller]
    pub fn tell(&self, command: serde_json::Value) -> String {
        self.site.run(&run_ceph(&format!("tell '{command}'")))
    }

    pub fn export(&self, image: &str) -> Vec<u8> {
        self.rbd(&format!("export disks/{image} - >exported"));
        self.site.read("exported")
    }

    /// The name of `image`, for a user who has only the rights that RBD needs.
    pub fn name(&self, image: &str) -> String {
        format!("rbd:disks/{image}:id=guest:conf={}", self.site.path("ceph.conf").display())
    }
}
