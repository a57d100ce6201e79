//! Ties an overlay to one version of a base that is named by URL.

use std::io;
use std::os::unix::ffi::OsStrExt;

use super::header::{Header, PIN_EXTENSION, field};
use crate::base::{fail, hash};
use crate::disk::Store;

/// The hash of the base's name, and then its version. A pin for another name is void, so that
/// `qemu-img rebase -u` can point an overlay at a mirror.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pin(pub Vec<u8>);

const NAME_LEN: usize = 8;

impl Pin {
    /// The pin for `base` as it is now, if it has versions.
    pub fn of(base: &dyn Store) -> Option<Self> {
        let name = hash(base.path().as_os_str().as_bytes()).to_be_bytes();
        Some(Self([&name, base.remote()?.version()?.as_bytes()].concat()))
    }

    fn version(&self) -> String {
        String::from_utf8_lossy(&self.0[NAME_LEN..]).into_owned()
    }

    /// Whether `header` has this pin. Fails if it has one for another version.
    pub fn is_in(&self, header: &Header) -> io::Result<bool> {
        match header.pin.as_ref().filter(|pin| pin.0.starts_with(&self.0[..NAME_LEN])) {
            Some(old) if old != self => fail!(
                "it has been replaced since the overlay was made: it was {}, and is {}; serve the \
                 old file again, or name its new place with `qemu-img rebase -u`",
                old.version(),
                self.version()
            ),
            found => Ok(found.is_some()),
        }
    }

    /// Appends the pin to the header of `image`, in steps that each leave the header whole.
    pub fn write_to(&self, image: &dyn Store) -> io::Result<()> {
        let header = Header::read(image)?;
        if self.is_in(&header)? {
            return Ok(());
        }
        let step = |offset: u64, bytes: &[u8]| {
            image.write_bytes(offset, bytes).and_then(|()| image.sync())
        };
        let name = header.links.backing_file.unwrap_or_default().into_os_string();
        let at = header.extensions_end;
        let mut body = self.0.clone();
        body.resize(body.len().next_multiple_of(8) + 8, 0);
        // The name follows the extensions, and moves out of their way.
        let name_at = header.geometry.cluster_size().saturating_sub(name.len() as u64);
        if at + 8 + (body.len() + name.len()) as u64 > name_at {
            fail!("its header has no room to pin its base; make it with larger clusters");
        }
        step(name_at, name.as_bytes())?;
        let mut start = image.read_bytes(0, at as usize)?;
        start[field::BACKING_NAME as usize..][..8].copy_from_slice(&name_at.to_be_bytes());
        step(0, &[&start[..], &[0; 8]].concat())?;
        step(at + 8, &body)?;
        step(at, &(PIN_EXTENSION << 32 | self.0.len() as u64).to_be_bytes())
    }
}
