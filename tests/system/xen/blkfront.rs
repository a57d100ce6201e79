//! A guest's block driver.

use std::collections::HashMap;

use super::host::{Front, Host, Vbd};
use super::rings::{READ_ONLY, READ_WRITE, Rings};
use crate::support::driver::{Done, Ticket};
use crate::support::workload::Requester;
use crate::support::*;

/// Ids are pointers in Windows.
const ID_BASE: u64 = 0xffff_8000_1234_0000;

pub mod op {
    pub const READ: u8 = 0;
    pub const WRITE: u8 = 1;
    pub const BARRIER: u8 = 2;
    pub const FLUSH: u8 = 3;
    pub const DISCARD: u8 = 5;
    pub const INDIRECT: u8 = 6;
}

#[derive(Clone, Copy, Debug)]
pub struct Shape {
    pub queues: usize,
    pub pages: u32,
    /// Whether the pages are given as `num-ring-pages`.
    pub counts_pages: bool,
    pub is_32_bit: bool,
}

impl Default for Shape {
    fn default() -> Self {
        Self { queues: 1, pages: 1, counts_pages: false, is_32_bit: false }
    }
}

/// A request as it goes into a slot.
#[derive(Clone, Debug, Default)]
pub struct Raw {
    /// The operation, and the three bytes after it.
    pub head: [u8; 4],
    pub sector: u64,
    /// The segments, or what takes their place.
    pub rest: Vec<u8>,
    /// A grant, and its first and last sector.
    pub segments: Vec<(u32, u8, u8)>,
    /// Taken back when it completes.
    pub grants: Vec<u32>,
}

pub struct Blkfront {
    pub vbd: Vbd,
    pub rings: Rings,
    shape: Shape,
    pending: HashMap<Ticket, Raw>,
    next_id: u16,
}

impl Blkfront {
    pub fn connect(site: &Site, vbd: &Vbd, shape: Shape) -> Self {
        let guest = Self::prepare(site, vbd, shape);
        vbd.set_front("state", 3);
        vbd.wait_for("state", 4);
        vbd.set_front("state", 4);
        guest
    }

    /// Sets the rings and their nodes up, and does not say so yet.
    pub fn prepare(site: &Site, vbd: &Vbd, shape: Shape) -> Self {
        vbd.wait_for("state", 2);
        Self::set_up(site, vbd, shape)
    }

    /// The same, whatever state the backend is in.
    pub fn set_up(site: &Site, vbd: &Vbd, shape: Shape) -> Self {
        let rings =
            Rings::new(site, shape.queues, shape.pages, if shape.is_32_bit { 108 } else { 112 });
        let guest = Self { vbd: vbd.clone(), rings, pending: HashMap::new(), next_id: 0, shape };
        vbd.set_front("protocol", if shape.is_32_bit { "x86_32-abi" } else { "x86_64-abi" });
        vbd.set_front("multi-queue-num-queues", shape.queues);
        ["num-ring-pages", "ring-page-order"]
            .iter()
            .for_each(|name| vbd.store.remove(&format!("{}/{name}", vbd.front)));
        match shape.counts_pages {
            true => vbd.set_front("num-ring-pages", shape.pages),
            false => vbd.set_front("ring-page-order", shape.pages.ilog2()),
        }
        for queue in 0..shape.queues {
            let prefix = if shape.queues == 1 { String::new() } else { format!("queue-{queue}/") };
            for page in 0..shape.pages {
                let (grant, suffix) =
                    (Rings::page(queue, page), Some(page).filter(|_| shape.pages > 1));
                vbd.set_front(
                    &format!(
                        "{prefix}ring-ref{}",
                        suffix.map_or(String::new(), |it| it.to_string())
                    ),
                    grant,
                );
            }
            vbd.set_front(&format!("{prefix}event-channel"), queue);
        }
        guest
    }

