//! All that a new store takes. Each format and filter then works on it.

use std::ops::Range;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::{fmt, io};

use super::filters::Backups;
use super::{FORMATS, Rig, written};
use crate::base::lock;
use crate::disk::layer::{Action, Buffers, Capabilities, Clear, Extent, Layer};
use crate::disk::store::{Identity, Locking, Store, SyncHistory};

#[derive(Debug, Default)]
struct VecStore {
    bytes: Mutex<Vec<u8>>,
    syncs: SyncHistory,
}

impl Layer for VecStore {
    fn read(&self, buffers: &mut Buffers, offset: u64, len: usize) -> io::Result<()> {
        let bytes = lock(&self.bytes);
        let stored = bytes.get(offset as usize..).unwrap_or_default();
        buffers.fill_from(&stored[..len.min(stored.len())]);
        buffers.fill_zeroes(len.saturating_sub(stored.len()));
        Ok(())
    }

    fn write(&self, buffers: &mut Buffers, offset: u64, len: usize) -> io::Result<()> {
        self.grow(offset + len as u64)?;
        buffers.copy_out(&mut lock(&self.bytes)[offset as usize..][..len]);
        Ok(())
    }

    fn clear(&self, range: Range<u64>, _how: Clear) -> io::Result<()> {
        self.overwrite(range)
    }

    fn flush(&self) -> io::Result<()> {
        self.syncs.run(|| Ok(()))
    }

    fn block_status(&self, range: Range<u64>) -> io::Result<Extent> {
        Ok(Extent { has_data: true, len: range.end - range.start })
    }
}

impl Store for VecStore {
    fn path(&self) -> &Path {
        Path::new("vector")
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities { can_grow: true, ..Capabilities::default() }
    }

    fn length(&self) -> u64 {
        lock(&self.bytes).len() as u64
    }

    fn grow(&self, length: u64) -> io::Result<()> {
        let mut bytes = lock(&self.bytes);
        let length = bytes.len().max(length as usize);
        bytes.resize(length, 0);
        Ok(())
    }

    fn syncs(&self) -> &SyncHistory {
        &self.syncs
    }
}

impl Locking for VecStore {}

impl Identity for VecStore {
    fn id(&self) -> u64 {
        std::ptr::from_ref(self).addr() as u64
    }
}

impl fmt::Display for VecStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.path().display().fmt(f)
    }
}

#[test]
fn a_trivial_store_holds_each_format_and_is_backed_up() {
    for kind in FORMATS {
        let store = Arc::new(VecStore::default());
        let rig = Rig::create(store.clone(), kind);
        let (mut queue, mut backups) = (rig.queue(), Backups::of(&rig));
        queue.write(512..100_000, 1);
        queue.run(Action::Zero, 4096..8192, 0).unwrap();
        let before = written(&[(512..100_000, 1), (4096..8192, 0)]);

        let backup = backups.begin().unwrap();
        queue.write(0..1024, 2);
        backups.finish(backup).unwrap();
        assert!(backups.restored == before);

        let after = written(&[(512..100_000, 1), (4096..8192, 0), (0..1024, 2)]);
        assert!(Rig::open(store, kind).queue().contents() == after);
    }
}
