//! `vblkctl incoming`: starts a unit's daemon, this once, as a migration's destination.

use std::fs;
use std::io;
use std::process::Command;

use super::host::Host;
use super::units;
use crate::base::instance::{Instance, SOCKETS};
use crate::base::new_file::NewFile;
use crate::base::{Context, fail};
use crate::control::protocol::{self, Status};

pub fn run(host: &Host, name: &str) -> io::Result<Status> {
    let name = Instance(name.to_owned()).name();
    let instance = units::instances().remove(&name).unwrap_or(Instance::spellings(&name).remove(0));
    let is_its = |status: &Status| {
        if instance.is_xen() {
            status.name == name
        } else {
            status.socket == Some(instance.socket().display().to_string())
        }
    };
    let status = || -> io::Result<Option<Status>> {
        let daemons = host.ask_all::<Status>(&protocol::Command::Status)?.into_iter();
        Ok(daemons.filter_map(|(_, answer)| answer.ok()).find(is_its))
    };
    if status()?
        .is_some_and(|status| !["listening", "migrating", "wrong-disk"].contains(&&*status.state))
    {
        fail!(InUse, "{name} has a VMM here already; run this on the migration's destination");
    }
    let mark = instance.incoming_mark();
    fs::create_dir_all(SOCKETS).and_then(|()| fs::write(&mark, "")).context(mark.display())?;
    let _mark = NewFile::new(&mark);
    let service = instance.unit("service");
    let restarted = Command::new("systemctl").args(["restart", &service]).status();
    match (restarted.context("cannot run systemctl")?.success(), status()?) {
        (true, Some(status)) => Ok(status),
        _ => fail!(ProgramFailed, "{service} did not start; see `vblkctl list`"),
    }
}
