//! Commands and their replies, byte for byte.

use super::*;
use crate::base::text::hex;
use crate::disk::{Span, Topology};

/// A thin disk of 0x4000 blocks, with its cache on.
fn unit() -> Unit {
    Unit {
        lun: 0,
        serial: b"disk".into(),
        id: 0x0123_4567_89ab_cdef,
        size: 8 << 20,
        topology: Topology {
            logical_block: 512,
            physical_block: 4096,
            alignment_offset: 1536,
            minimum_io: 4096,
            optimal_io: 32 << 10,
            discard_granularity: 8192,
        },
        advertised_transfer: 64 << 10,
        is_read_only: false,
        is_thin: true,
        has_other_writers: false,
        has_cache: true,
        has_cache_switch: true,
        expects_cache: false,
        attentions: UnitAttentions::default(),
    }
}

fn start(unit: &mut Unit, cdb: &str, data_out: &[u8]) -> Result<Task, Sense> {
    decode(unit, Command { lun: 0, cdb: &hex(cdb), data_out, data_in_len: 2 << 20 })
}

fn reply(unit: &mut Unit, cdb: &str) -> Vec<u8> {
    match start(unit, cdb, &[]) {
        Ok(Task::Reply(reply)) => reply,
        other => panic!("{cdb}: {other:?}"),
    }
}

/// Runs a command on a disk that reads as zeroes, and lists its steps or its sense.
fn run(unit: &mut Unit, cdb: &str, data_out: &str) -> String {
    let (mut data_out, mut steps) = (hex(data_out), Vec::new());
    let outcome = start(unit, cdb, &data_out).and_then(|mut task| {
        let mut work = vec![0; task.work_len()];
        loop {
            steps.push(match task.advance(&mut data_out, &mut work, &[])? {
                Step::Transfer { offset, memory, is_write, is_fua } => {
                    let (len, fua) = (memory.len(), if is_fua { " fua" } else { "" });
                    let name =
                        if is_write { format!("Write {:02x}", memory[0]) } else { "Read".into() };
                    format!("{name} {offset}+{len}{fua}")
                }
                Step::Act(action, spans) => spans.iter().fold(format!("{action:?}"), |text, it| {
                    format!(
                        "{text} {}+{}{}",
                        it.offset,
                        it.len,
                        if it.unmap { " unmap" } else { "" }
                    )
                }),
                Step::SetCache(is_on) => format!("Cache {is_on}"),
                Step::End(_) => return Ok(()),
            });
        }
    });
    steps.extend(outcome.err().map(|sense| match sense.fixed_format() {
        [.., 0xc0, 0, byte] => format!("bad byte {byte}"),
        _ => sense.to_string(),
    }));
    steps.join(", ")
}

fn check(mut unit: Unit, table: &[(&str, &str, &str)]) {
    for (cdb, data_out, expected) in table {
        assert_eq!(run(&mut unit, cdb, data_out), *expected, "{cdb}");
    }
}

const OUT_OF_RANGE: &str = "sense 5/21/00";
const BAD_OPCODE: &str = "sense 5/20/00";
const BAD_LENGTH: &str = "sense 5/1a/00";
const BAD_PARAMETER: &str = "sense 5/26/00";

#[test]
fn the_unit_describes_itself() {
    let (vendor, caching, control) = ("76626c6b64202020", "0812 04 00*17", "0a0a 0210 00*8");
    let product = "7669727475616c206469736b20202020 31202020";
    let name = "33303132333435363738396162636465";
    for (cdb, expected) in [
        (
            "12 00 00 0100 00",
            &*format!("000006125b000002 {vendor} {product} 00*22 00a0046004c0 00*32"),
        ),
        ("12 e0 00 0005 00", "000006125b"),
        ("12 01 00 00ff 00", "00 00 0006 00 80 83 b0 b1 b2"),
        ("12 01 80 00ff 00", "00 80 0004 6469736b"),
        (
            "12 01 83 00ff 00",
            &format!("00 83 0028 01030008 30123456789abcde 02010018 {vendor} {name}"),
        ),
        (
            "12 01 b0 00ff 00",
            "00 b0 003c 01 40 0008 00000080 00000040 00*4 00100000 00000200 00000010 00*4 \
             0000000000020000 00*20",
        ),
        ("12 01 b1 00ff 00", "00 b1 003c 00*60"),
        ("12 01 b2 00ff 00", "00 b2 0004 00e00200"),
        ("25 00*9", "00003fff 00000200"),
        ("9e 10 00*8 000000ff 0000", "0000000000003fff 00000200 00 03 8003 00*16"),
        ("1a 00 3f 00 ff 00", &format!("2b 00 10 08 00004000 00000200 {caching} {control}")),
        ("1a 08 7f ff ff 00", &format!("23 00 10 00 {caching} 0a0a 00*10")),
        ("5a 00 0a 00*4 00ff 00", &format!("001a 00 10 0000 0008 00004000 00000200 {control}")),
        ("5a 10 0a 00*4 00ff 00", &format!("0022 00 10 0100 0010 00*6 4000 00*6 0200 {control}")),
        ("a0 00*5 000000ff 0000", "00000008 00*12"),
        ("a0 00 01 00*3 000000ff 0000", "00*8"),
        ("03 00*3 ff 00", "70 00*6 0a 00*10"),
        ("03 01 0000 ff 00", "72 00*7"),
        ("a3 0c 00 00 0000 0000000c 0000", "000000f0 28 00*6 0a"),
        ("a3 0c 80 00 0000 00000018 0000", "00000258 28 00*4 02 000a 000a 00*10"),
        ("a3 0c 01 42 0000 000000ff 0000", "00 03 000a 42 00*5 1f ffff 00"),
        ("a3 0c 82 9e 0010 000000ff 0000", "00 83 0010 9e10 00*8 ff*4 0000 000a 00*10"),
        ("a3 0c 01 ff 0000 000000ff 0000", "00 01 0000"),
    ] {
        assert_eq!(reply(&mut unit(), cdb), hex(expected), "{cdb}");
    }
}

