//! Ties an overlay to one version of a base that is named by URL. `docs/formats.md` has the layout.
//!
//! A pin for another name is ignored, so that `qemu-img rebase -u` can point an overlay at a mirror.

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use zerocopy::IntoBytes;

use super::header::{Header, PIN_2_EXTENSION, PIN_EXTENSION};
use super::layout::{ExtensionHeader, PinHeader, extension, field, read_at};
use crate::base::{fail, hash};
use crate::disk::format::FormatOptions;
use crate::disk::layer::Setting;
use crate::disk::store::remote::{Address, shown};
use crate::disk::store::{Store, StoreOptions};

/// The version of a base, as its store reports it. The first line is all that `vbp1` holds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pin(String);

fn name_hash(name: &Path) -> [u8; 8] {
    hash(name.as_os_str().as_bytes()).to_be_bytes()
}

fn first_line(version: &str) -> &str {
    version.lines().next().unwrap_or_default()
}

/// The data of each pin of this `kind` for `name`. Both kinds start with the name's hash.
fn pins_for<'h>(header: &'h Header, kind: u32, name: &Path) -> impl Iterator<Item = &'h [u8]> {
    let name = name_hash(name);
    let of_kind = header.pins.iter().filter(move |(found, _)| *found == kind);
    of_kind.map(|(_, data)| &data[..]).filter(move |data| data.starts_with(&name))
}

/// The generation and the version of the pin that counts. A `vbp1` is of generation zero. The
/// order of extensions does not tell, since QEMU reverses it whenever it writes the header.
fn newest(header: &Header) -> Option<(u64, String)> {
    let name = header.links.backing_file.as_ref()?;
    let first = pins_for(header, PIN_EXTENSION, &shown(name)).map(|data| (0, &data[8..])).last();
    let second = pins_for(header, PIN_2_EXTENSION, name).map(|data| {
        let PinHeader { generation, .. } = read_at(data, 0);
        (generation.get(), data.get(size_of::<PinHeader>()..).unwrap_or_default())
    });
    let (generation, version) = first.into_iter().chain(second).max_by_key(|(it, _)| *it)?;
    Some((generation, String::from_utf8_lossy(version).into_owned()))
}

impl Pin {
    /// The pin for `base` as it is now, if it has versions.
    pub fn of(base: &dyn Store) -> Option<Self> {
        Some(Self(base.version()?.into()))
    }

    /// The options under which the base that `above` names is opened only if it is the pinned one.
    pub fn demanded_by(above: &Header, options: &FormatOptions) -> io::Result<StoreOptions> {
        let address = |name: Option<&Path>| Address::of(name?).ok()?;
        if let Some(recorded) = address(above.links.backing_file.as_deref())
            && let Some(allowed) = address(options.backing.file.as_deref())
            && recorded.chooses_otherwise_than(&allowed)
        {
            fail!(
                InvalidArgument,
                "the image names it with another query; pass that one to {}",
                Setting::BackingFile
            );
        }
        let mut options = options.store.clone();
        options.network.pinned = newest(above).map(|(_, version)| version);
        Ok(options)
    }

    /// Adds the pin to the header of `image`, unless that says as much already.
    pub fn write_to(&self, image: &dyn Store) -> io::Result<()> {
        let header = Header::read(image)?;
        let (ours, old) = (&self.0, newest(&header));
        if let Some((_, old)) = old.as_ref().filter(|(_, old)| first_line(old) != first_line(ours))
        {
            fail!(
                ChangedOutside,
                "another daemon has pinned its base as {}, and it was {} here; restart vblkd",
                first_line(old),
                first_line(ours)
            );
        }
        let name = header.links.backing_file.unwrap_or_default();
        if old.is_none() {
            // A vblkd that does not know `vbp2` reads only this one.
            let data = [&name_hash(&shown(&name)), first_line(ours).as_bytes()].concat();
            if !append(image, PIN_EXTENSION, &data)? {
                fail!(
                    LimitExceeded,
                    "its header has no room to pin its base; make it with larger clusters"
                );
            }
        }
        let (generation, old) = old.unwrap_or_default();
        let is_new = |line: &str| match line.split_once(' ') {
            Some(("sha256", _)) => !old.contains(line),
            Some((key, _)) => !old.contains(&format!("\n{key} ")),
            None => false,
        };
        if ours.lines().skip(1).any(is_new) {
            let generation = generation.saturating_add(1).into();
            let start = PinHeader { name_hash: name_hash(&name), generation };
            if !append(image, PIN_2_EXTENSION, &[start.as_bytes(), ours.as_bytes()].concat())? {
                log::warn!(
                    "the header of {image} has room only for the ETag or date of its base, and \
                     not for its query, mirrors or SHA-256; make it with larger clusters"
                );
            }
        }
        Ok(())
    }
}

/// Appends an extension, in steps that each leave the header whole. Returns whether it had room.
fn append(image: &dyn Store, kind: u32, data: &[u8]) -> io::Result<bool> {
    let header = Header::read(image)?;
    let step =
        |offset: u64, bytes: &[u8]| image.write_bytes(offset, bytes).and_then(|()| image.flush());
    let name = header.links.backing_file.unwrap_or_default().into_os_string();
    let at = header.extensions_end;
    let with_end_marker = [extension(kind, data), extension(0, &[])].concat();
    let (head, body) = with_end_marker.split_at(size_of::<ExtensionHeader>());
    // The name follows the extensions, and moves out of their way.
    let name_at = header.geometry.cluster_size().saturating_sub(name.len() as u64);
    if at + 8 + (body.len() + name.len()) as u64 > name_at {
        return Ok(false);
    }
    step(name_at, name.as_bytes())?;
    let mut start = image.read_bytes(0, at as usize)?;
    start[field::BACKING_NAME as usize..][..8].copy_from_slice(&name_at.to_be_bytes());
    step(0, &[&start[..], &[0; 8]].concat())?;
    step(at + 8, body)?;
    step(at, head)?;
    Ok(true)
}
