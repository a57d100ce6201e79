//! Requests (5.2.6): from a chain's bytes to something that is safe to carry out.

use virtio_bindings::virtio_blk as blk;
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, IntoBytes};

use super::{Features, Lifetime, limits};
use crate::disk::{Buffers, SECTOR, Span};
use crate::queue::{RequestKind, Serial};

/// `struct virtio_blk_outhdr`, with which every request begins.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes)]
#[repr(C)]
pub struct Header {
    kind: U32,
    reserved: U32,
    sector: U64,
}

/// `struct virtio_blk_discard_write_zeroes`.
#[derive(Default, FromBytes, IntoBytes)]
#[repr(C)]
struct SectorRange {
    sector: U64,
    num_sectors: U32,
    flags: U32,
}

/// The length of a [`Header`].
pub const HEADER_LEN: usize = size_of::<Header>();
const RANGE_LEN: u64 = size_of::<SectorRange>() as u64;
const LIFETIME_LEN: u64 = size_of::<Lifetime>() as u64;
const _: () = assert!(HEADER_LEN == 16 && RANGE_LEN == 16);

/// Linux's headers lack this request type.
const VIRTIO_BLK_T_GET_LIFETIME: u32 = 10;

/// The status byte.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    /// Success.
    Ok = 0,
    /// An error of the device or the driver.
    IoError = 1,
    /// Something that the device does not do.
    Unsupported = 2,
}

/// Why a request is refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[expect(missing_docs, reason = "each message says it")]
pub enum RequestError {
    #[error("its type is unknown or was not negotiated")]
    UnsupportedType,
    #[error("a range has a flag that its type does not allow")]
    UnsupportedFlag,
    #[error("the disk is read-only")]
    ReadOnly,
    #[error("its data has the wrong length or direction")]
    BadData,
    #[error("it is larger than the device allows")]
    TooLarge,
    #[error("it reaches past the end of the disk")]
    OutOfRange,
}

impl RequestError {
    /// The status that the specification gives this error.
    pub fn status(self) -> Status {
        match self {
            Self::UnsupportedType | Self::UnsupportedFlag => Status::Unsupported,
            Self::ReadOnly | Self::BadData | Self::TooLarge | Self::OutOfRange => Status::IoError,
        }
    }
}

/// A request's header and the lengths of its data, however its descriptors divide them.
#[derive(Clone, Copy, Debug, Default)]
pub struct Frame {
    /// A copy of the first readable bytes.
    pub header: Header,
    /// The readable bytes after the header.
    pub readable: u64,
    /// The writable bytes before the status.
    pub writable: u64,
}

impl Frame {
    /// The type that the header names.
    #[inline]
    pub fn kind(&self) -> RequestKind {
        match self.header.kind.get() {
            blk::VIRTIO_BLK_T_IN => RequestKind::Read,
            blk::VIRTIO_BLK_T_OUT => RequestKind::Write,
            blk::VIRTIO_BLK_T_FLUSH => RequestKind::Flush,
            blk::VIRTIO_BLK_T_DISCARD => RequestKind::Discard,
            blk::VIRTIO_BLK_T_WRITE_ZEROES => RequestKind::WriteZeroes,
            blk::VIRTIO_BLK_T_SECURE_ERASE => RequestKind::SecureErase,
            blk::VIRTIO_BLK_T_GET_ID => RequestKind::GetId,
            VIRTIO_BLK_T_GET_LIFETIME => RequestKind::GetLifetime,
            _ => RequestKind::Other,
        }
    }
}

/// What a request is checked against.
#[derive(Clone, Copy, Debug)]
pub struct Rules {
    /// The negotiated features.
    pub features: Features,
    /// Whether the device offered RO, accepted or not.
    pub read_only: bool,
    /// The size of the disk in bytes.
    pub size: u64,
    /// The size of a logical block in bytes.
    pub block: u32,
}

/// A request that has passed every check.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    /// Its type, which is never [`RequestKind::Other`].
    pub kind: RequestKind,
    /// Where a read or write starts, in bytes.
    pub offset: u64,
    /// The bytes of the disk that it reads, writes or clears.
    pub bytes: u64,
}

