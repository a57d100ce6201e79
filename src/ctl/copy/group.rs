//! The disks of one command, which share one instant and are copied side by side.

use std::io;
use std::path::{Path, PathBuf};

use serde::Serialize;

use super::options::Common;
use super::session::Session;
use super::space::Space;
use super::{freeze, paths};
use crate::base::error::reworded;
use crate::base::text::printable;
use crate::base::{Context, fail, size};
use crate::ctl::host::Host;
use crate::ctl::output::print;
use crate::disk::CopyKind;

/// A copy that has been completed.
#[derive(Serialize)]
pub struct Outcome {
    pub name: String,
    pub path: String,
    pub kind: &'static str,
    /// Of data that was copied.
    pub bytes: u64,
    /// Why a backup is a full one.
    pub reason: Option<String>,
}

/// Each disk, reserved for a copy, and the path that goes with it.
pub fn prepare<'p>(
    host: &Host,
    pairs: &'p [PathBuf],
    kind: CopyKind,
    common: &Common,
) -> io::Result<Vec<(Session, &'p Path)>> {
    let (pairs, []) = pairs.as_chunks::<2>() else {
        fail!(InvalidArgument, "give each disk's name a path of its own; see --help")
    };
    if let Some((_, [_, path])) = pairs
        .iter()
        .enumerate()
        .find(|(at, [_, path])| pairs[..*at].iter().any(|it| it[1] == *path))
    {
        fail!(
            InvalidArgument,
            "{} is given twice; each disk needs a path of its own",
            path.display()
        );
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
pub fn take_instant<'s>(
    sessions: impl Iterator<Item = (&'s mut Session, Option<u64>)>,
    common: &Common,
) -> io::Result<()> {
    let mut sessions: Vec<(&mut Session, Option<u64>)> = sessions.collect();
    freeze::around(&common.commands, || {
        let taken = Session::take_together(&mut sessions);
        // The thaw may write to the disks, so they must not stay held.
        taken.inspect_err(|_| sessions.iter().for_each(|(session, _)| session.abandon()))
    })
}

/// Makes the copies side by side, so that none keeps old data for longer than it must.
pub fn run_all<T: Send>(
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
        [only] if count == 1 => print(json, &only, line)?,
        _ => print(json, &outcomes, |all| all.iter().map(line).collect())?,
    }
    let errors = results.into_iter().filter_map(Result::err);
    let joined = errors.reduce(|first, next| reworded(&first, format_args!("{first}; {next}")));
    joined.map_or(Ok(()), Err)
}
