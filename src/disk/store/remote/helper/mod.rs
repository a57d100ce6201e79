//! The process that talks to a network store. It gives each of the daemon's channels a thread.

mod host;
mod http;
mod library;
mod nbd;
mod pending;
mod rbd;

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::sync::{Arc, RwLock};
use std::thread;
use std::time::Duration;

use vmm_sys_util::sock_ctrl_msg::ScmSocket;

pub use http::Head;

use super::address::{Address, NbdServer, Target};
use super::wire::{Failure, FailureKind, Frames, LOCK_FILE, OpenReply, STATUS_PAGE, StoreInfo};
use crate::base::retry_interrupted;
use crate::disk::layer::Access;
use crate::disk::store::Purpose;
use crate::disk::store::{Needs, NetworkOptions};
use pending::{ChannelEnd, PendingRequest};

/// What a helper is to open.
#[derive(Clone)]
pub struct HelperConfig<'a> {
    pub address: &'a Address,
    pub access: Access,
    pub purpose: Purpose,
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
    /// Takes the requests of `batch`, and finishes each now or later. While the server is
    /// unreachable, they wait.
    fn start(&self, batch: &mut Vec<PendingRequest>);

    /// For how long [`Self::close`] may keep a successor waiting.
    fn timeout(&self) -> Duration;

    /// Ends what is in flight and makes it stable, as the daemon has gone.
    fn close(&self);
}

/// A store that is open.
type Opened = (Arc<dyn Client>, StoreInfo);

impl HelperConfig<'_> {
    /// What the sandbox must allow. A check uses no cache, but must still test the cache's
    /// directory.
    pub fn needs(&self, network: &NetworkOptions) -> Needs {
        let cache = Some((network.cache_directory.clone(), network.cache_bytes));
        match &self.address.target {
            Target::Rbd(image) => Needs { readable: rbd::files(image), ..Needs::default() },
            Target::Nbd(export) => Needs {
                uses_unix_sockets: matches!(export.server, NbdServer::Unix(_)),
                ..Needs::default()
            },
            Target::Http(_) => http::needs(&HelperConfig { cache, ..self.clone() }),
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
pub fn serve(mut daemon: &UnixStream, config: &HelperConfig<'_>, confined: io::Result<()>) {
    let (client, open_reply): (_, OpenReply) = match confined.and_then(|()| config.open()) {
        Ok((client, info)) => (Some(client), Ok(info)),
        Err(error) => {
            let kind =
                if rbd::is_missing(&error) { FailureKind::NoImage } else { FailureKind::Other };
            (None, Err(Failure::new(&error, kind)))
        }
    };
    let _ = writeln!(daemon, "{}", serde_json::json!(open_reply));
    let Some(client) = client else { return };
    // The channels' threads hold this for reading while they start requests. Closing takes it for
    // good.
    let open = Arc::new(RwLock::new(()));
    let mut kind = [0];
    while let Ok((1, file)) = retry_interrupted(|| Ok(daemon.recv_with_fd(&mut kind)?)) {
        match kind {
            [LOCK_FILE] => file.into_iter().for_each(host::keep_lock_file),
            [STATUS_PAGE] => file.into_iter().for_each(host::keep_status_page),
            _ => match file.and_then(|memory| add_channel(memory, &client, &open).ok()) {
                Some(socket) => drop(daemon.send_with_fd(&kind[..], socket.as_raw_fd())),
                None => drop(daemon.write_all(&kind)),
            },
        }
    }
    let (done, is_done) = std::sync::mpsc::channel();
    let timeout = client.timeout();
    let _ = thread::Builder::new().spawn(move || {
        std::mem::forget(open.write());
        client.close();
        done.send(())
    });
    let _ = is_done.recv_timeout(timeout);
}

/// Returns the daemon's end.
fn add_channel(
    memory: File,
    client: &Arc<dyn Client>,
    open: &Arc<RwLock<()>>,
) -> io::Result<UnixStream> {
    let (ours, theirs) = UnixStream::pair()?;
    let (channel, client, open) =
        (ChannelEnd::new(ours, memory)?, Arc::clone(client), Arc::clone(open));
    spawn("channel", move || {
        let (mut frames, mut batch) = (Frames::default(), Vec::new());
        while let Ok(true) =
            frames.fill(|bytes| retry_interrupted(|| (&channel.socket).read(bytes)))
        {
            batch.extend(std::iter::from_fn(|| PendingRequest::new(&channel, frames.pop()?)));
            let _open = open.read();
            client.start(&mut batch);
        }
    })?;
    Ok(theirs)
}

/// Starts a thread that nobody waits for.
fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    thread::Builder::new().name(name.into()).spawn(work).map(drop)
}

/// The pauses between tries to reach a server.
fn backoff() -> impl Iterator<Item = Duration> {
    let longer = |pause: &Duration| Some(Duration::from_secs(4).min(*pause * 2));
    std::iter::successors(Some(Duration::from_millis(50)), longer)
}
