//! The job that copies a backing file into its overlay, for as long as its client listens.

use std::io::{self, Write};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::job::{Job, Jobs, Kind, State};
use super::protocol::{Flattening, reply_line};
use crate::base::Context;
use crate::disk::{self, Owner};

const REPORT_INTERVAL: Duration = Duration::from_millis(100);

pub(super) fn start(jobs: &Jobs, owner: &Arc<Owner>, stream: &UnixStream) -> io::Result<()> {
    let job = jobs.create(Kind::Flatten, owner.disk(), Some(stream))?;
    let (stream, owner) = (stream.try_clone()?, Arc::clone(owner));
    let work = move || {
        stream.set_nonblocking(false)?;
        let outcome =
            run(job, &owner, &stream).context(format_args!("cannot flatten {}", owner.disk()));
        (&stream).write_all(&reply_line(outcome))
    };
    std::thread::Builder::new().name("flatten".into()).spawn(work).map(drop)
}

fn run(job: Job, owner: &Owner, mut client: &UnixStream) -> io::Result<Flattening> {
    let disk = owner.disk();
    job.wait_for_turn()?;
    job.enter(State::Running)?;
    let mut reported: Option<Instant> = None;
    let had_base = disk::flatten(owner, |done| {
        let size = disk.size();
        job.set_progress(done, size)?;
        if reported.is_some_and(|time| time.elapsed() < REPORT_INTERVAL) {
            return Ok(());
        }
        reported = Some(Instant::now());
        let progress = Flattening { done, size, had_base: true, is_finished: false };
        client.write_all(&reply_line(Ok(progress)))
    })?;
    if had_base {
        log::info!("{disk} is flattened, and has no backing file any more");
    }
    Ok(Flattening { done: disk.size(), size: disk.size(), had_base, is_finished: true })
}
