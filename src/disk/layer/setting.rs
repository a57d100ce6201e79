//! The user's choices that an error of this layer may point to as its fix.
//!
//! Only the program knows how its users make them, so it supplies the spelling.

use std::fmt::{self, Display};
use std::sync::OnceLock;

static SPELLING: OnceLock<fn(Setting) -> &'static str> = OnceLock::new();

/// A choice. It displays as the program spells it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "each is named after its field of the options")]
pub enum Setting {
    BackingDirectory,
    BackingFile,
    BackingFormat,
    BackingSha256,
    CacheDirectory,
    CacheSize,
    Create,
    Direct,
    Engine,
    Format,
    ImageMoved,
    Locking,
    LogicalBlockSize,
    OtherWriters,
    ReadOnly,
    RuntimeDirectory,
    Scratch,
    ScratchLimit,
    User,
}

impl Setting {
    /// Sets the spelling for this process and those that it forks.
    pub fn spell_with(spelling: fn(Self) -> &'static str) {
        SPELLING.get_or_init(|| spelling);
    }
}

impl Display for Setting {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match SPELLING.get() {
            Some(spelling) => f.write_str(spelling(*self)),
            None => write!(f, "the setting {self:?}"),
        }
    }
}
