//! The backend's state machine.
//!
//! Watches skip states, and a predecessor may have stopped anywhere. So each step reads where both
//! sides stand now, and does what that calls for.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::os::fd::BorrowedFd;
use std::sync::Arc;

use super::Rules;
use super::attachment::{Address, Attachment, DEVICES};
use super::queue::{BlockQueue, Negotiated};
use crate::base::clock::{Nanos, SECOND};
use crate::base::log_limit::log_limited;
use crate::queue::Device;
use crate::xen::backend_state::BackendState;
use crate::xen::ring::BackRing;
use crate::xen::xenbus::{State, XenbusDevice};
use crate::xen::{Backend, Nodes, Resources};

const SCRIPT: &str = "block-vblkd";
/// The hotplug script writes this node once the kernel's backend has let go of the device.
const REQUEST: &str = "vblkd-request";
/// The script then waits for this node: [`ACCEPTED`], or else the reason.
const ANSWER: &str = "vblkd-answer";
const ACCEPTED: &str = "ok";
/// How long xen-blkback gets to set InitWait, after which the toolstack runs the script. If it
/// is not loaded, we set that state ourselves; if it is, it must find the device Initialising.
const BLKBACK_TIMEOUT: Nanos = 2 * SECOND;

/// One disk, and the devices that name it.
pub struct BlockBackend<N> {
    name: String,
    device: Arc<Device>,
    nodes: N,
    /// New devices of this disk, each with the time at which we stop waiting for xen-blkback.
    new_devices: BTreeMap<Address, Nanos>,
    has_scanned: bool,
    /// The one device that the disk serves.
    guest: Option<Attachment>,
    backend_state: BackendState<BlockQueue>,
}

impl<N: Nodes> Backend for BlockBackend<N> {
    fn doorbell(&self) -> Option<BorrowedFd<'_>> {
        self.nodes.doorbell()
    }

    fn step(&mut self, now: Nanos) -> io::Result<Option<Nanos>> {
        let changes = self.nodes.take_changes()?;
        let addresses = self.changed_devices(&changes)?;
        // The guest that a predecessor served comes before any that asks now.
        for address in &addresses {
            if self.guest.is_none()
                && self.is_for_this_disk(*address)?
                && address.read(&mut self.nodes, ANSWER)? == ACCEPTED
            {
                self.adopt(*address)?;
            }
        }
        self.follow_guest(now)?;
        for address in addresses {
            self.set_up_device(address, now)?;
        }
        let retry = self.backend_state.report(self.guest.is_some(), now);
        Ok(self.new_devices.values().copied().chain(retry).min())
    }
}

impl<N: Nodes> BlockBackend<N> {
    /// Takes over what a predecessor has left, and starts to watch.
    pub fn start(name: &str, mut nodes: N, resources: Resources) -> io::Result<Self> {
        nodes.watch(DEVICES, true)?;
        Ok(Self {
            name: name.to_owned(),
            device: Arc::clone(&resources.device),
            backend_state: BackendState::inherit::<Address>(resources, &mut nodes)?,
            nodes,
            new_devices: BTreeMap::new(),
            has_scanned: false,
            guest: None,
        })
    }

