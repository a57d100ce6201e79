//! Requests: from the copy of a slot to something that is safe to carry out.

use zerocopy::little_endian::{I16, U16, U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, transmute_ref};

use crate::disk::SECTOR;
use crate::queue::RequestKind;
use crate::xen::{GrantSpan, PAGE};

const READ: u8 = 0;
const WRITE: u8 = 1;
const WRITE_BARRIER: u8 = 2;
const FLUSH: u8 = 3;
const DISCARD: u8 = 5;
const INDIRECT: u8 = 6;
const DISCARD_IS_SECURE: u8 = 1;

const MAX_SEGMENTS_IN_SLOT: usize = 11;
/// The most segments of an indirect request: 1 MiB, whose list fits one page.
pub const MAX_SEGMENTS: usize = 256;

/// A copy of a slot, padded to the longer layout.
pub type Slot = [u8; 112];

/// `struct blkif_request` and its variants. The ABIs differ only in where the padding is.
#[derive(FromBytes, Immutable)]
#[repr(C)]
struct Layout<const BEFORE: usize, const AFTER: usize> {
    header: Header,
    alignment: [u8; BEFORE],
    body: Body,
    unused: [u8; AFTER],
}

#[derive(Clone, Copy, FromBytes, Immutable)]
#[repr(C)]
struct Header {
    operation: u8,
    /// The number of segments, the flags of a discard, or the operation of an indirect request.
    argument: u8,
    /// For an indirect request. Others have a handle here, which is ignored.
    indirect_segments: U16,
}

#[derive(FromBytes, Immutable)]
#[repr(C)]
struct Body {
    id: U64,
    sector: U64,
    /// The segments, a [`Discard`] or an [`Indirect`].
    rest: [u8; 88],
}

/// `struct blkif_request_segment`.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Segment {
    grant: U32,
    first_sector: u8,
    last_sector: u8,
    padding: [u8; 2],
}

#[derive(FromBytes, Immutable)]
#[repr(C)]
struct Discard {
    sectors: U64,
    unused: [u8; 80],
}

#[derive(FromBytes, Immutable)]
#[repr(C)]
struct Indirect {
    handle: U32,
    /// The first page of the list of segments. No list that we accept needs a second.
    grant: U32,
    unused: [u8; 80],
}

/// `struct blkif_response`, without the padding that ends it in the 64-bit ABIs.
#[derive(IntoBytes, Immutable)]
#[repr(C)]
pub(super) struct Response {
    id: U64,
    operation: u8,
    padding: u8,
    status: I16,
}
const _: () = assert!(size_of::<Segment>() == 8 && size_of::<Response>() == 12);

/// How the guest lays its structures out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Abi {
    /// 64-bit fields are aligned to eight bytes. Arm guests have the same layout.
    X86_64,
    /// They are aligned to four bytes.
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

    fn body(self, slot: &Slot) -> &Body {
        let (long, short): (&Layout<4, 0>, &Layout<0, 4>) =
            (transmute_ref!(slot), transmute_ref!(slot));
        if self == Self::X86_64 { &long.body } else { &short.body }
    }

    pub(super) fn slot_len(self) -> usize {
        if self == Self::X86_64 { size_of::<Layout<4, 0>>() } else { size_of::<Layout<0, 0>>() }
    }

    /// The answer to the request in `slot`.
    pub(super) fn response(self, slot: &Slot, status: Status) -> Response {
        let (id, status) = (self.body(slot).id, I16::new(status as i16));
        Response { id, operation: operation(slot), padding: 0, status }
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
    /// Whether it is a flush or a barrier: earlier changes are made stable first, and its data too.
    pub flushes: bool,
}

fn header(slot: &Slot) -> Header {
    let Layout::<4, 0> { header, .. } = transmute_ref!(slot);
    *header
}

/// The operation, or for an indirect request the one inside it.
fn operation(slot: &Slot) -> u8 {
    let Header { operation, argument, .. } = header(slot);
    if operation == INDIRECT { argument } else { operation }
}

fn ensure(condition: bool, refusal: Refusal) -> Result<(), Refusal> {
    if condition { Ok(()) } else { Err(refusal) }
}