impl Request {
    /// Checks `frame`. Ranges are copied from `data`, its readable bytes, to `spans`.
    #[inline]
    pub fn parse(
        frame: &Frame,
        rules: &Rules,
        data: &mut Buffers,
        spans: &mut Vec<Span>,
    ) -> Result<Self, RequestError> {
        let kind = frame.kind();
        let needs =
            |feature: u32| ensure(rules.features.has(feature), RequestError::UnsupportedType);
        let reply_of =
            |len: u64| ensure(frame.readable == 0 && frame.writable >= len, RequestError::BadData);
        ensure(!(rules.read_only && kind.changes_data()), RequestError::ReadOnly)?;
        match kind {
            RequestKind::Read => {
                return Self::transfer(frame, rules, frame.writable, frame.readable);
            }
            RequestKind::Write => {
                return Self::transfer(frame, rules, frame.readable, frame.writable);
            }
            // Served even if not negotiated: 5.2.6.3 lets such a driver flush all the same.
            RequestKind::Flush => {}
            RequestKind::GetId => reply_of(Serial::LEN as u64)?,
            RequestKind::GetLifetime => needs(Features::LIFETIME).and(reply_of(LIFETIME_LEN))?,
            RequestKind::Discard => {
                needs(Features::DISCARD).and_then(|()| read_ranges(frame, rules, data, spans))?
            }
            RequestKind::WriteZeroes => needs(Features::WRITE_ZEROES)
                .and_then(|()| read_ranges(frame, rules, data, spans))?,
            RequestKind::SecureErase => needs(Features::SECURE_ERASE)
                .and_then(|()| read_ranges(frame, rules, data, spans))?,
            RequestKind::Other => return Err(RequestError::UnsupportedType),
        }
        Ok(Self { kind, offset: 0, bytes: spans.iter().map(|span| span.len).sum() })
    }

    #[inline]
    fn transfer(
        frame: &Frame,
        rules: &Rules,
        bytes: u64,
        stray_bytes: u64,
    ) -> Result<Self, RequestError> {
        ensure(stray_bytes == 0 && bytes.is_multiple_of(SECTOR), RequestError::BadData)?;
        ensure(bytes <= limits::MAX_TRANSFER_BYTES, RequestError::TooLarge)?;
        Ok(Self {
            kind: frame.kind(),
            offset: offset_on_disk(frame.header.sector.get(), bytes, rules)?,
            bytes,
        })
    }
}

fn read_ranges(
    frame: &Frame,
    rules: &Rules,
    data: &mut Buffers,
    spans: &mut Vec<Span>,
) -> Result<(), RequestError> {
    let count = frame.readable / RANGE_LEN;
    ensure(
        count > 0 && frame.readable.is_multiple_of(RANGE_LEN) && frame.writable == 0,
        RequestError::BadData,
    )?;
    ensure(count <= limits::MAX_RANGES.into(), RequestError::TooLarge)?;
    let (allowed_flags, max_blocks) = match frame.kind() {
        RequestKind::WriteZeroes => {
            (blk::VIRTIO_BLK_WRITE_ZEROES_FLAG_UNMAP, limits::MAX_ZERO_SECTORS)
        }
        RequestKind::SecureErase => (0, limits::MAX_ZERO_SECTORS),
        _ => (0, limits::MAX_DISCARD_SECTORS),
    };
    // A bad flag must give UNSUPP, so the first other error waits until all have been seen.
    let mut verdict = Ok(());
    for _ in 0..count {
        let mut range = SectorRange::default();
        data.copy_out(range.as_mut_bytes());
        let (sector, flags) = (range.sector.get(), range.flags.get());
        ensure(flags & !allowed_flags == 0, RequestError::UnsupportedFlag)?;
        let len = u64::from(range.num_sectors.get()) * SECTOR;
        let offset =
            ensure(len <= u64::from(max_blocks) * u64::from(rules.block), RequestError::TooLarge)
                .and(offset_on_disk(sector, len, rules));
        verdict =
            verdict.and(offset.map(|offset| spans.push(Span { offset, len, unmap: flags != 0 })));
    }
    verdict
}

#[inline]
fn offset_on_disk(sector: u64, bytes: u64, rules: &Rules) -> Result<u64, RequestError> {
    let fits = |offset: &u64| offset.checked_add(bytes).is_some_and(|end| end <= rules.size);
    sector.checked_mul(SECTOR).filter(fits).ok_or(RequestError::OutOfRange)
}

#[inline]
fn ensure(condition: bool, error: RequestError) -> Result<(), RequestError> {
    if condition { Ok(()) } else { Err(error) }
}
