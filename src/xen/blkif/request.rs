//! Requests: from the copy of a slot to something that is safe to carry out.

use crate::disk::SECTOR;
use crate::queue::RequestKind;
use crate::xen::ring::field;
use crate::xen::{GrantSpan, PAGE};

const READ: u8 = 0;
const WRITE: u8 = 1;
const WRITE_BARRIER: u8 = 2;
const FLUSH: u8 = 3;
const DISCARD: u8 = 5;
const INDIRECT: u8 = 6;
const DISCARD_IS_SECURE: u8 = 1;

const SEGMENT_LEN: usize = 8;
const MAX_SEGMENTS_IN_SLOT: usize = 11;
/// The most segments of an indirect request: 1 MiB, whose list fits one page.
pub const MAX_SEGMENTS: usize = 256;

/// A copy of a slot, padded to the longer layout.
pub type Slot = [u8; 112];

/// How the guest lays its structures out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Abi {
    /// 64-bit fields are aligned to eight bytes.
    X86_64,
    /// To four, as on 32-bit x86.
    X86_32,
}

impl Abi {
    /// The layout that the node `protocol` names.
    pub fn named(protocol: Option<&str>) -> Option<Self> {
        match protocol {
            None | Some("x86_64-abi" | "arm-abi") => Some(Self::X86_64),
            Some("x86_32-abi") => Some(Self::X86_32),
            Some(_) => None,
        }
    }

    /// Where a request's id lies. All later fields follow from that.
    fn id_offset(self) -> usize {
        if self == Self::X86_64 { 8 } else { 4 }
    }

    pub(super) fn slot_len(self) -> usize {
        self.id_offset() + 16 + MAX_SEGMENTS_IN_SLOT * SEGMENT_LEN
    }

    /// The answer to the request in `slot`. It is whole, so that no byte of ours leaks.
    pub(super) fn response(self, slot: &Slot, status: Status) -> [u32; 3] {
        let id = field(slot, self.id_offset(), 8);
        [
            id as u32,
            (id >> 32) as u32,
            u32::from(operation(slot)) | u32::from(status as i16 as u16) << 16,
        ]
    }
}

/// How a request has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    Okay = 0,
    Error = -1,
    Unsupported = -2,
}

/// Why a request is refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("its operation is unknown or was not offered")]
    Unsupported,
    #[error("the disk is read-only")]
    ReadOnly,
    #[error("it has a bad number of segments")]
    SegmentCount,
    #[error("a segment does not lie within its page")]
    SegmentRange,
    #[error("it reaches past the end of the disk")]
    OutOfRange,
    #[error(
        "it is not in whole blocks; a driver that does not count in sectors of 512 bytes needs \
         --logical-block-size 512"
    )]
    Unaligned,
    #[error("a page is not granted")]
    BadGrant,
}

impl Refusal {
    pub(super) fn status(self) -> Status {
        if self == Self::Unsupported { Status::Unsupported } else { Status::Error }
    }
}

/// What a request is checked against.
#[derive(Clone, Copy, Debug)]
#[expect(missing_docs, reason = "the names say it")]
pub struct Rules {
    pub abi: Abi,
    /// The `sector-size` that the guest was told.
    pub block: u32,
    pub is_read_only: bool,
    pub discards: bool,
    pub erases: bool,
}

/// A request that has passed every check.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    /// Its type. A flush or barrier with data is a write.
    pub kind: RequestKind,
    /// Its first byte on the disk.
    pub offset: u64,
    /// The bytes of the disk that it covers.
    pub bytes: u64,
    /// Whether every completed change must be stable before its data is written, and that after.
    pub flushes: bool,
}

fn operation(slot: &Slot) -> u8 {
    if slot[0] == INDIRECT { slot[1] } else { slot[0] }
}

fn ensure(condition: bool, refusal: Refusal) -> Result<(), Refusal> {
    if condition { Ok(()) } else { Err(refusal) }
}

