//! Parses an arbitrary blkif request, and takes the backend through arbitrary changes of xenstore.
//! What is accepted must lie within its pages and the disk, at most one guest may have rings, and
//! nothing may be left once the devices have gone.
#![no_main]

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, RawFd};
use std::rc::Rc;
use std::sync::{Arc, LazyLock};

use arbitrary::Arbitrary;
use vblkd::base::clock::SECOND;
use vblkd::base::shared_memory;
use vblkd::disk::Segment;
use vblkd::queue::{Device, FrontEnd};
use vblkd::xen::blkif::{Abi, BlockBackend, MAX_SEGMENTS, Request, Rules, Slot};
use vblkd::xen::{
    Backend, Direction, Domain, EventChannel, GrantSpan, Hypervisor, Link, Mapping, NewDirectory,
    Nodes, PAGE, Record, Resources,
};
use vblkd_fuzz::{DISK_LEN, file_of};
use vm_memory::MmapRegion;
use vmm_sys_util::eventfd::EventFd;

const NODES: [&str; 11] = [
    "feature-large-sector-size",
    "protocol",
    "multi-queue-num-queues",
    "ring-page-order",
    "num-ring-pages",
    "ring-ref",
    "ring-ref0",
    "ring-ref1",
    "event-channel",
    "queue-0/ring-ref",
    "queue-1/event-channel",
];

#[derive(Arbitrary, Debug)]
enum Change {
    Add,
    Ask,
    Offline,
    Remove,
    State(Option<u8>),
    Number(u8, u8),
    Text(u8, String),
    Restart,
    Wait,
}

#[derive(Arbitrary, Debug)]
struct Input {
    changes: Vec<(bool, Change)>,
    requests: u8,
    flags: [bool; 5],
    slot: Slot,
    list: Vec<u8>,
}

#[derive(Clone, Default)]
struct Tree(Rc<RefCell<BTreeMap<String, String>>>);

impl Tree {
    fn set(&self, directory: &str, name: &str, value: impl ToString) {
        self.0.borrow_mut().insert(format!("{directory}/{name}"), value.to_string());
    }

    fn remove(&self, top: &str) {
        self.0.borrow_mut().retain(|path, _| !path.starts_with(top));
    }
}

impl Nodes for Tree {
    fn read(&mut self, path: &str) -> io::Result<Option<String>> {
        Ok(self.0.borrow().get(path).cloned())
    }

    fn list(&mut self, _: &str) -> io::Result<Vec<String>> {
        Ok(Vec::new())
    }

    fn write(&mut self, directory: &str, children: &[(&str, String)]) -> io::Result<()> {
        if self.read(&format!("{directory}/params"))?.is_some() {
            children.iter().for_each(|(name, value)| self.set(directory, name, value));
        }
        Ok(())
    }

    fn create(&mut self, _: &str, _: &[NewDirectory]) -> io::Result<bool> {
        unreachable!("the toolstack makes a block device's nodes")
    }

    fn remove(&mut self, _: &str) -> io::Result<()> {
        unreachable!("and removes them")
    }

    fn watch(&mut self, _: &str, _: bool) -> io::Result<()> {
        Ok(())
    }

    fn take_changes(&mut self) -> io::Result<BTreeSet<String>> {
        Ok(["backend/vbd/0/0", "backend/vbd/1/0"].map(String::from).into())
    }

    fn doorbell(&self) -> Option<BorrowedFd<'_>> {
        None
    }
}

