//! Serves one arbitrary chain, and checks guest memory and the disk against a plain model:
//! nothing is written outside the request's own buffers and range.
#![no_main]

use std::collections::HashSet;
use std::fs::File;
use std::ops::Range;
use std::sync::{Arc, LazyLock};

use arbitrary::Arbitrary;
use vblkd::disk::engine::{DiskQueue, Pool};
use vblkd::queue::{CacheMode, Device, Processor, RequestKind};
use vblkd::virtio::blk::{Features, WriteCache};
use vblkd::virtio::ring::{GuestMemory, Ledger, Negotiated, Settings, Virtqueue};
use vblkd_fuzz::{AVAILABLE, DISK_LEN, RING_SIZE, USED, USED_LEN, contents, file_of, store};

const MEMORY_LEN: usize = 0x4000;
/// Two adjacent regions, a hole, and a third.
const REGIONS: [u64; 3] = [0, 0x1000, 0x3000];

/// Runs of guest memory, in order.
type Runs = Vec<Range<usize>>;

/// Mostly near the interesting values, and sometimes anything.
#[derive(Arbitrary, Clone, Copy, Debug)]
enum Number {
    Small(u8),
    Sixteens(u8),
    Sectors(u8),
    Any(u64),
}

impl Number {
    fn get(self) -> u64 {
        match self {
            Self::Small(value) => value.into(),
            Self::Sixteens(value) => u64::from(value) * 16,
            Self::Sectors(value) => u64::from(value % 33) * 512,
            Self::Any(value) => value,
        }
    }
}

/// Descriptors, headers and ranges all fit this shape.
#[derive(Arbitrary, Debug)]
struct Record {
    slot: u8,
    first: Number,
    second: Number,
    flags: u8,
    next: u8,
}

#[derive(Arbitrary, Debug)]
struct Input {
    head: u8,
    event_index: bool,
    write_through: bool,
    records: Vec<Record>,
}

fn number(bytes: &[u8]) -> u64 {
    bytes.iter().rev().fold(0, |value, byte| value << 8 | u64::from(*byte))
}

/// The parts of the `len` bytes at `start` that exist, and whether all do.
fn mapped(start: u64, len: u64) -> (Runs, bool) {
    let within = |region: u64| {
        start.max(region) as usize..start.saturating_add(len).min(region + 0x1000) as usize
    };
    let runs: Runs = REGIONS.into_iter().map(within).filter(|run| !run.is_empty()).collect();
    let is_whole = runs.iter().map(|run| run.len() as u64).sum::<u64>() == len;
    (runs, is_whole)
}

/// The readable and the writable bytes of a chain, if its end can be found, and whether all exist.
fn streams(memory: &[u8], head: u64) -> Option<([Runs; 2], bool)> {
    let (mut streams, mut is_whole) = ([Vec::new(), Vec::new()], true);
    let (mut table, mut entries, mut index) = (0u64, u64::from(RING_SIZE), head);
    let mut visited = HashSet::new();
    while visited.insert((table, entries, index)) {
        let (at, exists) = mapped(table.checked_add(16 * index)?, 16);
        let bytes = &memory[at.first().filter(|_| exists && index < entries)?.start..][..16];
        let (address, len, flags) = (number(&bytes[..8]), number(&bytes[8..12]), bytes[12]);
        if flags & 4 != 0 {
            (table, entries, index) = (address, len / 16, 0);
            continue;
        }
        let (runs, exists) = mapped(address, len);
        streams[usize::from(flags & 2 != 0)].extend(runs);
        is_whole &= exists;
        if flags & 1 == 0 {
            return Some((streams, is_whole));
        }
        index = number(&bytes[14..]);
    }
    None
}

/// What a request that succeeded with these readable bytes has done to the disk.
fn apply(disk: &mut [u8], request: &[u8]) {
    let (kind, sector, data) = (number(&request[..4]), number(&request[8..16]), &request[16..]);
    match kind {
        1 => disk[sector as usize * 512..][..data.len()].copy_from_slice(data),
        11 | 13 | 14 => {
            data.chunks(16).for_each(|range| {
                disk[number(&range[..8]) as usize * 512..][..number(&range[8..12]) as usize * 512]
                    .fill(0)
            });
        }
        _ => {}
    }
}

