//! The control socket's thread. It never waits for a client, and no queue ever waits for it.

use std::collections::VecDeque;
use std::io::{self, PipeReader, Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};

use std::time::Duration;

use rustix::event::{PollFd, PollFlags};

use super::protocol::{MAX_REQUEST_BYTES, reply_line};
use super::registry::Sockets;
use super::service::{Answer, Rights, Service};
use crate::base::Code;
use crate::base::socket;

/// A further client displaces the one that has been quiet for longest.
const MAX_CLIENTS: usize = 16;

struct Client {
    stream: UnixStream,
    input: Vec<u8>,
    /// At most one reply: the next request is read only when it has gone out.
    output: VecDeque<u8>,
    /// Brings the reply to a request that another thread works on.
    pending: Option<PipeReader>,
    has_finished: bool,
}

/// Answers clients for as long as the process lives.
pub fn serve(sockets: &Sockets, service: &Service) -> io::Result<()> {
    let listeners =
        [(Some(&sockets.control), Rights::All), (sockets.monitor.as_ref(), Rights::ReadOnly)];
    let mut listeners: Vec<Listener<'_>> = listeners
        .into_iter()
        .filter_map(|(listener, rights)| {
            Some(Listener { socket: listener?, rights, clients: Vec::new() })
        })
        .collect();
    loop {
        let mut fds: Vec<PollFd<'_>> = listeners.iter().flat_map(Listener::interests).collect();
        socket::poll(&mut fds, None)?;
        let mut is_ready =
            fds.iter().map(|fd| !fd.revents().is_empty()).collect::<Vec<bool>>().into_iter();
        listeners.iter_mut().for_each(|listener| listener.advance(&mut is_ready, service));
    }
}

/// A listener with its own clients, so that read-only clients cannot displace an operator.
struct Listener<'s> {
    socket: &'s UnixListener,
    rights: Rights,
    clients: Vec<Client>,
}

impl Listener<'_> {
    fn interests(&self) -> impl Iterator<Item = PollFd<'_>> {
        self.clients.iter().map(Client::interest).chain([PollFd::new(self.socket, PollFlags::IN)])
    }

    /// Serves what is ready. `is_ready` gives one item for each of `interests`, in that order.
    fn advance(&mut self, is_ready: &mut impl Iterator<Item = bool>, service: &Service) {
        let clients = &mut self.clients;
        let mut ready: Vec<Client> =
            clients.extract_if(.., |_| is_ready.next() == Some(true)).collect();
        ready.retain_mut(|client| {
            client
                .advance(service, self.rights)
                .unwrap_or_else(|error| error.kind() == io::ErrorKind::WouldBlock)
        });
        clients.append(&mut ready);

        if is_ready.next() == Some(true) {
            match self.socket.accept().and_then(|(stream, _)| Client::new(stream)) {
                Ok(client) => clients.push(client),
                // Out of descriptors, most likely, and the listener stays ready.
                Err(_) => std::thread::sleep(Duration::from_millis(10)),
            }
            clients.drain(..clients.len().saturating_sub(MAX_CLIENTS));
        }
    }
}

impl Client {
    fn new(stream: UnixStream) -> io::Result<Self> {
        stream.set_nonblocking(true)?;
        let (input, output) = Default::default();
        Ok(Self { stream, input, output, pending: None, has_finished: false })
    }

    fn has_request(&self) -> bool {
        self.input.contains(&b'\n')
    }

    fn interest(&self) -> PollFd<'_> {
        if let Some(pipe) = &self.pending {
            return PollFd::new(pipe, PollFlags::IN);
        }
        let has_output = !self.output.is_empty() || self.has_request();
        PollFd::new(&self.stream, if has_output { PollFlags::OUT } else { PollFlags::IN })
    }

    /// Serves at most one request, and returns whether the client stays.
    fn advance(&mut self, service: &Service, rights: Rights) -> io::Result<bool> {
        if let Some(mut pipe) = self.pending.take() {
            // The reply is whole, or about to be.
            let mut reply = Vec::new();
            pipe.read_to_end(&mut reply)?;
            self.output = reply.into();
        } else if self.output.is_empty() {
            if !self.has_request() {
                self.receive()?;
            }
            if let Some(end) = self.input.iter().position(|byte| *byte == b'\n') {
                let line: Vec<u8> = self.input.drain(..=end).collect();
                match service.answer(&line, rights, &self.stream) {
                    Ok(Answer::Now(reply)) => self.output = reply.into(),
                    Ok(Answer::Later(pipe)) => self.pending = Some(pipe),
                    Ok(Answer::Elsewhere) => return Ok(false),
                    Err(error) => self.refuse(error),
                }
            } else if self.input.len() >= MAX_REQUEST_BYTES {
                self.refuse(
                    Code::Protocol.error(format_args!(
                        "the request is longer than {MAX_REQUEST_BYTES} bytes"
                    )),
                );
                self.has_finished = true;
            }
        }
        while !self.output.is_empty() {
            let sent = self.stream.write(self.output.as_slices().0)?;
            self.output.drain(..sent);
        }
        self.output.shrink_to_fit();
        Ok(!self.has_finished || self.pending.is_some())
    }

    fn refuse(&mut self, error: io::Error) {
        self.output = reply_line(Err::<(), _>(error)).into();
    }

    fn receive(&mut self) -> io::Result<()> {
        let mut bytes = [0; MAX_REQUEST_BYTES];
        let len = self.stream.read(&mut bytes[self.input.len()..])?;
        self.input.extend_from_slice(&bytes[..len]);
        self.has_finished = len == 0;
        if self.has_finished && !self.input.is_empty() {
            self.input.push(b'\n');
        }
        Ok(())
    }
}
