//! The job that grows the disk, and tells the frontend.

use std::io::{self, PipeReader, Write};
use std::sync::Arc;

use super::job::{Job, Jobs, Kind, State};
use super::protocol::{Resized, reply_line};
use crate::base::{Context, size};
use crate::disk::{self, Owner};
use crate::queue::FrontEnd;

/// A resize flushes, so it has a thread of its own. Returns the pipe that brings its reply.
pub(super) fn start(
    jobs: &Jobs,
    owner: &Arc<Owner>,
    link: &Arc<dyn FrontEnd>,
    wanted: Option<u64>,
) -> io::Result<PipeReader> {
    let job = jobs.create(Kind::Resize, owner.disk(), None)?;
    let ((reader, mut writer), owner, link) = (io::pipe()?, Arc::clone(owner), Arc::clone(link));
    let work = move || {
        let outcome = run(job, &owner, &*link, wanted)
            .context(format_args!("cannot resize {}", owner.disk()));
        writer.write_all(&reply_line(outcome))
    };
    std::thread::Builder::new().name("resize".into()).spawn(work).map(|_| reader)
}

fn run(job: Job, owner: &Owner, link: &dyn FrontEnd, wanted: Option<u64>) -> io::Result<Resized> {
    let disk = owner.disk();
    job.wait_for_turn()?;
    job.enter(State::Running)?;
    let old_size = disk.size();
    disk::resize(owner, wanted)?;
    let size = disk.size();
    if size != old_size {
        log::info!("{disk} grew from {} to {}", size::display(old_size), size::display(size));
    }
    Ok(Resized { old_size, size, frontend_notified: link.announce_size(size) })
}