    /// The nearest that blkif has to `request`.
    pub fn encode(&mut self, request: &Req) -> Raw {
        let mut raw = Raw { sector: request.sector, ..Raw::default() };
        let (operation, rights, data) = match request.kind {
            kind::IN => (op::READ, READ_WRITE, vec![0xa5; request.input_len]),
            kind::OUT => (op::WRITE, READ_ONLY, request.output.clone()),
            kind::FLUSH => {
                return Raw { head: [op::FLUSH, 0, 0xde, 0xad], sector: u64::MAX, ..raw };
            }
            _ => {
                let range = u128::from_le_bytes(request.output[..].try_into().unwrap());
                let head = [op::DISCARD, (request.kind == kind::SECURE_ERASE).into(), 0, 0];
                return Raw {
                    head,
                    sector: range as u64,
                    rest: u64::from((range >> 64) as u32).to_le_bytes().into(),
                    ..raw
                };
            }
        };
        let mut rest = &data[..];
        while !rest.is_empty() {
            let first = if let Layout::Ragged(seed) = request.layout {
                (seed >> (raw.segments.len() % 60)) % 4
            } else {
                0
            };
            let part = rest.split_off(..rest.len().min(4096 - first as usize * 512)).unwrap();
            let page = self.rings.new_page(&mut raw.grants, rights, first * 512, part);
            raw.segments.push((page, first as u8, first as u8 + (part.len() / 512) as u8 - 1));
        }
        let encode = |(grant, first, last): &(u32, u8, u8)| {
            [grant.to_le_bytes(), [*first, *last, 0, 0]].concat()
        };
        let (list, count): (Vec<u8>, _) =
            (raw.segments.iter().flat_map(encode).collect(), raw.segments.len());
        if count <= 11 && !matches!(request.layout, Layout::Pieces(_)) {
            return Raw { head: [operation, count as u8, 0, 0], rest: list, ..raw };
        }
        let page = self.rings.new_page(&mut raw.grants, READ_ONLY, 0, &list);
        Raw {
            head: [op::INDIRECT, operation, count as u8, (count >> 8) as u8],
            rest: [[0; 4], page.to_le_bytes()].concat(),
            ..raw
        }
    }

    pub fn post(&mut self, queue: usize, raw: Raw) -> Ticket {
        self.next_id = self.next_id.wrapping_add(1);
        let ticket = (queue, self.next_id);
        let padding = &[0xee; 4][..if self.shape.is_32_bit { 0 } else { 4 }];
        let id = ID_BASE + u64::from(self.next_id);
        let slot =
            [&raw.head, padding, &id.to_le_bytes(), &raw.sector.to_le_bytes(), &raw.rest].concat();
        self.rings.push(queue, &slot);
        self.pending.insert(ticket, raw);
        ticket
    }

    /// Posts a request, which must be the next to complete.
    #[track_caller]
    pub fn status_of(&mut self, raw: Raw) -> u8 {
        let (ticket, done) = (self.post(0, raw), self.reap());
        assert_eq!(done.ticket, ticket);
        done.status
    }

    fn conclude(&mut self, (queue, slot): (usize, Vec<u8>)) -> Done {
        let response = u128::from_le_bytes(slot[..16].try_into().unwrap());
        let ticket = (queue, (response as u64).wrapping_sub(ID_BASE).try_into().unwrap());
        let raw =
            self.pending.remove(&ticket).expect("a request was answered that was not in flight");
        let operation = raw.head[usize::from(raw.head[0] == op::INDIRECT)];
        assert_eq!((response >> 64) as u16, u16::from(operation));
        let status = (-((response >> 80) as i16)) as u8;
        let mut data = Vec::new();
        for (page, first, last) in
            raw.segments.iter().filter(|_| operation == op::READ && status == OK)
        {
            data.extend(self.rings.read(
                *page,
                u64::from(*first) * 512,
                usize::from(last - first + 1) * 512,
            ));
        }
        self.rings.take_back(raw.grants);
        Done { ticket, status, used_len: data.len() as u32 + 1, data }
    }
}

impl Front for Blkfront {
    const FLAGS: &str = "--xen";
    const ENTRY: usize = 128;

    fn attach(host: &Host, seed: u64) -> Self {
        host.attach(Shape { queues: 3, is_32_bit: seed == 1, ..Shape::default() })
    }

    fn parts(&mut self) -> (&Vbd, &mut Rings) {
        (&self.vbd, &mut self.rings)
    }
}

impl Requester for Blkfront {
    const MAX_RANGES: usize = 1;

    fn features(&self) -> u64 {
        let nodes = [
            ("feature-flush-cache", feature::FLUSH),
            ("feature-discard", feature::DISCARD),
            ("discard-secure", feature::SECURE_ERASE),
        ];
        nodes.into_iter().filter(|(name, _)| self.vbd.get(name) == "1").map(|(_, bit)| bit).sum()
    }

    fn queue_count(&self) -> usize {
        self.rings.count()
    }

    fn in_flight(&self) -> usize {
        self.pending.len()
    }

    fn submit(&mut self, queue: usize, request: &Req) -> Ticket {
        let raw = self.encode(request);
        self.post(queue, raw)
    }

    fn reap(&mut self) -> Done {
        let response = self.rings.wait();
        self.conclude(response)
    }
}