#[test]
fn a_capacity_that_does_not_fit_its_field_is_all_ones() {
    let mut unit = Unit { size: 1 << 42, is_read_only: true, is_thin: false, ..unit() };
    assert_eq!(reply(&mut unit, "25 00*9"), hex("ffffffff 00000200"));
    assert_eq!(reply(&mut unit, "9e 10 00*11 10 0000"), hex("00000001ffffffff 00000200 0003 0003"));
    assert_eq!(reply(&mut unit, "1a 00 08 00 0c 00"), hex("1f 00 90 08 ffffffff 00000200"));
}

#[test]
fn the_table_refuses_unknown_commands_and_reserved_bits() {
    check(
        unit(),
        &[
            ("00 00*5", "", ""),
            ("", "", BAD_OPCODE),
            ("ff 00*15", "", BAD_OPCODE),
            ("28 00*8", "", BAD_OPCODE),
            ("9e 11 00*14", "", "bad byte 1"),
            ("28 20 00*8", "", "bad byte 1"),
            ("28 00*8 04", "", "bad byte 9"),
            ("12 00 80 00ff 00", "", "bad byte 2"),
            ("12 01 81 00ff 00", "", "bad byte 2"),
            ("1a 00 01 00 ff 00", "", "bad byte 2"),
            ("1a 00 08 01 ff 00", "", "bad byte 3"),
            ("1a 00 c8 00 ff 00", "", "sense 5/39/00"),
            ("a3 0c 01 9e 00*8", "", "bad byte 2"),
            ("1b 00*3 00 00", "", "Flush"),
            ("1b 00*3 01 00", "", ""),
            ("1b 00*3 02 00", "", "bad byte 4"),
        ],
    );
    check(
        Unit { is_thin: false, has_other_writers: true, ..unit() },
        &[
            ("42 00*9", "", BAD_OPCODE),
            ("89 00*15", "", BAD_OPCODE),
            ("41 08 00*8", "", "bad byte 1"),
        ],
    );
    let changes = ["2a 00*9", "41 00*9", "42 00*9", "89 00*15"].map(|it| (it, "", "sense 7/27/00"));
    check(Unit { is_read_only: true, ..unit() }, &changes);
}

#[test]
fn blocks_are_addressed_in_every_size_of_command_and_only_on_the_disk() {
    let (two_ranges, too_many) = ("00*7 01 00000002 00*4  00*7 08 00000001 00*4", "00*8208");
    check(
        unit(),
        &[
            ("08 000102 00 00", "", "Read 132096+131072"),
            ("08 080000 01 00", "", OUT_OF_RANGE),
            ("28 08 00000102 00 0003 00", "", "Flush, Read 132096+1536"),
            ("a8 00 00000102 00000003 0000", "", "Read 132096+1536"),
            ("88 00 00*6 3fff 00000001 0000", "", "Read 8388096+512"),
            ("88 00 00*6 3fff 00000002 0000", "", OUT_OF_RANGE),
            ("88 00 ff*8 00000001 0000", "", OUT_OF_RANGE),
            ("28 00 00004000 00 0000 00", "", ""),
            ("28 00 00000000 00 0801 00", "", "bad byte 7"),
            ("2a 08 00000001 00 0001 00", "aa*512", "Write aa 512+512 fua"),
            ("0a 000001 01 00", "aa*511", "bad byte 4"),
            ("aa 00*8 01 0000", "", "bad byte 6"),
            ("8a 00*12 01 0000", "", "bad byte 10"),
            ("35 00*9", "", "Flush"),
            ("41 08 00000001 00 0002 00", "00*512", "Zero 512+1024 unmap"),
            ("93 01 00*11 02 0000", "", "Zero 0+1024"),
            ("41 00*6 0801 00", "aa*512", "Write aa 0+1048576, Write aa 1048576+512"),
            ("41 00*9", "00*512", "bad byte 7"),
            ("2f 02 00*6 01 00", "00*512", "Read 0+512"),
            ("2f 06 00*6 02 00", "00*511 01", "Read 0+1024, sense e/1d/00"),
            ("2f 04 00*6 01 00", "", "bad byte 1"),
            ("89 08 00*11 01 0000", "00*512 aa*512", "Read 0+512, Write aa 0+512 fua"),
            ("89 00 00*11 01 0000", "aa*1024", "Read 0+512, sense e/1d/00"),
            ("89 00 00*11 41 0000", "00*66560", "bad byte 10"),
            ("42 00*7 28 00", &format!("0026 0020 00*4 {two_ranges}"), "Discard 512+1024 4096+512"),
            ("42 00*7 28 00", &format!("0026 001f 00*4 {two_ranges}"), "Discard 512+1024"),
            ("42 00*7 18 00", "0016 0010 00*4  00*6 4000 00000001 00*4", OUT_OF_RANGE),
            ("42 00*7 18 00", "0016 0011 00*20", BAD_LENGTH),
            ("42 00*7 07 00", "00*7", BAD_LENGTH),
            ("42 00*6 2018 00", &format!("2016 2010 00*4 {too_many}"), BAD_PARAMETER),
            ("9e 12 00*6 3ffe 000000ff 0000", "", "BlockStatus 8387584+1024"),
        ],
    );
}

