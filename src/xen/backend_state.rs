//! What the blkif and pvSCSI backends share: connecting one guest's rings, and its record.

use std::fmt::Display;
use std::io;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use super::connection::Connection;
use super::record::Field;
use super::ring::Grants;
use super::xenbus::{State, XenbusDevice};
use super::{Domain, Hypervisor, Link, Nodes, Record};
use crate::base::clock::{MILLISECOND, Nanos, SECOND};
use crate::base::log_limit::log_limited;
use crate::disk::{Guest, LockFlag};
use crate::queue::{CacheMode, CachePolicy, Device, GuestRing};

/// How long connecting is retried: xen-blkback or a predecessor may still hold the rings.
const CONNECT_TIMEOUT: Nanos = 3 * SECOND;
const CONNECT_INTERVAL: Nanos = 100 * MILLISECOND;
/// The backend's node that says when the rings connected. Only a record that agrees is current.
const CONNECTED_AT: &str = "vblkd-connected-at";

/// Follows a guest's device through xenstore.
pub trait Backend {
    /// Acts on what has changed, and returns when to be called again at the latest. An error means
    /// that xenstore is out of reach.
    fn step(&mut self, now: Nanos) -> io::Result<Option<Nanos>>;

    /// What becomes readable when [`Self::step`] has more to do, or `None` if it has now.
    fn doorbell(&self) -> Option<BorrowedFd<'_>>;
}

/// What a backend needs from the rest of the daemon.
#[derive(Clone, Debug)]
pub struct Resources {
    /// The disk and its queues.
    pub device: Arc<Device>,
    /// Grants and event channels.
    pub hypervisor: Arc<dyn Hypervisor>,
    /// What a predecessor has left, and a successor will find.
    pub record: Arc<Record>,
    /// The status that the rest of the daemon sees.
    pub link: Arc<Link>,
}

impl Resources {
    pub(super) fn grants(&self, domain: Domain) -> Grants {
        Grants { hypervisor: Arc::clone(&self.hypervisor), domain }
    }

    pub(super) fn writes_through(&self) -> bool {
        self.record.get(Field::WritesThrough) != 0
    }

    pub(super) fn show_cache_mode(&self) {
        let writes_through = self.record.has_guest() && self.writes_through();
        self.link.state().cache_mode =
            if writes_through { CacheMode::WriteThrough } else { CacheMode::WriteBack };
    }
}

pub struct BackendState<R: GuestRing> {
    pub resources: Resources,
    /// Declared before the guest, since its I/O must end first.
    connection: Option<Connection<R>>,
    /// Present for as long as the record is of a guest.
    guest: Option<Guest>,
    /// When the first and the last of the present tries to connect failed.
    failures: Option<(Nanos, Nanos)>,
}

impl<R: GuestRing> BackendState<R> {
    /// Takes over what a predecessor has left in the record.
    pub fn inherit<D: XenbusDevice>(
        resources: Resources,
        nodes: &mut impl Nodes,
    ) -> io::Result<Self> {
        let (record, ours) = (&resources.record, resources.record.get(Field::ConnectedAt));
        if record.has_guest() && ours != 0 {
            // The device may have connected again, to a daemon with another runtime directory.
            // Replaying our requests would then use whatever their grants hold now.
            let path =
                format!("{}/{CONNECTED_AT}", D::from_code(record.get(Field::Device)).directory());
            if nodes.read(&path)?.is_some_and(|latest| latest != ours.to_string()) {
                record.set(Field::Device, 0);
            }
        }
        let mut backend_state = Self { resources, connection: None, guest: None, failures: None };
        if backend_state.resources.record.has_guest() {
            backend_state.attach_guest()?;
        }
        Ok(backend_state)
    }

    /// Ties the disk to the record, for as long as its guest may have requests or unflushed writes.
    fn attach_guest(&mut self) -> io::Result<()> {
        let Resources { device, record, .. } = &self.resources;
        let mut guest = Guest::new(&device.owner, device.options.image_moved);
        guest.adopt(record.clone(), &AtomicBool::new(false))?;
        // A guest that migrates makes new rings, so it looks like one that boots.
        guest.start_ring(true);
        // A guest that was offered no flush sends none, whatever a successor's flags say.
        if device.options.write_cache == CachePolicy::Off && !guest.is_rejected() {
            record.set(Field::WritesThrough, 1);
        }
        self.guest = Some(guest);
        Ok(())
    }

