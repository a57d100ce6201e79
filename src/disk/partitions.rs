//! Notices a partition table that the guest will not find, since it counts in other blocks.

use crate::disk::format::Format;
use crate::disk::layer::{SECTOR, Setting};

const GPT_SIGNATURE: &[u8] = b"EFI PART";
const LARGE_BLOCK: u64 = 4096;

/// For a disk of `size` bytes in blocks of `block`.
pub fn warn_if_foreign(format: &dyn Format, size: u64, block: u64) {
    // Reading a guest's data at every start is only worth it where the sizes are unusual.
    if block != SECTOR
        && let Ok(head) = format.read_bytes(0, (LARGE_BLOCK + SECTOR).min(size) as usize)
        && is_for_small_sectors(&head, size, block)
    {
        log::warn!(
            "{} has blocks of {block} bytes and a partition table for {SECTOR}, \
             which the guest will misread; pass {} {SECTOR}",
            format.store(),
            Setting::LogicalBlockSize
        );
    }
}

fn is_for_small_sectors(head: &[u8], disk_size: u64, block: u64) -> bool {
    let has_gpt_at =
        |offset: u64| head.get(offset as usize..).is_some_and(|it| it.starts_with(GPT_SIGNATURE));
    if has_gpt_at(SECTOR) || has_gpt_at(LARGE_BLOCK) {
        return !has_gpt_at(LARGE_BLOCK);
    }
    // An MBR does not say. One whose partitions fit only in small sectors was made for them.
    let end_of = |entry: &[u8; 16]| {
        entry[8..].as_chunks().0.iter().map(|field| u64::from(u32::from_le_bytes(*field))).sum()
    };
    let end: u64 = head[446..510].as_chunks().0.iter().map(end_of).fold(0, u64::max);
    head[510..512] == [0x55, 0xaa] && end * SECTOR <= disk_size && end * block > disk_size
}
