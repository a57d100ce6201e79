//! The result of a lookup.

use super::compressed::Cluster;

/// Where some bytes of the disk come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    Zeroes,
    /// Only what is owned may be written in place.
    Stored {
        store: usize,
        offset: u64,
        is_owned: bool,
    },
    Compressed(Cluster),
}

impl Source {
    /// What would follow after `len` bytes, if the run went on.
    #[inline]
    pub fn after(self, len: u64) -> Option<Self> {
        match self {
            Self::Zeroes => Some(self),
            Self::Stored { store, offset, is_owned } => {
                Some(Self::Stored { store, offset: offset + len, is_owned })
            }
            Self::Compressed(_) => None,
        }
    }
}
