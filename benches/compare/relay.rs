//! Gives the backend an inflight region, as QEMU and cloud-hypervisor do and libblkio does not.
//!
//! The relay stands on the socket, which only sets the device up. No request passes through it.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::AsRawFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags};
use tempfile::TempDir;
use vblkd::base::{clock, socket};
use vhost::VhostBackend;
use vhost::vhost_user::message::{FrontendReq, VhostUserInflight, VhostUserProtocolFeatures};
use vhost::vhost_user::{Frontend, VhostUserFrontend};
use vmm_sys_util::sock_ctrl_msg::ScmSocket;

use crate::Result;

const HEADER_LEN: usize = 12;

/// Passes one connection on to a backend, until either side closes it.
pub struct Relay {
    pub path: PathBuf,
    _directory: TempDir,
}

impl Relay {
    pub fn start(backend: &Path, queues: u16, ring_size: u16) -> Result<Self> {
        let directory = tempfile::tempdir()?;
        let path = directory.path().join("relay.sock");
        let (listener, backend) = (UnixListener::bind(&path)?, connect(backend)?);
        let shape = VhostUserInflight::new(0, 0, queues, ring_size);
        thread::spawn(move || {
            // The client then fails too, since its connection closes.
            relay(&listener, &backend, &shape).unwrap_or_else(|error| eprintln!("relay: {error}"));
        });
        Ok(Self { path, _directory: directory })
    }
}

/// A socket exists a moment before it listens.
fn connect(path: &Path) -> io::Result<UnixStream> {
    let mut stream = UnixStream::connect(path);
    clock::retry(Duration::from_secs(1), || {
        if stream.is_err() {
            stream = UnixStream::connect(path);
        }
        Ok(stream.is_ok())
    })?;
    stream
}

fn relay(listener: &UnixListener, backend: &UnixStream, shape: &VhostUserInflight) -> Result<()> {
    let client = listener.accept()?.0;
    let mut rings_are_new = true;
    loop {
        let mut sockets = [&client, backend].map(|socket| PollFd::new(socket, PollFlags::IN));
        socket::poll(&mut sockets, None)?;
        let is_reply = sockets[0].revents().is_empty();
        let (from, to) = if is_reply { (backend, &client) } else { (&client, backend) };
        let Some((message, file)) = receive(from)? else { return Ok(()) };
        let is_about_ring = message.starts_with(&(FrontendReq::SET_VRING_NUM as u32).to_le_bytes());
        if is_about_ring && std::mem::take(&mut rings_are_new) {
            share_inflight_region(backend, shape)?;
        }
        to.send_with_fds(&[&message[..]], file.as_ref().map(File::as_raw_fd).as_slice())?;
    }
}

/// The next message and its descriptor, or `None` at the end.
fn receive(mut socket: &UnixStream) -> Result<Option<(Vec<u8>, Option<File>)>> {
    let mut header = [0; HEADER_LEN];
    let (HEADER_LEN, file) = socket.recv_with_fd(&mut header)? else { return Ok(None) };
    let mut body = vec![0; u32::from_le_bytes(header[8..].try_into()?) as usize];
    socket.read_exact(&mut body)?;
    Ok(Some(([&header[..], &body].concat(), file)))
}

/// Does nothing if the backend keeps no such record.
fn share_inflight_region(backend: &UnixStream, shape: &VhostUserInflight) -> Result<()> {
    use VhostUserProtocolFeatures as Protocol;
    const LIBBLKIO: Protocol = Protocol::MQ
        .union(Protocol::REPLY_ACK)
        .union(Protocol::CONFIG)
        .union(Protocol::CONFIGURE_MEM_SLOTS);
    let mut frontend = Frontend::from_stream(backend.try_clone()?, shape.num_queues.into());
    frontend.get_features()?;
    let offered = frontend.get_protocol_features()?;
    if offered.contains(Protocol::INFLIGHT_SHMFD) {
        frontend.set_protocol_features(offered & (LIBBLKIO | Protocol::INFLIGHT_SHMFD))?;
        let (region, file) = frontend.get_inflight_fd(shape)?;
        frontend.set_inflight_fd(&region, file.as_raw_fd())?;
    }
    Ok(())
}
