//! The backend's state machine.
//!
//! Watches skip states, and a predecessor may have stopped anywhere. So each step reads where both
//! sides stand now, and does what that calls for.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::os::fd::BorrowedFd;
use std::sync::Arc;

use super::attachment::{Address, Attachment, DEVICES, State};
use super::blkif::{Rules, Terms};
use super::connection::{Connection, Custody};
use super::record::Field;
use super::{Hypervisor, Link, Nodes, Record};
use crate::base::clock::{MILLISECOND, Nanos, SECOND};
use crate::base::log_limit::log_limited;
use crate::queue::{CacheMode, CachePolicy, Device};

const SCRIPT: &str = "block-vblkd";
/// The hotplug script writes this node once the kernel's backend has let go of the device.
const REQUEST: &str = "vblkd-request";
/// And waits for this one: [`ACCEPTED`], or else the reason.
const ANSWER: &str = "vblkd-answer";
const ACCEPTED: &str = "ok";
/// The toolstack runs the script only after InitWait, which the kernel's backend sets if it is
/// loaded. It must not find a device that is further on.
const BLKBACK_PATIENCE: Nanos = 2 * SECOND;
/// It gives up the rings a moment after the device.
const CONNECT_PATIENCE: Nanos = 3 * SECOND;
const CONNECT_INTERVAL: Nanos = 100 * MILLISECOND;

/// The one device that the disk serves.
struct Guest {
    attachment: Attachment,
    /// When the first of the present tries to connect failed.
    failing_since: Option<Nanos>,
}

/// One disk, and the devices that name it.
pub struct Backend<N> {
    name: String,
    device: Arc<Device>,
    nodes: N,
    hypervisor: Arc<dyn Hypervisor>,
    record: Arc<Record>,
    link: Arc<Link>,
    /// Devices that name us, and when we stop waiting for the kernel's backend to greet each.
    newcomers: BTreeMap<Address, Nanos>,
    has_scanned: bool,
    guest: Option<Guest>,
    /// Declared before the custody, since its I/O must end first.
    connection: Option<Connection>,
    custody: Option<Custody>,
    /// Whether the record is of a guest that ran on another image. It is then left as it is.
    is_wrong_disk: bool,
}

impl<N: Nodes> Backend<N> {
    /// Takes over what a predecessor has left in `record`, and starts to watch.
    pub fn start(
        name: &str,
        device: &Arc<Device>,
        (mut nodes, hypervisor): (N, Arc<dyn Hypervisor>),
        record: Record,
        link: &Arc<Link>,
    ) -> io::Result<Self> {
        nodes.watch(DEVICES, true)?;
        let mut backend = Self {
            name: name.to_owned(),
            device: Arc::clone(device),
            nodes,
            hypervisor,
            record: Arc::new(record),
            link: Arc::clone(link),
            newcomers: BTreeMap::new(),
            has_scanned: false,
            guest: None,
            connection: None,
            custody: None,
            is_wrong_disk: false,
        };
        if backend.record.get(Field::Device) != 0 {
            backend.inherit()?;
        }
        Ok(backend)
    }

    fn inherit(&mut self) -> io::Result<()> {
        let disk = &self.device.disk;
        match disk
            .differs_from(self.record.provenance())
            .filter(|_| !self.device.options.image_moved)
        {
            Some(difference) => {
                log::error!(
                    "the guest has run on another disk than {disk}, which {difference}, so its requests wait; \
                     put its image back and restart vblkd, or pass --image-moved if this is the one"
                );
                self.is_wrong_disk = true;
            }
            None => self.custody = Some(Custody::inherit(disk, &self.record, self.has_no_cache())?),
        }
        Ok(())
    }

    fn has_no_cache(&self) -> bool {
        self.device.options.write_cache == CachePolicy::Off
    }

