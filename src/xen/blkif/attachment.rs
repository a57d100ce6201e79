//! The nodes of one virtual block device, on both of its sides.
//!
//! The toolstack writes the backend's, and is trusted. The guest writes the frontend's.

use std::io;

use super::{Abi, MAX_SEGMENTS};
use crate::disk::{Disk, SECTOR};
use crate::xen::ring::QueueNodes;
use crate::xen::xenbus::XenbusDevice;
use crate::xen::{Domain, MAX_QUEUES, Nodes};

/// Relative to our own domain.
pub const DEVICES: &str = "backend/vbd";

/// The log2 of the most pages in a ring. The record has no room for more.
const MAX_RING_ORDER: u32 = 4;

const IS_CDROM: u32 = 1;
const IS_REMOVABLE: u32 = 2;
const IS_READ_ONLY: u32 = 4;

/// Which device of which domain.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Address {
    pub domain: Domain,
    pub device: u32,
}

impl Address {
    /// The device that `path` lies in.
    pub fn of(path: &str) -> Option<Self> {
        let mut parts = path.strip_prefix(DEVICES)?.split('/').skip(1);
        Some(Self { domain: parts.next()?.parse().ok()?, device: parts.next()?.parse().ok()? })
    }
}

impl XenbusDevice for Address {
    fn directory(self) -> String {
        format!("{DEVICES}/{}/{}", self.domain, self.device)
    }

    fn code(self) -> u64 {
        1 << 63 | u64::from(self.domain) << 32 | u64::from(self.device)
    }

    fn from_code(code: u64) -> Self {
        Self { domain: (code >> 32) as Domain, device: code as u32 }
    }
}

impl std::fmt::Display for Address {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "device {} of domain {}", self.device, self.domain)
    }
}

/// A device as the toolstack has set it up.
#[derive(Clone, Debug)]
pub struct Attachment {
    pub address: Address,
    /// The frontend's directory.
    pub frontend: String,
    pub is_read_only: bool,
    pub discards: bool,
    flags: u32,
}

/// The guest's ABI and rings, or what is wrong with its nodes.
pub type Transport = Result<(Abi, Vec<QueueNodes>), String>;

impl Attachment {
    pub fn read(nodes: &mut impl Nodes, address: Address, disk: &Disk) -> io::Result<Self> {
        let mut read = |name: &str| address.read(nodes, name);
        let is_read_only = !read("mode")?.contains('w');
        let flags = [
            (IS_CDROM, read("device-type")? == "cdrom"),
            (IS_REMOVABLE, read("removable")? == "1"),
            (IS_READ_ONLY, is_read_only),
        ];
        Ok(Self {
            address,
            frontend: read("frontend")?,
            discards: disk.discards() && !is_read_only && read("discard-enable")? != "0",
            flags: flags.into_iter().filter(|(_, is_set)| *is_set).map(|(flag, _)| flag).sum(),
            is_read_only,
        })
    }

    /// What a frontend reads before it sets its rings up.
    pub fn offer(queues: u16) -> Vec<(&'static str, String)> {
        vec![
            ("multi-queue-max-queues", queues.min(MAX_QUEUES).to_string()),
            ("max-ring-page-order", MAX_RING_ORDER.to_string()),
            ("max-ring-pages", (1 << MAX_RING_ORDER).to_string()),
            ("feature-max-indirect-segments", MAX_SEGMENTS.to_string()),
            ("feature-persistent", 0.to_string()),
        ]
    }

    /// What a frontend reads once its rings are connected. Sectors have 512 bytes, whatever the block size.
    pub fn properties(&self, disk: &Disk, writes_through: bool) -> Vec<(&'static str, String)> {
        let (topology, size) = (disk.topology(), disk.size());
        let is_whole = size.is_multiple_of(topology.physical_block.into());
        let physical = if is_whole { topology.physical_block } else { topology.logical_block };
        let numbers = [
            ("info", self.flags),
            ("sector-size", topology.logical_block),
            ("physical-sector-size", physical),
            ("feature-flush-cache", (!writes_through).into()),
            ("feature-barrier", (!writes_through).into()),
            ("feature-discard", self.discards.into()),
            ("discard-granularity", topology.discard_granularity),
            ("discard-alignment", 0),
            ("discard-secure", (self.discards && disk.can_erase()).into()),
        ];
        let numbers = numbers.into_iter().map(|(name, number)| (name, number.to_string()));
        numbers.chain([Self::sectors(size)]).collect()
    }

    /// The block size that a connected guest was told, which may differ from the present flags.
    pub fn advertised_block_size(&self, nodes: &mut impl Nodes) -> io::Result<Option<u32>> {
        let block = self.address.read(nodes, "sector-size")?.parse().ok();
        Ok(block.filter(|block: &u32| block.is_power_of_two()))
    }