    fn changed_devices(&mut self, changes: &BTreeSet<String>) -> io::Result<BTreeSet<Address>> {
        let mut addresses: BTreeSet<Address> =
            changes.iter().filter_map(|path| Address::of(path)).collect();
        addresses.extend(self.new_devices.keys());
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

    fn is_for_this_disk(&mut self, address: Address) -> io::Result<bool> {
        Ok(address.read(&mut self.nodes, "params")? == self.name
            && address.read(&mut self.nodes, "script")?.rsplit('/').next() == Some(SCRIPT))
    }

    /// Takes a device that is not served yet to InitWait, and answers the hotplug script's request.
    fn set_up_device(&mut self, address: Address, now: Nanos) -> io::Result<()> {
        let due = self.new_devices.remove(&address).unwrap_or(now + BLKBACK_TIMEOUT);
        let is_served = self.guest.as_ref().is_some_and(|guest| guest.address == address);
        if is_served || !self.is_for_this_disk(address)? {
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
            State::Initialising => Ok(_ = self.new_devices.insert(address, due)),
            _ => Ok(()),
        }
    }

    fn answer(&mut self, address: Address, now: Nanos) -> io::Result<()> {
        let attachment = Attachment::read(&mut self.nodes, address, &self.device.disk)?;
        let answer = self.reason_to_refuse(&attachment)?.unwrap_or(ACCEPTED.to_owned());
        self.nodes.write(&address.directory(), &[(ANSWER, answer.clone())])?;
        if answer != ACCEPTED {
            log_limited!(Warn, "refused {address}: {answer}");
            return Ok(());
        }
        self.nodes.write(&address.directory(), &Attachment::offer(self.device.options.count))?;
        self.adopt(address)?;
        self.follow_guest(now)
    }

    fn reason_to_refuse(&mut self, attachment: &Attachment) -> io::Result<Option<String>> {
        let (name, disk) = (&self.name, &self.device.disk);
        if let Some(Attachment { address, .. }) = &self.guest {
            return Ok(Some(format!(
                "the disk {name} is in use as {address}; detach it there first"
            )));
        }
        if !attachment.is_read_only && disk.is_read_only() {
            return Ok(Some(format!("the disk {name} is read-only; add access=ro")));
        }
        // A running guest has often set its rings up by now, and xl can then say what is wrong.
        if State::read(&mut self.nodes, &attachment.frontend_state())? != Some(State::Initialised) {
            return Ok(None);
        }
        let transport = attachment.transport(&mut self.nodes, disk.topology().logical_block)?;
        Ok(transport.err().map(|reason| format!("the guest cannot use the disk {name}: {reason}")))
    }

    fn adopt(&mut self, address: Address) -> io::Result<()> {
        let attachment = Attachment::read(&mut self.nodes, address, &self.device.disk)?;
        self.nodes.watch(&attachment.frontend_state(), true)?;
        log::info!("serving {address}");
        self.guest = Some(attachment);
        Ok(())
    }

    fn follow_guest(&mut self, now: Nanos) -> io::Result<()> {
        self.backend_state.resources.link.clear_signal();
        let Some(attachment) = self.guest.clone() else {
            self.backend_state.disconnect();
            return Ok(());
        };
        let (address, frontend) = (attachment.address, attachment.frontend_state());
        let ours = State::parse(&address.read(&mut self.nodes, "state")?);
        let is_online = address.read(&mut self.nodes, "online")? == "1";
        let theirs = State::read(&mut self.nodes, &frontend)?;
        let is_ours = address.read(&mut self.nodes, ANSWER)? == ACCEPTED;
        let has_rings = self.backend_state.holds(address);

        // A guest may remove its own node while the toolstack still has the disk attached to it.
        let has_disconnected =
            !has_rings || matches!(theirs, None | Some(State::Closed | State::Initialising));
        if !is_ours || !is_online && has_disconnected {
            self.backend_state.disconnect();
            self.guest = None;
            self.nodes.watch(&frontend, false)?;
            log::info!("{address} has been detached");
            let closed = [(ANSWER, "detached".to_owned()), State::Closed.node()];
            return if is_ours { self.nodes.write(&address.directory(), &closed) } else { Ok(()) };
        }
        if has_disconnected {
            self.backend_state.disconnect();
        }
        // GRUB goes from Closed to Initialised without waiting for InitWait.
        let is_waiting = matches!(ours, State::Initialising | State::InitWait | State::Closed);
        let offers_rings =
            is_waiting && matches!(theirs, Some(State::Initialised | State::Connected));
        let wanted = match theirs {
            None | Some(State::Closed) => State::Closed,
            Some(State::Initialising) => State::InitWait,
            _ if offers_rings && self.backend_state.is_serving() => State::Connected,
            _ if self.backend_state.should_connect(address, ours, offers_rings) => {
                self.connect(&attachment, ours, now)?
            }
            _ => ours,
        };
        // Once the toolstack has asked the guest to close, the state stays Closing.
        let is_closing = theirs == Some(State::Closing) && ours != State::Closed || !is_online;
        match if is_closing { State::Closing } else { wanted } {
            State::Connected => self.write_properties(&attachment, ours != State::Connected),
            wanted if wanted != ours => self.nodes.write(&address.directory(), &[wanted.node()]),
            _ => Ok(()),
        }
    }

    fn write_properties(&mut self, attachment: &Attachment, is_new: bool) -> io::Result<()> {
        let (resources, disk) = (&self.backend_state.resources, &self.device.disk);
        // Until the hand-over the size may be stale, and Linux would shrink its disk to that.
        if !self.backend_state.is_serving() {
            return Ok(());
        }
        let sectors = Attachment::sectors(disk.size());
        let mut nodes = if is_new {
            attachment.properties(disk, resources.writes_through())
        } else if attachment.address.read(&mut self.nodes, sectors.0)? != sectors.1 {
            vec![sectors]
        } else {
            return Ok(());
        };
        // A frontend reads the size again when the state is written again.
        nodes.push(State::Connected.node());
        self.nodes.write(&attachment.address.directory(), &nodes)
    }

    /// Returns the state that this leads to, which is still `ours` if it must be tried again.
    fn connect(&mut self, attachment: &Attachment, ours: State, now: Nanos) -> io::Result<State> {
        let (address, disk) = (attachment.address, &self.device.disk);
        // A guest may go on using a disk that it has been asked to close.
        let was_connected = matches!(ours, State::Connected | State::Closing);
        let stated = attachment.advertised_block_size(&mut self.nodes)?.filter(|_| was_connected);
        let block = stated.unwrap_or(disk.topology().logical_block);
        let (abi, queues) = match attachment.transport(&mut self.nodes, block)? {
            Ok(transport) => transport,
            Err(reason) => return Ok(self.backend_state.refuse(address, reason)),
        };
        let rules = Rules {
            abi,
            block,
            is_read_only: attachment.is_read_only || disk.is_read_only(),
            discards: attachment.discards,
            erases: disk.can_erase(),
        };
        let state = self.backend_state.connect(&mut self.nodes, address, now, |resources| {
            let open = |queue| {
                let grants = resources.grants(address.domain);
                let back_ring = BackRing::open(grants, &resources.record, queue, abi.slot_len())?;
                let (disk, writes_through) = (Arc::clone(disk), resources.writes_through());
                let link = Arc::clone(&resources.link);
                Ok(BlockQueue::new(Negotiated { disk, link, rules, writes_through }, back_ring))
            };
            (0..).zip(&queues).map(open).collect()
        })?;
        Ok(state.unwrap_or(ours))
    }
}
