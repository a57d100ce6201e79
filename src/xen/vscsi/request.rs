//! Requests and responses, as they lie in a slot. Both word sizes have the same layout.

use crate::scsi::{self, Sense};
use crate::xen::ring::field;
use crate::xen::{Direction, GrantSpan, PAGE};

const COMMAND: u8 = 1;
const ABORT: u8 = 2;
const RESET: u8 = 3;
const HAS_LISTS: u8 = 0x80;

const SEGMENT_LEN: usize = 8;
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

/// A request that is not checked yet.
#[derive(Clone, Copy, Debug)]
pub struct Request<'s>(pub &'s Slot);

impl<'s> Request<'s> {
    fn half_word(self, offset: usize) -> u16 {
        field(self.0, offset, 2) as u16
    }

    pub(super) fn id(self) -> u16 {
        self.half_word(0)
    }

    /// Its channel, target and LUN.
    pub(super) fn address(self) -> [u16; 3] {
        [22, 24, 26].map(|offset| self.half_word(offset))
    }

    pub(super) fn act(self) -> Act<'s> {
        match (self.0[2], usize::from(self.0[3])) {
            (COMMAND, len @ ..=16) => Act::Command(&self.0[4..][..len]),
            (ABORT, _) => Act::Abort(self.half_word(28)),
            (RESET, _) => Act::Reset,
            _ => Act::Unknown,
        }
    }

    /// Puts a command's buffer into the empty `spans`, and returns which way its data goes, or
    /// `None` if it is malformed. `fetch` copies granted bytes, and returns whether it could.
    pub fn buffer(
        self,
        spans: &mut Vec<GrantSpan>,
        fetch: impl FnOnce(&[GrantSpan], &mut [u8]) -> bool,
    ) -> Option<Direction> {
        let count = usize::from(self.0[31] & !HAS_LISTS);
        let direction = match self.0[30] {
            1 => Direction::FromGuest,
            2 => Direction::ToGuest,
            _ => return (count == 0).then_some(Direction::ToGuest),
        };
        let segments = &self.0[32..][..MAX_SEGMENTS_IN_SLOT * SEGMENT_LEN];
        read_segments(segments.get(..count * SEGMENT_LEN)?, spans)?;
        if self.0[31] & HAS_LISTS != 0 {
            let mut list = [0; MAX_SEGMENTS * SEGMENT_LEN];
            let list = list.get_mut(..GrantSpan::total(spans))?;
            (list.len() % SEGMENT_LEN == 0 && fetch(spans, list)).then(|| spans.clear())?;
            read_segments(list, spans)?;
        }
        Some(direction)
    }
}

fn read_segments(list: &[u8], spans: &mut Vec<GrantSpan>) -> Option<()> {
    for segment in list.chunks_exact(SEGMENT_LEN) {
        let [offset, len] = [4, 6].map(|at| field(segment, at, 2) as u16);
        let span = GrantSpan { grant: field(segment, 0, 4) as u32, offset, len };
        (usize::from(offset) + usize::from(len) <= PAGE).then_some(())?;
        spans.extend((len > 0).then_some(span));
    }
    Some(())
}

/// Leaves the first `len` bytes of `spans`.
pub fn truncate_spans(spans: &mut Vec<GrantSpan>, mut len: usize) {
    spans.retain_mut(|span| {
        span.len = usize::from(span.len).min(len) as u16;
        len -= usize::from(span.len);
        span.len > 0
    });
}

impl Outcome {
    /// The response to the request `id`, whose buffer has `room` bytes.
    pub fn response(self, id: u16, room: usize) -> [u32; 27] {
        const CHECK_CONDITION: u32 = 2;
        let (result, moved) = match self {
            Self::Good(moved) => (0, moved),
            Self::CheckCondition(_) => (CHECK_CONDITION, 0),
            Self::TmfComplete => (0x2002, 0),
            Self::NoTarget => (4 << 16, 0),
            Self::Malformed => (7 << 16, 0),
        };
        let mut words = [0; 27];
        (words[0], words[25], words[26]) = (id.into(), result, (room - moved) as u32);
        if let Self::CheckCondition(sense) = self {
            let sense = sense.fixed_format();
            words[0] |= (sense.len() as u32) << 24;
            for (word, bytes) in words[1..].iter_mut().zip(sense.chunks(4)) {
                *word = field(bytes, 0, bytes.len()) as u32;
            }
        }
        words
    }
}

#[cfg(test)]
mod tests {
    use zerocopy::IntoBytes;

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
            let request = Request(&slot);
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
            let direction = Request(&slot(&format!("00*30 {rest}"))).buffer(&mut spans, fetch);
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
