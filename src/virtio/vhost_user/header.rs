//! The header of a vhost-user message, which the `vhost` crate keeps private.

use vhost::vhost_user::message::VhostUserHeaderFlag as Flag;
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// The protocol's version, in the lowest bits of the flags.
pub const VERSION: u32 = 1;

/// In the host's byte order.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Header {
    pub request: u32,
    pub flags: u32,
    /// The length of the payload.
    pub size: u32,
}
const _: () = assert!(size_of::<Header>() == 12);

impl Header {
    pub fn needs_reply(self) -> bool {
        self.flags & Flag::NEED_REPLY.bits() != 0
    }

    /// The message that answers this one with `value`, in the same version.
    pub fn reply(self, value: u64) -> Vec<u8> {
        let flags = self.flags & Flag::VERSION.bits() | Flag::REPLY.bits();
        [Self { flags, size: 8, ..self }.as_bytes(), value.as_bytes()].concat()
    }
}
