//! The commands, and the bits that each may have. One table both checks and reports them.

use zerocopy::big_endian::{U16, U32};
use zerocopy::{Immutable, IntoBytes};

use super::cdb::Cdb;
use super::sense::{Sense, ensure};
use super::unit::Unit;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Opcode {
    TestUnitReady,
    RequestSense,
    Inquiry,
    ModeSelect,
    ModeSense,
    StartStopUnit,
    ReadCapacity,
    Read,
    Write,
    Verify,
    SynchronizeCache,
    WriteSame,
    Unmap,
    CompareAndWrite,
    GetLbaStatus,
    ReportLuns,
    ReportOpcodes,
}

/// A command, and its usage data: its code, any service action, and the bits that may be set.
type Entry = (Opcode, &'static [u8]);

/// A byte in which any bit may be set.
const X: u8 = 0xff;
/// The group number, which is accepted and has no effect.
const G: u8 = 0x1f;
const ACTION_BITS: u8 = 0x1f;
const NOT_SUPPORTED: u8 = 1;
const SUPPORTED: u8 = 3;
const SCSI_2_LUN_BITS: u8 = 0xe0;

#[rustfmt::skip]
const TABLE: [Entry; 30] = {
    use Opcode::*;
    [
        (Read, &[0x28, 0x1a, X, X, X, X, G, X, X, 0]),
        (Write, &[0x2a, 0x1a, X, X, X, X, G, X, X, 0]),
        (Read, &[0x88, 0x1a, X, X, X, X, X, X, X, X, X, X, X, X, G, 0]),
        (Write, &[0x8a, 0x1a, X, X, X, X, X, X, X, X, X, X, X, X, G, 0]),
        (Read, &[0xa8, 0x1a, X, X, X, X, X, X, X, X, G, 0]),
        (Write, &[0xaa, 0x1a, X, X, X, X, X, X, X, X, G, 0]),
        (Read, &[0x08, 0x1f, X, X, X, 0]),
        (Write, &[0x0a, 0x1f, X, X, X, 0]),
        (SynchronizeCache, &[0x35, 0x06, X, X, X, X, G, X, X, 0]),
        (SynchronizeCache, &[0x91, 0x06, X, X, X, X, X, X, X, X, X, X, X, X, G, 0]),
        (Verify, &[0x2f, 0x16, X, X, X, X, G, X, X, 0]),
        (Verify, &[0xaf, 0x16, X, X, X, X, X, X, X, X, G, 0]),
        (Verify, &[0x8f, 0x16, X, X, X, X, X, X, X, X, X, X, X, X, G, 0]),
        (WriteSame, &[0x41, 0x08, X, X, X, X, G, X, X, 0]),
        (WriteSame, &[0x93, 0x09, X, X, X, X, X, X, X, X, X, X, X, X, G, 0]),
        (Unmap, &[0x42, 0, 0, 0, 0, 0, G, X, X, 0]),
        (CompareAndWrite, &[0x89, 0x1a, X, X, X, X, X, X, X, X, 0, 0, 0, X, G, 0]),
        (TestUnitReady, &[0x00, 0, 0, 0, 0, 0]),
        (RequestSense, &[0x03, 0x01, 0, 0, X, 0]),
        (Inquiry, &[0x12, 0x01, X, X, X, 0]),
        (ModeSelect, &[0x15, 0x10, 0, 0, X, 0]),
        (ModeSelect, &[0x55, 0x10, 0, 0, 0, 0, 0, X, X, 0]),
        (ModeSense, &[0x1a, 0x08, X, X, X, 0]),
        (ModeSense, &[0x5a, 0x18, X, X, 0, 0, 0, X, X, 0]),
        (StartStopUnit, &[0x1b, 0x01, 0, 0x0f, 0xf7, 0]),
        (ReadCapacity, &[0x25, 0, 0, 0, 0, 0, 0, 0, 0, 0]),
        (ReadCapacity, &[0x9e, 0x10, 0, 0, 0, 0, 0, 0, 0, 0, X, X, X, X, 0, 0]),
        (GetLbaStatus, &[0x9e, 0x12, X, X, X, X, X, X, X, X, X, X, X, X, 0, 0]),
        (ReportLuns, &[0xa0, 0, X, 0, 0, 0, X, X, X, X, 0, 0]),
        (ReportOpcodes, &[0xa3, 0x0c, 0x87, X, X, X, X, X, X, X, 0, 0]),
    ]
};

/// An entry of the list that REPORT SUPPORTED OPERATION CODES returns.
#[derive(Default, IntoBytes, Immutable)]
#[repr(C)]
struct CommandDescriptor {
    opcode: u8,
    reserved_1: u8,
    service_action: U16,
    reserved_4: u8,
    flags: u8,
    cdb_len: U16,
}
const _: () = assert!(size_of::<CommandDescriptor>() == 8);

/// A command timeouts descriptor: its length, and zeroes, which state no timeout.
const NO_TIMEOUTS: [u8; 12] = [0, 10, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];

/// Whether commands of this `code` are told apart by a service action.
fn has_action(code: u8) -> bool {
    matches!(code, 0x9e | 0xa3)
}

fn find(mut entries: impl Iterator<Item = Entry>, code: u8, action: u16) -> Option<Entry> {
    entries
        .find(|(_, usage)| usage[0] == code && (!has_action(code) || u16::from(usage[1]) == action))
}

/// Whether the command `cdb` must begin after all before it have ended, and end before any other.
pub fn is_exclusive(cdb: &[u8]) -> bool {
    matches!(cdb.first(), Some(0x15 | 0x55 | 0x89))
}

fn entries(unit: &Unit) -> impl Iterator<Item = Entry> {
    TABLE.into_iter().filter(|(opcode, _)| match opcode {
        Opcode::Unmap => unit.is_thin,
        Opcode::CompareAndWrite => !unit.has_other_writers,
        _ => true,
    })
}

/// Finds the command in the table, and checks its reserved bits.
pub fn look_up(unit: &Unit, cdb: &[u8]) -> Result<(Opcode, Cdb), Sense> {
    let &[code, flags, ..] = cdb else { return Err(Sense::BAD_OPCODE) };
    let unknown = if has_action(code) { Sense::bad_field(1) } else { Sense::BAD_OPCODE };
    let (opcode, usage) = find(entries(unit), code, (flags & ACTION_BITS).into()).ok_or(unknown)?;
    let cdb = cdb.get(..usage.len()).ok_or(Sense::BAD_OPCODE)?;
    // Until an INQUIRY has told it otherwise, Linux takes the unit for one of SCSI-2.
    let ignored = |at: usize| if (code, at) == (0x12, 1) { SCSI_2_LUN_BITS } else { 0 };
    let stray = (0..usage.len()).find(|at| cdb[*at] & !usage[*at] & !ignored(*at) != 0);
    stray.map_or(Ok((opcode, Cdb::new(cdb))), |byte| Err(Sense::bad_field(byte)))
}

pub fn report_opcodes(unit: &Unit, cdb: &Cdb) -> Result<Vec<u8>, Sense> {
    let [_, _, options, code, action_high, action_low, ..] = cdb.bytes;
    // The choice is 0 for all commands, 1 for one by its code, 2 by its action too, and 3 either.
    let (with_timeouts, choice) = (options >> 7, options & 7);
    let timeouts = NO_TIMEOUTS.repeat(with_timeouts.into());
    if choice == 0 {
        let describe = |(_, usage): Entry| {
            let has_action = u8::from(has_action(usage[0]));
            let descriptor = CommandDescriptor {
                opcode: usage[0],
                service_action: U16::new((usage[1] * has_action).into()),
                flags: with_timeouts << 1 | has_action,
                cdb_len: U16::new(usage.len() as u16),
                ..Default::default()
            };
            [descriptor.as_bytes(), &timeouts].concat()
        };
        let list = Vec::from_iter(entries(unit).flat_map(describe));
        return Ok([U32::new(list.len() as u32).as_bytes(), &list].concat());
    }
    let is_known = entries(unit).any(|(_, usage)| usage[0] == code);
    let fits = choice == 3 || !is_known || has_action(code) == (choice == 2);
    ensure(choice <= 3 && fits, Sense::bad_field(2))?;
    let action = u16::from_be_bytes([action_high, action_low]);
    let (support, usage) = match find(entries(unit), code, action) {
        Some((_, usage)) => (with_timeouts << 7 | SUPPORTED, usage),
        None => return Ok(vec![0, NOT_SUPPORTED, 0, 0]),
    };
    Ok([&[0, support, 0, usage.len() as u8], usage, &timeouts].concat())
}
