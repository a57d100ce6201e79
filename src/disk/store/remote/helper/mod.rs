//! The process that talks to a network store. It gives each of the daemon's lines a thread.

mod http;
mod job;
mod library;
mod nbd;
mod rbd;

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock, RwLock};
use std::thread;
use std::time::Duration;

use vmm_sys_util::sock_ctrl_msg::ScmSocket;

pub use http::Head;

use super::Needs;
use super::address::{Address, NbdServer, Target};
use super::wire::{Facts, Frames, Greeting, NEW_LINE};
use crate::base::retry_interrupted;
use crate::disk::Access;
use job::{Job, LineEnd};

/// The file of the host's lock, which stays open until this process ends.
static LOCK_FILE: OnceLock<File> = OnceLock::new();

/// What a helper is to open.
pub struct Mission<'a> {
    pub address: &'a Address,
    pub access: Access,
    pub is_exclusive: bool,
    pub creates: bool,
    /// The directory for the parts of a URL, and its limit.
    pub cache: Option<(PathBuf, u64)>,
    /// The version that a URL must have.
    pub pinned: Option<String>,
    /// The SHA-256 that its file must have.
    pub sha256: Option<String>,
}

/// A client of one protocol.
trait Client: Send + Sync {
    /// Takes the `jobs`, and finishes each now or later. While the server is away, they wait.
    fn start(&self, jobs: &mut Vec<Job>);

    /// For how long [`Self::close`] may keep a successor waiting.
    fn patience(&self) -> Duration;

    /// Ends what is in flight and makes it stable, as the daemon has gone.
    fn close(&self);
}

/// A store that is open.
type Opened = (Arc<dyn Client>, Facts);

impl Mission<'_> {
    pub fn needs(&self) -> Needs {
        match &self.address.target {
            Target::Rbd(image) => Needs { readable: rbd::files(image), ..Needs::default() },
            Target::Nbd(export) => Needs {
                uses_unix_sockets: matches!(export.server, NbdServer::Unix(_)),
                ..Needs::default()
            },
            Target::Http(_) => http::needs(self),
        }
    }

    fn open(&self) -> io::Result<Opened> {
        match &self.address.target {
            Target::Rbd(image) => rbd::open(image, self),
            Target::Nbd(export) => nbd::open(export, self),
            Target::Http(url) => http::open(url, self),
        }
    }
}

/// Serves the `daemon` until it has gone.
pub fn serve(mut daemon: &UnixStream, mission: &Mission<'_>, confined: io::Result<()>) {
    let (client, greeting) = match confined.and_then(|()| mission.open()) {
        Ok((client, facts)) => (Some(client), Greeting::Open(facts)),
        Err(error) if rbd::is_missing(&error) => (None, Greeting::Missing(error.to_string())),
        Err(error) => (None, Greeting::Failed(error.to_string())),
    };
    let _ = writeln!(daemon, "{}", serde_json::json!(greeting));
    let Some(client) = client else { return };
    // Lines hold this while they start jobs.
    let open = Arc::new(RwLock::new(()));
    let mut kind = [0];
    while let Ok((1, file)) = retry_interrupted(|| Ok(daemon.recv_with_fd(&mut kind)?)) {
        if kind != [NEW_LINE] {
            file.map(|file| LOCK_FILE.set(file));
            continue;
        }
        let _ = match file.and_then(|memory| add_line(memory, &client, &open).ok()) {
            Some(socket) => daemon.send_with_fd(&kind[..], socket.as_raw_fd()).is_ok(),
            None => daemon.write_all(&kind).is_ok(),
        };
    }
    let (done, is_done) = std::sync::mpsc::channel();
    let patience = client.patience();
    let _ = thread::Builder::new().spawn(move || {
        std::mem::forget(open.write());
        client.close();
        done.send(())
    });
    let _ = is_done.recv_timeout(patience);
}

/// Returns the daemon's end.
fn add_line(
    memory: File,
    client: &Arc<dyn Client>,
    open: &Arc<RwLock<()>>,
) -> io::Result<UnixStream> {
    let (ours, theirs) = UnixStream::pair()?;
    let (line, client, open) = (LineEnd::new(ours, memory)?, Arc::clone(client), Arc::clone(open));
    thread::Builder::new().name("line".into()).spawn(move || {
        let (mut frames, mut jobs) = (Frames::default(), Vec::new());
        while let Ok(true) = frames.fill(|bytes| retry_interrupted(|| (&line.socket).read(bytes))) {
            jobs.extend(std::iter::from_fn(|| Job::new(&line, frames.pop()?)));
            let _open = open.read();
            client.start(&mut jobs);
        }
    })?;
    Ok(theirs)
}

/// The pauses between tries to reach a server.
fn pauses() -> impl Iterator<Item = Duration> {
    let longer = |pause: &Duration| Some(Duration::from_secs(4).min(*pause * 2));
    std::iter::successors(Some(Duration::from_millis(50)), longer)
}
