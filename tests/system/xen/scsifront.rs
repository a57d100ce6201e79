//! A guest's SCSI driver.

use std::collections::HashMap;

use super::host::{Front, Host, Vbd};
use super::rings::{READ_ONLY, READ_WRITE, Rings};
use crate::support::driver::{Done, Ticket};
use crate::support::request::UNTOUCHED;
use crate::support::workload::Requester;
use crate::support::*;

pub const UNIT_STATE: &str = "vscsi-devs/dev-0/state";
pub const ABORT: u8 = 2;
pub const RESET: u8 = 3;
/// The result of an abort or a reset that has succeeded.
pub const MANAGED: u32 = 0x2002;

#[derive(Clone, Debug)]
pub struct Cmd {
    pub act: u8,
    pub cdb: Vec<u8>,
    /// Channel, target, LUN, and the id to abort.
    pub numbers: [u16; 4],
    pub output: Vec<u8>,
    pub room: usize,
    pub layout: Layout,
}

impl Cmd {
    /// `cdb` is in hexadecimal, with any spaces.
    pub fn new(cdb: &str) -> Self {
        let (output, layout) = (Vec::new(), Layout::Plain);
        Self { act: 1, cdb: hex(cdb), numbers: [0; 4], output, room: 0, layout }
    }

    pub fn managing(act: u8, id: u16) -> Self {
        Self { act, numbers: [0, 0, 0, id], ..Self::new("") }
    }

    pub fn reading(self, room: usize) -> Self {
        Self { room, ..self }
    }

    pub fn writing(self, output: &[u8]) -> Self {
        Self { output: output.into(), ..self }
    }

    /// The nearest that SCSI has to `request`, in a size of command that `choice` picks.
    pub fn of(request: &Req, choice: u16) -> Self {
        let (block, count) = (request.sector, (request.input_len + request.output.len()) / 512);
        let transfer = |code: u8| match choice % 4 {
            0 if count <= 256 => format!("{code:02x} {block:06x} {:02x} 00", count as u8),
            1 => format!("{:02x} 00 {block:08x} 00 {count:04x} 00", code | 0x20),
            2 => format!("{:02x} 00 {block:08x} {count:08x} 00 00", code | 0xa0),
            _ => format!("{:02x} 00 {block:016x} {count:08x} 00 00", code | 0x80),
        };
        let ranges = request.output.as_chunks().0.iter().map(|it| u128::from_le_bytes(*it));
        let mut ranges = ranges.map(|it| (it as u64, (it >> 64) as u32, (it >> 96) as u8));
        let command = match request.kind {
            kind::IN => Self::new(&transfer(0x08)).reading(request.input_len),
            kind::OUT => Self::new(&transfer(0x0a)).writing(&request.output),
            kind::FLUSH if choice.is_multiple_of(2) => Self::new("35 00 00000000 00 0000 00"),
            kind::FLUSH => Self::new(&format!("91 {:030}", 0)),
            kind::DISCARD => {
                let (block, count, _) = ranges.next().unwrap();
                let list = hex(&format!("0016 0010 00000000 {block:016x} {count:08x} 00000000"));
                Self::new("42 00 00000000 00 0018 00").writing(&list)
            }
            _ => {
                let (block, count, unmap) = ranges.next().unwrap();
                Self::new(&format!("93 {:02x} {block:016x} {count:08x} 0000", unmap << 3))
                    .writing(&[0; 512])
            }
        };
        Self { layout: request.layout, ..command }
    }
}

pub fn hex(text: &str) -> Vec<u8> {
    let digits = text.replace(' ', "");
    (0..digits.len())
        .step_by(2)
        .map(|at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap())
        .collect()
}

#[derive(Debug)]
pub struct Answer {
    pub id: u16,
    pub result: u32,
    pub sense: Vec<u8>,
    pub residual: usize,
    pub data: Vec<u8>,
}

impl Answer {
    /// The sense key, code and qualifier in hexadecimal, or else the result.
    pub fn verdict(&self) -> String {
        match self.result {
            0 => "good".to_owned(),
            2 => format!("{:x}/{:02x}/{:02x}", self.sense[2], self.sense[12], self.sense[13]),
            other => format!("{other:#x}"),
        }
    }
}

