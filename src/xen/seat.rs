//! The one place that a disk has for a guest, whatever its protocol.

use std::fmt::Display;
use std::io;
use std::sync::Arc;

use super::connection::{Connection, Custody};
use super::record::Field;
use super::ring::Grants;
use super::state::State;
use super::{Domain, Hypervisor, Link, Record};
use crate::base::clock::{MILLISECOND, Nanos, SECOND};
use crate::base::log_limit::log_limited;
use crate::queue::{CacheMode, CachePolicy, Device, GuestRing};

/// The kernel's backend, or a predecessor, gives up the rings a moment after the device.
const CONNECT_PATIENCE: Nanos = 3 * SECOND;
const CONNECT_INTERVAL: Nanos = 100 * MILLISECOND;

/// What a backend serves with.
#[derive(Clone, Debug)]
pub struct Means {
    /// The disk and its queues.
    pub device: Arc<Device>,
    /// Grants and event channels.
    pub hypervisor: Arc<dyn Hypervisor>,
    /// What a predecessor has left, and a successor will find.
    pub record: Arc<Record>,
    /// The way to the rest of the daemon.
    pub link: Arc<Link>,
}

impl Means {
    pub(super) fn grants(&self, domain: Domain) -> Grants {
        Grants { hypervisor: Arc::clone(&self.hypervisor), domain }
    }

    pub(super) fn writes_through(&self) -> bool {
        self.record.get(Field::WritesThrough) != 0
    }

    pub(super) fn show_cache_mode(&self) {
        let writes_through = self.record.get(Field::Device) != 0 && self.writes_through();
        self.link.state().cache_mode =
            if writes_through { CacheMode::WriteThrough } else { CacheMode::WriteBack };
    }
}

pub struct Seat<R: GuestRing> {
    pub means: Means,
    /// Declared before the custody, since its I/O must end first.
    connection: Option<Connection<R>>,
    custody: Option<Custody>,
    /// Whether the record is of a guest that ran on another image. It is then left as it is.
    pub is_wrong_disk: bool,
    /// When the first and the last of the present tries to connect failed.
    failures: Option<(Nanos, Nanos)>,
}

impl<R: GuestRing> Seat<R> {
    /// Takes over what a predecessor has left in the record.
    pub fn inherit(means: Means) -> io::Result<Self> {
        let mut seat =
            Self { means, connection: None, custody: None, is_wrong_disk: false, failures: None };
        let Means { device, record, .. } = &seat.means;
        if record.get(Field::Device) == 0 {
            return Ok(seat);
        }
        let disk = &device.disk;
        match disk.differs_from(record.provenance()).filter(|_| !device.options.image_moved) {
            Some(difference) => {
                log::error!(
                    "the guest has run on another disk than {disk}, which {difference}, so its requests wait; \
                     put its image back and restart vblkd, or pass --image-moved if this is the one"
                );
                seat.is_wrong_disk = true;
            }
            None => seat.custody = Some(Custody::inherit(disk, record, seat.has_no_cache())?),
        }
        Ok(seat)
    }

    fn has_no_cache(&self) -> bool {
        self.means.device.options.write_cache == CachePolicy::Off
    }

    /// Whether the record has the rings of the device of this `code`.
    pub fn holds(&self, code: u64) -> bool {
        self.means.record.get(Field::Device) == code
    }

    /// Whether those rings are served, or must not be.
    pub fn is_settled(&self) -> bool {
        self.connection.is_some() || self.is_wrong_disk
    }

    /// Serves the rings that `open` gives, as those of the device `who`, which has this `code`.
    /// Returns the state that this leads to, or `None` if it must be tried again.
    pub fn connect(
        &mut self,
        (who, code): (impl Display, u64),
        now: Nanos,
        open: impl FnOnce(&Means) -> io::Result<Vec<R>>,
    ) -> Option<State> {
        let (Means { device, record, .. }, has_no_cache) = (&self.means, self.has_no_cache());
        let custody = (self.custody.take())
            .map_or_else(|| Custody::begin(&device.disk, record, code, has_no_cache), Ok);
        let started = custody.and_then(|custody| {
            self.custody = Some(custody);
            Connection::start(device, open(&self.means)?)
        });
        let since = self.failures.take().map_or(now, |(first, _)| first);
        match started {
            Ok(connection) => self.connection = Some(connection),
            Err(_) if now < since + CONNECT_PATIENCE => self.failures = Some((since, now)),
            Err(error) => return Some(self.refuse(who, error)),
        }
        self.connection.as_ref().map(|_| State::Connected)
    }

    /// Gives up on a device, and returns its new state.
    pub fn refuse(&mut self, who: impl Display, reason: impl Display) -> State {
        log_limited!(Warn, "cannot connect {who}: {reason}");
        self.disconnect();
        State::Closing
    }

    /// For a connected device that the record does not have. Returns its new state.
    pub fn mourn(&self, who: impl Display) -> State {
        log::error!("the record of {who} is lost, and with it what is unanswered; attach it anew");
        State::Closing
    }

    /// For a guest that has let go of its rings.
    pub fn disconnect(&mut self) {
        self.connection = None;
        if let Some(custody) = self.custody.take() {
            custody.end();
        }
        if std::mem::take(&mut self.is_wrong_disk) {
            self.means.record.set(Field::Device, 0);
        }
    }

    /// Ends the step of `now`, and returns when to try to connect again.
    pub fn report(&mut self, is_attached: bool, now: Nanos) -> Option<Nanos> {
        self.means.show_cache_mode();
        let mut status = self.means.link.state();
        status.is_connected = is_attached;
        status.has_had_frontend |= is_attached;
        status.is_wrong_disk = self.is_wrong_disk;
        status.running_queues = self.connection.as_ref().map_or(0, Connection::queues);
        self.failures = self.failures.filter(|(_, last)| *last == now);
        self.failures.map(|_| now + CONNECT_INTERVAL)
    }
}
