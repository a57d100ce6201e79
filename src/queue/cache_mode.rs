//! Whether a write may complete before it is stable.

use crate::base::words;

/// What the driver believes `writeback` to be. The numbers are stored, and must not change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CacheMode {
    /// The driver chose before we were there. Writes are stable until its first flush shows
    /// that it expects a cache.
    Unknown = 1,
    /// `writeback` is 0.
    WriteThrough = 2,
    /// `writeback` is 1.
    WriteBack = 3,
}

impl CacheMode {
    /// The mode with this stored number.
    pub fn from_code(code: u8) -> Option<Self> {
        [Self::Unknown, Self::WriteThrough, Self::WriteBack]
            .into_iter()
            .find(|mode| *mode as u8 == code)
    }
}

/// Who decides whether there is a write cache.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum CachePolicy {
    /// The guest chooses, and starts with a cache
    #[default]
    Guest,
    /// A write is stable after the next flush
    #[value(aliases = words::YES, alias = "writeback")]
    On,
    /// A write is stable when it completes
    #[value(aliases = words::NO, alias = "writethrough")]
    Off,
}