#[test]
fn lba_status_has_as_many_runs_as_fit() {
    let runs = [(512, 1024, true), (1536, 512, false), (2048, 512, true)];
    let runs = runs.map(|(offset, len, unmap)| Span { offset, len, unmap });
    let mut task = start(&mut unit(), "9e 12 00*7 01 00000030 0000", &[]).unwrap();
    let mut work = vec![0; task.work_len()];
    task.advance(&mut [], &mut work, &[]).unwrap();
    assert_eq!(task.advance(&mut [], &mut work, &runs), Ok(Step::End(40)));
    assert_eq!(work[..40], hex("00000024 00*4 00*7 01 00000002 01000000 00*7 03 00000001 00*4"));
}

#[test]
fn mode_select_changes_only_the_write_cache() {
    let (off, on) = ("0812 00*18", "8812 04 00*17");
    check(
        unit(),
        &[
            ("15 10 0000 18 00", &format!("00*4 {off}"), "Cache false, Flush"),
            ("15 10 0000 20 00", &format!("00*3 08 00*6 0200 {on}"), "Cache true"),
            ("55 10 00*6 2c 00", &format!("00*4 0100 0010 00*6 4000 00*6 0200 {on}"), "Cache true"),
            ("15 10 0000 0c 00", "00*3 08 00*6 1000", BAD_PARAMETER),
            ("15 10 0000 18 00", "00*4 0812 01 00*17", BAD_PARAMETER),
            ("15 00 0000 18 00", &format!("00*4 {off}"), "bad byte 1"),
            ("15 10 0000 17 00", &format!("00*4 {off}"), BAD_LENGTH),
            ("55 10 00*6 07 00", "00*8", BAD_LENGTH),
        ],
    );
    let fixed = Unit { has_cache_switch: false, ..unit() };
    check(fixed, &[("15 10 0000 18 00", &format!("00*4 {off}"), BAD_PARAMETER)]);
}

#[test]
fn each_attention_is_reported_once_and_not_to_an_inquiry() {
    let mut unit = Unit { attentions: UnitAttentions(UnitAttentions::RESET), ..unit() };
    unit.resize(16 << 20);
    let ready = "00*6";
    let table = [("12 00*5", ""), (ready, "sense 6/29/03"), (ready, "sense 6/2a/09"), (ready, "")];
    check(unit, &table.map(|(cdb, expected)| (cdb, "", expected)));
}

#[test]
fn another_lun_is_absent() {
    let mut unit = Unit { lun: 5, ..unit() };
    assert_eq!(reply(&mut unit, "12 00*3 01 00"), [0x7f]);
    assert_eq!(reply(&mut unit, "a0 00*8 10 0000"), hex("00000008 00*4 0005 00*6"));
    assert_eq!(run(&mut unit, "00*6", ""), "sense 5/25/00");
}

#[test]
fn sense_data_points_at_what_is_wrong() {
    let full = std::io::ErrorKind::StorageFull.into();
    for (sense, expected) in [
        (Sense::bad_field(9), "70 00 05 00000000 0a 00*4 2400 00 c00009"),
        (Sense::miscompare(0x10203), "f0 00 0e 00010203 0a 00*4 1d00 00*4"),
        (Sense::of_error(&full, false), "70 00 07 00000000 0a 00*4 2707 00*4"),
    ] {
        assert_eq!(sense.fixed_format()[..], hex(expected));
    }
    assert_eq!(Sense::WAS_RESIZED.descriptor_format()[..], hex("72 06 2a 09 00*4"));
}
