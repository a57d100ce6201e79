//! Parses an arbitrary pvSCSI request, and runs arbitrary commands to their ends. Every step must
//! lie within the disk, no reply may exceed its room, and a protected disk must see no change.
#![no_main]

use arbitrary::Arbitrary;
use vblkd::disk::{Action, Span, Topology};
use vblkd::scsi::{Command, MAX_TRANSFER, Step, Unit, UnitAttentions};
use vblkd::xen::PAGE;
use vblkd::xen::vscsi::{MAX_SEGMENTS, Request, Slot};

#[derive(Arbitrary, Debug)]
struct Input {
    flags: [bool; 5],
    block_shift: u8,
    blocks: u32,
    data_in_len: u32,
    cdb: [u8; 16],
    data_out_len: u16,
    data_out: Vec<u8>,
    slot: Slot,
}

fn repeat(pattern: &[u8], target: &mut [u8]) -> bool {
    target.iter_mut().zip(pattern.iter().cycle()).map(|(to, from)| *to = *from).count() > 0
}

fn unit(Input { flags, block_shift, blocks, .. }: &Input) -> Unit {
    let block = 512 << (block_shift % 8);
    Unit {
        lun: 0,
        serial: b"disk".into(),
        id: 1,
        size: (u64::from(*blocks) * u64::from(block)) << (block_shift >> 5),
        topology: Topology {
            logical_block: block,
            physical_block: block.max(4096),
            alignment_offset: 0,
            minimum_io: 4096,
            optimal_io: 0,
            discard_granularity: 4096,
        },
        is_read_only: flags[0],
        is_thin: flags[1],
        advertised_transfer: 256 << 10,
        has_other_writers: flags[2],
        has_cache: flags[3],
        has_cache_switch: flags[4],
        expects_cache: true,
        attentions: UnitAttentions::default(),
    }
}

libfuzzer_sys::fuzz_target!(|input: Input| {
    let mut spans = Vec::new();
    if Request::of(&input.slot)
        .buffer(&mut spans, |_, list| repeat(&input.data_out, list))
        .is_some()
    {
        assert!(spans.len() <= MAX_SEGMENTS);
        assert!(spans.iter().all(|it| usize::from(it.offset) + usize::from(it.len) <= PAGE));
    }

    let (mut unit, data_in_len) = (unit(&input), input.data_in_len as usize);
    let mut data_out = vec![0; input.data_out_len.into()];
    repeat(&input.data_out, &mut data_out);
    let command = Command { lun: 0, cdb: &input.cdb, data_out: &data_out, data_in_len };
    let Ok(mut task) = vblkd::scsi::decode(&mut unit, command) else { return };
    assert!(task.work_len() <= MAX_TRANSFER);
    let (mut work, mut runs) = (vec![0; task.work_len()], Vec::new());
    for _ in 0..100 {
        let is_change;
        (is_change, runs) = match task.advance(&mut data_out, &mut work, &runs) {
            Ok(Step::Transfer { offset, memory, is_write, .. }) => {
                (is_write, vec![Span { offset, len: memory.len() as u64, unmap: false }])
            }
            Ok(Step::Act(action, spans)) => {
                (matches!(action, Action::Zero | Action::Discard), spans)
            }
            Ok(Step::SetCache(is_on)) => {
                assert!(unit.has_cache_switch || is_on == unit.has_cache);
                continue;
            }
            Ok(Step::End(len)) => return assert!(len <= data_in_len.min(work.len())),
            Err(_) => return,
        };
        assert!(!(is_change && unit.is_read_only));
        assert!(runs.iter().all(|span| span.len > 0 && span.range().end <= unit.size));
    }
    panic!("{task:?} does not end");
});
