//! A direct-access device after SPC-4 and SBC-3. It knows of no transport, and does no I/O.
//!
//! `decode` checks a command and makes it a [`Task`], which then asks for one [`Step`] of the
//! disk after another.

mod blocks;
mod cdb;
mod decode;
mod inquiry;
mod mode;
mod opcodes;
mod sense;
mod task;
#[cfg(test)]
mod tests;
mod unit;

pub use cdb::Command;
pub use decode::decode;
pub use opcodes::is_exclusive;
pub use sense::Sense;
pub use task::{MAX_TRANSFER, Step, Task};
pub use unit::{Unit, UnitAttentions};
