//! `vblkctl snapshot`: copies each disk to a new file.

use std::fs::File;
use std::io;
use std::path::Path;

use super::destination::Destination;
use super::group::{Outcome, prepare, run_all, take_instant};
use super::options::Snapshot;
use super::session::Session;
use super::transfer::{self, Layout};
use crate::base::fail;
use crate::ctl::host::Host;
use crate::disk::{CopyKind, FormatKind};

pub fn snapshot(host: &Host, request: &Snapshot, json: bool) -> io::Result<()> {
    let layout = match (request.format, request.compress) {
        (FormatKind::Raw, true) => {
            fail!(InvalidArgument, "a raw file cannot be compressed; leave out --format raw")
        }
        (FormatKind::Raw, false) => Layout::Raw,
        (FormatKind::Qcow2, compresses) => Layout::Qcow2 { compresses, parent: None, token: None },
    };
    let open = |(session, path): (Session, &Path)| {
        Destination::create(path, &session.space).map(|destination| (session, destination))
    };
    let sessions = prepare(host, &request.pairs, CopyKind::Snapshot, &request.common)?;
    let mut jobs = sessions.into_iter().map(open).collect::<io::Result<Vec<_>>>()?;
    take_instant(jobs.iter_mut().map(|(session, _)| (session, None)), &request.common)?;
    run_all(jobs, json, |(mut session, destination)| {
        let (bytes, path) = (
            transfer::run(&mut session, &destination, layout, &request.common)?,
            destination.publish(File::sync_all)?,
        );
        Ok(Outcome { name: session.name, path, kind: "full", bytes, reason: None })
    })
}
