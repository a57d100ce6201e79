//! `vblkctl backup`: adds a full or an incremental backup to each disk's folder.

use std::io;
use std::path::Path;

use super::destination::Destination;
use super::folder::{self, Folder, Parent};
use super::group::{Outcome, prepare, run_all, take_instant};
use super::label::Label;
use super::options::Backup;
use super::session::Session;
use super::transfer::{self, Layout};
use crate::base::Context;
use crate::base::points::point;
use crate::ctl::host::Host;
use crate::ctl::output::warn;
use crate::disk::CopyKind;

/// One disk's backup, from before its instant until it is committed.
struct BackupJob {
    session: Session,
    folder: Folder,
    destination: Destination,
    /// The backup to build on, or why there is none.
    parent: Result<Parent, String>,
}

impl BackupJob {
    fn open(session: Session, path: &Path, request: &Backup) -> io::Result<Self> {
        let open = || {
            let folder = Folder::open(path)?;
            match folder.owner() {
                Some(owner) if !request.adopt => owner.check_is(&session.owner).map(|()| folder),
                _ => Ok(folder),
            }
        };
        let folder = open().context(format_args!("cannot back up to {}", path.display()))?;
        let parent = if request.full {
            Err("--full asks for it".to_owned())
        } else {
            folder.last().map_err(|error| error.to_string())
        };
        let destination = Destination::create(&folder.next(), &session.space)?;
        Ok(Self { session, folder, destination, parent })
    }

    fn run(self, request: &Backup) -> io::Result<Outcome> {
        let Self { mut session, folder, destination, parent } = self;
        let parent =
            parent.and_then(|last| session.why_not_incremental.clone().map_or(Ok(last), Err));
        let (base, token) = (parent.as_ref().ok(), folder::new_token()?);
        let layout =
            Layout::Qcow2 { compresses: request.compress, parent: base, token: Some(token) };
        let bytes = transfer::run(&mut session, &destination, layout, &request.common)?;
        let path = destination.publish(|file| {
            Label::write(file, &session.owner, base.map(|it| it.token))?;
            file.sync_all()?;
            point("backup.before_name");
            folder.check_unchanged(base)
        })?;
        point("backup.before_commit");
        if let Err(error) = session.commit(token) {
            warn(format_args!("{path} is whole, and the next backup will be a full one: {error}"));
        }
        let kind = if parent.is_ok() { "incremental" } else { "full" };
        Ok(Outcome { name: session.name, path, kind, bytes, reason: parent.err() })
    }
}

pub fn backup(host: &Host, request: &Backup, json: bool) -> io::Result<()> {
    let sessions = prepare(host, &request.pairs, CopyKind::Backup, &request.common)?;
    let open = |(session, path): (Session, &Path)| BackupJob::open(session, path, request);
    let mut jobs = sessions.into_iter().map(open).collect::<io::Result<Vec<_>>>()?;
    let tokens =
        jobs.iter_mut().map(|job| (&mut job.session, job.parent.as_ref().ok().map(|it| it.token)));
    point("backup.before_instant");
    take_instant(tokens, &request.common)?;
    point("backup.after_instant");
    run_all(jobs, json, |job| job.run(request))
}
