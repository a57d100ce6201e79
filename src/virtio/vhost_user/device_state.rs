//! The device state that a frontend carries across a migration. `docs/formats.md` gives the layout.

use std::io;

use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::base::fail;
use crate::queue::CacheMode;

const MAGIC: [u8; 8] = *b"vblkdsta";
const VERSION: u32 = 1;
pub const ENCODED_LEN: usize = size_of::<Header>() + size_of::<Body>();
const _: () = assert!(ENCODED_LEN == 16);

/// What every version begins with.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Header {
    magic: [u8; 8],
    version: U32,
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Body {
    cache_mode: u8,
    sync_failed: u8,
    reserved: [u8; 2],
}

#[derive(Debug, PartialEq, Eq)]
pub struct DeviceState {
    pub cache_mode: CacheMode,
    pub sync_failed: bool,
}

impl DeviceState {
    pub fn encode(&self) -> Vec<u8> {
        let (cache_mode, sync_failed) = (self.cache_mode as u8, self.sync_failed.into());
        let header = Header { magic: MAGIC, version: VERSION.into() };
        [header.as_bytes(), Body { cache_mode, sync_failed, reserved: [0; 2] }.as_bytes()].concat()
    }

    pub fn decode(bytes: &[u8]) -> io::Result<Self> {
        let Ok((Header { magic: MAGIC, version }, body)) = Header::read_from_prefix(bytes) else {
            fail!(WrongFormat, "the device state was not written by vblkd");
        };
        if version != VERSION {
            fail!(
                UnknownVersion,
                "the device state has version {version}; upgrade vblkd on this host"
            );
        }
        if let Ok(body @ Body { sync_failed: 0 | 1, reserved: [0, 0], .. }) =
            Body::read_from_bytes(body)
            && let Some(cache_mode) = CacheMode::from_code(body.cache_mode)
        {
            return Ok(Self { cache_mode, sync_failed: body.sync_failed == 1 });
        }
        fail!(Corrupt, "the device state is corrupt")
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::Code;

    #[test]
    fn the_state_has_the_bytes_that_earlier_releases_wrote() {
        let state = DeviceState { cache_mode: CacheMode::WriteThrough, sync_failed: true };
        assert_eq!(state.encode(), b"vblkdsta\x01\0\0\0\x02\x01\0\0");
        assert_eq!(DeviceState::decode(&state.encode()).unwrap(), state);
    }

    #[test]
    fn any_other_bytes_are_refused() {
        for (bytes, code) in [
            (&b"vblkdsta\x01\0\0"[..], Code::WrongFormat),
            (b"vblkdinf\x01\0\0\0\x02\0\0\0", Code::WrongFormat),
            (b"vblkdsta\x02\0\0\0", Code::UnknownVersion),
            (b"vblkdsta\x01\0\0\0\x04\0\0\0", Code::Corrupt),
            (b"vblkdsta\x01\0\0\0\x02\x02\0\0", Code::Corrupt),
            (b"vblkdsta\x01\0\0\0\x02\0\0\x01", Code::Corrupt),
            (b"vblkdsta\x01\0\0\0\x02\0\0\0\0", Code::Corrupt),
        ] {
            assert_eq!(Code::of(&DeviceState::decode(bytes).unwrap_err()), code, "{bytes:?}");
        }
    }
}
