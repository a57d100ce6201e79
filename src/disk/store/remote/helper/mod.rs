//! The process that talks to a network store. It gives each of the daemon's channels a thread.

mod client;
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
use std::sync::{Arc, RwLock};
use std::thread;

use vmm_sys_util::sock_ctrl_msg::ScmSocket;

pub use client::HelperConfig;
pub use http::Head;

use crate::base::retry_interrupted;
use crate::disk::store::remote::address::{NbdServer, Target};
use crate::disk::store::remote::wire::{
    Failure, FailureKind, Frames, LOCK_FILE, OpenReply, STATUS_PAGE,
};
use crate::disk::store::{Needs, NetworkOptions};
use client::{Client, Opened, spawn};
use pending::{ChannelEnd, PendingRequest};

/// What the sandbox must allow. A check uses no cache, but must still test the cache's
/// directory.
pub fn needs(config: &HelperConfig<'_>, network: &NetworkOptions) -> Needs {
    let cache = Some((network.cache_directory.clone(), network.cache_bytes));
    match &config.address.target {
        Target::Rbd(image) => Needs { readable: rbd::files(image), ..Needs::default() },
        Target::Nbd(export) => Needs {
            uses_unix_sockets: matches!(export.server, NbdServer::Unix(_)),
            ..Needs::default()
        },
        Target::Http(_) => http::needs(&HelperConfig { cache, ..config.clone() }),
    }
}

fn open(config: &HelperConfig<'_>) -> io::Result<Opened> {
    match &config.address.target {
        Target::Rbd(image) => rbd::open(image, config),
        Target::Nbd(export) => nbd::open(export, config),
        Target::Http(url) => http::open(url, config),
    }
}

/// Serves the `daemon` until it has gone.
pub fn serve(mut daemon: &UnixStream, config: &HelperConfig<'_>, confined: io::Result<()>) {
    let (client, open_reply): (_, OpenReply) = match confined.and_then(|()| open(config)) {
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
    let running = Arc::new(RwLock::new(()));
    let mut kind = [0];
    while let Ok((1, file)) = retry_interrupted(|| Ok(daemon.recv_with_fd(&mut kind)?)) {
        match kind {
            [LOCK_FILE] => file.into_iter().for_each(host::keep_lock_file),
            [STATUS_PAGE] => file.into_iter().for_each(host::keep_status_page),
            _ => match file.and_then(|memory| add_channel(memory, &client, &running).ok()) {
                Some(socket) => drop(daemon.send_with_fd(&kind[..], socket.as_raw_fd())),
                None => drop(daemon.write_all(&kind)),
            },
        }
    }
    let (done, is_done) = std::sync::mpsc::channel();
    let timeout = client.timeout();
    let _ = thread::Builder::new().spawn(move || {
        std::mem::forget(running.write());
        client.close();
        done.send(())
    });
    let _ = is_done.recv_timeout(timeout);
}

/// Returns the daemon's end.
fn add_channel(
    memory: File,
    client: &Arc<dyn Client>,
    running: &Arc<RwLock<()>>,
) -> io::Result<UnixStream> {
    let (ours, theirs) = UnixStream::pair()?;
    let (channel, client, running) =
        (ChannelEnd::new(ours, memory)?, Arc::clone(client), Arc::clone(running));
    spawn("channel", move || {
        let (mut frames, mut batch) = (Frames::default(), Vec::new());
        while let Ok(true) =
            frames.fill(|bytes| retry_interrupted(|| (&channel.socket).read(bytes)))
        {
            batch.extend(std::iter::from_fn(|| PendingRequest::new(&channel, frames.pop()?)));
            let _running = running.read();
            client.start(&mut batch);
        }
    })?;
    Ok(theirs)
}

#[cfg(test)]
mod tests {
    use std::io::ErrorKind;
    use std::time::Duration;

    use rustix::net::RecvFlags;

    use super::*;
    use crate::base::Code;
    use crate::disk::layer::Access;
    use crate::disk::store::StoreOptions;
    use crate::disk::store::remote::address::Address;
    use crate::disk::store::remote::channel::HelperChannel;
    use crate::disk::store::remote::wire::{MAX_ERROR_TEXT, Opcode};

    struct Failing(fn() -> io::Error);

    impl Client for Failing {
        fn start(&self, batch: &mut Vec<PendingRequest>) {
            batch.drain(..).for_each(|pending| pending.finish(Err(self.0())));
        }

        fn timeout(&self) -> Duration {
            Duration::ZERO
        }

        fn close(&self) {}
    }

    /// What the daemon gets when a request fails with `error` in the helper.
    fn as_replied(error: fn() -> io::Error) -> io::Error {
        let (daemon, helper) = UnixStream::pair().unwrap();
        thread::spawn(move || {
            let memory = helper.recv_with_fd(&mut [0]).unwrap().1.unwrap();
            let client: Arc<dyn Client> = Arc::new(Failing(error));
            let socket = add_channel(memory, &client, &Arc::default()).unwrap();
            helper.send_with_fd(&[0][..], socket.as_raw_fd()).unwrap();
        });
        let mut channel = HelperChannel::open(&daemon).unwrap();
        channel.enqueue(Opcode::Flush, 0, 0).unwrap();
        channel.send();
        channel.receive(RecvFlags::empty());
        channel.next_reply().unwrap().1.unwrap_err()
    }

    #[test]
    fn a_reply_keeps_the_code_and_only_the_kind_of_full_storage() {
        let full = as_replied(|| rustix::io::Errno::DQUOT.into());
        assert_eq!((Code::of(&full), full.kind()), (Code::NoSpace, ErrorKind::StorageFull));
        let late = as_replied(|| ErrorKind::TimedOut.into());
        assert_eq!((Code::of(&late), late.kind()), (Code::TimedOut, ErrorKind::Other));
        let long = as_replied(|| Code::ChangedOutside.error("\"€".repeat(1 << 20)));
        assert_eq!(Code::of(&long), Code::ChangedOutside);
        assert_eq!(long.to_string(), "\"€".repeat(MAX_ERROR_TEXT / 4));
    }

    #[test]
    fn a_failed_open_keeps_its_code_and_is_not_taken_for_a_missing_image() {
        let (daemon, helper) = UnixStream::pair().unwrap();
        let address = Address::parse("rbd:pool/image").unwrap();
        let config = HelperConfig::new(&address, Access::ReadOnly, &StoreOptions::default());
        serve(&helper, &config, Err(ErrorKind::NotFound.into()));
        drop(helper);
        let reply: OpenReply = serde_json::from_reader(daemon).unwrap();
        let error = io::Error::from(reply.unwrap_err());
        assert_eq!((Code::of(&error), error.kind()), (Code::NotFound, ErrorKind::Other));
    }
}
