//! The main loop: serves one frontend at a time, until a signal arrives.

use std::collections::VecDeque;
use std::io::{self, PipeReader};
use std::net::Shutdown;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use nix::sys::signalfd::SignalFd;
use rustix::event::{PollFd, PollFlags};

use super::endpoint::Endpoint;
use super::idle_release::IdleRelease;
use crate::base::log_limit::{LogLimit, log_limited};
use crate::base::{Code, Context, clock, socket, threads};
use crate::queue::{Device, FrontEnd};
use crate::virtio::vhost_user::{self, Link};

/// How long a second frontend waits for the first to leave.
const HANDOVER_TIMEOUT: Duration = Duration::from_secs(1);
/// How long a frontend may take to set the device up, and to send each message of that.
const SET_UP_TIMEOUT: Duration = Duration::from_secs(5);
const SET_UP_PAUSE: Duration = Duration::from_secs(1);
const MAX_WAITING: usize = 8;

/// Each dropped frontend should be logged, but a guest can make its frontend reconnect in a loop.
static DROPPED_FRONTENDS: LogLimit = LogLimit::per_minute(100);

/// A frontend that is being served, by a thread of its own so that this one never blocks.
struct Connection {
    stream: UnixStream,
    started: Instant,
    closing: Arc<AtomicBool>,
    /// Hangs up when the thread has finished.
    finished: PipeReader,
    thread: JoinHandle<io::Result<()>>,
}

impl Connection {
    fn start(stream: UnixStream, device: &Arc<Device>, link: &Arc<Link>) -> io::Result<Self> {
        let closing = Arc::new(AtomicBool::new(false));
        let (finished, running) = io::pipe()?;
        let arguments =
            (stream.try_clone()?, Arc::clone(device), Arc::clone(link), Arc::clone(&closing));
        let work = move || {
            let (_running, (stream, device, link, closing)) = (running, arguments);
            vhost_user::serve(stream, device, link, closing)
        };
        let thread = threads::spawn_with_retries("vhost-user", work, || ())?;
        log::debug!("a frontend has connected");
        Ok(Self { stream, started: Instant::now(), closing, finished, thread })
    }

    /// QEMU 7.2 never reconnects if a connection ends while it sets the device up.
    fn let_set_up_finish(&self, link: &Link) {
        let _ = clock::retry(SET_UP_TIMEOUT.saturating_sub(self.started.elapsed()), || {
            let last_message = link.last_message().unwrap_or(self.started).max(self.started);
            let pause =
                if link.status().running_queues > 0 { SET_UP_PAUSE / 10 } else { SET_UP_PAUSE };
            Ok(last_message.elapsed() > pause || self.is_ending())
        });
    }

    /// Only our side is shut, so the frontend sees the end once the rings have drained.
    /// Returns whether this is the first time.
    fn close(&self) -> bool {
        let was_open = !self.closing.swap(true, Ordering::Relaxed);
        let _ = self.stream.shutdown(Shutdown::Read);
        was_open
    }

    /// Whether the frontend has gone, and its rings are only draining.
    fn is_ending(&self) -> bool {
        let mut fds = [PollFd::new(&self.stream, PollFlags::RDHUP)];
        socket::poll(&mut fds, Some(Duration::ZERO)).is_ok() && !fds[0].revents().is_empty()
    }

    fn join(self) -> io::Result<()> {
        let result = self.thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        log::debug!("the frontend has left");
        // Whatever our own closing cut short is not the frontend's fault.
        if self.closing.load(Ordering::Relaxed) { Ok(()) } else { result }
    }
}

