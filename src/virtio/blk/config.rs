//! The configuration space (5.2.4), and the other data that describes the device.

use super::limits;
use crate::disk::{Disk, Reserve, SECTOR, Wear};

/// The length of the configuration space.
pub const CONFIG_LEN: usize = 72;
/// The offset of `writeback`, the only field that a driver may write.
pub const WRITEBACK_OFFSET: usize = 32;

/// What the configuration space is made from.
pub struct ConfigSpace<'d> {
    /// The disk.
    pub disk: &'d Disk,
    /// The disk's size in bytes, read once by the caller.
    pub size: u64,
    /// `num_queues`.
    pub queues: u16,
    /// `seg_max`.
    pub seg_max: u32,
    /// `writeback`.
    pub writeback: bool,
}

impl ConfigSpace<'_> {
    /// The bytes of `struct virtio_blk_config`.
    pub fn encode(&self) -> Vec<u8> {
        const HEADS: u8 = 16;
        const TRACK_SECTORS: u8 = 63;
        const MAX_CYLINDERS: u64 = 16383;

        let topology = self.disk.topology();
        let blocks = |bytes: u32| bytes / topology.logical_block;
        let sectors = self.size / SECTOR;
        let cylinders =
            (sectors / u64::from(HEADS) / u64::from(TRACK_SECTORS)).clamp(1, MAX_CYLINDERS) as u16;
        let granularity = topology.discard_granularity / SECTOR as u32;
        let range_limits = |offered: bool, max_sectors: u32| {
            [max_sectors, limits::MAX_RANGES, granularity]
                .map(|limit| if offered { limit } else { 0 }.to_le_bytes())
        };
        let writable = !self.disk.is_read_only();

        [
            &sectors.to_le_bytes()[..],
            &limits::size_max(self.seg_max).to_le_bytes(),
            &self.seg_max.to_le_bytes(),
            // geometry
            &cylinders.to_le_bytes(),
            &[HEADS, TRACK_SECTORS],
            &topology.logical_block.to_le_bytes(),
            // topology
            &[
                blocks(topology.physical_block).ilog2() as u8,
                blocks(topology.alignment_offset).try_into().unwrap_or(0),
            ],
            &u16::try_from(blocks(topology.minimum_io)).unwrap_or(0).to_le_bytes(),
            &blocks(topology.optimal_io).to_le_bytes(),
            &[self.writeback.into(), 0],
            &self.queues.to_le_bytes(),
            range_limits(self.disk.discards(), limits::MAX_DISCARD_SECTORS).as_flattened(),
            // Write-zeroes has no alignment, and `write_zeroes_may_unmap` in its place.
            range_limits(writable, limits::MAX_ZERO_SECTORS)[..2].as_flattened(),
            &[(writable && self.disk.zeroing_may_unmap()).into(), 0, 0, 0],
            range_limits(self.disk.can_erase(), limits::MAX_ZERO_SECTORS).as_flattened(),
        ]
        .concat()
    }
}

/// The bytes of `struct virtio_blk_lifetime`.
pub fn encode_lifetime(wear: Wear) -> [u8; 6] {
    let pre_eol_info = match wear.reserve {
        Reserve::Undefined => 0,
        Reserve::Normal => 1,
        Reserve::Warning => 2,
        Reserve::Urgent => 3,
    };
    [pre_eol_info, 0, wear.life_used[0], 0, wear.life_used[1], 0]
}
