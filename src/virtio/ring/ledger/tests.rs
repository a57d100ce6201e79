//! Stops the bookkeeping before each of its stores in turn, and recovers from there.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use virtio_queue::{Queue, QueueT};
use vm_memory::GuestAddress;

use super::Ledger;
use crate::base::crash_point::crashes_after;
use crate::base::shared_memory;
use crate::virtio::ring::{GuestMemory, InflightRegion, Ring};

const SIZE: u16 = 8;
const AVAILABLE: u64 = 1024;
const USED: u64 = 2048;
/// Near the wrap, so that the scenario crosses it.
const START: u16 = u16::MAX - 5;
const REQUESTS: u16 = 14;

/// A guest that reuses each head as soon as it is completed, and outlives its backends.
struct Guest {
    memory: File,
    inflight: (File, u64),
    posted: u16,
    reaped: u16,
    outstanding: Vec<u16>,
}

impl Guest {
    fn new() -> Self {
        let memory = shared_memory::create("guest", 4096).unwrap();
        let inflight = InflightRegion::create(1, SIZE, 0).unwrap();
        let guest = Self { memory, inflight, posted: 0, reaped: 0, outstanding: Vec::new() };
        guest.store(AVAILABLE + 2, START);
        guest.store(USED + 2, START);
        guest
    }

    fn store(&self, address: u64, value: u16) {
        self.memory.write_all_at(&value.to_le_bytes(), address).unwrap();
    }

    fn load(&self, address: u64) -> u16 {
        let mut bytes = [0; 2];
        self.memory.read_exact_at(&mut bytes, address).unwrap();
        u16::from_le_bytes(bytes)
    }

    fn run(&mut self) {
        while START.wrapping_add(self.reaped) != self.load(USED + 2) {
            let head = self.load(USED + 4 + 8 * u64::from(START.wrapping_add(self.reaped) % SIZE));
            let index = self.outstanding.iter().position(|posted| *posted == head);
            self.outstanding.remove(index.expect("a request completed twice"));
            self.reaped += 1;
        }
        while self.posted < REQUESTS && self.outstanding.len() < 6 {
            let head = (0..SIZE).find(|head| !self.outstanding.contains(head)).unwrap();
            self.store(AVAILABLE + 4 + 2 * u64::from(START.wrapping_add(self.posted) % SIZE), head);
            self.posted += 1;
            self.store(AVAILABLE + 2, START.wrapping_add(self.posted));
            self.outstanding.push(head);
        }
    }

    fn connect(&self, base: u16) -> Ledger {
        let memory = GuestMemory::default()
            .with_region(0, 4096, self.memory.try_clone().unwrap(), 0)
            .unwrap();
        let mut queue = Queue::new(SIZE).unwrap();
        queue.try_set_avail_ring_address(GuestAddress(AVAILABLE)).unwrap();
        queue.try_set_used_ring_address(GuestAddress(USED)).unwrap();
        let (file, len) = &self.inflight;
        let region =
            Arc::new(InflightRegion::open(file.try_clone().unwrap(), 0, *len, 1, SIZE).unwrap());
        let ring = Ring::new(&queue, &Arc::new(memory)).unwrap();
        Ledger::resume(ring, Some(region.queue(0, SIZE).unwrap()), base).unwrap()
    }

    /// Serves the guest, newest requests first, for `steps`. Returns whether it crashed.
    fn serve(&mut self, steps: Option<u32>, base_at: u64) -> bool {
        crashes_after(steps, || {
            self.run();
            let mut ledger = self.connect(self.load(base_at));
            let mut taken = Vec::new();
            while self.reaped < REQUESTS {
                while let Some(head) = ledger.peek().unwrap() {
                    ledger.take(head);
                    taken.push(head);
                }
                assert_eq!(taken, self.outstanding, "requests are lost, repeated or out of order");
                for head in taken.drain(taken.len().saturating_sub(3)..).rev() {
                    ledger.complete(head, 1);
                }
                ledger.publish();
                self.run();
            }
        })
    }
}

#[test]
fn every_request_completes_once_after_two_crashes_at_any_steps() {
    let mut crashes = 0;
    for base_at in [USED + 2, AVAILABLE + 2] {
        for first in (0..).take_while(|steps| Guest::new().serve(Some(*steps), base_at)) {
            // Far enough to cover the whole of recovery and the first batch after it.
            for second in 0..24 {
                let mut guest = Guest::new();
                guest.serve(Some(first), base_at);
                guest.serve(Some(second), base_at);
                guest.serve(None, base_at);
                assert_eq!((guest.reaped, guest.outstanding.len()), (REQUESTS, 0));
                crashes += 1;
            }
        }
    }
    assert!(crashes > 3000, "only {crashes} combinations ran");
}
