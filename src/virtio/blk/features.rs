//! Feature bits (5.2.3).

use virtio_bindings::virtio_blk as blk;
use virtio_bindings::virtio_config::VIRTIO_F_VERSION_1;
use virtio_bindings::virtio_ring::{VIRTIO_RING_F_EVENT_IDX, VIRTIO_RING_F_INDIRECT_DESC};

use crate::disk::Disk;
use crate::queue::CachePolicy;

/// A set of virtio feature bits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Features(pub u64);

impl Features {
    /// The driver keeps to `seg_max`.
    pub const SEG_MAX: u32 = blk::VIRTIO_BLK_F_SEG_MAX;
    /// A request may have a descriptor table of its own.
    pub const INDIRECT_DESC: u32 = VIRTIO_RING_F_INDIRECT_DESC;
    /// The device takes flush requests.
    pub const FLUSH: u32 = blk::VIRTIO_BLK_F_FLUSH;
    /// The driver may switch the cache mode.
    pub const CONFIG_WCE: u32 = blk::VIRTIO_BLK_F_CONFIG_WCE;
    /// The device takes discard requests.
    pub const DISCARD: u32 = blk::VIRTIO_BLK_F_DISCARD;
    /// The device takes write-zeroes requests.
    pub const WRITE_ZEROES: u32 = blk::VIRTIO_BLK_F_WRITE_ZEROES;
    /// The device reports its wear. Linux's headers lack this bit.
    pub const LIFETIME: u32 = 15;
    /// The device takes secure-erase requests.
    pub const SECURE_ERASE: u32 = blk::VIRTIO_BLK_F_SECURE_ERASE;
    /// Notifications are suppressed by index, not by flag.
    pub const EVENT_IDX: u32 = VIRTIO_RING_F_EVENT_IDX;

    /// What a device on `disk` offers.
    pub fn offered(disk: &Disk, cache: CachePolicy) -> Self {
        let writable = !disk.is_read_only();
        let bits = [
            (blk::VIRTIO_BLK_F_SIZE_MAX, true),
            (Self::SEG_MAX, true),
            (blk::VIRTIO_BLK_F_GEOMETRY, true),
            (blk::VIRTIO_BLK_F_RO, !writable),
            (blk::VIRTIO_BLK_F_BLK_SIZE, true),
            (Self::FLUSH, cache != CachePolicy::Off),
            (blk::VIRTIO_BLK_F_TOPOLOGY, true),
            (Self::CONFIG_WCE, cache == CachePolicy::Guest),
            (blk::VIRTIO_BLK_F_MQ, true),
            (Self::DISCARD, disk.discards()),
            (Self::WRITE_ZEROES, writable),
            (Self::LIFETIME, disk.wear().is_some()),
            (Self::SECURE_ERASE, disk.can_erase()),
            (Self::INDIRECT_DESC, true),
            (Self::EVENT_IDX, true),
            (VIRTIO_F_VERSION_1, true),
        ];
        Self(bits.into_iter().map(|(bit, offered)| u64::from(offered) << bit).sum())
    }

    /// Whether the set holds the feature with this bit number.
    #[inline]
    pub fn has(self, bit: u32) -> bool {
        self.0 >> bit & 1 != 0
    }
}
