//! The backend's state machine, which also does the toolstack's part, since xl lacks pvSCSI.
//!
//! Watches skip states, and a predecessor may have stopped anywhere. So each step reads where both
//! sides stand now, and does what that calls for.

use std::io;
use std::os::fd::BorrowedFd;

use super::guest::{DOMAIN_WATCHES, DOMAINS, Guest};
use super::host::{ScsiAddress, UNIT_STATE, VirtualHost};
use super::queue::ScsiQueue;
use crate::base::clock::Nanos;
use crate::base::log_limit::log_limited;
use crate::xen::backend_state::BackendState;
use crate::xen::xenbus::{State, XenbusDevice};
use crate::xen::{Backend, Nodes, Resources};

/// One disk, and the guest that is to have it.
pub struct ScsiBackend<N> {
    name: String,
    guest: Guest,
    address: ScsiAddress,
    nodes: N,
    /// The first is served. Any other waits for its turn: a guest that migrates to its own host
    /// resumes before its old domain has gone, and loses a device whose nodes it does not find.
    hosts: Vec<VirtualHost>,
    /// Whether the operator has taken the disk from the guest.
    is_detached: bool,
    backend_state: BackendState<ScsiQueue>,
}

impl<N: Nodes> Backend for ScsiBackend<N> {
    fn doorbell(&self) -> Option<BorrowedFd<'_>> {
        self.nodes.doorbell()
    }

    fn step(&mut self, now: Nanos) -> io::Result<Option<Nanos>> {
        let changes = self.nodes.take_changes()?;
        self.backend_state.resources.link.clear_signal();
        self.is_detached |= self.backend_state.resources.link.wants_detach();
        for host in Vec::from_iter(self.hosts.iter().skip(1).copied()) {
            if self.is_detached || self.nodes.read(&host.frontend_state())?.is_none() {
                self.remove(host)?;
            }
        }
        while let Some(&host) = self.hosts.first()
            && !self.follow(host, now)?
        {
            self.backend_state.disconnect();
            self.remove(host)?;
        }
        if self.hosts.is_empty() {
            self.backend_state.disconnect();
        }
        // A guest that flaps its state must not make us read the name of every domain.
        let domains_changed = changes.iter().any(|path| !path.starts_with(DOMAINS));
        if !self.is_detached && (domains_changed || self.hosts.is_empty()) {
            self.offer()?;
        }
        Ok(self.backend_state.report(!self.hosts.is_empty(), now))
    }
}

impl<N: Nodes> ScsiBackend<N> {
    /// Takes over what a predecessor has left, and starts to watch.
    pub fn start(
        name: &str,
        (guest, address): (Guest, ScsiAddress),
        mut nodes: N,
        resources: Resources,
    ) -> io::Result<Self> {
        DOMAIN_WATCHES.iter().try_for_each(|path| nodes.watch(path, true))?;
        let (name, backend_state) =
            (name.to_owned(), BackendState::inherit::<VirtualHost>(resources, &mut nodes)?);
        let mut backend = Self {
            name,
            guest,
            address,
            nodes,
            hosts: Vec::new(),
            is_detached: false,
            backend_state,
        };
        let mut hosts = VirtualHost::find(&mut backend.nodes, &backend.name)?;
        hosts.sort_by_key(|host| (!backend.backend_state.holds(*host), host.domain));
        if let Some(host) = hosts.first() {
            let has_frontend = backend.nodes.read(&host.frontend_state())?.is_some();
            if has_frontend && !backend.guest.recognize(&mut backend.nodes, host.domain)? {
                log::warn!("another guest has the disk, and keeps it until `vblkctl detach`");
            }
            backend.is_detached = has_frontend && host.read(&mut backend.nodes, "online")? != "1";
        }
        hosts.into_iter().try_for_each(|host| backend.adopt(host))?;
        Ok(backend)
    }

    fn adopt(&mut self, host: VirtualHost) -> io::Result<()> {
        match self.hosts.first() {
            None => log_limited!(Info, "serving {host}"),
            Some(first) => log_limited!(Info, "{host} is served once {first} has gone"),
        }
        self.hosts.push(host);
        self.nodes.watch(&host.frontend_state(), true)
    }

    fn remove(&mut self, host: VirtualHost) -> io::Result<()> {
        self.hosts.retain(|other| *other != host);
        self.nodes.watch(&host.frontend_state(), false)?;
        host.remove(&mut self.nodes)?;
        log_limited!(Info, "{host} has been detached");
        Ok(())
    }

    /// Gives each domain of the guest a host.
    fn offer(&mut self) -> io::Result<()> {
        for domain in self.guest.find(&mut self.nodes)? {
            if self.hosts.iter().all(|host| host.domain != domain)
                && let Some(host) =
                    VirtualHost::create(&mut self.nodes, domain, &self.name, self.address)?
            {
                self.adopt(host)?;
            }
        }
        Ok(())
    }

    /// Returns whether the host is to stay.
    fn follow(&mut self, host: VirtualHost, now: Nanos) -> io::Result<bool> {
        use State::*;
        let Some(theirs) = State::read(&mut self.nodes, &host.frontend_state())? else {
            return Ok(false);
        };
        let ours = State::parse(&host.read(&mut self.nodes, "state")?);
        let unit = State::parse(&host.read(&mut self.nodes, UNIT_STATE)?);
        if matches!(theirs, Initialising | Closed) || !self.backend_state.holds(host) {
            self.backend_state.disconnect();
        }
        if self.is_detached && !self.backend_state.holds(host) {
            return Ok(false);
        }
        let offers_ring = ours == InitWait && matches!(theirs, Initialised | Connected);
        let linked = match theirs {
            // Not Closed: a driver that is loaded again would take that as a request to close.
            Initialising | Closed => InitWait,
            _ if self.backend_state.should_connect(host, ours, offers_ring) => {
                self.connect(host, now)?.unwrap_or(ours)
            }
            _ => ours,
        };
        // The guest scans a unit that is Initialised, and removes one that is Closing.
        let (wanted, wanted_unit) = match (linked, theirs) {
            (Closing, _) | (_, Closing) => (Closing, unit),
            (InitWait, _) => (InitWait, Initialised),
            (_, Reconfiguring) if self.is_detached => (Closing, Closed),
            (_, Connected) if self.is_detached => (Reconfiguring, Closing),
            (_, Connected) => (linked, Connected),
            _ => (linked, unit),
        };
        let is_newly_offline = self.is_detached && host.read(&mut self.nodes, "online")? != "0";
        let changes = [
            is_newly_offline.then(|| ("online", "0".to_owned())),
            (wanted_unit != unit).then(|| (UNIT_STATE, wanted_unit.node().1)),
            (wanted != ours).then(|| wanted.node()),
        ];
        let changes: Vec<(&str, String)> = changes.into_iter().flatten().collect();
        if !changes.is_empty() {
            self.nodes.write(&host.directory(), &changes)?;
        }
        Ok(true)
    }

    /// Returns the state that this leads to, or `None` if it must be tried again.
    fn connect(&mut self, host: VirtualHost, now: Nanos) -> io::Result<Option<State>> {
        let Some(ring) = host.transport(&mut self.nodes)? else {
            return Ok(Some(
                self.backend_state.refuse(host, "its ring-ref or event-channel is no number"),
            ));
        };
        let address = host.address(&mut self.nodes)?;
        self.backend_state.connect(&mut self.nodes, host, now, |resources| {
            Ok(vec![ScsiQueue::open(resources, host.domain, &ring, &self.name, address)?])
        })
    }
}