    /// Whether the guest has run on another image, and is kept waiting.
    fn is_wrong_disk(&self) -> bool {
        self.guest.as_ref().is_some_and(Guest::is_rejected)
    }

    /// Whether the record has the rings of `device`.
    pub fn holds(&self, device: impl XenbusDevice) -> bool {
        self.resources.record.get(Field::Device) == device.code()
    }

    /// Whether queues run on those rings, and the image is ours.
    pub fn is_serving(&self) -> bool {
        self.connection.is_some() && self.resources.device.owner.holds_lock()
    }

    /// Whether to call [`Self::connect`] for `device`, whose backend is in the state `ours`. Rings
    /// that the record has are resumed, and new ones are taken if the frontend `offers_rings`.
    pub fn should_connect(
        &self,
        device: impl XenbusDevice,
        ours: State,
        offers_rings: bool,
    ) -> bool {
        if self.holds(device) {
            return self.connection.is_none() && !self.is_wrong_disk();
        }
        if !offers_rings && ours == State::Connected {
            self.report_lost_record(device);
        }
        offers_rings
    }

    /// Serves the rings of `device`, which `open` gives. Returns the state that this leads to, or
    /// `None` if it must be tried again.
    pub fn connect(
        &mut self,
        nodes: &mut impl Nodes,
        device: impl XenbusDevice,
        now: Nanos,
        open: impl FnOnce(&Resources) -> io::Result<Vec<R>>,
    ) -> io::Result<Option<State>> {
        if self.guest.is_none() {
            // A new record begins, which makes every other record of this device stale.
            nodes.write(&device.directory(), &[(CONNECTED_AT, now.to_string())])?;
        }
        let started = self.start(device.code(), now, open);
        let since = self.failures.take().map_or(now, |(first, _)| first);
        match started {
            Ok(()) => {}
            Err(_) if now < since + CONNECT_TIMEOUT => self.failures = Some((since, now)),
            Err(error) => return Ok(Some(self.refuse(device, error))),
        }
        Ok(self.connection.as_ref().map(|_| State::Connected))
    }

    fn start(
        &mut self,
        code: u64,
        now: Nanos,
        open: impl FnOnce(&Resources) -> io::Result<Vec<R>>,
    ) -> io::Result<()> {
        if self.guest.is_none() {
            self.resources.record.clear();
            self.attach_guest()?;
            self.resources.record.set(Field::ConnectedAt, now);
            self.resources.record.set(Field::Device, code);
        }
        if !self.is_wrong_disk() {
            self.connection =
                Some(Connection::start(&self.resources.device, open(&self.resources)?)?);
        }
        Ok(())
    }

    /// Gives up on a device, and returns its new state.
    pub fn refuse(&mut self, who: impl Display, reason: impl Display) -> State {
        log_limited!(Warn, "cannot connect {who}: {reason}");
        self.disconnect();
        State::Closing
    }

    /// Logs a connected device that the record lacks. The device is left alone, since a daemon
    /// with another runtime directory may be serving it, or may come back.
    fn report_lost_record(&self, who: impl Display) {
        log_limited!(
            Error,
            "the record of {who} is lost, or in another runtime directory, so its requests wait; \
             restart vblkd with its last --runtime-dir, or attach the device anew"
        );
        let device = &self.resources.device;
        if device.disk.journal_words() > 0 {
            device.owner.expect_guest();
        }
    }

    /// Stops the queues and forgets the guest, which has closed its rings.
    pub fn disconnect(&mut self) {
        self.connection = None;
        if let Some(mut guest) = self.guest.take() {
            guest.end();
            self.resources.record.set(Field::Device, 0);
        }
    }

    /// Publishes the status at the end of a step, and returns when to try to connect again.
    pub fn report(&mut self, is_attached: bool, now: Nanos) -> Option<Nanos> {
        self.resources.show_cache_mode();
        // A guest that has loaded no driver yet can migrate too.
        if is_attached {
            self.resources.device.owner.flags.show(LockFlag::Idle, false);
        }
        let mut status = self.resources.link.state();
        status.is_connected = is_attached;
        status.has_had_frontend |= is_attached;
        status.running_queues = self.connection.as_ref().map_or(0, Connection::queues);
        self.failures = self.failures.filter(|(_, last)| *last == now);
        self.failures.map(|_| now + CONNECT_INTERVAL)
    }
}
