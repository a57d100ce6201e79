//! What can be asked of a disk.

use std::fmt::Debug;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::Buffers;

/// The kind of an [`Operation`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Action {
    /// Fill the buffers from the offset.
    #[default]
    Read,
    /// Store the buffers at the offset.
    Write,
    /// Make stable every change that has completed.
    Flush,
    /// Give back the spans' space, leaving their contents undefined.
    Discard,
    /// Make the spans read as zeroes.
    Zero,
    /// Destroy the spans' contents.
    Erase,
    /// Read the wear of the underlying device.
    ReadWear,
    /// Replace the one span by the runs of whole blocks with which it begins. Those that hold no
    /// data have `unmap` set.
    BlockStatus,
}

/// A run of bytes on the disk to discard, zero or erase.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    /// The first byte.
    pub offset: u64,
    /// The length in bytes.
    pub len: u64,
    /// Whether zeroing may give the space back.
    pub unmap: bool,
}

impl Span {
    /// The bytes as a range.
    pub fn range(&self) -> Range<u64> {
        self.offset..self.offset + self.len
    }
}

/// One piece of work for a disk. The caller has checked it against the disk's size.
///
/// Operations are boxed and used again, so that serving one allocates nothing.
#[derive(Debug, Default)]
pub struct Operation {
    /// What to do.
    pub action: Action,
    /// Where a read or write starts.
    pub offset: u64,
    /// The memory of a read or write.
    pub buffers: Buffers,
    /// The targets of a discard, zero or erase.
    pub spans: Vec<Span>,
    /// Whether the change must be on stable storage before it completes.
    pub stable: bool,
    /// The answer to [`Action::ReadWear`].
    pub wear: Option<Wear>,
    /// The submitter's own number for it.
    pub slot: u16,
    /// Where a change is counted as in flight, for a drain.
    pub admission: Admission,
    /// The filters that must hear of its end.
    pub on_end: Vec<Arc<dyn OnEnd>>,
}

/// Who has let a change begin, and must learn of its end.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Admission {
    /// Nobody yet, or it is no change.
    #[default]
    None,
    /// The queue that it came through.
    Queue,
    /// A thread of the pool, after waiting for a drain.
    Pool,
}

/// Hears that an operation has ended, before its submitter does.
pub trait OnEnd: Debug + Send + Sync {
    /// Called once, however it went. It may not block.
    fn ended(&self);
}

impl Operation {
    /// Where a read or write goes on.
    #[inline]
    pub fn position(&self) -> u64 {
        self.offset + self.buffers.done() as u64
    }

    /// Whether it changes the disk's contents.
    #[inline]
    pub fn is_change(&self) -> bool {
        matches!(self.action, Action::Write | Action::Discard | Action::Zero | Action::Erase)
    }

    /// The bytes of the disk that a read or write has yet to transfer.
    pub fn rest(&self) -> Range<u64> {
        self.position()..self.position() + self.buffers.remaining() as u64
    }

    /// How long this may keep the storage busy, as a number of bytes to transfer. Zeroing is
    /// usually far cheaper than writing, and discarding never writes.
    #[inline]
    pub fn weight(&self) -> usize {
        match self.action {
            Action::Zero | Action::Erase => {
                self.spans.iter().map(|span| span.len as usize / 8).sum()
            }
            _ => self.buffers.remaining(),
        }
    }

    /// Makes the spans disjoint, so that repeating one cannot multiply the work.
    pub fn trim_overlaps(&mut self) {
        self.spans.sort_unstable_by_key(|span| span.offset);
        let mut covered = 0;
        for span in &mut self.spans {
            let start = span.offset.max(covered);
            covered = span.range().end.max(covered);
            (span.offset, span.len) = (start, covered - start);
        }
    }

    /// The heap memory that this operation's lists take.
    #[inline]
    pub fn heap_bytes(&self) -> usize {
        self.buffers.heap_bytes() + self.spans.capacity() * size_of::<Span>()
    }
}

/// An operation that has ended. The kernel has finished with its buffers.
#[derive(Debug)]
pub struct Completion {
    /// The operation, given back.
    pub operation: Box<Operation>,
    /// How it went.
    pub result: io::Result<()>,
}

/// How much of a device's reserved blocks is used up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reserve {
    /// The device does not say.
    Undefined,
    /// Less than 80%.
    Normal,
    /// 80% or more.
    Warning,
    /// 90% or more.
    Urgent,
}

/// One reading of a device's wear, in the terms of JESD84-B50.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Wear {
    /// The state of the reserved blocks.
    pub reserve: Reserve,
    /// Life used by SLC and MLC cells: 0 is unknown, 1 to 10 are steps of 10%, 11 is exceeded.
    pub life_used: [u8; 2],
    /// When it was read, in seconds since 1970.
    pub read_at: u64,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn trimmed_spans_cover_the_same_bytes_once() {
        let spans = [(50, 10), (0, 20), (5, 5), (0, 20), (10, 20)].map(|(offset, len)| Span {
            offset,
            len,
            unmap: false,
        });
        let mut operation = Operation { spans: spans.into(), ..Operation::default() };
        operation.trim_overlaps();
        let bytes: Vec<u64> = operation.spans.iter().flat_map(Span::range).collect();
        assert_eq!(bytes, (0..30).chain(50..60).collect::<Vec<_>>());
    }
}
