//! Stops the bookkeeping before each of its stores in turn, and recovers from there.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Acquire;

use vm_memory::MmapRegion;

use super::{Ledger, Ring};
use crate::base::crash_point::crashes_after;
use crate::base::shared_memory;
use crate::xen::{Mapping, Record};

/// Slots are so short, and the ring has four, so that a run is quick and uses each slot again.
const SLOT: usize = 8;
const SIZE: u32 = 4;
const RING_LEN: u64 = 64 + SIZE as u64 * SLOT as u64;
const REQ_PROD: u64 = 0;
const RSP_PROD: u64 = 8;
const RSP_EVENT: u64 = 12;
/// Near the wrap, so that the scenario crosses it.
const START: u32 = u32::MAX - 2;
const REQUESTS: u32 = 7;

#[derive(Debug)]
struct Pages(MmapRegion);

impl Mapping for Pages {
    fn region(&self) -> &MmapRegion {
        &self.0
    }
}

/// A guest that keeps its ring full, and outlives its backends. Its ids count from 1.
struct Guest {
    ring: File,
    record: Arc<Record>,
    posted: u32,
    reaped: u32,
    outstanding: Vec<u32>,
}

impl Guest {
    fn new() -> Self {
        let ring = shared_memory::create("ring", RING_LEN).unwrap();
        let record = Arc::new(Record::in_file(tempfile::tempfile().unwrap(), 0).unwrap());
        Self { ring, record, posted: 0, reaped: 0, outstanding: Vec::new() }.rewound()
    }

    /// The same guest at its start, which is far cheaper than a new one.
    fn rewound(self) -> Self {
        self.record.entries(0)[..64].iter().for_each(|word| word.store(0, super::Release));
        [REQ_PROD, RSP_PROD].into_iter().for_each(|index| self.store(index, START));
        Self { posted: 0, reaped: 0, outstanding: Vec::new(), ..self }
    }

    fn store(&self, offset: u64, value: u32) {
        self.ring.write_all_at(&value.to_ne_bytes(), offset).unwrap();
    }

    fn load(&self, offset: u64) -> u32 {
        let mut bytes = [0; 4];
        self.ring.read_exact_at(&mut bytes, offset).unwrap();
        u32::from_ne_bytes(bytes)
    }

    fn run(&mut self) {
        let slot = |count: u32| 64 + SLOT as u64 * u64::from(START.wrapping_add(count) % SIZE);
        while START.wrapping_add(self.reaped) != self.load(RSP_PROD) {
            let id = !self.load(slot(self.reaped));
            let index = self.outstanding.iter().position(|posted| *posted == id);
            self.outstanding.remove(index.expect("a response is repeated or malformed"));
            self.reaped += 1;
        }
        while self.posted < REQUESTS && self.posted - self.reaped < SIZE {
            self.store(slot(self.posted), self.posted + 1);
            self.posted += 1;
            self.store(REQ_PROD, START.wrapping_add(self.posted));
            self.outstanding.push(self.posted);
        }
    }

    fn connect(&self, slot_len: usize) -> std::io::Result<Ledger<SLOT>> {
        let pages = shared_memory::map(self.ring.try_clone()?, 0, RING_LEN)?;
        Ledger::resume(Ring::new(Box::new(Pages(pages)), slot_len), &self.record, 0)
    }

    /// Serves the guest for `steps`, and returns whether it crashed. Each batch answers the two
    /// newest requests, or the two oldest, so that a successor can use a position for another.
    fn serve(&mut self, steps: Option<u32>, newest_first: bool) -> bool {
        crashes_after(steps, || {
            self.run();
            let (mut ledger, mut taken) = (self.connect(SLOT).unwrap(), Vec::new());
            while self.reaped < REQUESTS {
                taken.extend(take_all(&mut ledger));
                let ids = Vec::from_iter(taken.iter().map(|(id, _)| *id));
                assert_eq!(ids, self.outstanding, "requests are lost, repeated or out of order");
                for _ in 0..taken.len().min(2) {
                    let (id, entry) = taken.remove(if newest_first { taken.len() - 1 } else { 0 });
                    ledger.answer(entry, &[!id]);
                }
                ledger.publish();
                self.run();
            }
        })
    }
}

/// The id and the entry of each waiting request.
fn take_all(ledger: &mut Ledger<SLOT>) -> Vec<(u32, u16)> {
    let take = || {
        let slot = ledger.peek().unwrap()?;
        Some((u32::from_ne_bytes(*slot.first_chunk().unwrap()), ledger.take(&slot)))
    };
    std::iter::from_fn(take).collect()
}

#[test]
fn every_request_is_answered_once_after_two_crashes_at_any_steps() {
    let (mut guest, mut first) = (Guest::new(), 0);
    while guest.serve(Some(first), true) {
        // Far enough to cover the whole of recovery and the first batch after it.
        for second in 0..20 {
            guest = guest.rewound();
            guest.serve(Some(first), true);
            guest.serve(Some(second), false);
            guest.serve(None, true);
            assert_eq!((guest.reaped, guest.outstanding.len()), (REQUESTS, 0));
        }
        (guest, first) = (guest.rewound(), first + 1);
    }
    assert!(first > 6 * REQUESTS, "a run has only {first} steps");
}

#[test]
#[cfg(target_endian = "little")]
fn entries_have_the_words_that_earlier_releases_wrote() {
    let mut guest = Guest::new();
    guest.run();
    let mut ledger = guest.connect(SLOT).unwrap();
    let (_, second) = take_all(&mut ledger)[1];
    ledger.answer(second, &[0]);
    let words = Vec::from_iter(guest.record.entries(0)[..6].iter().map(|it| it.load(Acquire)));
    assert_eq!(words, [0x1_ffff_fffd, 0, 1, 0x1_ffff_fffe, 0x1_ffff_fffd, 2]);
}

#[test]
fn an_index_that_jumps_or_a_ring_that_has_shrunk_is_refused() {
    let mut guest = Guest::new();
    for (produced, is_valid) in [(SIZE, true), (SIZE + 1, false), (u32::MAX, false)] {
        guest.store(REQ_PROD, START.wrapping_add(produced));
        assert_eq!(guest.connect(SLOT).unwrap().peek().is_ok(), is_valid, "{produced}");
    }
    guest.run();
    take_all(&mut guest.connect(SLOT).unwrap());
    assert!(guest.connect(2 * SLOT).is_err());
}

#[test]
fn an_event_is_sent_only_for_the_response_that_the_guest_waits_for() {
    let mut guest = Guest::new();
    guest.run();
    guest.store(RSP_EVENT, START.wrapping_add(3));
    let mut ledger = guest.connect(SLOT).unwrap();
    let events = take_all(&mut ledger).into_iter().map(|(_, entry)| {
        ledger.answer(entry, &[0]);
        ledger.publish()
    });
    assert_eq!(Vec::from_iter(events), [false, false, true, false]);
}
