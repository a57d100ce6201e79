//! What a daemon and its network helper tell each other. Both are this same program.
//!
//! The helper first sends an [`OpenReply`]. After that, each *channel* between the two is a socket
//! for requests and replies, and a piece of shared memory for their data.

use std::io;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::base::Code;

/// A channel's memory is handed out in units of this length. A request is known by its first one.
pub const UNIT: usize = 64 << 10;
pub const UNITS: usize = 128;
pub const CHANNEL_BYTES: usize = UNIT * UNITS;
pub const MAX_TRANSFER: u64 = 1 << 20;
pub const MAX_OPEN_REPLY: u64 = 16 << 10;
/// Short enough that a [`Failure`] fits in one unit, however its text is escaped.
pub const MAX_ERROR_TEXT: usize = 1024;

/// Comes with a channel's memory, and is answered with the channel's socket.
pub const NEW_CHANNEL: u8 = 0;
/// Comes with a file of the host's lock, which the helper keeps open until its I/O has ended.
pub const LOCK_FILE: u8 = 1;
/// Comes with the memory for the [`StatusWord`]s.
pub const STATUS_PAGE: u8 = 2;
pub const STATUS_BYTES: u64 = 4096;

/// In a lock file: the address of the last RBD client of this host that took the image's lock.
pub const OWNER_NOTE: Range<u64> = 0..128;
/// In a lock file: a byte that is one if writes may be lost, and no guest has been told.
pub const LOSS_NOTE: u64 = OWNER_NOTE.end;

/// State that the helper reports unasked. Each is a word in a shared page, which the daemon can
/// read at any time.
#[derive(Clone, Copy, Debug)]
pub enum StatusWord {
    /// Whether writes wait for space.
    IsFull,
    /// Where the store was truncated from outside, plus one, or zero.
    TruncatedAtPlusOne,
}

/// The outcome of opening the store, as one line of JSON.
pub type OpenReply = Result<StoreInfo, Failure>;

/// An error of the helper.
#[derive(Debug, Serialize, Deserialize)]
pub struct Failure {
    pub code: Code,
    pub kind: FailureKind,
    pub message: String,
}

/// The kinds of error that the daemon acts on. The helper can make it see no other.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum FailureKind {
    /// The cluster is there, and the image is not.
    NoImage,
    /// A request has failed for lack of space, so a later try may work.
    NoSpace,
    Other,
}

impl Failure {
    pub fn new(error: &io::Error, kind: FailureKind) -> Self {
        Self { code: Code::of(error), kind, message: error.to_string() }
    }
}

impl From<Failure> for io::Error {
    fn from(Failure { code, kind, message }: Failure) -> Self {
        let kind = match kind {
            FailureKind::NoImage => io::ErrorKind::NotFound,
            FailureKind::NoSpace => io::ErrorKind::StorageFull,
            FailureKind::Other => io::ErrorKind::Other,
        };
        code.error_of_kind(kind, message)
    }
}

/// What a store is like.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct StoreInfo {
    /// The same for all of its names, and for no other store.
    pub identity: String,
    /// Identities that other names of it may have. The host's lock covers them too.
    pub aliases: Vec<String>,
    /// What tells it from every other snapshot, past or future, if it is one.
    pub snapshot: Option<String>,
    /// What changes whenever the contents do, if the server has such a thing.
    pub version: Option<String>,
    pub length: u64,
    /// What every offset and length must be a multiple of.
    pub alignment: u64,
    pub preferred_block: u64,
    pub max_transfer: u64,
    pub max_clear: u64,
    pub can_discard: bool,
    pub can_zero: bool,
    pub can_resize: bool,
    /// Whether one channel can have several requests going.
    pub is_concurrent: bool,
    /// Whether it carries lock flags between hosts.
    pub has_flags: bool,
    /// Whether its server says that no other client has it open.
    pub is_alone: bool,
    /// Whether a reader holds an RBD watch, which keeps the image from being removed until the
    /// reader unlocks it.
    pub is_watched: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Opcode {
    Read,
    Write,
    /// A write that is stable when it ends, if the reply's value says so.
    WriteThrough,
    Flush,
    Discard,
    Zero,
    ZeroInPlace,
    /// Asks for the length, which is the reply's value.
    Measure,
    /// Grows the store to the length in the request's offset.
    Grow,
    /// Tries to take the store's lock. The value is whether that worked.
    Lock,
    /// Asks whether the store's lock is free.
    ProbeLock,
    Unlock,
    /// Hashes the next part of a URL. The value is whether all of it has been found right.
    Verify,
    /// The offset is the lock flag, here and in the next two.
    RaiseFlag,
    LowerFlag,
    /// The value is whether another user shows it.
    ProbeFlag,
}

