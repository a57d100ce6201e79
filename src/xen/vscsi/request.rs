//! Requests and responses, as they lie in a slot. Both word sizes have the same layout.

use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, transmute_ref};

use crate::scsi::{self, Sense};
use crate::xen::{Direction, GrantSpan, PAGE};

const COMMAND: u8 = 1;
const ABORT: u8 = 2;
const RESET: u8 = 3;
/// `VSCSIIF_SG_GRANT`: the segments in the slot hold lists of segments, and not the data.
const HAS_LISTS: u8 = 0x80;
const TO_DEVICE: u8 = 1;
const FROM_DEVICE: u8 = 2;

const MAX_SEGMENTS_IN_SLOT: usize = 26;
/// The most segments in the lists of a request: the longest transfer, at any alignment.
pub const MAX_SEGMENTS: usize = scsi::MAX_TRANSFER / PAGE + 1;
pub const SLOT_LEN: usize = 252;

/// The longest transfer that Linux can always send. It fails a command that touches more than 128
/// pieces of pages, though it forms such commands itself from buffers that start within a page.
pub fn safe_transfer(logical_block: u32) -> u32 {
    const LINUX_SEGMENTS: u32 = 128;
    // A block of a whole page may still lie across two.
    LINUX_SEGMENTS * logical_block.min(PAGE as u32 / 2)
}

/// A copy of a slot, padded to whole words of the record.
pub type Slot = [u8; 256];

/// What a request asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Act<'s> {
    Command(&'s [u8]),
    /// The abort of the request with this id.
    Abort(u16),
    Reset,
    Unknown,
}

/// How a request has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// A command has succeeded, and moved so many bytes.
    Good(usize),
    CheckCondition(Sense),
    /// An abort or a reset has succeeded.
    TmfComplete,
    NoTarget,
    Malformed,
}

/// `struct vscsiif_request`, not checked yet.
#[derive(FromBytes, Immutable)]
#[repr(C)]
pub struct Request {
    id: U16,
    act: u8,
    cdb_len: u8,
    cdb: [u8; 16],
    timeout: U16,
    /// The channel, the target and the LUN.
    address: [U16; 3],
    aborted_id: U16,
    direction: u8,
    segment_count: u8,
    segments: [Segment; MAX_SEGMENTS_IN_SLOT],
    reserved: [U32; 3],
    /// Only in our copy of the slot.
    padding: U32,
}

/// `struct scsiif_request_segment`.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Segment {
    grant: U32,
    offset: U16,
    len: U16,
}

/// `struct vscsiif_response`, up to its reserved words.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Response {
    id: U16,
    act: u8,
    sense_len: u8,
    sense: [u8; 96],
    result: U32,
    residual_len: U32,
}
const _: () = assert!(size_of::<Request>() == SLOT_LEN + 4 && size_of::<Response>() == 108);

impl Request {
    /// The request in `slot`.
    pub fn of(slot: &Slot) -> &Self {
        transmute_ref!(slot)
    }

    pub(super) fn id(&self) -> u16 {
        self.id.get()
    }

    /// Its channel, target and LUN.
    pub(super) fn address(&self) -> [u16; 3] {
        self.address.map(U16::get)
    }

    pub(super) fn act(&self) -> Act<'_> {
        match self.act {
            COMMAND => self.cdb.get(..self.cdb_len.into()).map_or(Act::Unknown, Act::Command),
            ABORT => Act::Abort(self.aborted_id.get()),
            RESET => Act::Reset,
            _ => Act::Unknown,
        }
    }

    /// Puts a command's buffer into the empty `spans`, and returns which way its data goes, or
    /// `None` if it is malformed. `fetch` copies granted bytes, and returns whether it could.
    pub fn buffer(
        &self,
        spans: &mut Vec<GrantSpan>,
        fetch: impl FnOnce(&[GrantSpan], &mut [u8]) -> bool,
    ) -> Option<Direction> {
        let count = usize::from(self.segment_count & !HAS_LISTS);
        let direction = match self.direction {
            TO_DEVICE => Direction::FromGuest,
            FROM_DEVICE => Direction::ToGuest,
            _ => return (count == 0).then_some(Direction::ToGuest),
        };
        read_segments(self.segments.get(..count)?, spans)?;
        if self.segment_count & HAS_LISTS != 0 {
            let (mut list, len) =
                (<[Segment; MAX_SEGMENTS]>::new_zeroed(), GrantSpan::total(spans));
            let list = list.get_mut(..len / size_of::<Segment>())?;
            if len != size_of_val(list) || !fetch(spans, list.as_mut_bytes()) {
                return None;
            }
            spans.clear();
            read_segments(list, spans)?;
        }
        Some(direction)
    }
}

