//! A command that has passed every check, on its way through the disk.

use std::ops::Range;

use zerocopy::big_endian::{U32, U64};
use zerocopy::{Immutable, IntoBytes};

use super::sense::Sense;
use crate::disk::{Action, MAX_RUNS, Span};
use crate::queue::RequestKind;

/// The most bytes that one command reads or writes.
pub const MAX_TRANSFER: usize = 1 << 20;

/// One run of blocks in the answer to GET LBA STATUS.
#[derive(IntoBytes, Immutable)]
#[repr(C)]
struct LbaStatus {
    lba: U64,
    blocks: U32,
    is_deallocated: u8,
    reserved: [u8; 3],
}
const _: () = assert!(size_of::<LbaStatus>() == 16);

/// What is left of a command.
#[derive(Clone, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "the names say it")]
pub enum Task {
    /// It has succeeded, and this many bytes of the work buffer go to the initiator.
    Done(usize),
    Reply(Vec<u8>),
    Read {
        bytes: Range<u64>,
        is_fua: bool,
    },
    /// The first `skipped` bytes of the data-out buffer are not written.
    Write {
        bytes: Range<u64>,
        skipped: usize,
        is_fua: bool,
    },
    /// Reads, and compares with the first `expected` bytes of the data-out buffer, repeated.
    Verify {
        bytes: Range<u64>,
        expected: usize,
        then: AfterCompare,
    },
    Compare {
        bytes: Range<u64>,
        expected: usize,
        then: AfterCompare,
    },
    /// Fills the range with the one block of the data-out buffer.
    WriteSame(Range<u64>),
    Zero(Span),
    Discard(Vec<Span>),
    Flush,
    SetCache(bool),
    BlockStatus {
        bytes: Range<u64>,
        block: u64,
        data_in_len: usize,
    },
    ReportLbaStatus {
        block: u64,
        data_in_len: usize,
    },
}

/// What follows a comparison that finds no difference.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AfterCompare {
    End,
    Write { is_fua: bool },
}

/// What a task needs next.
#[derive(Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "the names say it")]
pub enum Step<'b> {
    /// A read or a write. One with FUA must be stable when it ends.
    Transfer { offset: u64, memory: &'b mut [u8], is_write: bool, is_fua: bool },
    /// An action that moves no data.
    Act(Action, Vec<Span>),
    /// The write cache is to be on, or off, before the next step.
    SetCache(bool),
    /// It has succeeded, and this many bytes of the work buffer go to the initiator.
    End(usize),
}

impl<'b> Step<'b> {
    fn read(bytes: &Range<u64>, work: &'b mut [u8]) -> Self {
        let memory = &mut work[..len_of(bytes)];
        Self::Transfer { offset: bytes.start, memory, is_write: false, is_fua: false }
    }

    fn write(offset: u64, memory: &'b mut [u8], is_fua: bool) -> Self {
        Self::Transfer { offset, memory, is_write: true, is_fua }
    }
}

fn len_of(bytes: &Range<u64>) -> usize {
    (bytes.end - bytes.start) as usize
}

impl Task {
    /// For a task that has not begun: its type in the statistics, and the bytes of the disk that it covers.
    pub fn kind(&self) -> (RequestKind, u64) {
        let (kind, len) = match self {
            Self::Write { bytes, .. }
            | Self::WriteSame(bytes)
            | Self::Verify { bytes, then: AfterCompare::Write { .. }, .. } => {
                (RequestKind::Write, len_of(bytes))
            }
            Self::Read { bytes, .. } | Self::Verify { bytes, .. } => {
                (RequestKind::Read, len_of(bytes))
            }
            Self::Zero(span) => (RequestKind::WriteZeroes, span.len as usize),
            Self::Discard(spans) => {
                (RequestKind::Discard, spans.iter().map(|span| span.len as usize).sum())
            }
            Self::Flush | Self::SetCache(false) => (RequestKind::Flush, 0),
            _ => (RequestKind::Other, 0),
        };
        (kind, len as u64)
    }

    /// How long a work buffer it needs, at most [`MAX_TRANSFER`].
    pub fn work_len(&self) -> usize {
        match self {
            Self::Reply(reply) => reply.len(),
            Self::Read { bytes, .. } | Self::Verify { bytes, .. } => len_of(bytes),
            Self::WriteSame(bytes) => len_of(bytes).min(MAX_TRANSFER),
            Self::BlockStatus { .. } => 8 + size_of::<LbaStatus>() * MAX_RUNS,
            _ => 0,
        }
    }

    /// How many bytes of the data-out buffer it uses, or `None` for all.
    pub fn data_out_len(&self) -> Option<usize> {
        match self {
            Self::Write { bytes, .. } => Some(len_of(bytes)),
            Self::Verify { expected, then: AfterCompare::End, .. } => Some(*expected),
            Self::Done(_) | Self::Reply(_) | Self::Flush => Some(0),
            _ => None,
        }
    }

