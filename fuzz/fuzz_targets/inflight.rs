//! Recovers from an arbitrary inflight region. Whatever is accepted must replay each head once,
//! be accepted again after a crash, and leave nothing behind.
#![no_main]

use std::fs::File;
use std::io;
use std::sync::Arc;

use arbitrary::Arbitrary;
use vblkd::virtio::ring::{GuestMemory, InflightRegion, Ledger};
use vblkd_fuzz::{AVAILABLE, RING_SIZE, USED, file_of, store};

#[derive(Arbitrary, Debug)]
struct Input {
    extra_entries: u8,
    has_tail: bool,
    used_index: u16,
    base: u16,
    region: Vec<u8>,
}

/// Recovers, and takes the requests to replay.
fn recover(
    input: &Input,
    region: &File,
    memory: &Arc<GuestMemory>,
) -> io::Result<(Ledger, Vec<u16>)> {
    let entries = RING_SIZE + u16::from(input.extra_entries % 4);
    let region = Arc::new(InflightRegion::open(
        region.try_clone()?,
        0,
        region.metadata()?.len(),
        1,
        entries,
    )?);
    let mut ledger = Ledger::resume(
        vblkd_fuzz::ring(memory, true),
        Some(region.queue(0, RING_SIZE)?),
        input.base,
    )?;
    let mut heads = Vec::new();
    while ledger.is_replaying() {
        let head = ledger.peek().unwrap().unwrap();
        assert!(head < RING_SIZE && !heads.contains(&head));
        ledger.take(head);
        heads.push(head);
    }
    Ok((ledger, heads))
}

libfuzzer_sys::fuzz_target!(|input: Input| {
    let region = file_of(if input.has_tail { 256 } else { 192 }, &input.region);
    let guest = file_of(0x1000, &[]);
    store(&guest, USED + 2, &input.used_index.to_le_bytes());
    store(&guest, AVAILABLE + 2, &input.base.to_le_bytes());
    let memory = Arc::new(GuestMemory::default().with_region(0, 0x1000, guest, 0).unwrap());

    let Ok((crashed, heads)) = recover(&input, &region, &memory) else { return };
    let end = input.used_index.wrapping_add(heads.len() as u16);
    assert_eq!(crashed.next_available(), end);

    let (mut ledger, again) = recover(&input, &region, &memory).unwrap();
    assert_eq!(again, heads);
    heads.iter().rev().for_each(|head| ledger.complete(*head, 0));
    ledger.publish();

    let (ledger, left) = recover(&input, &region, &memory).unwrap();
    assert_eq!((left, ledger.next_available()), (Vec::new(), end));
});
