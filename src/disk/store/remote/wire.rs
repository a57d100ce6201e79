//! What a daemon and its network helper tell each other. Both are this same program.
//!
//! The helper first sends an [`OpenReply`]. After that, each *channel* between the two is a socket
//! for requests and replies, and a piece of shared memory for their data.

use std::io;

use serde::{Deserialize, Serialize};
use zerocopy::{FromBytes, Immutable, IntoBytes, TryFromBytes};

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

/// The contents of a lock file, which may be shorter or empty. Each field is read and written alone.
/// Daemons of different releases share these files, so the layout must not change.
#[repr(C)]
pub struct LockRecord {
    /// The address of the last RBD client of this host that took the image's lock, padded with spaces.
    pub owner: [u8; OWNER_LEN],
    /// One if writes may be lost, and no guest has been told.
    pub has_lost_writes: u8,
}
pub const OWNER_LEN: usize = 128;
pub const OWNER_OFFSET: u64 = std::mem::offset_of!(LockRecord, owner) as u64;
pub const LOSS_OFFSET: u64 = std::mem::offset_of!(LockRecord, has_lost_writes) as u64;
const _: () = assert!(size_of::<LockRecord>() == 129);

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

#[derive(Clone, Copy, Debug, PartialEq, Eq, Immutable, IntoBytes, TryFromBytes)]
#[repr(u8)]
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
    pub fn changes(self) -> bool {
        use Opcode::{Discard, Grow, Write, WriteThrough, Zero, ZeroInPlace};
        matches!(self, Write | WriteThrough | Discard | Zero | ZeroInPlace | Grow)
    }

    pub fn has_data(self) -> bool {
        matches!(self, Self::Read | Self::Write | Self::WriteThrough)
    }
}

/// A request on a channel's socket. Both ends are one program, so the byte order is the host's.
#[derive(Clone, Copy, Debug, Immutable, IntoBytes, TryFromBytes)]
#[repr(C)]
pub struct Request {
    pub opcode: Opcode,
    pub unit: u8,
    padding: [u8; 2],
    pub len: u32,
    pub offset: u64,
}

/// A reply on a channel's socket.
#[derive(Clone, Copy, Debug, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct Reply {
    pub unit: u8,
    /// If this is not zero, `value` is the length of a [`Failure`], as JSON in the request's memory.
    pub has_failed: u8,
    pub padding: [u8; 6],
    pub value: u64,
}

/// The bytes of a request or of a reply.
pub type Frame = [u8; 16];
const _: () =
    assert!(size_of::<Request>() == size_of::<Frame>() && size_of::<Reply>() == size_of::<Frame>());

impl Request {
    pub const fn new(opcode: Opcode, unit: u8, offset: u64, len: u32) -> Self {
        Self { opcode, unit, padding: [0; 2], len, offset }
    }

    pub fn end(self) -> u64 {
        self.offset.saturating_add(self.len.into())
    }

    /// Returns `None` if the opcode is unknown, or the data lies outside the channel's memory.
    pub fn decode(frame: Frame) -> Option<Self> {
        let request = Self::try_read_from_bytes(&frame).ok()?;
        let data = if request.opcode.has_data() { UNIT.max(request.len as usize) } else { UNIT };
        (usize::from(request.unit) * UNIT + data <= CHANNEL_BYTES).then_some(request)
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