/// Whether the request must run alone, after all before it and before all after it.
pub(super) fn is_barrier(slot: &Slot) -> bool {
    operation(slot) == WRITE_BARRIER
}

/// The type that `slot` names, whether or not the request is valid.
pub(super) fn kind(slot: &Slot, rules: &Rules) -> RequestKind {
    let Header { operation, argument, .. } = header(slot);
    match (operation, argument) {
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
        let (header, Body { sector, rest, .. }) = (header(slot), rules.abi.body(slot));
        ensure(!(rules.is_read_only && kind.changes_data()), Refusal::ReadOnly)?;
        let bytes = match kind {
            // Linux gives a flush a sector of all ones.
            RequestKind::Flush => return Ok(Self { kind, offset: 0, bytes: 0, flushes: true }),
            RequestKind::Discard | RequestKind::SecureErase if rules.discards => {
                let Discard { sectors, .. } = transmute_ref!(rest);
                sectors.get().checked_mul(SECTOR).ok_or(Refusal::OutOfRange)?
            }
            RequestKind::Read | RequestKind::Write if header.operation == INDIRECT => {
                let Indirect { grant, .. } = transmute_ref!(rest);
                let count = usize::from(header.indirect_segments);
                ensure((1..=MAX_SEGMENTS).contains(&count), Refusal::SegmentCount)?;
                let list = &mut <[Segment; MAX_SEGMENTS]>::new_zeroed()[..count];
                ensure(fetch(grant.get(), list.as_mut_bytes()), Refusal::BadGrant)?;
                read_segments(list, spans)?
            }
            RequestKind::Read | RequestKind::Write => {
                let segments: &[Segment; MAX_SEGMENTS_IN_SLOT] = transmute_ref!(rest);
                let count = usize::from(header.argument);
                ensure((1..=MAX_SEGMENTS_IN_SLOT).contains(&count), Refusal::SegmentCount)?;
                read_segments(&segments[..count], spans)?
            }
            _ => return Err(Refusal::Unsupported),
        };
        let fits = |offset: &u64| offset.checked_add(bytes).is_some_and(|end| end <= size);
        let offset = sector.get().checked_mul(SECTOR).filter(fits).ok_or(Refusal::OutOfRange)?;
        ensure((offset | bytes) & u64::from(rules.block - 1) == 0, Refusal::Unaligned)?;
        Ok(Self { kind, offset, bytes, flushes: matches!(operation(slot), WRITE_BARRIER | FLUSH) })
    }
}

/// Checks the segments, adds them to `spans`, and returns their total length.
fn read_segments(list: &[Segment], spans: &mut Vec<GrantSpan>) -> Result<u64, Refusal> {
    for segment in list {
        let [start, end] =
            [usize::from(segment.first_sector), usize::from(segment.last_sector) + 1]
                .map(|it| it * SECTOR as usize);
        ensure(start < end && end <= PAGE, Refusal::SegmentRange)?;
        spans.push(GrantSpan {
            grant: segment.grant.get(),
            offset: start as u16,
            len: (end - start) as u16,
        });
    }
    Ok(GrantSpan::total(spans) as u64)
}

#[cfg(test)]
mod tests {

    use super::*;
    use crate::base::text::hex;

    const RULES: Rules =
        Rules { abi: Abi::X86_64, block: 512, is_read_only: false, discards: true, erases: true };
    const SIZE: u64 = 2 << 20;
    /// Grant 7, from its second sector to its third.
    const SEGMENT: &str = "07000000 01 02 ffff";

    /// The slot of these first four bytes, and of what follows the id.
    fn slot(abi: Abi, header: &str, rest: &str) -> Slot {
        let padding = if abi == Abi::X86_64 { "ff*4" } else { "" };
        *hex(&format!("{header} {padding} 1122334455667788 {rest} 00*112")).first_chunk().unwrap()
    }

