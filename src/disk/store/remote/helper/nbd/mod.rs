//! An export of an NBD server: connecting, and connecting again.
//!
//! The channels' threads send, and one more thread waits for the answers.

mod connection;
mod dispatcher;
mod tcp;
mod unflushed;

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::sync::{Arc, Condvar, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use rustix::event::{EventfdFlags, PollFd, PollFlags, eventfd};

use crate::base::log_limit::log_limited;
use crate::base::{fail, lock, socket};
use crate::disk::layer::{Access, Setting};
use crate::disk::store::remote::address::{NbdExport, NbdServer};
use crate::disk::store::remote::aliases;
use crate::disk::store::remote::helper::client::{Client, HelperConfig, Opened, backoff, spawn};
use crate::disk::store::remote::helper::host;
use crate::disk::store::remote::helper::pending::{PendingRequest, Replies};
use crate::disk::store::remote::wire::StoreInfo;
use connection::{Api, Connection, ExportInfo};
use dispatcher::{Dispatcher, NbdCommand};

const MAX_CONNECTIONS: usize = 4;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// A server that has all the clients it takes leaves a further one waiting.
const EXTRA_TIMEOUT: Duration = Duration::from_millis(500);
/// How long closing may take. Meanwhile the host's lock keeps the next daemon from overtaking the
/// requests in flight.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(60);

type Connections = Vec<Connection<NbdCommand>>;

struct Nbd {
    api: &'static Api,
    export: NbdExport,
    name: String,
    dispatcher: Mutex<Dispatcher>,
    drained: Condvar,
    /// An eventfd that wakes the event loop.
    wakeup: OwnedFd,
}

pub fn open(export: &NbdExport, config: &HelperConfig<'_>) -> io::Result<Opened> {
    let api = Api::load()?;
    let (export_info, connections) = connect(api, export)?;
    if export_info.is_read_only && config.access == Access::ReadWrite {
        fail!(ReadOnly, "the export is read-only; pass {}", Setting::ReadOnly);
    }
    if !export_info.can_flush && config.access == Access::ReadWrite {
        let outcome = if export_info.can_fua {
            "every write is sent with FUA, which is slow"
        } else {
            "a crash of its host can lose writes that the guest has flushed"
        };
        let name = &config.address.shown;
        log::warn!("{name} takes no flush, so {outcome}; for nbd-server, set `flush = true`");
    }
    let [alignment, preferred_block, max_transfer] = export_info.block_sizes;
    let info = StoreInfo {
        identity: config.address.identity(),
        aliases: aliases::by_address(export),
        length: export_info.length,
        alignment,
        preferred_block,
        max_transfer,
        max_clear: max_transfer,
        can_discard: export_info.can_trim,
        can_zero: export_info.can_zero,
        is_concurrent: true,
        ..StoreInfo::default()
    };
    let nbd = Arc::new(Nbd {
        api,
        export: export.clone(),
        name: config.address.shown.clone(),
        dispatcher: Mutex::new(Dispatcher::new(export_info, connections)),
        drained: Condvar::new(),
        wakeup: eventfd(0, EventfdFlags::NONBLOCK | EventfdFlags::CLOEXEC)?,
    });
    let waiter = Arc::clone(&nbd);
    spawn("nbd", move || waiter.event_loop())?;
    Ok((nbd, info))
}

fn connect(api: &'static Api, export: &NbdExport) -> io::Result<(ExportInfo, Connections)> {
    let first = Connection::open(api, export, CONNECT_TIMEOUT)?;
    let export_info = first.export_info()?;
    let another = || {
        let connection = Connection::open(api, export, EXTRA_TIMEOUT).ok()?;
        (connection.export_info().ok()? == export_info).then_some(connection)
    };
    let count = if export_info.can_multi_conn { MAX_CONNECTIONS } else { 1 };
    Ok((export_info, [first].into_iter().chain(std::iter::from_fn(another)).take(count).collect()))
}

/// Fails if the export differs after a reconnect, since the daemon still relies on its first
/// description.
fn check_compatible(old: &ExportInfo, new: &ExportInfo) -> io::Result<()> {
    if new.length != old.length {
        fail!(
            ChangedOutside,
            "it has {} bytes now, and had {}; put the right one back",
            new.length,
            old.length
        );
    }
    let abilities = |it: &ExportInfo| [!it.is_read_only, it.can_fua, it.can_trim, it.can_zero];
    if abilities(old).iter().zip(abilities(new)).any(|(had, has)| *had && !has)
        || new.can_flush != old.can_flush
        || new.block_sizes[0] > old.block_sizes[0]
        || new.block_sizes[2] < old.block_sizes[2]
    {
        fail!(
            ChangedOutside,
            "its server has other limits now; put the old one back, or restart vblkd"
        );
    }
    Ok(())
}

impl Nbd {
    fn event_loop(&self) {
        let mut events: Vec<PollFlags> = Vec::new();
        let (mut delays, mut last_check) = (backoff(), Instant::now());
        loop {
            let mut replies = Replies::default();
            let mut dispatcher = lock(&self.dispatcher);
            dispatcher
                .connections
                .iter_mut()
                .zip(events.drain(..))
                .for_each(|(it, events)| it.advance(events));
            if last_check.elapsed() >= tcp::CHECK_INTERVAL {
                dispatcher.connections.iter().for_each(Connection::shut_down_if_silent);
                last_check = Instant::now();
            }
            dispatcher.dispatch(&mut replies);
            if dispatcher.is_closing && dispatcher.is_drained() {
                dispatcher.disconnect();
                return self.drained.notify_all();
            }
            if dispatcher.is_broken && dispatcher.is_quiet() {
                dispatcher.disconnect();
                let unanswered = dispatcher.unanswered_changes();
                drop((dispatcher, replies));
                self.warn_of_lost_connection(unanswered);
                self.reconnect(&mut delays);
                continue;
            }
            if !replies.is_empty() {
                delays = backoff();
            }
            let interest =
                |it: &Connection<NbdCommand>| it.interest().map(|(fd, on)| (fd.as_raw_fd(), on));
            let interests: Vec<_> = dispatcher.connections.iter().map(interest).collect();
            drop((dispatcher, replies));
            events = self.wait(&interests);
        }
    }

    fn warn_of_lost_connection(&self, unanswered: usize) {
        let risk = format!(
            "; {unanswered} writes were unanswered, so restart its server if that has lived on, \
             or they may land after their retries"
        );
        let risk = if unanswered > 0 && self.is_tcp() { risk.as_str() } else { "" };
        log_limited!(Warn, "lost the connection to {}, so requests wait{risk}", self.name);
    }

    fn is_tcp(&self) -> bool {
        matches!(self.export.server, NbdServer::Tcp { .. })
    }

    /// Returns the events of each connection.
    fn wait(&self, interests: &[Option<(RawFd, PollFlags)>]) -> Vec<PollFlags> {
        let wakeup = (self.wakeup.as_raw_fd(), PollFlags::IN);
        let watch = |interest: Option<(RawFd, PollFlags)>| {
            let (fd, flags) = interest.unwrap_or((wakeup.0, PollFlags::empty()));
            // SAFETY: it is only polled. A channel's thread that closes it meanwhile wakes this
            // one.
            PollFd::from_borrowed_fd(unsafe { BorrowedFd::borrow_raw(fd) }, flags)
        };
        let mut fds: Vec<PollFd<'_>> =
            interests.iter().copied().chain([Some(wakeup)]).map(watch).collect();
        let _ = socket::poll(&mut fds, self.is_tcp().then_some(tcp::CHECK_INTERVAL));
        if fds.pop().is_some_and(|wakeup| !wakeup.revents().is_empty()) {
            let _ = rustix::io::read(&self.wakeup, &mut [0; 8]);
        }
        fds.iter().map(PollFd::revents).collect()
    }

    fn reconnect(&self, backoff: &mut impl Iterator<Item = Duration>) {
        for pause in backoff {
            thread::sleep(pause);
            let mut dispatcher = lock(&self.dispatcher);
            // The daemon's successor sends these.
            if dispatcher.is_closing && dispatcher.unflushed.changes.is_empty() {
                return dispatcher.waiting.clear();
            }
            drop(dispatcher);
            match self.resume() {
                Ok(count) => {
                    return log::info!(
                        "{} is back, and has {count} unflushed writes again",
                        self.name
                    );
                }
                Err(error) => log_limited!(Warn, "cannot go on with {}: {error}", self.name),
            }
        }
    }

    /// Connects, and replays the unflushed changes, which the server may have lost. Returns their
    /// number.
    fn resume(&self) -> io::Result<usize> {
        let (export_info, mut connections) = connect(self.api, &self.export)?;
        check_compatible(&lock(&self.dispatcher).export_info, &export_info)?;
        // One at a time, since they may overlap.
        let changes = lock(&self.dispatcher).unflushed.changes.clone();
        let (count, first) = (changes.len(), &mut connections[0]);
        let flush = (count > 0).then_some(NbdCommand::Flush(None, 0));
        let outcome = changes
            .into_iter()
            .map(NbdCommand::Replay)
            .chain(flush)
            .try_for_each(|it| first.call(it));
        let mut dispatcher = lock(&self.dispatcher);
        match outcome {
            Err(error) if first.is_lost() || error.kind() == io::ErrorKind::NotConnected => {
                return Err(error);
            }
            Err(error) => {
                log::error!(
                    "{} may have lost completed writes, so flushes fail: {error}",
                    self.name
                );
                dispatcher
                    .note_loss(format!("the server refuses writes that it may have lost: {error}"));
            }
            Ok(()) => {}
        }
        let sequence = dispatcher.unflushed.sequence();
        dispatcher.unflushed.forget_up_to(sequence);
        (dispatcher.connections, dispatcher.is_broken) = (connections, false);
        Ok(count)
    }

    fn wake(&self) {
        let _ = rustix::io::write(&self.wakeup, &1u64.to_ne_bytes());
    }
}

impl Client for Nbd {
    fn start(&self, batch: &mut Vec<PendingRequest>) {
        let mut replies = Replies::default();
        let mut dispatcher = lock(&self.dispatcher);
        batch.drain(..).for_each(|pending| dispatcher.take(pending, &mut replies));
        dispatcher.dispatch(&mut replies);
        let waits_to_send =
            |it: &Connection<NbdCommand>| it.interest().is_none_or(|(_, on)| on != PollFlags::IN);
        if dispatcher.is_broken || dispatcher.connections.iter().any(waits_to_send) {
            self.wake();
        }
    }

    fn timeout(&self) -> Duration {
        CLOSE_TIMEOUT
    }

    fn close(&self) {
        let mut dispatcher = lock(&self.dispatcher);
        dispatcher.is_closing = true;
        self.wake();
        let timeout = CLOSE_TIMEOUT - Duration::from_secs(1);
        let is_open = |it: &mut Dispatcher| !it.is_drained() || !it.connections.is_empty();
        if let Ok((dispatcher, _)) = self.drained.wait_timeout_while(dispatcher, timeout, is_open)
            && !dispatcher.unflushed.changes.is_empty()
        {
            host::note_loss();
            log::error!(
                "{} is still away, and may have lost writes that were not flushed",
                self.name
            );
        }
    }
}