    /// What becomes readable when [`Self::step`] has more to do, or `None` if it has now.
    pub fn doorbell(&self) -> Option<BorrowedFd<'_>> {
        self.nodes.doorbell()
    }

    /// Acts on what has changed, and returns when to be called again at the latest. An error means
    /// that xenstore is out of reach.
    pub fn step(&mut self, now: Nanos) -> io::Result<Option<Nanos>> {
        let changes = self.nodes.take_changes()?;
        let addresses = self.changed_devices(&changes)?;
        // The guest that a predecessor served comes before any that asks now.
        for address in &addresses {
            if self.guest.is_none()
                && self.names_us(*address)?
                && address.read(&mut self.nodes, ANSWER)? == ACCEPTED
            {
                self.adopt(*address)?;
            }
        }
        self.follow_guest(now)?;
        for address in addresses {
            self.greet(address, now)?;
        }

        let mut status = self.link.state();
        status.is_connected = self.guest.is_some();
        status.has_had_frontend |= status.is_connected;
        status.is_wrong_disk = self.is_wrong_disk;
        status.running_queues = self.connection.as_ref().map_or(0, Connection::queues);
        let writes_through = self.custody.as_ref().is_some_and(Custody::writes_through);
        status.cache_mode =
            if writes_through { CacheMode::WriteThrough } else { CacheMode::WriteBack };
        let retry = self
            .guest
            .as_ref()
            .and_then(|guest| guest.failing_since)
            .map(|_| now + CONNECT_INTERVAL);
        Ok(self.newcomers.values().copied().chain(retry).min())
    }

    fn changed_devices(&mut self, changes: &BTreeSet<String>) -> io::Result<BTreeSet<Address>> {
        let mut addresses: BTreeSet<Address> =
            changes.iter().filter_map(|path| Address::of(path)).collect();
        addresses.extend(self.newcomers.keys());
        // The empty path stands for changes that were too many to list.
        if !std::mem::replace(&mut self.has_scanned, true) || changes.contains("") {
            for domain in self.nodes.list(DEVICES)? {
                let directory = format!("{DEVICES}/{domain}");
                let devices = self.nodes.list(&directory)?.into_iter();
                addresses.extend(
                    devices.filter_map(|device| Address::of(&format!("{directory}/{device}"))),
                );
            }
        }
        Ok(addresses)
    }

    fn names_us(&mut self, address: Address) -> io::Result<bool> {
        Ok(address.read(&mut self.nodes, "params")? == self.name
            && address.read(&mut self.nodes, "script")?.rsplit('/').next() == Some(SCRIPT))
    }

    /// Sees a device that we do not serve through to the script's request, and answers that.
    fn greet(&mut self, address: Address, now: Nanos) -> io::Result<()> {
        let due = self.newcomers.remove(&address).unwrap_or(now + BLKBACK_PATIENCE);
        let is_served =
            self.guest.as_ref().is_some_and(|guest| guest.attachment.address == address);
        if is_served || !self.names_us(address)? {
            return Ok(());
        }
        let directory = address.directory();
        let mut read = |name: &str| address.read(&mut self.nodes, name);
        let (is_asked, is_answered) = (!read(REQUEST)?.is_empty(), !read(ANSWER)?.is_empty());
        match State::parse(&read("state")?) {
            // Nobody else is left to answer the toolstack.
            State::Closing if is_asked => self.nodes.write(&directory, &[State::Closed.node()]),
            _ if is_asked && !is_answered => self.answer(address, now),
            State::Initialising if due <= now => {
                let offer =
                    [Attachment::offer(self.device.options.count), vec![State::InitWait.node()]];
                self.nodes.write(&directory, &offer.concat())
            }
            State::Initialising => Ok(_ = self.newcomers.insert(address, due)),
            _ => Ok(()),
        }
    }

    fn answer(&mut self, address: Address, now: Nanos) -> io::Result<()> {
        let (name, is_writer) = (&self.name, address.read(&mut self.nodes, "mode")?.contains('w'));
        let answer = match &self.guest {
            Some(Guest { attachment, .. }) => {
                format!(
                    "the disk {name} is in use as {}; detach it there first",
                    attachment.address
                )
            }
            None if is_writer && self.device.disk.is_read_only() => {
                format!("the disk {name} is read-only; add access=ro")
            }
            None => ACCEPTED.to_owned(),
        };
        self.nodes.write(&address.directory(), &[(ANSWER, answer.clone())])?;
        if answer != ACCEPTED {
            log_limited!(Warn, "refused {address}: {answer}");
            return Ok(());
        }
        self.nodes.write(&address.directory(), &Attachment::offer(self.device.options.count))?;
        self.adopt(address)?;
        self.follow_guest(now)
    }

    fn adopt(&mut self, address: Address) -> io::Result<()> {
        let attachment = Attachment::read(&mut self.nodes, address, &self.device.disk)?;
        self.nodes.watch(&format!("{}/state", attachment.frontend), true)?;
        log::info!("serving {address}");
        self.guest = Some(Guest { attachment, failing_since: None });
        Ok(())
    }

    fn follow_guest(&mut self, now: Nanos) -> io::Result<()> {
        self.link.hush();
        let Some(guest) = &mut self.guest else {
            self.disconnect();
            return Ok(());
        };
        let (attachment, failing_since) = (guest.attachment.clone(), guest.failing_since.take());
        let (address, frontend) = (attachment.address, format!("{}/state", attachment.frontend));
        let ours = State::parse(&address.read(&mut self.nodes, "state")?);
        let is_online = address.read(&mut self.nodes, "online")? == "1";
        let theirs = self.nodes.read(&frontend)?.map(|text| State::parse(&text));
        let is_ours = address.read(&mut self.nodes, ANSWER)? == ACCEPTED;
        let has_rings = self.record.get(Field::Device) == address.code();

        // A guest may remove its own node, and the toolstack still counts the disk as its.
        let has_let_go =
            !has_rings || matches!(theirs, None | Some(State::Closed | State::Initialising));
        if !is_ours || !is_online && has_let_go {
            self.disconnect();
            self.guest = None;
            self.nodes.watch(&frontend, false)?;
            log::info!("{address} has been detached");
            let farewell = [(ANSWER, "detached".to_owned()), State::Closed.node()];
            return if is_ours {
                self.nodes.write(&address.directory(), &farewell)
            } else {
                Ok(())
            };
        }
        if has_let_go {
            self.disconnect();
        }
        let is_waiting = matches!(ours, State::Initialising | State::InitWait);
        let wanted = match theirs {
            None | Some(State::Closed) => State::Closed,
            Some(State::Initialising) => State::InitWait,
            _ if has_rings && (self.connection.is_some() || self.is_wrong_disk) => ours,
            _ if has_rings => self.connect(&attachment, failing_since, now)?.unwrap_or(ours),
            Some(State::Initialised | State::Connected) if is_waiting => {
                self.connect(&attachment, failing_since, now)?.unwrap_or(ours)
            }
            _ if ours == State::Connected => {
                log::error!(
                    "the record of {address} is lost, and with it what is unanswered; attach it anew"
                );
                State::Closing
            }
            _ => ours,
        };
        // Once the toolstack has asked the guest to close, that stands.
        let is_closing = theirs == Some(State::Closing) && ours != State::Closed || !is_online;
        match if is_closing { State::Closing } else { wanted } {
            State::Connected => self.tell_properties(&attachment, ours != State::Connected),
            wanted if wanted != ours => self.nodes.write(&address.directory(), &[wanted.node()]),
            _ => Ok(()),
        }
    }

    fn tell_properties(&mut self, attachment: &Attachment, is_new: bool) -> io::Result<()> {
        let (Some(custody), disk) = (&self.custody, &self.device.disk) else { return Ok(()) };
        let sectors = Attachment::sectors(disk.size());
        let mut nodes = match is_new {
            true => attachment.properties(disk, custody.writes_through()),
            false if attachment.address.read(&mut self.nodes, sectors.0)? != sectors.1 => {
                vec![sectors]
            }
            false => return Ok(()),
        };
        // A frontend reads the size again when the state is written again.
        nodes.push(State::Connected.node());
        self.nodes.write(&attachment.address.directory(), &nodes)
    }

    /// Returns the state that this leads to, or `None` if it must be tried again.
    fn connect(
        &mut self,
        attachment: &Attachment,
        failing_since: Option<Nanos>,
        now: Nanos,
    ) -> io::Result<Option<State>> {
        let transport = attachment.transport(&mut self.nodes, self.device.options.count)?;
        let failing_since = failing_since.unwrap_or(now);
        let (address, disk) = (attachment.address, Arc::clone(&self.device.disk));
        let started = transport.map(|(abi, queues)| {
            let custody = match self.custody.take() {
                Some(custody) => custody,
                None => Custody::begin(&disk, &self.record, address, self.has_no_cache())?,
            };
            let terms = Terms {
                hypervisor: Arc::clone(&self.hypervisor),
                domain: address.domain,
                rules: Rules {
                    abi,
                    is_read_only: attachment.is_read_only || disk.is_read_only(),
                    discards: attachment.discards,
                    erases: disk.can_erase(),
                },
                writes_through: self.custody.insert(custody).writes_through(),
                disk,
            };
            Connection::start(&self.device, &self.record, &terms, &queues)
        });
        let reason = match started {
            Ok(Ok(connection)) => {
                self.connection = Some(connection);
                return Ok(Some(State::Connected));
            }
            Ok(Err(_)) if now < failing_since + CONNECT_PATIENCE => {
                self.guest.iter_mut().for_each(|guest| guest.failing_since = Some(failing_since));
                return Ok(None);
            }
            Ok(Err(error)) => error.to_string(),
            Err(reason) => reason,
        };
        log_limited!(Warn, "cannot connect {address}: {reason}");
        self.disconnect();
        Ok(Some(State::Closing))
    }

    /// For a guest that has let go of its rings.
    fn disconnect(&mut self) {
        self.connection = None;
        if let Some(custody) = self.custody.take() {
            custody.end();
        }
        if std::mem::take(&mut self.is_wrong_disk) {
            self.record.set(Field::Device, 0);
        }
    }
}
