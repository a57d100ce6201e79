//! Commands, and the fields that all command descriptor blocks (CDBs) of one size share.

use std::mem::offset_of;

use zerocopy::big_endian::{U16, U32, U64};
use zerocopy::{FromBytes, transmute};

/// A command, as a transport delivers it.
#[derive(Clone, Copy, Debug)]
pub struct Command<'c> {
    /// The unit that it is for.
    pub lun: u16,
    /// The command descriptor block.
    pub cdb: &'c [u8],
    /// The data that came with it.
    pub data_out: &'c [u8],
    /// How many bytes may go back.
    pub data_in_len: usize,
}

#[derive(FromBytes)]
#[repr(C)]
struct Cdb10 {
    opcode: u8,
    flags: u8,
    lba: U32,
    group: u8,
    len: U16,
    control: u8,
}

/// The CDBs of 12 and 16 bytes differ only in the width of their address.
#[derive(FromBytes)]
#[repr(C)]
struct LongCdb<Lba> {
    opcode: u8,
    flags: u8,
    lba: Lba,
    len: U32,
    group: u8,
    control: u8,
}
type Cdb12 = LongCdb<U32>;
type Cdb16 = LongCdb<U64>;
const _: () = assert!(size_of::<Cdb10>() == 10 && size_of::<Cdb12>() == 12);

/// A CDB with its common fields read.
pub struct Cdb {
    /// Padded with zeroes.
    pub bytes: [u8; 16],
    /// 6, 10, 12 or 16.
    pub size: usize,
    pub lba: u64,
    /// The transfer length, the length of the parameter list, or the allocation length.
    pub len: u64,
    /// The offset of that field, for sense data.
    pub len_offset: usize,
}

impl Cdb {
    /// `cdb` must have one of the four sizes.
    pub fn new(cdb: &[u8]) -> Self {
        let mut bytes = [0; 16];
        bytes[..cdb.len()].copy_from_slice(cdb);
        let (lba, len, len_offset) = if let &[_, high, middle, low, len, _] = cdb {
            (u32::from_be_bytes([0, high, middle, low]).into(), len.into(), 4)
        } else if let Ok(Cdb10 { lba, len, .. }) = Cdb10::read_from_bytes(cdb) {
            (lba.into(), len.into(), offset_of!(Cdb10, len))
        } else if let Ok(Cdb12 { lba, len, .. }) = Cdb12::read_from_bytes(cdb) {
            (lba.into(), len.into(), offset_of!(Cdb12, len))
        } else {
            let Cdb16 { lba, len, .. } = transmute!(bytes);
            (lba.into(), len.into(), offset_of!(Cdb16, len))
        };
        Self { bytes, size: cdb.len(), lba, len, len_offset }
    }

    /// The byte after the opcode, which has most commands' flags.
    pub fn flags(&self) -> u8 {
        self.bytes[1]
    }
}
