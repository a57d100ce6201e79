//! The numbers and messages of the NBD protocol, as a server sees them.

use zerocopy::big_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

pub mod magic {
    pub const GREETING: [u8; 8] = *b"NBDMAGIC";
    pub const OPTION: [u8; 8] = *b"IHAVEOPT";
    pub const OPTION_REPLY: u64 = 0x0003_e889_0455_65a9;
    pub const REQUEST: u32 = 0x2560_9513;
    pub const SIMPLE_REPLY: u32 = 0x6744_6698;
    pub const CHUNK: u32 = 0x668e_33ef;
}

pub mod option {
    pub const EXPORT_NAME: u32 = 1;
    pub const ABORT: u32 = 2;
    pub const LIST: u32 = 3;
    pub const INFO: u32 = 6;
    pub const GO: u32 = 7;
    pub const STRUCTURED_REPLY: u32 = 8;
    pub const LIST_CONTEXTS: u32 = 9;
    pub const SET_CONTEXTS: u32 = 10;
}

pub mod reply {
    pub const ACK: u32 = 1;
    pub const SERVER: u32 = 2;
    pub const INFO: u32 = 3;
    pub const CONTEXT: u32 = 4;
    pub const UNSUPPORTED: u32 = 1 << 31 | 1;
    pub const INVALID: u32 = 1 << 31 | 3;
}

pub mod command {
    pub const READ: u16 = 0;
    pub const WRITE: u16 = 1;
    pub const DISCONNECT: u16 = 2;
    pub const TRIM: u16 = 4;
    pub const WRITE_ZEROES: u16 = 6;
    pub const BLOCK_STATUS: u16 = 7;
}

pub mod chunk {
    pub const DATA: u16 = 1;
    pub const BLOCK_STATUS: u16 = 5;
    pub const ERROR: u16 = 1 << 15 | 1;
}

pub const FIXED_NEWSTYLE: u16 = 1;
pub const NO_ZEROES: u16 = 2;
pub const INFO_EXPORT: u16 = 0;
pub const INFO_BLOCK_SIZE: u16 = 3;
/// It has flags, is read-only, and may be used over several connections.
pub const EXPORT_FLAGS: u16 = 1 | 2 | 1 << 8;
pub const ONE_EXTENT: u16 = 1 << 3;
pub const IS_HOLE_OF_ZEROES: u32 = 3;

#[repr(C)]
#[derive(IntoBytes, Immutable)]
pub struct Greeting {
    pub magic: [[u8; 8]; 2],
    pub flags: U16,
}

#[repr(C)]
#[derive(IntoBytes, Immutable)]
pub struct OptionReply {
    pub magic: U64,
    pub option: U32,
    pub kind: U32,
    pub len: U32,
}

#[repr(C)]
#[derive(IntoBytes, Immutable)]
pub struct ExportInfo {
    pub size: U64,
    pub flags: U16,
}

#[repr(C)]
#[derive(IntoBytes, Immutable)]
pub struct BlockSizes {
    pub minimum: U32,
    pub preferred: U32,
    pub maximum: U32,
}

#[repr(C)]
#[derive(FromBytes, IntoBytes)]
pub struct Request {
    pub magic: U32,
    pub flags: U16,
    pub command: U16,
    pub cookie: U64,
    pub offset: U64,
    pub len: U32,
}

#[repr(C)]
#[derive(IntoBytes, Immutable)]
pub struct SimpleReply {
    pub magic: U32,
    pub error: U32,
    pub cookie: U64,
}

/// Of one part of a structured reply.
#[repr(C)]
#[derive(IntoBytes, Immutable)]
pub struct ChunkHeader {
    pub magic: U32,
    pub is_last: U16,
    pub kind: U16,
    pub cookie: U64,
    pub len: U32,
}

#[repr(C)]
#[derive(IntoBytes, Immutable)]
pub struct ErrorChunk {
    pub error: U32,
    pub message_len: U16,
}

#[repr(C)]
#[derive(IntoBytes, Immutable)]
pub struct Extent {
    pub len: U32,
    pub flags: U32,
}

const _: () = {
    assert!(size_of::<Greeting>() == 18 && size_of::<OptionReply>() == 20);
    assert!(size_of::<ExportInfo>() == 10 && size_of::<BlockSizes>() == 12);
    assert!(size_of::<Request>() == 28 && size_of::<SimpleReply>() == 16);
    assert!(size_of::<ChunkHeader>() == 20 && size_of::<ErrorChunk>() == 6);
    assert!(size_of::<Extent>() == 8);
};