struct Rig {
    device: Arc<Device>,
    pool: Pool,
    disk: File,
    guest: File,
    memory: Arc<GuestMemory>,
}

/// Bytes that are never zero, and repeat at no power of two.
static PATTERN: LazyLock<Vec<u8>> =
    LazyLock::new(|| (0..=DISK_LEN).map(|at| (at % 251) as u8 + 1).collect());

static RIG: LazyLock<Rig> = LazyLock::new(|| {
    let ((device, disk), guest) = (vblkd_fuzz::device(), file_of(MEMORY_LEN, &[]));
    let add = |memory: GuestMemory, at: u64| {
        memory.with_region(at, 0x1000, guest.try_clone().unwrap(), at).unwrap()
    };
    let memory = Arc::new(REGIONS.into_iter().fold(GuestMemory::default(), add));
    Rig { pool: Pool::new(Arc::clone(&device.disk)), device, disk, guest, memory }
});

impl Rig {
    /// Serves the request on the ring. Returns memory as it was just before, and whether it succeeded.
    fn serve(&self, input: &Input) -> (Vec<u8>, bool) {
        let errors = || {
            let queues = self.device.stats.used_queues();
            queues
                .flat_map(|(_, queue)| RequestKind::ALL.map(|kind| queue.of(kind).errors.get()))
                .sum::<u64>()
        };
        let mode = if input.write_through { CacheMode::WriteThrough } else { CacheMode::WriteBack };
        let ring = Virtqueue::new(
            &self.device,
            Ledger::resume(vblkd_fuzz::ring(&self.memory, input.event_index), None, 0).unwrap(),
            Negotiated {
                index: 0,
                features: Features::offered(&self.device.disk, Default::default()),
                cache: Arc::new(WriteCache::new(mode)),
            },
            Settings { memory: Arc::clone(&self.memory), ..Settings::default() },
        );
        let disk = DiskQueue::new(&self.pool, &self.device.engine, &[]).unwrap();
        let mut processor = Processor::new(&self.device, disk, ring, 0);
        let (before, errors_before) = (contents(&self.guest), errors());
        processor.turn();
        processor.close(true);
        while !processor.is_drained() {
            processor.turn();
            std::thread::yield_now();
        }
        processor.stop(false);
        (before, errors() == errors_before)
    }
}

libfuzzer_sys::fuzz_target!(|input: Input| {
    let head = u16::from(input.head) % RING_SIZE;
    let mut memory = [&[0; 0x1000], &PATTERN[..MEMORY_LEN - 0x1000]].concat();
    for Record { slot, first, second, flags, next } in &input.records {
        let last = u128::from(second.get() as u32)
            | u128::from(flags % 8) << 32
            | u128::from(next % 12) << 48;
        memory[16 * usize::from(*slot)..][..16]
            .copy_from_slice(&(u128::from(first.get()) | last << 64).to_le_bytes());
    }
    memory[AVAILABLE..][..6].copy_from_slice([0, 1, head].map(u16::to_le_bytes).as_flattened());
    memory[USED..][..USED_LEN].fill(0);
    let mut disk = PATTERN[1..].to_vec();
    store(&RIG.guest, 0, &memory);
    store(&RIG.disk, 0, &disk);

    let (before, succeeded) = RIG.serve(&input);

    let mut after = contents(&RIG.guest);
    let ([readable, writable], is_whole) = streams(&before, head.into()).unwrap_or_default();
    // A reply that lands on the available index posts further requests, which the model does not follow.
    if writable.iter().any(|run| run.start < AVAILABLE + 4 && run.end > AVAILABLE + 2) {
        return;
    }
    assert_eq!(number(&after[USED + 2..][..2]), 1, "the request has not completed exactly once");
    writable
        .into_iter()
        .chain(Some(USED..USED + USED_LEN))
        .for_each(|run| after[run.clone()].copy_from_slice(&before[run]));
    assert!(after == before, "guest memory has changed outside the request's buffers");
    if succeeded {
        assert!(is_whole, "a broken chain has succeeded");
        apply(
            &mut disk,
            &readable.into_iter().map(|run| &before[run]).collect::<Vec<&[u8]>>().concat(),
        );
    }
    assert!(contents(&RIG.disk) == disk, "the disk differs from the model");
});
