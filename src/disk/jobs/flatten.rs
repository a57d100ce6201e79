//! Makes an overlay stand on its own, while it is in use.

use std::io;

use crate::base::fail;
use crate::disk::ownership::Owner;

/// Copies the rest of the base into the image, and drops the base's name. `report` gets the
/// bytes that are done, and may end the work. Returns whether there was a base.
pub fn flatten(owner: &Owner, mut report: impl FnMut(u64) -> io::Result<()>) -> io::Result<bool> {
    let disk = owner.disk();
    let Some(overlay) = disk.format.metadata().filter(|it| it.has_base()) else { return Ok(false) };
    if disk.is_read_only() {
        fail!(ReadOnly, "the disk is read-only");
    }
    let as_owner = |step: &mut dyn FnMut() -> io::Result<()>| {
        let _changing = owner.lock_for_change("flatten")?;
        disk.writing(step)
    };
    let mut done = 0;
    while done < disk.size() {
        done = overlay.stream(done..disk.size(), &as_owner)?;
        report(done)?;
    }
    as_owner(&mut || {
        overlay.drop_base()?;
        if let Some(record) = disk.record() {
            record.note_other_files();
        }
        Ok(())
    })?;
    Ok(true)
}