/// Which of `fds` are readable or hung up, once any is or `timeout` has passed.
pub fn wait<const N: usize>(
    fds: [Option<BorrowedFd<'_>>; N],
    timeout: Option<Duration>,
) -> io::Result<[bool; N]> {
    let mut polled: Vec<PollFd<'_>> =
        fds.iter().flatten().map(|fd| PollFd::new(fd, PollFlags::IN)).collect();
    socket::poll(&mut polled, timeout)?;
    let mut is_ready = polled.iter().map(|fd| !fd.revents().is_empty());
    Ok(fds.map(|fd| fd.is_some() && is_ready.next() == Some(true)))
}

/// Returns when no frontend is being served and none will be.
pub fn serve(
    endpoint: Endpoint,
    device: &Arc<Device>,
    link: &Arc<Link>,
    signals: &SignalFd,
    bus_fault: BorrowedFd<'_>,
    idle_release: &IdleRelease,
) -> io::Result<()> {
    let (mut listener, mut current) = match endpoint {
        Endpoint::Listening(listener) => (Some(listener), None),
        Endpoint::Connected(stream) => (None, Some(Connection::start(stream, device, link)?)),
    };
    let mut waiting: VecDeque<(UnixStream, Instant)> = VecDeque::new();
    let mut is_stopping = false;
    while listener.is_some() || current.is_some() {
        let accepting = listener.as_ref().filter(|_| waiting.len() < MAX_WAITING);
        let finished = current.as_ref().map(|connection| connection.finished.as_fd());
        let timeout =
            waiting.front().map(|(_, deadline)| deadline.saturating_duration_since(Instant::now()));
        let is_idle = current.is_none() && link.status().has_had_frontend;
        let (inotify_fd, next_poll) = if is_idle { idle_release.poll() } else { (None, None) };
        let [signalled, faulted, has_finished, has_connection, _] = wait(
            [
                Some(signals.as_fd()),
                Some(bus_fault),
                finished,
                accepting.map(AsFd::as_fd),
                inotify_fd,
            ],
            timeout.or(next_poll),
        )?;

        if signalled
            && signals.read_signal()?.is_some()
            && !std::mem::replace(&mut is_stopping, true)
        {
            log::info!("stopping");
            listener = None;
            waiting.clear();
            if let Some(connection) = &current {
                connection.let_set_up_finish(link);
                connection.close();
            }
        }
        if let Some(listener) = listener.as_ref().filter(|_| has_connection) {
            waiting
                .extend(accept(listener).map(|stream| (stream, Instant::now() + HANDOVER_TIMEOUT)));
        }
        if faulted
            && rustix::io::read(bus_fault, &mut [0; 8]).is_ok()
            && current.as_ref().is_some_and(Connection::close)
        {
            report(
                Err(Code::Protocol.error("it shrank or lost memory that it had shared with us")),
            );
        }
        if let Some(connection) = current.take_if(|_| has_finished) {
            match connection.join() {
                result if listener.is_none() => result.context("dropped the frontend")?,
                result => report(result),
            }
        }
        match &current {
            Some(connection) => reject_overdue(&mut waiting, connection),
            None => {
                let next =
                    waiting.pop_front().map(|(stream, _)| Connection::start(stream, device, link));
                report(next.transpose().map(|connection| current = connection));
            }
        }
    }
    Ok(())
}

fn accept(listener: &UnixListener) -> Option<UnixStream> {
    match listener.accept() {
        Ok((stream, _)) => return Some(stream),
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
        Err(error) => {
            log_limited!(Error, "cannot accept a frontend: {error}");
            // The listener stays ready, so without a pause this would spin.
            std::thread::sleep(Duration::from_millis(50));
        }
    }
    None
}

fn reject_overdue(waiting: &mut VecDeque<(UnixStream, Instant)>, current: &Connection) {
    let now = Instant::now();
    waiting.retain_mut(|(_, deadline)| {
        if *deadline <= now && current.is_ending() {
            *deadline = now + HANDOVER_TIMEOUT;
        }
        if *deadline <= now {
            log_limited!(Warn, "turned away a second frontend: the first is still connected");
        }
        *deadline > now
    });
}

fn report(result: io::Result<()>) {
    if let Err(error) = result {
        DROPPED_FRONTENDS.log(log::Level::Warn, format_args!("dropped the frontend: {error}"));
    }
}