/// Adds the segments to `spans`, or returns `None` if one does not lie within its page.
fn read_segments(list: &[Segment], spans: &mut Vec<GrantSpan>) -> Option<()> {
    for Segment { grant, offset, len } in list {
        let span = GrantSpan { grant: grant.get(), offset: offset.get(), len: len.get() };
        if usize::from(span.offset) + usize::from(span.len) > PAGE {
            return None;
        }
        spans.extend((span.len > 0).then_some(span));
    }
    Some(())
}

/// Keeps only the first `len` bytes of `spans`.
pub fn truncate_spans(spans: &mut Vec<GrantSpan>, mut len: usize) {
    spans.retain_mut(|span| {
        span.len = usize::from(span.len).min(len) as u16;
        len -= usize::from(span.len);
        span.len > 0
    });
}

impl Outcome {
    /// The response to the request `id`, whose buffer has `room` bytes.
    pub fn response(self, id: u16, room: usize) -> Response {
        const CHECK_CONDITION: u32 = 2;
        const RESET_SUCCESS: u32 = 0x2002;
        const HOST_BAD_TARGET: u32 = 4 << 16;
        const HOST_ERROR: u32 = 7 << 16;
        let (result, moved) = match self {
            Self::Good(moved) => (0, moved),
            Self::CheckCondition(_) => (CHECK_CONDITION, 0),
            Self::TmfComplete => (RESET_SUCCESS, 0),
            Self::NoTarget => (HOST_BAD_TARGET, 0),
            Self::Malformed => (HOST_ERROR, 0),
        };
        let residual_len = U32::new((room - moved) as u32);
        let mut response = Response {
            id: id.into(),
            result: result.into(),
            residual_len,
            ..Response::new_zeroed()
        };
        if let Self::CheckCondition(sense) = self {
            let sense = sense.fixed_format();
            response.sense_len = sense.len() as u8;
            response.sense[..sense.len()].copy_from_slice(&sense);
        }
        response
    }
}

#[cfg(test)]
mod tests {

    use super::*;
    use crate::base::text::hex;

    fn slot(text: &str) -> Slot {
        *hex(&format!("{text} 00*256")).first_chunk().unwrap()
    }

    #[test]
    fn a_request_names_its_action_and_its_unit() {
        for (act, expected) in [
            ("01 02", Act::Command(&[0x28, 0x29])),
            ("01 11", Act::Unknown),
            ("02 ff", Act::Abort(0x0605)),
            ("03 00", Act::Reset),
            ("04 00", Act::Unknown),
        ] {
            let slot = slot(&format!("3412 {act} 2829 ff*16 0100 0200 0300 0506"));
            let request = Request::of(&slot);
            assert_eq!((request.id(), request.address()), (0x1234, [1, 2, 3]));
            assert_eq!(request.act(), expected);
        }
    }

    #[test]
    fn a_buffer_lies_within_its_pages_and_its_limits() {
        // Only grant 9 can be fetched. Each segment in it is 16 bytes of grant 7.
        let fetch = |from: &[GrantSpan], list: &mut [u8]| {
            list.chunks_mut(8).for_each(|it| it.copy_from_slice(&hex("07000000 0000 1000")));
            from.iter().all(|span| span.grant == 9)
        };
        for (rest, expected) in [
            ("03 00", Some((Direction::ToGuest, 0))),
            ("01 02 07000000 0008 0008  07000000 0010 0000", Some((Direction::FromGuest, 2048))),
            ("02 1a 0700000000000010*26", Some((Direction::ToGuest, 26 * PAGE))),
            ("02 81 09000000 0000 0808", Some((Direction::ToGuest, 257 * 16))),
            ("03 01", None),
            ("02 1b", None),
            ("02 01 07000000 0108 0008", None),
            ("02 01 07000000 ffff 0200", None),
            ("02 81 09000000 0000 1008", None),
            ("02 81 09000000 0000 0900", None),
            ("02 81 08000000 0000 0800", None),
        ] {
            let mut spans = Vec::new();
            let direction = Request::of(&slot(&format!("00*30 {rest}"))).buffer(&mut spans, fetch);
            assert_eq!(direction.map(|it| (it, GrantSpan::total(&spans))), expected, "{rest}");
            assert!(direction.is_none() || spans.iter().all(|it| it.grant == 7 && it.len > 0));
        }
    }

    #[test]
    fn a_response_has_the_sense_the_result_and_the_residue() {
        let sense = Sense::of_error(&std::io::ErrorKind::Other.into(), true);
        let with_sense = "12 7000 03 00*4 0a 00*4 1100 00*82 02000000 00020000";
        for (outcome, expected) in [
            (Outcome::Good(500), "00 00*96 00000000 0c000000"),
            (Outcome::CheckCondition(sense), with_sense),
            (Outcome::TmfComplete, "00 00*96 02200000 00020000"),
            (Outcome::NoTarget, "00 00*96 00000400 00020000"),
            (Outcome::Malformed, "00 00*96 00000700 00020000"),
        ] {
            assert_eq!(
                outcome.response(0x1234, 512).as_bytes(),
                hex(&format!("3412 00 {expected}"))
            );
        }
    }
}