/// A request that has its pages.
#[derive(Default)]
pub struct Prepared {
    pub slot: Vec<u8>,
    pub grants: Vec<u32>,
    /// The page, offset and length of each part of a buffer to be filled.
    input: Vec<(u32, u16, u16)>,
}

pub struct Scsifront {
    pub vbd: Vbd,
    pub rings: Rings,
    pending: HashMap<u16, Prepared>,
    next_id: u16,
}

impl Host {
    /// Makes a domain's first nodes, as libxl does.
    pub fn create_domain(&self, domain: u16, name: &str) {
        self.store.set(&format!("/local/domain/{domain}/name"), name);
        self.store.set(&format!("/vm/{domain}/name"), name);
    }

    /// Waits until `domain` has so many hosts.
    pub fn scsi_hosts(&self, domain: u16, count: usize) -> Vec<Vbd> {
        let fronts = || self.store.children(&format!("/local/domain/{domain}/device/vscsi"));
        wait_until(&format!("the domain has {count} hosts"), || fronts().len() == count);
        let with_back = |front: String| {
            let back = self.store.get(&format!("{front}/backend")).unwrap();
            let back = back.strip_prefix("/local/domain/0/").unwrap().to_owned();
            Vbd { store: self.store.clone(), back, front }
        };
        fronts().into_iter().map(with_back).collect()
    }
}

impl Scsifront {
    /// Sets the ring and its nodes up, and does not say so yet.
    pub fn offer(site: &Site, vbd: &Vbd) -> Self {
        vbd.wait_for("state", 2);
        let rings = Rings::new(site, 1, 1, 252);
        vbd.set_front("ring-ref", Rings::page(0, 0));
        vbd.set_front("event-channel", 0);
        Self { vbd: vbd.clone(), rings, pending: HashMap::new(), next_id: 0 }
    }

    /// Connects as a restored guest does, which asks nothing of the unit.
    pub fn resume(site: &Site, vbd: &Vbd) -> Self {
        let guest = Self::offer(site, vbd);
        vbd.set_front("state", 3);
        vbd.wait_for("state", 4);
        assert_eq!(vbd.get(UNIT_STATE), "3");
        vbd.set_front("state", 4);
        vbd.wait_for(UNIT_STATE, 4);
        guest
    }

    pub fn prepare(&mut self, command: &Cmd) -> Prepared {
        let mut prepared = Prepared::default();
        let (direction, rights, data) = match (command.room, command.output.len()) {
            (0, 0) => (3, 0, Vec::new()),
            (0, _) => (1, READ_ONLY, command.output.clone()),
            (room, _) => (2, READ_WRITE, vec![UNTOUCHED; room]),
        };
        let seed = if let Layout::Ragged(seed) = command.layout { seed } else { 0 };
        let mut scatter = |mut rest: &[u8], rights, mut offset: usize| {
            let mut segments = Vec::new();
            while !rest.is_empty() {
                let part = rest.split_off(..rest.len().min(4096 - offset)).unwrap();
                let page = self.rings.new_page(&mut prepared.grants, rights, offset as u64, part);
                segments.push((page, std::mem::take(&mut offset) as u16, part.len() as u16));
            }
            segments
        };
        let encode = |segments: &[(u32, u16, u16)]| -> Vec<u8> {
            let word = |&(page, offset, len): &(u32, u16, u16)| {
                (u64::from(page) | u64::from(offset) << 32 | u64::from(len) << 48).to_le_bytes()
            };
            segments.iter().flat_map(word).collect()
        };
        let segments = scatter(&data, rights, seed as usize % 4096);
        let (mut list, mut flag) = (encode(&segments), 0);
        if segments.len() > 26 || matches!(command.layout, Layout::Pieces(_)) && !data.is_empty() {
            (list, flag) = (encode(&scatter(&list, READ_ONLY, 4096 - 16)), 0x80);
        }
        let mut slot = [&[0, 0, command.act, command.cdb.len() as u8], &command.cdb[..]].concat();
        slot.resize(22, 0xee);
        slot.extend(command.numbers.map(u16::to_le_bytes).as_flattened());
        slot.extend([direction, flag | (list.len() / 8) as u8]);
        slot.extend(list);
        Prepared { slot, input: if direction == 2 { segments } else { Vec::new() }, ..prepared }
    }