impl Opcode {
    const ALL: [Self; 16] = [
        Self::Read,
        Self::Write,
        Self::WriteThrough,
        Self::Flush,
        Self::Discard,
        Self::Zero,
        Self::ZeroInPlace,
        Self::Measure,
        Self::Grow,
        Self::Lock,
        Self::ProbeLock,
        Self::Unlock,
        Self::Verify,
        Self::RaiseFlag,
        Self::LowerFlag,
        Self::ProbeFlag,
    ];

    pub fn changes(self) -> bool {
        use Opcode::{Discard, Grow, Write, WriteThrough, Zero, ZeroInPlace};
        matches!(self, Write | WriteThrough | Discard | Zero | ZeroInPlace | Grow)
    }

    pub fn has_data(self) -> bool {
        matches!(self, Self::Read | Self::Write | Self::WriteThrough)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Request {
    pub opcode: Opcode,
    pub unit: u8,
    pub offset: u64,
    pub len: u32,
}

/// After a failure, the value is the length of a [`Failure`], as JSON in the request's memory.
#[derive(Clone, Copy, Debug)]
pub struct Reply {
    pub unit: u8,
    pub has_failed: u32,
    pub value: u64,
}

/// Either of the two on the socket.
pub type Frame = [u8; 16];

fn frame(kind: u8, unit: u8, small: u32, large: u64) -> Frame {
    let head = u64::from(kind) | u64::from(unit) << 8 | u64::from(small) << 32;
    (u128::from(large) << 64 | u128::from(head)).to_le_bytes()
}

fn fields(frame: Frame) -> (u8, u8, u32, u64) {
    let all = u128::from_le_bytes(frame);
    (frame[0], frame[1], (all >> 32) as u32, (all >> 64) as u64)
}

impl Request {
    pub fn end(self) -> u64 {
        self.offset.saturating_add(self.len.into())
    }

    pub fn encode(self) -> Frame {
        frame(self.opcode as u8, self.unit, self.len, self.offset)
    }

    /// Nothing, unless its data lies inside the channel's memory.
    pub fn decode(frame: Frame) -> Option<Self> {
        let (opcode, unit, len, offset) = fields(frame);
        let opcode = *Opcode::ALL.get(usize::from(opcode))?;
        let data = if opcode.has_data() { UNIT.max(len as usize) } else { UNIT };
        (usize::from(unit) * UNIT + data <= CHANNEL_BYTES).then_some(Self {
            opcode,
            unit,
            offset,
            len,
        })
    }
}

impl Reply {
    pub fn encode(self) -> Frame {
        frame(0, self.unit, self.has_failed, self.value)
    }

    pub fn decode(frame: Frame) -> Self {
        let (_, unit, has_failed, value) = fields(frame);
        Self { unit, has_failed, value }
    }
}

/// Bytes from a socket, until they make whole frames.
#[derive(Debug, Default)]
pub struct Frames(std::collections::VecDeque<u8>);

impl Frames {
    /// Calls `read` once. Returns whether it gave anything.
    pub fn fill<E>(&mut self, read: impl FnOnce(&mut [u8]) -> Result<usize, E>) -> Result<bool, E> {
        let mut bytes = [0; UNITS * size_of::<Frame>()];
        let len = read(&mut bytes)?;
        self.0.extend(&bytes[..len]);
        Ok(len > 0)
    }

    pub fn pop(&mut self) -> Option<Frame> {
        let mut frame = Frame::default();
        (self.0.len() >= frame.len())
            .then(|| std::io::Read::read_exact(&mut self.0, &mut frame).ok())??;
        Some(frame)
    }
}
