//! Flattens the disk for as long as its client listens.

use std::io::{self, Write};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::protocol::{Flattening, reply_line};
use crate::base::Context;
use crate::disk::Disk;

const REPORT_INTERVAL: Duration = Duration::from_millis(100);

pub(super) fn start(stream: &UnixStream, disk: &Arc<Disk>) -> io::Result<()> {
    let (mut stream, disk) = (stream.try_clone()?, Arc::clone(disk));
    let work = move || {
        stream.set_nonblocking(false)?;
        let progress = |done, had_base, is_finished| Flattening {
            done,
            size: disk.size(),
            had_base,
            is_finished,
        };
        let mut reported: Option<Instant> = None;
        let outcome = disk.flatten(|done| {
            if reported.is_some_and(|time| time.elapsed() < REPORT_INTERVAL) {
                return Ok(());
            }
            reported = Some(Instant::now());
            stream.write_all(&reply_line(Ok(progress(done, true, false))))
        });
        if let Ok(true) = outcome {
            log::info!("{disk} is flattened, and has no backing file any more");
        }
        let last = outcome.map(|had_base| progress(disk.size(), had_base, true));
        stream.write_all(&reply_line(last.context(format_args!("cannot flatten {disk}"))))
    };
    std::thread::Builder::new().name("flatten".into()).spawn(work).map(drop)
}
