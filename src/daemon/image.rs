//! Creates and opens the image, as the options say.

use std::io;

use super::Options;
use super::sandbox::Sandbox;
use super::values::Creation;
use crate::base::fail;
use crate::base::new_file::NewFile;
use crate::disk::{self, CreateSize, Disk, DiskOptions, Purpose, SECTOR};
use crate::queue::Serial;

/// The disk to serve, and its image if that is new.
pub fn open(options: &Options, sandbox: &Sandbox) -> io::Result<(Disk, Option<NewFile>)> {
    let claimant = sandbox.claimant(&options.disk())?;
    let (disk, new_file) = sandbox.or_as_user(|| {
        let mut wanted = DiskOptions { claimant: claimant.clone(), ..options.disk() };
        let created = size_to_create(options)?.map(|size| disk::create_if_missing(&wanted, size));
        let new_file = created.transpose()?.flatten();
        wanted.is_new = new_file.is_some();
        Ok((Disk::open(&wanted)?, new_file))
    })?;
    let name = disk.path().file_name().unwrap_or_default();
    if options.serial.is_none() && name.len() > Serial::LEN {
        let serial = String::from_utf8_lossy(&Serial::from_path(disk.path()).0).into_owned();
        log::warn!(
            "the serial is cut short to {serial:?}, which other disks may share; see --serial"
        );
    }
    Ok((disk, new_file))
}

/// The disk, neither locked nor changed, or nothing if its image would be created.
pub fn inspect(options: &Options, sandbox: &Sandbox) -> io::Result<Option<Disk>> {
    let wanted = DiskOptions { purpose: Purpose::Check, ..options.disk() };
    sandbox.or_as_user(|| match size_to_create(options)? {
        Some(size) => disk::rehearse_creation(&wanted, size).map(|()| None),
        None => Disk::open(&wanted).map(Some),
    })
}

fn size_to_create(options: &Options) -> io::Result<Option<CreateSize>> {
    let Some(Creation { size, lacks_unit }) = options.create else { return Ok(None) };
    if !disk::would_create(&options.disk().path)? {
        return Ok(None);
    }
    match lacks_unit {
        Some(bytes) if bytes % SECTOR != 0 => {
            fail!("--create {bytes} would be {bytes} bytes; give a unit, as in {bytes}G")
        }
        Some(bytes) => log::warn!("--create {bytes} has no unit, so the disk has {bytes} bytes"),
        None => {}
    }
    Ok(Some(size))
}
