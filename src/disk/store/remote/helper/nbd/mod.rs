//! An export of an NBD server: connecting, and connecting again.
//!
//! The channels' threads send, and one more thread waits for the answers.

mod connection;
mod tcp;
mod traffic;
mod unflushed;

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::sync::{Arc, Condvar, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use rustix::event::{EventfdFlags, PollFd, PollFlags, eventfd};

use super::job::Replies;
use super::{Client, Job, Mission, Opened, host, pauses, spawn};
use crate::base::log_limit::log_limited;
use crate::base::{fail, lock, socket};
use crate::disk::layer::Access;
use crate::disk::store::remote::address::{NbdExport, NbdServer};
use crate::disk::store::remote::aliases;
use crate::disk::store::remote::wire::Facts;
use connection::{Api, Connection, Terms};
use traffic::{Order, Traffic};

const MAX_CONNECTIONS: usize = 4;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// A server that has all the clients it takes leaves a further one waiting.
const EXTRA_TIMEOUT: Duration = Duration::from_millis(500);
/// Until then, the host's lock keeps a successor from overtaking what is in flight.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(60);

type Connections = Vec<Connection<Order>>;

struct Nbd {
    api: &'static Api,
    export: NbdExport,
    name: String,
    traffic: Mutex<Traffic>,
    has_settled: Condvar,
    /// Makes the thread that waits look again.
    bell: OwnedFd,
}

pub fn open(export: &NbdExport, mission: &Mission<'_>) -> io::Result<Opened> {
    let api = Api::load()?;
    let (terms, connections) = connect(api, export)?;
    if terms.is_read_only && mission.access == Access::ReadWrite {
        fail!("the export is read-only; pass --read-only");
    }
    if !terms.can_flush && mission.access == Access::ReadWrite {
        let outcome = match terms.can_fua {
            true => "every write is sent with FUA, which is slow",
            false => "a crash of its host can lose writes that the guest has flushed",
        };
        let name = &mission.address.shown;
        log::warn!("{name} takes no flush, so {outcome}; for nbd-server, set `flush = true`");
    }
    let [alignment, preferred_block, max_transfer] = terms.block_sizes;
    let facts = Facts {
        identity: mission.address.identity(),
        aliases: aliases::by_address(export),
        length: terms.length,
        alignment,
        preferred_block,
        max_transfer,
        max_clear: max_transfer,
        can_discard: terms.can_trim,
        can_zero: terms.can_zero,
        is_concurrent: true,
        ..Facts::default()
    };
    let nbd = Arc::new(Nbd {
        api,
        export: export.clone(),
        name: mission.address.shown.clone(),
        traffic: Mutex::new(Traffic::new(terms, connections)),
        has_settled: Condvar::new(),
        bell: eventfd(0, EventfdFlags::NONBLOCK | EventfdFlags::CLOEXEC)?,
    });
    let waiter = Arc::clone(&nbd);
    spawn("nbd", move || waiter.wait_for_answers())?;
    Ok((nbd, facts))
}

fn connect(api: &'static Api, export: &NbdExport) -> io::Result<(Terms, Connections)> {
    let first = Connection::open(api, export, CONNECT_TIMEOUT)?;
    let terms = first.terms()?;
    let another = || {
        let connection = Connection::open(api, export, EXTRA_TIMEOUT).ok()?;
        (connection.terms().ok()? == terms).then_some(connection)
    };
    let count = if terms.can_multi_conn { MAX_CONNECTIONS } else { 1 };
    Ok((terms, [first].into_iter().chain(std::iter::from_fn(another)).take(count).collect()))
}

/// The daemon goes on relying on what the server first said.
fn check_terms(old: &Terms, new: &Terms) -> io::Result<()> {
    if new.length != old.length {
        fail!("it has {} bytes now, and had {}; put the right one back", new.length, old.length);
    }
    let abilities = |it: &Terms| [!it.is_read_only, it.can_fua, it.can_trim, it.can_zero];
    if abilities(old).iter().zip(abilities(new)).any(|(had, has)| *had && !has)
        || new.can_flush != old.can_flush
        || new.block_sizes[0] > old.block_sizes[0]
        || new.block_sizes[2] < old.block_sizes[2]
    {
        fail!("its server has other limits now; put the old one back, or restart vblkd");
    }
    Ok(())
}

impl Nbd {
    fn wait_for_answers(&self) {
        let mut events: Vec<PollFlags> = Vec::new();
        let (mut pauses_left, mut last_check) = (pauses(), Instant::now());
        loop {
            let mut replies = Replies::default();
            let mut traffic = lock(&self.traffic);
            traffic
                .connections
                .iter_mut()
                .zip(events.drain(..))
                .for_each(|(it, events)| it.advance(events));
            if last_check.elapsed() >= tcp::CHECK_INTERVAL {
                traffic.connections.iter().for_each(Connection::end_if_silent);
                last_check = Instant::now();
            }
            traffic.turn(&mut replies);
            if traffic.is_closing && traffic.is_settled() {
                traffic.hang_up();
                return self.has_settled.notify_all();
            }
            if traffic.is_broken && traffic.is_quiet() {
                traffic.hang_up();
                let unanswered = traffic.unanswered_changes();
                drop((traffic, replies));
                self.warn_of_lost_connection(unanswered);
                self.reconnect(&mut pauses_left);
                continue;
            }
            if !replies.is_empty() {
                pauses_left = pauses();
            }
            let interest =
                |it: &Connection<Order>| it.interest().map(|(fd, on)| (fd.as_raw_fd(), on));
            let interests: Vec<_> = traffic.connections.iter().map(interest).collect();
            drop((traffic, replies));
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
        let bell = (self.bell.as_raw_fd(), PollFlags::IN);
        let watch = |interest: Option<(RawFd, PollFlags)>| {
            let (fd, flags) = interest.unwrap_or((bell.0, PollFlags::empty()));
            // SAFETY: it is only polled. If a channel's thread closes it meanwhile, the bell rings.
            PollFd::from_borrowed_fd(unsafe { BorrowedFd::borrow_raw(fd) }, flags)
        };
        let mut fds: Vec<PollFd<'_>> =
            interests.iter().copied().chain([Some(bell)]).map(watch).collect();
        let _ = socket::poll(&mut fds, self.is_tcp().then_some(tcp::CHECK_INTERVAL));
        if fds.pop().is_some_and(|bell| !bell.revents().is_empty()) {
            let _ = rustix::io::read(&self.bell, &mut [0; 8]);
        }
        fds.iter().map(PollFd::revents).collect()
    }

    fn reconnect(&self, pauses: &mut impl Iterator<Item = Duration>) {
        for pause in pauses {
            thread::sleep(pause);
            let mut traffic = lock(&self.traffic);
            // The daemon's successor sends these.
            if traffic.is_closing && traffic.unflushed.changes.is_empty() {
                return traffic.waiting.clear();
            }
            drop(traffic);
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

    /// Connects, and makes good what the server may have lost. Returns how many changes that was.
    fn resume(&self) -> io::Result<usize> {
        let (terms, mut connections) = connect(self.api, &self.export)?;
        check_terms(&lock(&self.traffic).terms, &terms)?;
        // One at a time, since they may overlap.
        let changes = lock(&self.traffic).unflushed.changes.clone();
        let (count, first) = (changes.len(), &mut connections[0]);
        let flush = (count > 0).then_some(Order::Flush(None, 0));
        let outcome =
            changes.into_iter().map(Order::Again).chain(flush).try_for_each(|it| first.call(it));
        let mut traffic = lock(&self.traffic);
        match outcome {
            Err(error) if first.is_lost() || error.kind() == io::ErrorKind::NotConnected => {
                return Err(error);
            }
            Err(error) => {
                log::error!(
                    "{} may have lost completed writes, so flushes fail: {error}",
                    self.name
                );
                traffic
                    .note_loss(format!("the server refuses writes that it may have lost: {error}"));
            }
            Ok(()) => {}
        }
        let flag = traffic.unflushed.flag();
        traffic.unflushed.forget_up_to(flag);
        (traffic.connections, traffic.is_broken) = (connections, false);
        Ok(count)
    }

    fn ring(&self) {
        let _ = rustix::io::write(&self.bell, &1u64.to_ne_bytes());
    }
}

impl Client for Nbd {
    fn start(&self, jobs: &mut Vec<Job>) {
        let mut replies = Replies::default();
        let mut traffic = lock(&self.traffic);
        jobs.drain(..).for_each(|job| traffic.take(job, &mut replies));
        traffic.turn(&mut replies);
        let waits_to_send =
            |it: &Connection<Order>| it.interest().is_none_or(|(_, on)| on != PollFlags::IN);
        if traffic.is_broken || traffic.connections.iter().any(waits_to_send) {
            self.ring();
        }
    }

    fn timeout(&self) -> Duration {
        CLOSE_TIMEOUT
    }

    fn close(&self) {
        let mut traffic = lock(&self.traffic);
        traffic.is_closing = true;
        self.ring();
        let timeout = CLOSE_TIMEOUT - Duration::from_secs(1);
        let is_open = |it: &mut Traffic| !it.is_settled() || !it.connections.is_empty();
        if let Ok((traffic, _)) = self.has_settled.wait_timeout_while(traffic, timeout, is_open)
            && !traffic.unflushed.changes.is_empty()
        {
            host::note_loss();
            log::error!(
                "{} is still away, and may have lost writes that were not flushed",
                self.name
            );
        }
    }
}
