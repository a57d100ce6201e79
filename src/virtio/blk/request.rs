//! Requests (5.2.6): from a chain's bytes to something that is safe to carry out.

use virtio_bindings::virtio_blk as blk;

use super::{Features, limits};
use crate::disk::{Buffers, SECTOR, Span};
use crate::queue::{RequestKind, Serial};

/// The length of the type, the reserved field and the sector.
pub const HEADER_LEN: usize = 16;
/// The length of `struct virtio_blk_discard_write_zeroes`.
const RANGE_LEN: u64 = 16;
/// The length of `struct virtio_blk_lifetime`.
const LIFETIME_LEN: u64 = 6;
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

/// A chain as two streams of bytes, without regard to its descriptors.
#[derive(Clone, Copy, Debug, Default)]
pub struct Frame {
    /// A copy of the first readable bytes.
    pub header: [u8; HEADER_LEN],
    /// The readable bytes after the header.
    pub readable: u64,
    /// The writable bytes before the status.
    pub writable: u64,
}

impl Frame {
    /// The type that the header names.
    #[inline]
    pub fn kind(&self) -> RequestKind {
        match u128::from_le_bytes(self.header) as u32 {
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

    #[inline]
    fn sector(&self) -> u64 {
        (u128::from_le_bytes(self.header) >> 64) as u64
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
            offset: offset_on_disk(frame.sector(), bytes, rules)?,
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
        let mut bytes = [0; RANGE_LEN as usize];
        data.copy_out(&mut bytes);
        let range = u128::from_le_bytes(bytes);
        let (sector, sectors, flags) = (range as u64, (range >> 64) as u32, (range >> 96) as u32);
        ensure(flags & !allowed_flags == 0, RequestError::UnsupportedFlag)?;
        let len = u64::from(sectors) * SECTOR;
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
