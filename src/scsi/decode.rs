//! From a command to its task.

use zerocopy::IntoBytes;
use zerocopy::big_endian::U32;

use super::cdb::{Cdb, Command};
use super::opcodes::{self, Opcode};
use super::sense::{Sense, ensure};
use super::task::Task;
use super::unit::Unit;
use super::{blocks, inquiry, mode};

/// Checks a command for `unit`. If a unit attention is pending, most commands report that instead.
pub fn decode(unit: &mut Unit, command: Command<'_>) -> Result<Task, Sense> {
    let (found, is_ours) =
        (opcodes::look_up(unit, command.cdb), command.lun == u16::from(unit.lun));
    if !matches!(found, Ok((Opcode::Inquiry | Opcode::ReportLuns | Opcode::RequestSense, _))) {
        ensure(is_ours, Sense::NO_SUCH_UNIT)?;
        unit.attentions.take().map_or(Ok(()), Err)?;
    }
    let (opcode, cdb) = &found?;
    unit.expects_cache |=
        matches!(opcode, Opcode::ModeSense | Opcode::ModeSelect | Opcode::SynchronizeCache);
    let (mut reply, allocation_len) = match opcode {
        Opcode::TestUnitReady => (Vec::new(), 0),
        Opcode::RequestSense => (request_sense(unit, cdb, is_ours), cdb.len),
        Opcode::Inquiry => (inquiry::inquiry(unit, cdb, is_ours)?, inquiry::allocation_len(cdb)),
        Opcode::ModeSense => (mode::mode_sense(unit, cdb)?, cdb.len),
        Opcode::ReadCapacity if cdb.size == 10 => (inquiry::read_capacity_10(unit), 8),
        Opcode::ReadCapacity => (inquiry::read_capacity_16(unit), cdb.len),
        Opcode::ReportLuns => (report_luns(unit, cdb)?, cdb.len),
        Opcode::ReportOpcodes => (opcodes::report_opcodes(unit, cdb)?, cdb.len),
        Opcode::ModeSelect => return mode::mode_select(unit, cdb, command.data_out),
        Opcode::StartStopUnit => return start_or_stop(cdb.bytes[4]),
        _ => return blocks::decode(unit, *opcode, cdb, command),
    };
    reply.truncate(command.data_in_len.min(allocation_len as usize));
    Ok(Task::Reply(reply))
}

fn request_sense(unit: &mut Unit, cdb: &Cdb, is_ours: bool) -> Vec<u8> {
    let sense =
        if is_ours { unit.attentions.take().unwrap_or(Sense::NONE) } else { Sense::NO_SUCH_UNIT };
    if cdb.flags() == 0 { sense.fixed_format().into() } else { sense.descriptor_format().into() }
}

fn report_luns(unit: &Unit, cdb: &Cdb) -> Result<Vec<u8>, Sense> {
    const WELL_KNOWN_ONLY: u8 = 1;
    let [_, _, select_report, ..] = cdb.bytes;
    ensure(select_report <= 2, Sense::bad_field(2))?;
    let list = [0, unit.lun, 0, 0, 0, 0, 0, 0].repeat((select_report != WELL_KNOWN_ONLY).into());
    Ok([U32::new(list.len() as u32).as_bytes(), &[0; 4], &list].concat())
}

/// There is no motor, so the unit stays ready. A stop flushes, as it does on a drive.
fn start_or_stop(bits: u8) -> Result<Task, Sense> {
    const START: u8 = 1;
    const EJECT: u8 = 2;
    const NO_FLUSH: u8 = 4;
    let names_power_condition = bits >> 4 != 0;
    ensure(names_power_condition || bits & EJECT == 0, Sense::bad_field(4))?;
    let stays_up = bits & START != 0 && !names_power_condition;
    Ok(if stays_up || bits & NO_FLUSH != 0 { Task::Done(0) } else { Task::Flush })
}
