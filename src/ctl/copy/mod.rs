//! `vblkctl snapshot`, `backup` and `export`. The daemon keeps the instant, and we do the copying.

mod destination;
mod export;
mod filesystem;
mod folder;
mod freeze;
mod label;
pub mod nbd;
mod owner;
mod paths;
mod scratch;
mod session;
mod space;
mod supervisor;
mod transfer;

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use clap::builder::{PathBufValueParser, TypedValueParser};
use clap::{Args, ValueHint};
use serde::Serialize;

pub use export::export;
pub use supervisor::{Commands, supervise};

use super::host::Host;
use crate::base::points::point;
use crate::base::text::printable;
use crate::base::{Context, fail, home, size, words};
use crate::disk::FormatKind;
use crate::disk::copy::CopyKind;
use destination::Destination;
use folder::{Folder, Parent};
use label::Label;
use session::Session;
use space::Space;
use transfer::Layout;

const INSTANT: &str = "The instant";

#[derive(Debug, Args)]
pub struct Common {
    #[command(flatten)]
    commands: Commands,
    /// Where to keep what the guest overwrites meanwhile [default: beside the image, or /var/tmp]
    #[arg(long, value_name = "DIR", help_heading = INSTANT, value_hint = ValueHint::DirPath)]
    #[arg(value_parser = PathBufValueParser::new().try_map(home::expand))]
    scratch: Option<PathBuf>,
    /// The most to keep there for each disk; past it the copy fails
    #[arg(long, value_name = "SIZE", help_heading = INSTANT, default_value = "16G", value_parser = size::parse)]
    scratch_limit: u64,
    /// The most bytes to copy a second
    #[arg(long, value_name = "SIZE", value_parser = words::rate_or_off)]
    bandwidth: Option<u64>,
}

#[derive(Debug, Args)]
pub struct Snapshot {
    /// A disk and its new file; several such pairs share one instant
    #[arg(required = true, num_args = 2.., value_names = ["NAME", "FILE"], value_hint = ValueHint::FilePath)]
    pairs: Vec<PathBuf>,
    /// The format of the file
    #[arg(long, default_value = "qcow2", ignore_case = true)]
    format: FormatKind,
    /// Compress with zstd
    #[arg(long)]
    compress: bool,
    #[command(flatten)]
    common: Common,
}

#[derive(Debug, Args)]
pub struct Backup {
    /// A disk and its folder; several such pairs share one instant
    #[arg(required = true, num_args = 2.., value_names = ["NAME", "FOLDER"], value_hint = ValueHint::DirPath)]
    pairs: Vec<PathBuf>,
    /// Start a new chain
    #[arg(long)]
    full: bool,
    /// Take over a folder whose backups seem to be another disk's
    #[arg(long)]
    adopt: bool,
    /// Compress with zstd
    #[arg(long)]
    compress: bool,
    #[command(flatten)]
    common: Common,
}

#[derive(Debug, Args)]
pub struct Export {
    /// A disk and the Unix socket to offer it on; several such pairs share one instant
    #[arg(required = true, num_args = 2.., value_names = ["NAME", "SOCKET"], value_hint = ValueHint::FilePath)]
    pairs: Vec<PathBuf>,
    #[command(flatten)]
    common: Common,
}

/// A file that is whole.
#[derive(Serialize)]
struct Outcome {
    name: String,
    path: String,
    kind: &'static str,
    /// Of data that was copied.
    bytes: u64,
    /// Why a backup is a full one.
    reason: Option<String>,
}

/// Each disk, reserved for a copy, and the path that goes with it.
fn prepare<'p>(
    host: &Host,
    pairs: &'p [PathBuf],
    kind: CopyKind,
    common: &Common,
) -> io::Result<Vec<(Session, &'p Path)>> {
    let (pairs, []) = pairs.as_chunks::<2>() else {
        fail!("give each disk's name a path of its own; see --help")
    };
    if let Some((_, [_, path])) = pairs
        .iter()
        .enumerate()
        .find(|(at, [_, path])| pairs[..*at].iter().any(|it| it[1] == *path))
    {
        fail!("{} is given twice; each disk needs a path of its own", path.display());
    }
    pairs.iter().try_for_each(|[_, path]| paths::check(path, kind == CopyKind::Export))?;
    common.scratch.iter().try_for_each(|path| paths::check(path, false).context("--scratch"))?;
    let space = Space::default();
    let open = |[name, path]: &'p [PathBuf; 2]| {
        Ok((Session::prepare(host, &name.to_string_lossy(), kind, common, &space)?, &**path))
    };
    pairs.iter().map(open).collect()
}

/// Takes one instant of all `sessions`, each with the token of the backup that it may build on.
fn take_instant<'s>(
    sessions: impl Iterator<Item = (&'s mut Session, Option<u64>)>,
    common: &Common,
) -> io::Result<()> {
    let mut sessions: Vec<(&mut Session, Option<u64>)> = sessions.collect();
    freeze::around(&common.commands, || {
        let taken = Session::take_together(&mut sessions);
        // The thaw may need the disks.
        taken.inspect_err(|_| sessions.iter().for_each(|(session, _)| session.abandon()))
    })
}

/// Makes the copies side by side, so that none keeps old data for longer than it must.
fn run_all<T: Send>(
    jobs: Vec<T>,
    json: bool,
    work: impl Fn(T) -> io::Result<Outcome> + Sync,
) -> io::Result<()> {
    let count = jobs.len();
    let results: Vec<io::Result<Outcome>> = std::thread::scope(|scope| {
        let threads: Vec<_> = jobs.into_iter().map(|job| scope.spawn(|| work(job))).collect();
        threads
            .into_iter()
            .map(|it| it.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            .collect()
    });
    let outcomes: Vec<&Outcome> = results.iter().flatten().collect();
    let line = |Outcome { name, path, kind, bytes, reason }: &&Outcome| {
        let reason = reason.as_ref().map(|it| format!(", since {it}")).unwrap_or_default();
        printable(&format!("{name}: {path}: {} copied, {kind}{reason}", size::display(*bytes)))
            + "\n"
    };
    match outcomes[..] {
        [] => {}
        [only] if count == 1 => super::print(json, &only, line)?,
        _ => super::print(json, &outcomes, |all| all.iter().map(line).collect())?,
    }
    let errors: Vec<String> =
        results.iter().filter_map(|it| Some(it.as_ref().err()?.to_string())).collect();
    if errors.is_empty() { Ok(()) } else { fail!("{}", errors.join("; ")) }
}

pub fn snapshot(host: &Host, request: &Snapshot, json: bool) -> io::Result<()> {
    let layout = match (request.format, request.compress) {
        (FormatKind::Raw, true) => fail!("a raw file cannot be compressed; leave out --format raw"),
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

/// A disk on its way into its folder.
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
        let parent = match request.full {
            true => Err("--full asks for it".to_owned()),
            false => folder.last().map_err(|error| error.to_string()),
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
            super::warn(format_args!(
                "{path} is whole, and the next backup will be a full one: {error}"
            ));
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