    /// Leaves out the comparison of a COMPARE AND WRITE, whose write may already have begun.
    pub fn assume_match(&mut self) {
        if let Self::Verify { bytes, then, .. } = self {
            *self = then.task(bytes.clone());
        }
    }

    /// Goes on after the last step has succeeded. `runs` are the result of a block status step.
    pub fn advance<'b>(
        &mut self,
        data_out: &'b mut [u8],
        work: &'b mut [u8],
        runs: &[Span],
    ) -> Result<Step<'b>, Sense> {
        let (step, rest) = match std::mem::replace(self, Self::Done(0)) {
            Self::Done(len) => return Ok(Step::End(len)),
            Self::Reply(reply) => {
                work[..reply.len()].copy_from_slice(&reply);
                return Ok(Step::End(reply.len()));
            }
            // A read with FUA must return what the medium holds, so the cache is flushed first.
            Self::Read { bytes, is_fua: true } => {
                (Step::Act(Action::Flush, Vec::new()), Self::Read { bytes, is_fua: false })
            }
            Self::Read { bytes, .. } => (Step::read(&bytes, work), Self::Done(len_of(&bytes))),
            Self::Write { bytes, skipped, is_fua } => {
                let from = &mut data_out[skipped..][..len_of(&bytes)];
                (Step::write(bytes.start, from, is_fua), Self::Done(0))
            }
            Self::Verify { bytes, expected, then } => {
                (Step::read(&bytes, work), Self::Compare { bytes, expected, then })
            }
            Self::Compare { bytes, expected, then } => {
                compare(&work[..len_of(&bytes)], &data_out[..expected])?;
                *self = then.task(bytes);
                return self.advance(data_out, work, runs);
            }
            Self::WriteSame(bytes) => {
                let from = &mut work[..len_of(&bytes).min(MAX_TRANSFER)];
                from.chunks_mut(data_out.len()).for_each(|block| block.copy_from_slice(data_out));
                let rest = bytes.start + from.len() as u64..bytes.end;
                let rest = if rest.is_empty() { Self::Done(0) } else { Self::WriteSame(rest) };
                (Step::write(bytes.start, from, false), rest)
            }
            Self::Zero(span) => (Step::Act(Action::Zero, vec![span]), Self::Done(0)),
            Self::Discard(spans) => (Step::Act(Action::Discard, spans), Self::Done(0)),
            Self::Flush => (Step::Act(Action::Flush, Vec::new()), Self::Done(0)),
            Self::SetCache(true) => (Step::SetCache(true), Self::Done(0)),
            Self::SetCache(false) => (Step::SetCache(false), Self::Flush),
            Self::BlockStatus { bytes, block, data_in_len } => {
                // A descriptor has 32 bits for its blocks.
                let len = (bytes.end - bytes.start).min(block << 31);
                let span = Span { offset: bytes.start, len, unmap: false };
                (
                    Step::Act(Action::BlockStatus, vec![span]),
                    Self::ReportLbaStatus { block, data_in_len },
                )
            }
            Self::ReportLbaStatus { block, data_in_len } => {
                *self = Self::Reply(lba_status(runs, block, data_in_len));
                return self.advance(data_out, work, runs);
            }
        };
        *self = rest;
        Ok(step)
    }
}

impl AfterCompare {
    fn task(self, bytes: Range<u64>) -> Task {
        match self {
            Self::End => Task::Done(0),
            Self::Write { is_fua } => Task::Write { skipped: len_of(&bytes), bytes, is_fua },
        }
    }
}

fn compare(found: &[u8], expected: &[u8]) -> Result<(), Sense> {
    let difference = found.iter().zip(expected.iter().cycle()).position(|(a, b)| a != b);
    difference.map_or(Ok(()), |offset| Err(Sense::miscompare(offset)))
}

/// The answer to GET LBA STATUS, with no more descriptors than fit `data_in_len`.
fn lba_status(runs: &[Span], block: u64, data_in_len: usize) -> Vec<u8> {
    let describe = |run: &Span| LbaStatus {
        lba: (run.offset / block).into(),
        blocks: U32::new((run.len / block) as u32),
        is_deallocated: run.unmap.into(),
        reserved: [0; 3],
    };
    let count = (data_in_len.saturating_sub(8) / size_of::<LbaStatus>()).max(1);
    let list = Vec::from_iter(runs.iter().take(count).map(describe));
    let len = U32::new(4 + list.as_bytes().len() as u32);
    let mut reply = [len.as_bytes(), &[0; 4], list.as_bytes()].concat();
    reply.truncate(data_in_len);
    reply
}
