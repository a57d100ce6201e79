//! The name by which a guest knows its disk.

use std::path::Path;
use std::str::FromStr;

/// The device ID string: ASCII, padded with NULs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Serial(pub [u8; Serial::LEN]);

impl Serial {
    /// The length of the string on the wire.
    pub const LEN: usize = 20;

    /// The default: the start of the image's file name, which stays the same across restarts.
    pub fn from_path(path: &Path) -> Self {
        let name = path.file_name().unwrap_or_default().as_encoded_bytes();
        let mut serial = Self::default();
        for (target, byte) in serial.0.iter_mut().zip(name) {
            *target = if byte.is_ascii_graphic() { *byte } else { b'_' };
        }
        serial
    }
}

impl FromStr for Serial {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.len() > Self::LEN
            || !text.bytes().all(|byte| byte == b' ' || byte.is_ascii_graphic())
        {
            return Err(format!("a serial has at most {} printable ASCII characters", Self::LEN));
        }
        let mut serial = Self::default();
        serial.0[..text.len()].copy_from_slice(text.as_bytes());
        Ok(serial)
    }
}
