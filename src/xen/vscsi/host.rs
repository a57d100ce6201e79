//! The nodes of one virtual host, which has one unit. We make them on both sides.

use std::fmt::{self, Display};
use std::io;
use std::str::FromStr;

use super::MAX_SEGMENTS;
use super::guest::name_node;
use crate::base::hash;
use crate::xen::ring::QueueNodes;
use crate::xen::xenbus::{State, XenbusDevice};
use crate::xen::{Domain, NewDirectory, Nodes};

/// Relative to our own domain. The kernel's backend would claim whatever is under `vscsi`.
const HOSTS: &str = "backend/vblkd-scsi";
const DISK: &str = "vblkd-disk";
const UNIT_ADDRESS: &str = "vscsi-devs/dev-0/v-dev";
pub const UNIT_STATE: &str = "vscsi-devs/dev-0/state";
const NUMBERS: u64 = 1_000_000;
const MAX_TRIES: usize = 64;

/// Where a unit is on its host.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[expect(missing_docs, reason = "the names say it")]
pub struct ScsiAddress {
    pub channel: u16,
    pub target: u16,
    pub lun: u8,
}

impl FromStr for ScsiAddress {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let numbers: Option<Vec<u16>> = text.split(':').map(|it| it.parse().ok()).collect();
        match numbers.as_deref() {
            Some(&[channel, target, lun @ ..256]) => Ok(Self { channel, target, lun: lun as u8 }),
            _ => Err("expected CHANNEL:TARGET:LUN, such as 0:0:0, with a LUN below 256"),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct VirtualHost {
    pub domain: Domain,
    number: u32,
}

impl VirtualHost {
    /// The hosts that a predecessor has made for the disk `name`.
    pub fn find(nodes: &mut impl Nodes, name: &str) -> io::Result<Vec<Self>> {
        let parse = |text: &String| {
            let (domain, number) = text.split_once('-')?;
            Some(Self { domain: domain.parse().ok()?, number: number.parse().ok()? })
        };
        let mut hosts = Vec::new();
        for host in nodes.list(HOSTS)?.iter().filter_map(parse) {
            if host.read(nodes, DISK)? == name {
                hosts.push(host);
            }
        }
        Ok(hosts)
    }

    /// Makes a host for the disk `name`, unless the domain has gone. A restored guest looks for
    /// each disk under its old number, so the number is a hash of the name.
    pub fn create(
        nodes: &mut impl Nodes,
        domain: Domain,
        name: &str,
        ScsiAddress { channel, target, lun }: ScsiAddress,
    ) -> io::Result<Option<Self>> {
        let ours: Domain = nodes.read("domid")?.and_then(|it| it.parse().ok()).unwrap_or(0);
        for number in ((hash(name.as_bytes()) % NUMBERS) as u32..).take(MAX_TRIES) {
            let host = Self { domain, number };
            let back = vec![
                (DISK, name.to_owned()),
                ("frontend", host.frontend()),
                ("frontend-id", domain.to_string()),
                ("online", "1".to_owned()),
                ("feature-sg-grant", MAX_SEGMENTS.to_string()),
                (UNIT_ADDRESS, format!("{number}:{channel}:{target}:{lun}")),
                (UNIT_STATE, State::Initialised.node().1),
                State::InitWait.node(),
            ];
            let front = vec![
                ("backend", format!("/local/domain/{ours}/{}", host.directory())),
                ("backend-id", ours.to_string()),
                State::Initialising.node(),
            ];
            let sides = [
                NewDirectory {
                    path: host.directory(),
                    owner: ours,
                    reader: domain,
                    children: back,
                },
                NewDirectory {
                    path: host.frontend(),
                    owner: domain,
                    reader: ours,
                    children: front,
                },
            ];
            if nodes.create(&name_node(domain), &sides)? {
                return Ok(Some(host));
            }
        }
        Ok(None)
    }

    /// Removes its nodes. The backend's go last, since a successor finds the host by them.
    pub fn remove(self, nodes: &mut impl Nodes) -> io::Result<()> {
        nodes.remove(&self.frontend())?;
        nodes.remove(&self.directory())
    }

    fn frontend(self) -> String {
        format!("/local/domain/{}/device/vscsi/{}", self.domain, self.number)
    }

    pub fn frontend_state(self) -> String {
        format!("{}/state", self.frontend())
    }

    /// Where the guest was told that the unit is, whatever the flags say now.
    pub fn address(self, nodes: &mut impl Nodes) -> io::Result<ScsiAddress> {
        let text = self.read(nodes, UNIT_ADDRESS)?;
        Ok(text.split_once(':').and_then(|(_, rest)| rest.parse().ok()).unwrap_or_default())
    }

    /// The guest's ring and channel, if it has stated them.
    pub fn transport(self, nodes: &mut impl Nodes) -> io::Result<Option<QueueNodes>> {
        let mut number = |name: &str| {
            let text = nodes.read(&format!("{}/{name}", self.frontend()));
            text.map(|text| text?.parse::<u32>().ok())
        };
        let both = number("ring-ref")?.zip(number("event-channel")?);
        Ok(both.map(|(grant, port)| QueueNodes { grants: vec![grant], port }))
    }
}

impl XenbusDevice for VirtualHost {
    fn directory(self) -> String {
        format!("{HOSTS}/{}-{}", self.domain, self.number)
    }

    /// Bit 62 tells it from a block device's.
    fn code(self) -> u64 {
        3 << 62 | u64::from(self.domain) << 32 | u64::from(self.number)
    }

    fn from_code(code: u64) -> Self {
        Self { domain: (code >> 32) as Domain, number: code as u32 }
    }
}

impl Display for VirtualHost {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "SCSI host {} of domain {}", self.number, self.domain)
    }
}