    /// Only grant 9 can be fetched, and it is full of [`SEGMENT`].
    fn parse(rules: Rules, header: &str, rest: &str) -> String {
        let fetch = |grant: u32, list: &mut [u8]| {
            list.chunks_mut(8).for_each(|segment| segment.copy_from_slice(&hex(SEGMENT)));
            grant == 9
        };
        let [wide, narrow] = [Abi::X86_64, Abi::X86_32].map(|abi| {
            let (slot, mut spans) = (slot(abi, header, rest), Vec::new());
            match Request::parse(&slot, &Rules { abi, ..rules }, SIZE, &mut spans, fetch) {
                Ok(Request { kind, offset, bytes, flushes }) => {
                    let span = GrantSpan { grant: 7, offset: 512, len: 1024 };
                    assert!(spans.iter().all(|it| *it == span), "{spans:?}");
                    let flush = if flushes { " flushes" } else { "" };
                    format!("{kind:?} {offset}+{bytes} in {}{flush}", spans.len())
                }
                Err(refusal) => format!("{refusal:?}"),
            }
        });
        assert_eq!(wide, narrow, "{header} {rest}");
        wide
    }

    #[test]
    fn requests_read_the_same_in_both_abis() {
        let eleven = &*format!("02 00*7 {}", SEGMENT.repeat(11));
        let indirect = "02 00*7 ffff ffff 09000000";
        for (header, rest, expected) in [
            ("00 01 ffff", eleven, "Read 1024+1024 in 1"),
            ("01 0b ffff", eleven, "Write 1024+11264 in 11"),
            ("02 01 ffff", eleven, "Write 1024+1024 in 1 flushes"),
            ("03 01 ffff", eleven, "Write 1024+1024 in 1 flushes"),
            ("03 00 ffff", "ff*8", "Flush 0+0 in 0 flushes"),
            ("05 00 ffff", "02 00*7 03", "Discard 1024+1536 in 0"),
            ("05 01 ffff", "00*8 0010", "SecureErase 0+2097152 in 0"),
            ("06 00 0001", indirect, "Read 1024+262144 in 256"),
            ("06 02 0100", indirect, "Write 1024+1024 in 1 flushes"),
            ("04 01 0000", eleven, "Unsupported"),
            ("06 03 0100", indirect, "Unsupported"),
            ("06 06 0100", indirect, "Unsupported"),
            ("00 00 0000", eleven, "SegmentCount"),
            ("01 0c 0000", eleven, "SegmentCount"),
            ("06 00 0000", indirect, "SegmentCount"),
            ("06 00 0101", indirect, "SegmentCount"),
            ("06 00 0100", "00*8 ffff ffff 08000000", "BadGrant"),
            ("00 01 0000", "00*8 07000000 02 01", "SegmentRange"),
            ("00 01 0000", "00*8 07000000 00 08", "SegmentRange"),
            ("00 01 0000", "ff0f 00*6 07000000 01 02", "OutOfRange"),
            ("00 01 0000", "00*6 8000 07000000 01 02", "OutOfRange"),
            ("05 00 0000", "00*8 00*6 8000", "OutOfRange"),
            ("05 00 0000", "01 00*7 ff*6 7f00", "OutOfRange"),
        ] {
            assert_eq!(parse(RULES, header, rest), expected, "{header} {rest}");
        }
    }

    #[test]
    fn what_was_not_offered_is_refused() {
        let (data, range) = (&*format!("00*8 {SEGMENT}"), "08 00*7 08");
        for (rules, header, rest, expected) in [
            (Rules { is_read_only: true, ..RULES }, "01 01 0000", data, "ReadOnly"),
            (Rules { is_read_only: true, ..RULES }, "05 00 0000", range, "ReadOnly"),
            (Rules { discards: false, ..RULES }, "05 00 0000", range, "Unsupported"),
            (Rules { erases: false, ..RULES }, "05 01 0000", range, "Discard 4096+4096 in 0"),
            (Rules { block: 4096, ..RULES }, "00 01 0000", data, "Unaligned"),
            (Rules { block: 4096, ..RULES }, "05 00 0000", "01 00*7 08", "Unaligned"),
        ] {
            assert_eq!(parse(rules, header, rest), expected, "{rules:?}");
        }
    }

    #[test]
    fn a_response_has_the_id_and_the_inner_operation() {
        for (abi, slot_len) in [(Abi::X86_64, 112), (Abi::X86_32, 108)] {
            let response = abi.response(&slot(abi, "06 01 ffff", "ff*20"), Status::Unsupported);
            assert_eq!(response.as_bytes(), hex("1122334455667788 01 00 feff"));
            assert_eq!(abi.slot_len(), slot_len);
        }
    }
}
