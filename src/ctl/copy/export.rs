//! Offers instants on sockets, until a signal arrives or one of them fails.

use std::io;
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::UnixListener;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use rustix::event::{PollFd, PollFlags};
use serde_json::{Value, json};

use super::{Export, nbd, prepare, take_instant};
use crate::base::new_file::NewFile;
use crate::base::text::printable;
use crate::base::{Context, lock, socket};
use crate::ctl::host::Host;
use crate::ctl::progress::Progress;
use crate::disk::copy::CopyKind;

/// How often the daemons are asked whether the copies still stand.
const CHECK_INTERVAL: Duration = Duration::from_millis(500);
const MAX_CLIENTS: usize = 16;

fn listen(path: &Path) -> io::Result<(UnixListener, NewFile)> {
    if path.symlink_metadata().is_ok_and(|it| it.file_type().is_socket()) && !socket::is_live(path)?
    {
        std::fs::remove_file(path)?;
    }
    let listener = socket::listen_privately(path)
        .context(format_args!("cannot listen on {}", path.display()))?;
    Ok((listener, NewFile::new(path)))
}

pub fn export(host: &Host, request: &Export, json: bool) -> io::Result<()> {
    let mut sessions = prepare(host, &request.pairs, CopyKind::Export, &request.common)?;
    let listeners =
        sessions.iter().map(|(_, path)| listen(path)).collect::<io::Result<Vec<_>>>()?;
    take_instant(sessions.iter_mut().map(|(session, _)| (session, None)), &request.common)?;
    let stop = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP]);
    stop.thread_block()?;
    let signals = SignalFd::with_flags(&stop, SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC)?;

    let mut exports = Vec::new();
    for (session, path) in sessions {
        let (name, has_changes) = (&session.name, session.objection.is_none());
        let news = json!({"name": name, "path": path.to_string_lossy(), "size": session.size, "dirty_bitmap": has_changes.then_some(nbd::CHANGES)});
        let line = |_: &Value| {
            printable(&format!("{name}: nbd+unix:///?socket={}", path.display())) + "\n"
        };
        crate::ctl::print(json, &news, line)?;
        let progress = Progress::new(name, request.common.bandwidth, None);
        exports.push(Arc::new(Mutex::new((session, progress))));
    }
    while signals.read_signal()?.is_none() {
        let doors = listeners.iter().map(|(listener, _)| PollFd::new(listener, PollFlags::IN));
        socket::poll(
            &mut Vec::from_iter(doors.chain([PollFd::new(&signals, PollFlags::IN)])),
            Some(CHECK_INTERVAL),
        )?;
        for ((listener, _), export) in listeners.iter().zip(&exports) {
            lock(export).0.check()?;
            if let Some((stream, _)) =
                listener.accept().ok().filter(|_| Arc::strong_count(export) <= MAX_CLIENTS)
            {
                let export = Arc::clone(export);
                std::thread::Builder::new().spawn(move || nbd::serve(stream, &export))?;
            }
        }
    }
    Ok(())
}