/// Each ring and channel holds a share of its domain's token.
#[derive(Debug)]
struct Held<T>(T, #[expect(dead_code, reason = "it is only counted")] Arc<()>);

impl Mapping for Held<MmapRegion> {
    fn region(&self) -> &MmapRegion {
        &self.0
    }
}

impl AsRawFd for Held<EventFd> {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}

impl EventChannel for Held<EventFd> {
    fn notify(&self) {}
    fn unmask(&self) {}
}

#[derive(Debug)]
struct Guests {
    tokens: [Arc<()>; 2],
    /// What each ring starts with.
    ring: Vec<u8>,
}

impl Hypervisor for Guests {
    fn map(&self, domain: Domain, grants: &[u32]) -> io::Result<Box<dyn Mapping>> {
        let len = if grants.contains(&7) { 0 } else { grants.len() * PAGE };
        let pages = shared_memory::map(file_of(len, &self.ring), 0, len as u64)?;
        Ok(Box::new(Held(pages, Arc::clone(&self.tokens[usize::from(domain)]))))
    }

    unsafe fn copy(&self, _: Domain, _: &[GrantSpan], _: Segment, _: Direction) -> io::Result<()> {
        Ok(())
    }

    fn bind(&self, _: u16, domain: Domain, _: u32) -> io::Result<Box<dyn EventChannel>> {
        Ok(Box::new(Held(EventFd::new(0)?, Arc::clone(&self.tokens[usize::from(domain)]))))
    }

    fn host_file(&self) -> &File {
        unreachable!("only a daemon's start claims a name")
    }
}

fn parse(Input { flags, slot, list, .. }: &Input) {
    let [is_64_bit, is_read_only, discards, erases, has_large_blocks] = *flags;
    let abi = if is_64_bit { Abi::X86_64 } else { Abi::X86_32 };
    let block = if has_large_blocks { 4096 } else { 512 };
    let rules = Rules { abi, block, is_read_only, discards, erases };
    let mut spans = Vec::new();
    let fetch = |_, page: &mut [u8]| {
        page.iter_mut().zip(list.iter().cycle()).map(|(to, from)| *to = *from).count() > 0
    };
    let Ok(request) = Request::parse(slot, &rules, DISK_LEN as u64, &mut spans, fetch) else {
        return;
    };
    assert!(request.offset + request.bytes <= DISK_LEN as u64 && spans.len() <= MAX_SEGMENTS);
    assert!([request.offset, request.bytes].iter().all(|it| it.is_multiple_of(block.into())));
    assert!(!(is_read_only && request.kind.changes_data()));
    assert!(spans.iter().all(|span| span.len > 0 && usize::from(span.offset + span.len) <= PAGE));
    let in_spans: u64 = spans.iter().map(|span| u64::from(span.len)).sum();
    assert_eq!(in_spans, if request.kind.is_transfer() { request.bytes } else { 0 });
}

fn apply(tree: &Tree, domain: bool, change: &Change) {
    let (back, front) = (format!("backend/vbd/{}/0", u8::from(domain)), format!("/{domain}"));
    let node = |index: &u8| NODES[usize::from(*index) % NODES.len()];
    match change {
        Change::Add => {
            [&back, &front].iter().for_each(|top| tree.remove(top));
            let nodes = [
                ("params", "disk"),
                ("script", "block-vblkd"),
                ("mode", "w"),
                ("online", "1"),
                ("state", "2"),
                ("frontend", &front),
            ];
            nodes.iter().for_each(|(name, value)| tree.set(&back, name, value));
            ["state", "ring-ref", "event-channel"]
                .iter()
                .for_each(|name| tree.set(&front, name, 1));
        }
        Change::Ask => tree.set(&back, "vblkd-request", 1),
        Change::Offline => [("online", 0), ("state", 5)]
            .iter()
            .for_each(|(name, value)| tree.set(&back, name, value)),
        Change::Remove => [&back, &front].iter().for_each(|top| tree.remove(top)),
        Change::State(None) => tree.remove(&format!("{front}/state")),
        Change::State(Some(state)) => tree.set(&front, "state", state % 8),
        Change::Number(index, value) => tree.set(&front, node(index), value % 8),
        Change::Text(index, value) => tree.set(&front, node(index), value),
        Change::Restart | Change::Wait => {}
    }
}

static DEVICE: LazyLock<Arc<Device>> = LazyLock::new(|| vblkd_fuzz::device().0);

libfuzzer_sys::fuzz_target!(|input: Input| {
    parse(&input);
    let (device, tree, file) = (&*DEVICE, Tree::default(), file_of(1100 << 10, &[]));
    let ring = [&[input.requests][..], &[0; 63], &input.slot].concat();
    let guests = Arc::new(Guests { tokens: Default::default(), ring });
    let link = Arc::new(Link::new(false).unwrap());
    let start = || {
        let record = Arc::new(Record::in_file(file.try_clone().unwrap(), 0).unwrap());
        let (device, hypervisor, link) = (device.clone(), guests.clone(), link.clone());
        BlockBackend::start("disk", tree.clone(), Resources { device, hypervisor, record, link })
            .unwrap()
    };
    let with_rings = || guests.tokens.iter().filter(|token| Arc::strong_count(token) > 1).count();
    let mut backend = start();
    for ((domain, change), second) in input.changes.iter().take(40).zip(0..) {
        apply(&tree, *domain, change);
        if let Change::Restart = change {
            drop(backend);
            backend = start();
        }
        backend.step(second * SECOND).unwrap();
        assert!(with_rings() <= 1);
    }
    tree.remove("");
    backend.step(u64::MAX / 2).unwrap();
    assert!(with_rings() == 0 && !link.status().is_connected && tree.0.borrow().is_empty());
});