    pub fn push(&mut self, mut prepared: Prepared) -> u16 {
        self.next_id = self.next_id.wrapping_add(1);
        prepared.slot[..2].copy_from_slice(&self.next_id.to_le_bytes());
        self.rings.push(0, &prepared.slot);
        self.pending.insert(self.next_id, prepared);
        self.next_id
    }

    pub fn post(&mut self, command: &Cmd) -> u16 {
        let prepared = self.prepare(command);
        self.push(prepared)
    }

    pub fn answer(&mut self) -> Answer {
        let (_, slot) = self.rings.wait();
        let word = |at: usize| u32::from_le_bytes(slot[at..at + 4].try_into().unwrap());
        let (id, result, residual) = (word(0) as u16, word(100), word(104) as usize);
        let prepared =
            self.pending.remove(&id).expect("a request was answered that was not in flight");
        let read = |&(page, offset, len): &(u32, u16, u16)| {
            self.rings.read(page, offset.into(), len.into())
        };
        let mut data = prepared.input.iter().map(read).collect::<Vec<_>>().concat();
        if result < 1 << 16 {
            let unused = data.split_off(data.len().saturating_sub(residual));
            assert!(unused.iter().all(|byte| *byte == UNTOUCHED), "the residual is wrong");
        }
        self.rings.take_back(prepared.grants);
        Answer { id, result, sense: slot[4..][..slot[3].into()].into(), residual, data }
    }

    #[track_caller]
    pub fn ask(&mut self, command: &Cmd) -> Answer {
        let (id, answer) = (self.post(command), self.answer());
        assert_eq!(answer.id, id);
        answer
    }

    #[track_caller]
    pub fn verdict(&mut self, command: &Cmd) -> String {
        self.ask(command).verdict()
    }

    /// What a command returns that must succeed.
    #[track_caller]
    pub fn data(&mut self, cdb: &str) -> Vec<u8> {
        let answer = self.ask(&Cmd::new(cdb).reading(4096));
        assert_eq!(answer.verdict(), "good", "{cdb}");
        answer.data
    }

    #[track_caller]
    pub fn has_cache(&mut self) -> bool {
        self.data("1a 08 08 00 ff 00")[6] & 4 != 0
    }

    #[track_caller]
    pub fn set_cache(&mut self, is_on: bool) -> String {
        let list = hex(&format!("00000000 0812 {:02x} {:034}", u8::from(is_on) << 2, 0));
        self.verdict(&Cmd::new("15 10 0000 18 00").writing(&list))
    }
}

impl Front for Scsifront {
    const FLAGS: &str = "--xen-scsi vm";
    const ENTRY: usize = 272;

    fn attach(host: &Host, _seed: u64) -> Self {
        host.create_domain(1, "vm");
        let mut guest = Self::resume(&host.site, &host.scsi_hosts(1, 1)[0]);
        guest.has_cache();
        guest
    }

    fn parts(&mut self) -> (&Vbd, &mut Rings) {
        (&self.vbd, &mut self.rings)
    }
}

impl Requester for Scsifront {
    const MAX_RANGES: usize = 1;

    fn features(&self) -> u64 {
        feature::FLUSH | feature::DISCARD | feature::WRITE_ZEROES
    }

    fn queue_count(&self) -> usize {
        1
    }

    fn in_flight(&self) -> usize {
        self.pending.len()
    }

    fn submit(&mut self, _queue: usize, request: &Req) -> Ticket {
        (0, self.post(&Cmd::of(request, self.next_id)))
    }

    fn reap(&mut self) -> Done {
        let Answer { id, result, residual, data, .. } = self.answer();
        let status = if (result, residual) == (0, 0) { OK } else { IOERR };
        Done { ticket: (0, id), status, used_len: data.len() as u32 + 1, data }
    }
}

/// A daemon, and a guest that is connected to it.
pub fn serve(site: Site, flags: &str) -> (Host, Daemon, Scsifront) {
    let host = Host::of::<Scsifront>(site);
    let (daemon, guest) = (host.start(flags), Scsifront::attach(&host, 0));
    (host, daemon, guest)
}
