//! Notices a partition table that the guest will not find, since it counts in other blocks.

use super::{Buffers, Disk, Operation, SECTOR};

const GPT_SIGNATURE: &[u8] = b"EFI PART";
const LARGE_BLOCK: u64 = 4096;

impl Disk {
    pub(super) fn warn_of_foreign_partitions(&self) {
        let ours = u64::from(self.topology.logical_block);
        // Reading a guest's data at every start is only worth it where the sizes are unusual.
        if ours == SECTOR {
            return;
        }
        let mut head = vec![0; (LARGE_BLOCK + SECTOR).min(self.size()) as usize];
        let read = Buffers::lend(&mut head, |buffers| {
            self.execute(&mut Operation {
                buffers: std::mem::take(buffers),
                ..Operation::default()
            })
        });
        if read.is_ok() && is_for_small_sectors(&head, self.size(), ours) {
            log::warn!(
                "{self} has blocks of {ours} bytes and a partition table for {SECTOR}, \
                 which the guest will misread; pass --logical-block-size {SECTOR}"
            );
        }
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
