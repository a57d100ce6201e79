//! Finds the drives, and what is known of each.
//!
//! The fields of these structures are a stable interface: see `docs/drives.md`.

use std::collections::BTreeSet;
use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Serialize;

use super::sysfs::{SECTOR, name_of, number, text};
use super::traffic::{Counters, Rates};
use super::{nvme, stack};
use crate::base::fail;
use crate::control::registry::Entry;
use crate::ctl::units::files_in;

/// An NVMe controller, or a whole block device of another kind.
#[derive(Debug, Default, Serialize)]
pub struct Drive {
    pub name: String,
    pub is_nvme: bool,
    pub model: Option<String>,
    pub serial: Option<String>,
    pub firmware: Option<String>,
    pub address: Option<String>,
    /// The bytes of its block devices.
    pub size: u64,
    pub disks: BTreeSet<String>,
    pub namespaces: Vec<Namespace>,
    pub counters: Counters,
    /// What only an NVMe controller itself can tell.
    #[serde(flatten)]
    pub answers: nvme::Answers,
    /// Why the controller could not be asked.
    pub unreadable: Option<String>,
    pub rates: Option<Rates>,
    /// The sysfs directories of its block devices.
    #[serde(skip)]
    directories: Vec<PathBuf>,
}

#[derive(Debug, Serialize)]
pub struct Namespace {
    pub name: String,
    pub id: u32,
    pub size: u64,
    pub sector_size: u64,
    pub kernel_generates_protection: bool,
    pub kernel_checks_protection: bool,
    pub disks: BTreeSet<String>,
    #[serde(flatten)]
    pub layout: Option<nvme::Layout>,
}

/// Every drive, by name, as sysfs has it. No drive has been asked anything yet.
fn find_all(disks: &[Entry]) -> Vec<Drive> {
    let stacks: Vec<(&Entry, BTreeSet<String>)> =
        disks.iter().map(|disk| (disk, stack::devices_below(&disk.info))).collect();
    let disks_on = |device: &str| -> BTreeSet<String> {
        let users = stacks.iter().filter(|(_, devices)| devices.contains(device));
        users.map(|(disk, _)| disk.info.name.clone()).collect()
    };
    let controllers = files_in("/sys/class/nvme").map(|it| Drive::controller(&it, &disks_on));
    let others = files_in("/sys/block")
        .filter(|it| it.join("device").exists() && !name_of(it).starts_with("nvme"))
        .map(|it| Drive::other(it, &disks_on))
        .filter(|drive| drive.size > 0);
    let mut drives: Vec<Drive> = controllers.chain(others).collect();
    drives.iter_mut().for_each(|drive| drive.counters = Counters::read(&drive.directories));
    drives.sort_by(|a, b| a.name.cmp(&b.name));
    drives
}

/// Every drive, with its health where that can be had.
pub fn all(disks: &[Entry]) -> Vec<Drive> {
    let mut drives = find_all(disks);
    drives.iter_mut().for_each(Drive::ask);
    drives
}

/// The drive that is or has the device `name`, with its rates over `interval`.
pub fn one(disks: &[Entry], name: &str, interval: Duration) -> io::Result<Drive> {
    let resolved = Path::new(name).is_absolute().then(|| std::fs::canonicalize(name).ok());
    let wanted = name_of(&resolved.flatten().unwrap_or(name.into()));
    let is_wanted = |drive: &Drive| {
        drive.name == wanted || drive.namespaces.iter().any(|namespace| namespace.name == wanted)
    };
    let Some(mut drive) = find_all(disks).into_iter().find(is_wanted) else {
        fail!(NotFound, "there is no such drive as {name:?}; see `vblkctl drives`");
    };
    std::thread::sleep(interval);
    let before = std::mem::replace(&mut drive.counters, Counters::read(&drive.directories));
    drive.rates = Some(drive.counters.since(&before, interval));
    drive.ask();
    Ok(drive)
}

impl Drive {
    fn other(directory: PathBuf, disks_on: &impl Fn(&str) -> BTreeSet<String>) -> Self {
        let any = |names: &[&str]| names.iter().find_map(|name| text(&directory, name));
        Self {
            name: name_of(&directory),
            model: any(&["device/model", "device/name"]),
            serial: any(&["serial", "device/serial", "device/wwid"]),
            firmware: any(&["device/rev", "device/fwrev"]),
            address: directory.join("device").canonicalize().ok().as_deref().map(name_of),
            size: number(&directory, "size") * SECTOR,
            disks: disks_on(&name_of(&directory)),
            directories: vec![directory],
            ..Self::default()
        }
    }

    fn controller(directory: &Path, disks_on: &impl Fn(&str) -> BTreeSet<String>) -> Self {
        let directories: Vec<PathBuf> =
            files_in(directory).filter(|it| it.join("nsid").exists()).collect();
        let namespace = |path: &PathBuf| {
            // A path such as nvme0c1n2 is hidden behind nvme0n2.
            let name = match name_of(path).split_once('c') {
                Some((subsystem, rest)) => {
                    subsystem.to_owned() + rest.trim_start_matches(char::is_numeric)
                }
                None => name_of(path),
            };
            let has_profile = text(path, "integrity/format").is_some_and(|it| it.contains("DIF"));
            Namespace {
                id: number(path, "nsid") as u32,
                size: number(path, "size") * SECTOR,
                sector_size: number(path, "queue/logical_block_size"),
                kernel_generates_protection: has_profile
                    && number(path, "integrity/write_generate") == 1,
                kernel_checks_protection: has_profile && number(path, "integrity/read_verify") == 1,
                disks: disks_on(&name),
                layout: None,
                name,
            }
        };
        let mut namespaces: Vec<Namespace> = directories.iter().map(namespace).collect();
        namespaces.sort_by_key(|namespace| namespace.id);
        Self {
            name: name_of(directory),
            is_nvme: true,
            model: text(directory, "model"),
            serial: text(directory, "serial"),
            firmware: text(directory, "firmware_rev"),
            address: text(directory, "address"),
            size: namespaces.iter().map(|namespace| namespace.size).sum(),
            disks: namespaces.iter().flat_map(|namespace| namespace.disks.clone()).collect(),
            namespaces,
            directories,
            ..Self::default()
        }
    }

    fn ask(&mut self) {
        if !self.is_nvme {
            return;
        }
        let asked = std::fs::File::open(Path::new("/dev").join(&self.name)).and_then(|device| {
            self.answers = nvme::Answers::ask(&device)?;
            self.namespaces.iter_mut().try_for_each(|namespace| {
                nvme::Layout::ask(&device, namespace.id).map(|it| namespace.layout = Some(it))
            })
        });
        self.unreadable = asked.err().map(|error| match error.kind() {
            io::ErrorKind::PermissionDenied => format!("only root may ask /dev/{}", self.name),
            _ => format!("cannot ask /dev/{}: {error}", self.name),
        });
    }
}
