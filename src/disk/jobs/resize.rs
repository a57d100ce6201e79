//! Grows a disk while it is in use.

use std::io;

use crate::base::{fail, size};
use crate::disk::ownership::Owner;

/// Grows the disk to `wanted` bytes, or with `None` to what its file has become.
pub fn resize(owner: &Owner, wanted: Option<u64>) -> io::Result<()> {
    let (disk, _changing) = (owner.disk(), owner.lock_for_change("resize")?);
    if disk.copy_progress().is_some() {
        fail!(Busy, "a copy of the disk is running; resize it afterwards");
    }
    disk.format.store().refresh_length()?;
    if let Some(cut) = disk.format.store().health().truncated_at.map(size::display) {
        fail!(ChangedOutside, "{disk} was truncated to {cut}, and a disk never shrinks");
    }
    let size = disk.size();
    let wanted = wanted.map_or(size, |bytes| disk.in_whole_blocks(bytes));
    if wanted < size {
        fail!(
            InvalidArgument,
            "the disk has {size} bytes, more than {wanted}, and a disk never shrinks"
        );
    }
    if !disk.is_read_only() {
        disk.writing(|| disk.format.grow(size, wanted))?;
    } else if wanted > disk.image_size() {
        fail!(ReadOnly, "the disk is read-only");
    }
    disk.flush()?;
    disk.adopt_image_size();
    Ok(())
}
