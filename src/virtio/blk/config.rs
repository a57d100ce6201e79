//! The configuration space (5.2.4), and the other data that describes the device.

use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{Immutable, IntoBytes};

use super::limits;
use crate::disk::{Disk, Reserve, SECTOR, Wear};

/// The offset of `writeback`, the only field that a driver may write.
pub const WRITEBACK_OFFSET: usize = std::mem::offset_of!(Config, writeback);

/// `struct virtio_blk_config`.
#[derive(Default, IntoBytes, Immutable)]
#[repr(C)]
struct Config {
    capacity: U64,
    size_max: U32,
    seg_max: U32,
    cylinders: U16,
    heads: u8,
    track_sectors: u8,
    blk_size: U32,
    physical_block_exp: u8,
    alignment_offset: u8,
    min_io_size: U16,
    opt_io_size: U32,
    writeback: u8,
    unused0: u8,
    num_queues: U16,
    discard: RangeLimits,
    discard_sector_alignment: U32,
    write_zeroes: RangeLimits,
    write_zeroes_may_unmap: u8,
    unused1: [u8; 3],
    secure_erase: RangeLimits,
    secure_erase_sector_alignment: U32,
}
const _: () = assert!(size_of::<Config>() == 72 && WRITEBACK_OFFSET == 32);

#[derive(Default, IntoBytes, Immutable)]
#[repr(C)]
struct RangeLimits {
    max_sectors: U32,
    max_seg: U32,
}

/// `struct virtio_blk_lifetime`.
#[derive(IntoBytes, Immutable)]
#[repr(C)]
pub struct Lifetime {
    pre_eol_info: U16,
    /// For memory of type A, and of type B.
    device_lifetime_est: [U16; 2],
}
const _: () = assert!(size_of::<Lifetime>() == 6);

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
        let range_limits = |max_sectors: u32| RangeLimits {
            max_sectors: max_sectors.into(),
            max_seg: limits::MAX_RANGES.into(),
        };

        let mut config = Config {
            capacity: sectors.into(),
            size_max: limits::size_max(self.seg_max).into(),
            seg_max: self.seg_max.into(),
            cylinders: cylinders.into(),
            heads: HEADS,
            track_sectors: TRACK_SECTORS,
            blk_size: topology.logical_block.into(),
            physical_block_exp: blocks(topology.physical_block).ilog2() as u8,
            alignment_offset: blocks(topology.alignment_offset).try_into().unwrap_or(0),
            min_io_size: u16::try_from(blocks(topology.minimum_io)).unwrap_or(0).into(),
            opt_io_size: blocks(topology.optimal_io).into(),
            writeback: self.writeback.into(),
            num_queues: self.queues.into(),
            ..Config::default()
        };
        if self.disk.discards() {
            config.discard = range_limits(limits::MAX_DISCARD_SECTORS);
            config.discard_sector_alignment = granularity.into();
        }
        if !self.disk.is_read_only() {
            config.write_zeroes = range_limits(limits::MAX_ZERO_SECTORS);
            config.write_zeroes_may_unmap = self.disk.zeroing_may_unmap().into();
        }
        if self.disk.can_erase() {
            config.secure_erase = range_limits(limits::MAX_ZERO_SECTORS);
            config.secure_erase_sector_alignment = granularity.into();
        }
        config.as_bytes().into()
    }
}

impl From<Wear> for Lifetime {
    fn from(wear: Wear) -> Self {
        let pre_eol_info = U16::new(match wear.reserve {
            Reserve::Undefined => 0,
            Reserve::Normal => 1,
            Reserve::Warning => 2,
            Reserve::Urgent => 3,
        });
        Self { pre_eol_info, device_lifetime_est: wear.life_used.map(|it| U16::new(it.into())) }
    }
}

#[cfg(test)]
mod tests {
    use std::mem::offset_of;

    use virtio_bindings::virtio_blk::virtio_blk_config as Linux;

    use super::*;

    #[test]
    fn the_fields_lie_where_linux_has_them() {
        macro_rules! same {
    ($($ours:ident = $theirs:ident),*) => {
        $(assert_eq!(offset_of!(Config, $ours), offset_of!(Linux, $theirs));)*
    };
}
        same!(size_max = size_max, seg_max = seg_max, cylinders = geometry, blk_size = blk_size);
        same!(alignment_offset = alignment_offset, min_io_size = min_io_size);
        same!(opt_io_size = opt_io_size, num_queues = num_queues, discard = max_discard_sectors);
        same!(write_zeroes = max_write_zeroes_sectors, secure_erase = max_secure_erase_sectors);
        same!(write_zeroes_may_unmap = write_zeroes_may_unmap);
    }
}
