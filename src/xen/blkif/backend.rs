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
use super::queue::{BlockQueue, Terms};
use crate::base::clock::{Nanos, SECOND};
use crate::base::log_limit::log_limited;
use crate::queue::Device;
use crate::xen::ring::Conduit;
use crate::xen::seat::Seat;
use crate::xen::state::State;
use crate::xen::{Backend, Means, Nodes};

const SCRIPT: &str = "block-vblkd";
/// The hotplug script writes this node once the kernel's backend has let go of the device.
const REQUEST: &str = "vblkd-request";
/// And waits for this one: [`ACCEPTED`], or else the reason.
const ANSWER: &str = "vblkd-answer";
const ACCEPTED: &str = "ok";
/// The toolstack runs the script only after InitWait, which the kernel's backend sets if it is
/// loaded. It must not find a device that is further on.
const BLKBACK_PATIENCE: Nanos = 2 * SECOND;

/// One disk, and the devices that name it.
pub struct BlockBackend<N> {
    name: String,
    device: Arc<Device>,
    nodes: N,
    /// Devices that name us, and when we stop waiting for the kernel's backend to greet each.
    newcomers: BTreeMap<Address, Nanos>,
    has_scanned: bool,
    /// The one device that the disk serves.
    guest: Option<Attachment>,
    seat: Seat<BlockQueue>,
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
        let retry = self.seat.report(self.guest.is_some(), now);
        Ok(self.newcomers.values().copied().chain(retry).min())
    }
}

impl<N: Nodes> BlockBackend<N> {
    /// Takes over what a predecessor has left, and starts to watch.
    pub fn start(name: &str, mut nodes: N, means: Means) -> io::Result<Self> {
        nodes.watch(DEVICES, true)?;
        Ok(Self {
            name: name.to_owned(),
            device: Arc::clone(&means.device),
            nodes,
            newcomers: BTreeMap::new(),
            has_scanned: false,
            guest: None,
            seat: Seat::inherit(means)?,
        })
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
        let is_served = self.guest.as_ref().is_some_and(|guest| guest.address == address);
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
            Some(attachment) => {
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
        self.guest = Some(attachment);
        Ok(())
    }

    fn follow_guest(&mut self, now: Nanos) -> io::Result<()> {
        self.seat.means.link.hush();
        let Some(attachment) = self.guest.clone() else {
            self.seat.disconnect();
            return Ok(());
        };
        let (address, frontend) = (attachment.address, format!("{}/state", attachment.frontend));
        let ours = State::parse(&address.read(&mut self.nodes, "state")?);
        let is_online = address.read(&mut self.nodes, "online")? == "1";
        let theirs = self.nodes.read(&frontend)?.map(|text| State::parse(&text));
        let is_ours = address.read(&mut self.nodes, ANSWER)? == ACCEPTED;
        let has_rings = self.seat.holds(address.code());

        // A guest may remove its own node, and the toolstack still counts the disk as its.
        let has_let_go =
            !has_rings || matches!(theirs, None | Some(State::Closed | State::Initialising));
        if !is_ours || !is_online && has_let_go {
            self.seat.disconnect();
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
            self.seat.disconnect();
        }
        let is_waiting = matches!(ours, State::Initialising | State::InitWait);
        let wanted = match theirs {
            None | Some(State::Closed) => State::Closed,
            Some(State::Initialising) => State::InitWait,
            _ if has_rings && self.seat.is_settled() => ours,
            _ if has_rings => self.connect(&attachment, now)?.unwrap_or(ours),
            Some(State::Initialised | State::Connected) if is_waiting => {
                self.connect(&attachment, now)?.unwrap_or(ours)
            }
            _ if ours == State::Connected => self.seat.mourn(address),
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
        let (means, disk) = (&self.seat.means, &self.device.disk);
        if self.seat.is_wrong_disk() {
            return Ok(());
        }
        let sectors = Attachment::sectors(disk.size());
        let mut nodes = match is_new {
            true => attachment.properties(disk, means.writes_through()),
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
    fn connect(&mut self, attachment: &Attachment, now: Nanos) -> io::Result<Option<State>> {
        let (address, disk) = (attachment.address, &self.device.disk);
        let (abi, queues) =
            match attachment.transport(&mut self.nodes, self.device.options.count)? {
                Ok(transport) => transport,
                Err(reason) => return Ok(Some(self.seat.refuse(address, reason))),
            };
        let rules = Rules {
            abi,
            is_read_only: attachment.is_read_only || disk.is_read_only(),
            discards: attachment.discards,
            erases: disk.can_erase(),
        };
        Ok(self.seat.connect((address, address.code()), now, |means| {
            let open = |queue| {
                let grants = means.grants(address.domain);
                let conduit = Conduit::open(grants, &means.record, queue, abi.slot_len())?;
                let (disk, writes_through) = (Arc::clone(disk), means.writes_through());
                Ok(BlockQueue::new(Terms { disk, rules, writes_through }, conduit))
            };
            (0..).zip(&queues).map(open).collect()
        }))
    }
}
