//! Copies cached reads from a mapping of the image, with no system call.
//!
//! Only parts that are read again and again, and are cached in whole, get a *window*. A thread
//! of its own opens and closes them. A window shows the page cache itself, at a file's offsets, so
//! it stays true through writes, discards and whatever a format moves.

mod mapping;
mod reader;
mod slot;
mod window;

pub use mapping::Mapping;
pub use reader::{Copier, MappedReads};