    pub fn frontend_state(&self) -> String {
        format!("{}/state", self.frontend)
    }

    pub fn sectors(size: u64) -> (&'static str, String) {
        ("sectors", (size / SECTOR).to_string())
    }

    /// Reads each of the frontend's nodes once. The disk has blocks of `block` bytes.
    pub fn transport(&self, nodes: &mut impl Nodes, block: u32) -> io::Result<Transport> {
        let mut failure = None;
        let mut read = |name: &str| {
            let path = format!("{}/{name}", self.frontend);
            nodes.read(&path).unwrap_or_else(|error| failure.replace(error).and(None))
        };
        let transport = parse_transport(&mut read, block);
        failure.map_or(Ok(transport), Err)
    }
}

fn parse_transport(read: &mut impl FnMut(&str) -> Option<String>, block: u32) -> Transport {
    let abi = Abi::named(read("protocol").as_deref()).ok_or("its protocol is unknown")?;
    let mut number = |name: &str| {
        read(name)
            .map(|text| text.parse::<u32>())
            .transpose()
            .or(Err(format!("its {name} is no number")))
    };
    // Such a driver counts in blocks, which Xen has since withdrawn from the protocol.
    if u64::from(block) != SECTOR && number("feature-large-sector-size")?.unwrap_or(0) != 0 {
        return Err(format!(
            "its driver sets feature-large-sector-size, as Windows' does, and would misplace \
             blocks of {block} bytes; serve the disk with --logical-block-size {SECTOR}"
        ));
    }
    // The guest may have read the offer of xen-blkback or of a predecessor, and not ours.
    let count = number("multi-queue-num-queues")?.unwrap_or(1);
    if !(1..=MAX_QUEUES.into()).contains(&count) {
        return Err(format!("it asks for {count} queues, and may have up to {MAX_QUEUES}"));
    }
    let pages = match number("ring-page-order")? {
        Some(order) => 1u32.checked_shl(order).unwrap_or(0),
        None => number("num-ring-pages")?.unwrap_or(1),
    };
    if !pages.is_power_of_two() || pages > 1 << MAX_RING_ORDER {
        return Err("its rings have a bad number of pages".to_owned());
    }
    let read_queue = |index: u32| {
        let prefix = if count == 1 { String::new() } else { format!("queue-{index}/") };
        let mut need = |name: &str| {
            number(&format!("{prefix}{name}"))?.ok_or(format!("its {name} is missing"))
        };
        let grants = match pages {
            1 => vec![need("ring-ref").or_else(|error| need("ring-ref0").or(Err(error)))?],
            _ => {
                (0..pages).map(|page| need(&format!("ring-ref{page}"))).collect::<Result<_, _>>()?
            }
        };
        Ok(QueueNodes { grants, port: need("event-channel")? })
    };
    Ok((abi, (0..count).map(read_queue).collect::<Result<_, String>>()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_frontends_nodes_give_its_rings_or_what_is_wrong() {
        let two = "multi-queue-num-queues=2 queue-0/ring-ref=1 queue-0/event-channel=2 \
                   queue-1/ring-ref=3 queue-1/event-channel=4";
        for (nodes, expected) in [
            ("ring-ref=8 event-channel=3", "X86_64 [([8], 3)]"),
            ("protocol=x86_32-abi ring-ref0=8 event-channel=3", "X86_32 [([8], 3)]"),
            ("ring-page-order=1 ring-ref0=8 ring-ref1=9 event-channel=3", "X86_64 [([8, 9], 3)]"),
            (two, "X86_64 [([1], 2), ([3], 4)]"),
            ("protocol=mips", "its protocol is unknown"),
            ("multi-queue-num-queues=0", "it asks for 0 queues"),
            ("multi-queue-num-queues=17", "it asks for 17 queues"),
            ("ring-page-order=5", "its rings have a bad number of pages"),
            ("ring-page-order=32", "its rings have a bad number of pages"),
            ("num-ring-pages=3", "its rings have a bad number of pages"),
            ("ring-ref=-1", "its ring-ref is no number"),
            ("ring-ref=8", "its event-channel is missing"),
            ("feature-large-sector-size=1", "its driver sets feature-large-sector-size"),
        ] {
            let mut read = |name: &str| {
                nodes.split(' ').find_map(|it| it.strip_prefix(&format!("{name}="))).map(Into::into)
            };
            let found = parse_transport(&mut read, 4096).map(|(abi, queues)| {
                format!(
                    "{abi:?} {:?}",
                    Vec::from_iter(queues.iter().map(|it| (&it.grants, it.port)))
                )
            });
            let (Ok(found) | Err(found)) = found;
            assert!(found.starts_with(expected), "{nodes}: {found}");
        }
    }
}
