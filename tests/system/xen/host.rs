//! The daemon on fakes for Xen, and what the toolstack and the hotplug script do there.

use std::path::{Path, PathBuf};

use super::blkfront::{Blkfront, Shape};
use super::rings::{MEMORY, Rings};
use super::xenstored::Xenstored;
use crate::support::workload::Requester;
use crate::support::*;

pub fn fake() -> PathBuf {
    Path::new(env!("CARGO_BIN_EXE_vblkd")).with_file_name("examples/xen_fake")
}

/// A guest's driver, of either protocol.
pub trait Front: Requester + Sized {
    /// What has the daemon speak it.
    const FLAGS: &str;
    /// The bytes of an entry of the record.
    const ENTRY: usize;

    /// Starts a guest, in a shape that `seed` chooses, and connects it to the running daemon.
    fn attach(host: &Host, seed: u64) -> Self;

    fn parts(&mut self) -> (&Vbd, &mut Rings);

    /// Whether it is connected, and has no response.
    fn is_quiet(&mut self) -> bool {
        let (vbd, rings) = self.parts();
        rings.pop().is_none() && vbd.get("state") == "4"
    }
}

pub struct Host {
    front_end: &'static str,
    pub site: Site,
    pub store: Xenstored,
}

/// The nodes of one device.
#[derive(Clone)]
pub struct Vbd {
    pub store: Xenstored,
    pub back: String,
    pub front: String,
}

impl Host {
    pub fn new(site: Site) -> Self {
        Self::of::<Blkfront>(site)
    }

    pub fn of<F: Front>(site: Site) -> Self {
        site.set_len("guest.memory", MEMORY);
        site.run("mkfifo $(seq -f kick-%g 0 15) $(seq -f call-%g 0 15)");
        Self { front_end: F::FLAGS, store: Xenstored::start(&site), site }
    }

    pub fn command(&self, flags: &str) -> std::process::Command {
        let (program, engine) = (fake(), self.site.engine);
        let mut command = self.site.shell(&format!(
            "exec '{}' {} --name disk --blk-file disk.img --engine {engine} {flags}",
            program.display(),
            self.front_end
        ));
        command.env("XENSTORED_PATH", "xenstored");
        command
    }

    #[track_caller]
    pub fn start(&self, flags: &str) -> Daemon {
        self.site.spawn(self.command(flags)).ready()
    }

    /// Writes a device's nodes, as libxl does.
    pub fn add(&self, domain: u16, extra: &[(&str, &str)]) -> Vbd {
        let (back, front) = (
            format!("backend/vbd/{domain}/51712"),
            format!("/local/domain/{domain}/device/vbd/51712"),
        );
        let vbd = Vbd { store: self.store.clone(), back, front };
        vbd.set_front("state", 1);
        let usual = [
            ("frontend", &*vbd.front),
            ("params", "disk"),
            ("script", "/etc/xen/scripts/block-vblkd"),
            ("mode", "w"),
            ("online", "1"),
            ("state", "1"),
        ];
        usual.iter().chain(extra).for_each(|(name, value)| vbd.set_back(name, value));
        vbd
    }

    /// A daemon, and a guest that is connected to it.
    pub fn serve(&self, flags: &str, shape: Shape) -> (Daemon, Blkfront) {
        (self.start(flags), self.attach(shape))
    }

    pub fn attach(&self, shape: Shape) -> Blkfront {
        let vbd = self.add(1, &[]);
        assert_eq!(vbd.hotplug(), "ok");
        Blkfront::connect(&self.site, &vbd, shape)
    }
}

impl Vbd {
    pub fn get(&self, name: &str) -> String {
        self.store.get(&format!("{}/{name}", self.back)).unwrap_or_default()
    }

    pub fn set_back(&self, name: &str, value: impl ToString) {
        self.store.set(&format!("{}/{name}", self.back), value);
    }

    pub fn set_front(&self, name: &str, value: impl ToString) {
        self.store.set(&format!("{}/{name}", self.front), value);
    }

    #[track_caller]
    pub fn wait_for(&self, name: &str, value: impl ToString) {
        let value = value.to_string();
        wait_until(&format!("the backend's {name} is {value}"), || self.get(name) == value);
    }

    /// Returns the daemon's answer to the script.
    pub fn hotplug(&self) -> String {
        self.set_back("vblkd-request", 1);
        wait_until("the daemon answers", || !self.get("vblkd-answer").is_empty());
        self.get("vblkd-answer")
    }

    /// Closes and opens again, as a boot loader and Windows do.
    pub fn reopen(&self) {
        for (front, back) in [(5, 5), (6, 6), (1, 2)] {
            self.set_front("state", front);
            self.wait_for("state", back);
        }
    }

    /// As `xl destroy` does.
    pub fn destroy(&self) {
        self.store.remove(&self.front);
        self.set_back("online", 0);
        self.set_back("state", 5);
        self.wait_for("state", 6);
        self.store.remove(&self.back);
    }
}