/// Whether the request must run alone, after all before it and before all after it.
pub(super) fn is_barrier(slot: &Slot) -> bool {
    operation(slot) == WRITE_BARRIER
}

/// The type that `slot` names, sound or not.
pub(super) fn kind(slot: &Slot, rules: &Rules) -> RequestKind {
    match (slot[0], slot[1]) {
        (READ, _) | (INDIRECT, READ) => RequestKind::Read,
        (WRITE_BARRIER | FLUSH, 0) => RequestKind::Flush,
        (WRITE | WRITE_BARRIER | FLUSH, _) => RequestKind::Write,
        // FreeBSD sends a large ordered write as an indirect barrier.
        (INDIRECT, WRITE | WRITE_BARRIER) => RequestKind::Write,
        (DISCARD, flags) if flags & DISCARD_IS_SECURE != 0 && rules.erases => {
            RequestKind::SecureErase
        }
        (DISCARD, _) => RequestKind::Discard,
        _ => RequestKind::Other,
    }
}

impl Request {
    /// Checks `slot` against a disk of `size` bytes, and puts its segments into the empty `spans`.
    /// `fetch` copies the start of a granted page, and returns whether it could.
    pub fn parse(
        slot: &Slot,
        rules: &Rules,
        size: u64,
        spans: &mut Vec<GrantSpan>,
        fetch: impl FnOnce(u32, &mut [u8]) -> bool,
    ) -> Result<Self, Refusal> {
        let kind = kind(slot, rules);
        let (sector, rest) =
            (field(slot, rules.abi.id_offset() + 8, 8), &slot[rules.abi.id_offset() + 16..]);
        ensure(!(rules.is_read_only && kind.changes_data()), Refusal::ReadOnly)?;
        let bytes = match kind {
            // Linux gives a flush a sector of all ones.
            RequestKind::Flush => return Ok(Self { kind, offset: 0, bytes: 0, flushes: true }),
            RequestKind::Discard | RequestKind::SecureErase if rules.discards => {
                field(rest, 0, 8).checked_mul(SECTOR).ok_or(Refusal::OutOfRange)?
            }
            RequestKind::Read | RequestKind::Write if slot[0] == INDIRECT => {
                let count = field(slot, 2, 2) as usize;
                ensure((1..=MAX_SEGMENTS).contains(&count), Refusal::SegmentCount)?;
                let list = &mut [0; MAX_SEGMENTS * SEGMENT_LEN][..count * SEGMENT_LEN];
                ensure(fetch(field(rest, 4, 4) as u32, list), Refusal::BadGrant)?;
                read_segments(list, spans)?
            }
            RequestKind::Read | RequestKind::Write => {
                let count = usize::from(slot[1]);
                ensure((1..=MAX_SEGMENTS_IN_SLOT).contains(&count), Refusal::SegmentCount)?;
                read_segments(&rest[..count * SEGMENT_LEN], spans)?
            }
            _ => return Err(Refusal::Unsupported),
        };
        let fits = |offset: &u64| offset.checked_add(bytes).is_some_and(|end| end <= size);
        let offset = sector.checked_mul(SECTOR).filter(fits).ok_or(Refusal::OutOfRange)?;
        ensure((offset | bytes) & u64::from(rules.block - 1) == 0, Refusal::Unaligned)?;
        Ok(Self { kind, offset, bytes, flushes: matches!(operation(slot), WRITE_BARRIER | FLUSH) })
    }
}

/// Returns the bytes of all the segments.
fn read_segments(list: &[u8], spans: &mut Vec<GrantSpan>) -> Result<u64, Refusal> {
    for segment in list.chunks_exact(SEGMENT_LEN) {
        let [start, end] =
            [usize::from(segment[4]), usize::from(segment[5]) + 1].map(|it| it * SECTOR as usize);
        ensure(start < end && end <= PAGE, Refusal::SegmentRange)?;
        spans.push(GrantSpan {
            grant: field(segment, 0, 4) as u32,
            offset: start as u16,
            len: (end - start) as u16,
        });
    }
    Ok(GrantSpan::total(spans) as u64)
}
