//! A direct-access device after SPC-4 and SBC-3. It knows of no transport, and does no I/O.
//!
//! [`Unit::decode`] checks a command and makes it a [`Task`], which then asks for one [`Step`] of
//! the disk after another.

mod blocks;
mod inquiry;
mod mode;
mod opcodes;
mod sense;
mod task;
#[cfg(test)]
mod tests;
mod unit;

pub use opcodes::is_exclusive;
pub use sense::Sense;
pub use task::{Step, Task};
pub use unit::{Command, Unit, UnitAttentions};

/// The most bytes that one command reads or writes.
pub const MAX_TRANSFER: usize = 1 << 20;

/// The big-endian number in `len` bytes from `offset`.
fn number(bytes: &[u8], offset: usize, len: usize) -> u64 {
    bytes[offset..][..len].iter().fold(0, |value, byte| value << 8 | u64::from(*byte))
}

/// Stores `value` there, or all ones if it is too large.
fn put(bytes: &mut [u8], offset: usize, len: usize, value: impl Into<u64>) {
    let value = value.into().min(u64::MAX >> (64 - 8 * len));
    bytes[offset..][..len].copy_from_slice(&value.to_be_bytes()[8 - len..]);
}

/// `body` after a header of `header` bytes, in which `len` bytes from `offset` count it.
fn with_header(header: usize, (offset, len): (usize, usize), body: &[u8]) -> Vec<u8> {
    let mut bytes = [&vec![0; header], body].concat();
    put(&mut bytes, offset, len, body.len() as u64);
    bytes
}

fn ensure(condition: bool, sense: Sense) -> Result<(), Sense> {
    if condition { Ok(()) } else { Err(sense) }
}
