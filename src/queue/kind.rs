//! The types of request that statistics and logs tell apart.

/// The type of a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "named as in virtio's specification")]
pub enum RequestKind {
    Read,
    Write,
    Flush,
    Discard,
    WriteZeroes,
    SecureErase,
    GetId,
    GetLifetime,
    /// An unknown type, or a chain that holds no request.
    Other,
}

impl RequestKind {
    /// Every kind, in the order of their discriminants.
    pub const ALL: [Self; 9] = [
        Self::Read,
        Self::Write,
        Self::Flush,
        Self::Discard,
        Self::WriteZeroes,
        Self::SecureErase,
        Self::GetId,
        Self::GetLifetime,
        Self::Other,
    ];

    /// The name in statistics and logs.
    pub fn name(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::Write => "write",
            Self::Flush => "flush",
            Self::Discard => "discard",
            Self::WriteZeroes => "write_zeroes",
            Self::SecureErase => "secure_erase",
            Self::GetId => "get_id",
            Self::GetLifetime => "get_lifetime",
            Self::Other => "other",
        }
    }

    /// Whether a request of this kind moves the disk's data.
    #[inline]
    pub fn is_transfer(self) -> bool {
        matches!(self, Self::Read | Self::Write)
    }

    /// Whether a request of this kind changes the disk.
    #[inline]
    pub fn changes_data(self) -> bool {
        matches!(self, Self::Write | Self::Discard | Self::WriteZeroes | Self::SecureErase)
    }
}
