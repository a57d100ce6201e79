//! A guest's driver for any front end, which never blocks.

use std::collections::HashMap;

use super::lifetime::{Life, Outcome};
use super::plan::FrontEnd;
use super::vmm::Vmm;
use crate::support::driver::{Done, Ticket};
use crate::support::workload::Requester;
use crate::support::*;
use crate::xen::blkfront::{Blkfront, Shape};
use crate::xen::scsifront::{Cmd, Scsifront, UNIT_STATE};

pub enum Front {
    VhostUser(Box<Vmm>),
    Blkif(Blkfront),
    /// With each request's ticket and command, by its id on the ring.
    Pvscsi(Scsifront, HashMap<u16, (Ticket, Cmd)>),
}

impl Front {
    pub fn can_write_zeroes(&self) -> bool {
        !matches!(self, Self::Blkif(_))
    }

    /// `lot` is a random number, which chooses the queue.
    pub fn submit(&mut self, lot: u16, request: &Req) -> Ticket {
        fn on_any(driver: &mut impl Requester, lot: u16, request: &Req) -> Ticket {
            driver.submit(usize::from(lot) % driver.queue_count(), request)
        }
        match self {
            Self::VhostUser(vmm) => on_any(&mut vmm.driver, lot, request),
            Self::Blkif(driver) => on_any(driver, lot, request),
            Self::Pvscsi(driver, commands) => {
                let command = Cmd::of(request, lot);
                let id = driver.post(&command);
                commands.insert(id, ((0, id), command));
                (0, id)
            }
        }
    }

    pub fn try_reap(&mut self) -> Option<Done> {
        match self {
            Self::VhostUser(vmm) => vmm.driver.try_reap(),
            Self::Blkif(driver) => driver.rings.answered().map(|_| driver.reap()),
            Self::Pvscsi(driver, commands) => loop {
                driver.rings.answered()?;
                let answer = driver.answer();
                let (ticket, command) = commands.remove(&answer.id).unwrap();
                // A unit attention, as after a resize, takes the place of a command.
                if answer.verdict().starts_with("6/") {
                    commands.insert(driver.post(&command), (ticket, command));
                    continue;
                }
                let status = if (answer.result, answer.residual) == (0, 0) { OK } else { IOERR };
                let used_len = answer.data.len() as u32 + 1;
                return Some(Done { ticket, status, used_len, data: answer.data });
            },
        }
    }
}

/// What the toolstack and a Xen guest's driver do.
impl Life<'_> {
    /// Makes a new domain, and connects it.
    pub fn attach_domain(&mut self) -> Outcome<Front> {
        let host = &self.world.hosts[self.here];
        self.domain += 1;
        if self.plan.front_end == FrontEnd::Blkif {
            let vbd = host.add(self.domain, &[]);
            vbd.set_back("vblkd-request", 1);
            self.until("the device is offered", |_| {
                vbd.get("vblkd-answer") == "ok" && vbd.get("state") == "2"
            })?;
            let shape = Shape { queues: self.plan.queues, ..Shape::default() };
            let driver = Blkfront::prepare(&host.site, &vbd, shape);
            vbd.set_front("state", 3);
            self.until("the device is connected", |_| vbd.get("state") == "4")?;
            vbd.set_front("state", 4);
            return Ok(Front::Blkif(driver));
        }
        host.create_domain(self.domain, "vm");
        let fronts = format!("/local/domain/{}/device/vscsi", self.domain);
        self.until("the domain has a SCSI host", |_| !host.store.children(&fronts).is_empty())?;
        let vbd = host.scsi_hosts(self.domain, 1).remove(0);
        self.until("the host is offered", |_| vbd.get("state") == "2")?;
        let driver = Scsifront::offer(&host.site, &vbd);
        vbd.set_front("state", 3);
        self.until("the host is connected", |_| vbd.get("state") == "4")?;
        vbd.set_front("state", 4);
        self.until("the unit is connected", |_| vbd.get(UNIT_STATE) == "4")?;
        Ok(Front::Pvscsi(driver, HashMap::new()))
    }

    /// Destroys the domain, and waits until the running daemon has let it go.
    pub fn detach_domain(&mut self, front: &Front) -> Outcome {
        let store = &self.world.hosts[self.here].store;
        store.remove(&format!("/local/domain/{}", self.domain));
        if let Front::Blkif(Blkfront { vbd, .. }) = front {
            vbd.set_back("online", 0);
            vbd.set_back("state", 5);
            self.until("the device is closed", |_| vbd.get("state") == "6")?;
        }
        self.until("the SCSI host has gone", |_| store.children("backend/vblkd-scsi").is_empty())?;
        self.remove_domain();
        Ok(())
    }

    /// Removes the domain's nodes, with no word to a daemon.
    pub fn remove_domain(&self) {
        for (host, top) in
            self.world.hosts.iter().flat_map(|it| [(it, "/local/domain"), (it, "backend/vbd")])
        {
            host.store.remove(&format!("{top}/{}", self.domain));
        }
    }
}
