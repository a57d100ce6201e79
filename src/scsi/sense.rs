//! Why a command has failed.

use std::io;

use zerocopy::big_endian::{U16, U32};
use zerocopy::{IntoBytes, transmute};

use crate::disk::is_out_of_space;

/// A sense key, with its additional code and qualifier.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sense {
    code: [u8; 3],
    /// The offset of the first byte that differs.
    information: Option<u32>,
    /// The byte of the command that is wrong.
    field: Option<u8>,
}

/// Sense data in the fixed format.
#[derive(Default, IntoBytes)]
#[repr(C)]
struct FixedFormat {
    response_code: u8,
    obsolete: u8,
    key: u8,
    information: U32,
    additional_len: u8,
    command_specific: U32,
    code: u8,
    qualifier: u8,
    replaceable_unit: u8,
    field_flags: u8,
    field_pointer: U16,
}

/// Fails with `sense` unless `condition` holds.
pub fn ensure(condition: bool, sense: Sense) -> Result<(), Sense> {
    if condition { Ok(()) } else { Err(sense) }
}

impl Sense {
    pub(super) const NONE: Self = Self::new(0, 0, 0);
    pub(super) const BAD_LIST_LENGTH: Self = Self::new(5, 0x1a, 0);
    pub(super) const BAD_OPCODE: Self = Self::new(5, 0x20, 0);
    pub(super) const OUT_OF_RANGE: Self = Self::new(5, 0x21, 0);
    pub(super) const NO_SUCH_UNIT: Self = Self::new(5, 0x25, 0);
    pub(super) const BAD_PARAMETER: Self = Self::new(5, 0x26, 0);
    pub(super) const NO_SAVED_PAGES: Self = Self::new(5, 0x39, 0);
    pub(super) const WAS_RESET: Self = Self::new(6, 0x29, 3);
    pub(super) const WAS_RESIZED: Self = Self::new(6, 0x2a, 9);
    pub(super) const WRITE_PROTECTED: Self = Self::new(7, 0x27, 0);
    const NO_SPACE: Self = Self::new(7, 0x27, 7);
    const WRITE_ERROR: Self = Self::new(3, 0x0c, 0);
    const READ_ERROR: Self = Self::new(3, 0x11, 0);

    const fn new(key: u8, code: u8, qualifier: u8) -> Self {
        Self { code: [key, code, qualifier], information: None, field: None }
    }

    pub(super) fn bad_field(byte: usize) -> Self {
        Self { field: Some(byte as u8), ..Self::new(5, 0x24, 0) }
    }

    pub(super) fn miscompare(offset: usize) -> Self {
        Self { information: Some(offset as u32), ..Self::new(0xe, 0x1d, 0) }
    }

    /// What an `error` of the storage means.
    pub fn of_error(error: &io::Error, is_read: bool) -> Self {
        if is_read {
            Self::READ_ERROR
        } else if is_out_of_space(error) {
            Self::NO_SPACE
        } else {
            Self::WRITE_ERROR
        }
    }

    /// In the fixed format.
    pub fn fixed_format(self) -> [u8; 18] {
        const FIELD_IS_IN_CDB: u8 = 0xc0;
        let [key, code, qualifier] = self.code;
        transmute!(FixedFormat {
            response_code: 0x70 | u8::from(self.information.is_some()) << 7,
            information: self.information.unwrap_or(0).into(),
            additional_len: 10,
            field_flags: self.field.map_or(0, |_| FIELD_IS_IN_CDB),
            field_pointer: U16::new(self.field.unwrap_or(0).into()),
            key,
            code,
            qualifier,
            ..Default::default()
        })
    }

    /// In the descriptor format, for a sense that has nothing but its code.
    pub(super) fn descriptor_format(self) -> [u8; 8] {
        let [key, code, qualifier] = self.code;
        [0x72, key, code, qualifier, 0, 0, 0, 0]
    }
}

impl std::fmt::Display for Sense {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let [key, code, qualifier] = self.code;
        write!(f, "sense {key:x}/{code:02x}/{qualifier:02x}")
    }
}
