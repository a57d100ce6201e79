//! The commands that name blocks.

use zerocopy::big_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, KnownLayout};

use super::cdb::{Cdb, Command};
use super::opcodes::Opcode;
use super::sense::{Sense, ensure};
use super::task::{AfterCompare, MAX_TRANSFER, Task};
use super::unit::Unit;
use crate::disk::{Span, is_zero};

/// These limits on one command bound how long an abort or a stop must wait for it.
pub const MAX_UNMAP: u64 = 512 << 20;
pub const MAX_WRITE_SAME: u64 = 64 << 20;
pub const MAX_UNMAP_RANGES: usize = 512;

const FUA: u8 = 8;
const UNMAP: u8 = 8;
const NO_DATA_OUT: u8 = 1;

/// The start of UNMAP's parameter list.
#[derive(FromBytes)]
#[repr(C)]
struct UnmapHeader {
    data_len: U16,
    descriptors_len: U16,
    reserved: U32,
}

#[derive(FromBytes, Immutable, KnownLayout)]
#[repr(C)]
struct UnmapDescriptor {
    lba: U64,
    blocks: U32,
    reserved: U32,
}
const _: () = assert!(size_of::<UnmapHeader>() == 8 && size_of::<UnmapDescriptor>() == 16);

pub fn decode(unit: &Unit, opcode: Opcode, cdb: &Cdb, command: Command<'_>) -> Result<Task, Sense> {
    use Opcode::*;
    let Command { data_out, data_in_len, .. } = command;
    let is_change = matches!(opcode, Write | WriteSame | Unmap | CompareAndWrite);
    ensure(!(is_change && unit.is_read_only), Sense::WRITE_PROTECTED)?;
    // In a CDB of six bytes, a length of zero means 256 blocks.
    let (first, count) = (cdb.lba, if cdb.size == 6 && cdb.len == 0 { 256 } else { cdb.len });
    match opcode {
        Unmap => {
            return unmap(unit, data_out.get(..count as usize).ok_or(Sense::BAD_LIST_LENGTH)?);
        }
        GetLbaStatus => {
            let (start, data_in_len) =
                (unit.bytes_of(first, 1)?.start, data_in_len.min(count as usize));
            return Ok(Task::BlockStatus {
                bytes: start..unit.size,
                block: unit.block(),
                data_in_len,
            });
        }
        _ => {}
    }
    let bytes = unit.bytes_of(first, count)?;
    let (len, block) = ((bytes.end - bytes.start) as usize, unit.block() as usize);
    let fits = |condition: bool| ensure(condition, Sense::bad_field(cdb.len_offset));
    let is_fua = cdb.size > 6 && cdb.flags() & FUA != 0;
    match opcode {
        SynchronizeCache => Ok(Task::Flush),
        WriteSame => {
            let has_data = cdb.flags() & NO_DATA_OUT == 0;
            ensure(unit.is_thin || cdb.flags() & UNMAP == 0, Sense::bad_field(1))?;
            fits((1..=MAX_WRITE_SAME as usize).contains(&len))?;
            fits(data_out.len() == if has_data { block } else { 0 })?;
            let span =
                Span { offset: bytes.start, len: len as u64, unmap: cdb.flags() & UNMAP != 0 };
            Ok(if is_zero(data_out) { Task::Zero(span) } else { Task::WriteSame(bytes) })
        }
        CompareAndWrite => {
            fits(count <= unit.max_compare_and_write() && data_out.len() == 2 * len)?;
            let then = AfterCompare::Write { is_fua };
            Ok(if len == 0 { Task::Done(0) } else { Task::Verify { bytes, expected: len, then } })
        }
        _ if len == 0 => Ok(Task::Done(0)),
        Read => fits(len <= data_in_len.min(MAX_TRANSFER)).map(|()| Task::Read { bytes, is_fua }),
        Write => fits(len <= data_out.len().min(MAX_TRANSFER)).map(|()| Task::Write {
            bytes,
            skipped: 0,
            is_fua,
        }),
        // VERIFY, whose BYTCHK field says how much data comes with it.
        _ => {
            let choices = [Some(0), Some(len), None, Some(block)];
            let expected = choices[usize::from(cdb.flags() >> 1 & 3)].ok_or(Sense::bad_field(1))?;
            fits(len <= MAX_TRANSFER && expected <= data_out.len())?;
            Ok(Task::Verify { bytes, expected, then: AfterCompare::End })
        }
    }
}

fn unmap(unit: &Unit, list: &[u8]) -> Result<Task, Sense> {
    if list.is_empty() {
        return Ok(Task::Done(0));
    }
    let (header, rest) = UnmapHeader::read_from_prefix(list).or(Err(Sense::BAD_LIST_LENGTH))?;
    let listed = rest.get(..header.descriptors_len.into()).ok_or(Sense::BAD_LIST_LENGTH)?;
    let (descriptors, _incomplete) =
        <[UnmapDescriptor]>::ref_from_prefix(listed).or(Err(Sense::BAD_LIST_LENGTH))?;
    ensure(descriptors.len() <= MAX_UNMAP_RANGES, Sense::BAD_PARAMETER)?;
    let mut spans = Vec::new();
    for descriptor in descriptors {
        let bytes = unit.bytes_of(descriptor.lba.into(), descriptor.blocks.into())?;
        let span = Span { offset: bytes.start, len: bytes.end - bytes.start, unmap: false };
        spans.extend((span.len > 0).then_some(span));
    }
    ensure(spans.iter().map(|span| span.len).sum::<u64>() <= MAX_UNMAP, Sense::BAD_PARAMETER)?;
    Ok(if spans.is_empty() { Task::Done(0) } else { Task::Discard(spans) })
}
