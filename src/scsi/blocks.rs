//! The commands that name blocks.

use std::ops::Range;

use super::opcodes::Opcode;
use super::task::AfterCompare;
use super::{Command, MAX_TRANSFER, Sense, Task, Unit, ensure, number};
use crate::disk::{Span, is_zero};

/// The most bytes of one command, which bound how long an abort or a stop waits.
pub const MAX_UNMAP: u64 = 512 << 20;
pub const MAX_WRITE_SAME: u64 = 64 << 20;
pub const MAX_UNMAP_RANGES: usize = 512;

const FUA: u8 = 8;
const UNMAP: u8 = 8;
const NO_DATA_OUT: u8 = 1;

/// The first block, how many they are, and where in the command that number stands.
fn address(cdb: &[u8]) -> (u64, u64, usize) {
    match cdb.len() {
        6 => (number(cdb, 1, 3), u64::from(cdb[4].wrapping_sub(1)) + 1, 4),
        10 => (number(cdb, 2, 4), number(cdb, 7, 2), 7),
        12 => (number(cdb, 2, 4), number(cdb, 6, 4), 6),
        _ => (number(cdb, 2, 8), number(cdb, 10, 4), 10),
    }
}

impl Unit {
    pub(super) fn block(&self) -> u64 {
        self.topology.logical_block.into()
    }

    /// The most blocks of a COMPARE AND WRITE, which sends them twice.
    pub(super) fn max_compare_and_write(&self) -> u64 {
        (u64::from(self.advertised_transfer) / 2 / self.block()).min(255)
    }

    fn bytes_of(&self, first: u64, count: u64) -> Result<Range<u64>, Sense> {
        let end = first.checked_add(count).filter(|end| *end <= self.size / self.block());
        end.map(|end| first * self.block()..end * self.block()).ok_or(Sense::OUT_OF_RANGE)
    }

    pub(super) fn decode_blocks(
        &self,
        opcode: Opcode,
        command: Command<'_>,
    ) -> Result<Task, Sense> {
        use Opcode::*;
        let Command { cdb, data_out, data_in_len, .. } = command;
        let is_change = matches!(opcode, Write | WriteSame | Unmap | CompareAndWrite);
        ensure(!(is_change && self.is_read_only), Sense::WRITE_PROTECTED)?;
        let (first, count, count_at) = address(cdb);
        match opcode {
            Unmap => {
                return self.unmap(data_out.get(..count as usize).ok_or(Sense::BAD_LIST_LENGTH)?);
            }
            GetLbaStatus => {
                let (start, data_in_len) =
                    (self.bytes_of(first, 1)?.start, data_in_len.min(count as usize));
                return Ok(Task::BlockStatus {
                    bytes: start..self.size,
                    block: self.block(),
                    data_in_len,
                });
            }
            _ => {}
        }
        let bytes = self.bytes_of(first, count)?;
        let (len, block) = ((bytes.end - bytes.start) as usize, self.block() as usize);
        let fits = |condition: bool| ensure(condition, Sense::bad_field(count_at));
        let is_fua = cdb.len() > 6 && cdb[1] & FUA != 0;
        match opcode {
            SynchronizeCache => Ok(Task::Flush),
            WriteSame => {
                let has_data = cdb[1] & NO_DATA_OUT == 0;
                ensure(self.is_thin || cdb[1] & UNMAP == 0, Sense::bad_field(1))?;
                fits((1..=MAX_WRITE_SAME as usize).contains(&len))?;
                fits(data_out.len() == if has_data { block } else { 0 })?;
                let span =
                    Span { offset: bytes.start, len: len as u64, unmap: cdb[1] & UNMAP != 0 };
                Ok(if is_zero(data_out) { Task::Zero(span) } else { Task::WriteSame(bytes) })
            }
            CompareAndWrite => {
                fits(count <= self.max_compare_and_write() && data_out.len() == 2 * len)?;
                let then = AfterCompare::Write { is_fua };
                Ok(if len == 0 {
                    Task::Done(0)
                } else {
                    Task::Verify { bytes, expected: len, then }
                })
            }
            _ if len == 0 => Ok(Task::Done(0)),
            Read => {
                fits(len <= data_in_len.min(MAX_TRANSFER)).map(|()| Task::Read { bytes, is_fua })
            }
            Write => fits(len <= data_out.len().min(MAX_TRANSFER)).map(|()| Task::Write {
                bytes,
                skipped: 0,
                is_fua,
            }),
            _ => {
                let choices = [Some(0), Some(len), None, Some(block)];
                let expected = choices[usize::from(cdb[1] >> 1 & 3)].ok_or(Sense::bad_field(1))?;
                fits(len <= MAX_TRANSFER && expected <= data_out.len())?;
                Ok(Task::Verify { bytes, expected, then: AfterCompare::End })
            }
        }
    }

    fn unmap(&self, list: &[u8]) -> Result<Task, Sense> {
        if list.is_empty() {
            return Ok(Task::Done(0));
        }
        let (header, rest) = list.split_at_checked(8).ok_or(Sense::BAD_LIST_LENGTH)?;
        let descriptors =
            rest.get(..number(header, 2, 2) as usize).ok_or(Sense::BAD_LIST_LENGTH)?;
        ensure(descriptors.len() / 16 <= MAX_UNMAP_RANGES, Sense::BAD_PARAMETER)?;
        let mut spans = Vec::new();
        for descriptor in descriptors.chunks_exact(16) {
            let bytes = self.bytes_of(number(descriptor, 0, 8), number(descriptor, 8, 4))?;
            let span = Span { offset: bytes.start, len: bytes.end - bytes.start, unmap: false };
            spans.extend((span.len > 0).then_some(span));
        }
        ensure(spans.iter().map(|span| span.len).sum::<u64>() <= MAX_UNMAP, Sense::BAD_PARAMETER)?;
        Ok(if spans.is_empty() { Task::Done(0) } else { Task::Discard(spans) })
    }
}
