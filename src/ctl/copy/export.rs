//! `vblkctl export`: serves snapshots over NBD, until a signal arrives or one of them fails.

use std::collections::VecDeque;
use std::io;
use std::net::Shutdown;
use std::ops::Range;
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use rustix::event::{PollFd, PollFlags};
use serde_json::{Value, json};

use super::group::{prepare, take_instant};
use super::nbd;
use super::options::Export;
use super::session::Session;
use crate::base::new_file::NewFile;
use crate::base::text::printable;
use crate::base::{Context, lock, socket};
use crate::ctl::host::Host;
use crate::ctl::output::print;
use crate::ctl::progress::Progress;
use crate::disk::{CopyKind, Run};

/// How often the daemons are asked whether a snapshot has failed.
const CHECK_INTERVAL: Duration = Duration::from_millis(500);
const MAX_CLIENTS: usize = 16;
/// With more clients than this in the handshake, the oldest is disconnected.
const MAX_NEGOTIATING: usize = 64;

#[derive(Default)]
struct Clients {
    /// Oldest first.
    negotiating: VecDeque<Arc<UnixStream>>,
    served: usize,
}

/// One disk's export.
struct Server {
    copy: Mutex<(Session, Progress)>,
    size: u64,
    has_changes: bool,
    clients: Mutex<Clients>,
}

impl Server {
    fn admit(self: &Arc<Self>, stream: UnixStream) {
        let (server, stream, mut clients) =
            (Arc::clone(self), Arc::new(stream), lock(&self.clients));
        if clients.served == MAX_CLIENTS {
            return;
        }
        if clients.negotiating.len() == MAX_NEGOTIATING
            && let Some(oldest) = clients.negotiating.pop_front()
        {
            let _ = oldest.shutdown(Shutdown::Both);
        }
        let own = Arc::clone(&stream);
        // With no thread to be had, this client is dropped and the others go on.
        if std::thread::Builder::new().spawn(move || server.serve(&own)).is_ok() {
            clients.negotiating.push_back(stream);
        }
    }

    fn serve(&self, stream: &Arc<UnixStream>) {
        let mut client = nbd::Client::new(&**stream, self);
        let has_chosen = client.negotiate().unwrap_or(false);
        let mut clients = lock(&self.clients);
        clients.negotiating.retain(|it| !Arc::ptr_eq(it, stream));
        if has_chosen && clients.served < MAX_CLIENTS {
            clients.served += 1;
            drop(clients);
            // One client's failure does not concern the others.
            let _ = client.serve();
            lock(&self.clients).served -= 1;
        }
    }
}

impl nbd::Source for Server {
    fn size(&self) -> u64 {
        self.size
    }

    fn has_changes(&self) -> bool {
        self.has_changes
    }

    fn read(&self, bytes: Range<u64>, wanted: Range<usize>, data: &mut Vec<u8>) -> io::Result<()> {
        let (session, progress) = &mut *lock(&self.copy);
        session.start_read(&bytes, 0)?;
        data.extend(&session.finish_read(&bytes, 0)?[wanted.clone()]);
        progress.add(wanted.len() as u64);
        Ok(())
    }

    fn runs(&self, bytes: Range<u64>) -> io::Result<Vec<Run>> {
        Ok(lock(&self.copy).0.block_status(bytes)?.0)
    }
}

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
        let (name, has_changes) = (&session.name, session.why_not_incremental.is_none());
        let announcement = json!({"name": name, "path": path.to_string_lossy(), "size": session.size, "dirty_bitmap": has_changes.then_some(nbd::CHANGES)});
        let line = |_: &Value| {
            printable(&format!("{name}: nbd+unix:///?socket={}", path.display())) + "\n"
        };
        print(json, &announcement, line)?;
        let progress = Progress::new(name, request.common.bandwidth);
        let (size, copy) = (session.size, Mutex::new((session, progress)));
        exports.push(Arc::new(Server { copy, size, has_changes, clients: Mutex::default() }));
    }
    while signals.read_signal()?.is_none() {
        let sockets = listeners.iter().map(|(listener, _)| PollFd::new(listener, PollFlags::IN));
        socket::poll(
            &mut Vec::from_iter(sockets.chain([PollFd::new(&signals, PollFlags::IN)])),
            Some(CHECK_INTERVAL),
        )?;
        for ((listener, _), export) in listeners.iter().zip(&exports) {
            lock(&export.copy).0.check()?;
            if let Ok((stream, _)) = listener.accept() {
                export.admit(stream);
            }
        }
    }
    Ok(())
}
