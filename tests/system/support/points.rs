//! Holds the programs' threads at their named points.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::atomic::Ordering::SeqCst;

use tempfile::NamedTempFile;
use vblkd::base::points::{self, Slot, TABLE_BYTES};
use vblkd::base::{hash, shared_memory};
use vm_memory::MmapRegion;

use super::wait_until;

pub struct Points {
    file: NamedTempFile,
    table: MmapRegion,
}

impl Points {
    pub fn new() -> Self {
        let file = NamedTempFile::new().unwrap();
        file.as_file().set_len(TABLE_BYTES).unwrap();
        file.as_file().set_permissions(std::fs::Permissions::from_mode(0o666)).unwrap();
        Self { table: shared_memory::map(file.reopen().unwrap(), 0, TABLE_BYTES).unwrap(), file }
    }

    pub fn path(&self) -> &Path {
        self.file.path()
    }

    /// Holds every thread that comes to the point `name`, until the result is dropped.
    pub fn arm(&self, name: &str) -> Armed<'_> {
        self.arm_after(name, 0)
    }

    /// The same, once so many have passed.
    pub fn arm_after(&self, name: &str, passes: u64) -> Armed<'_> {
        if !cfg!(debug_assertions) {
            panic!("only debug builds have named points");
        }
        let slot = points::slots(&self.table).iter().find(|[armed, ..]| armed.load(SeqCst) == 0);
        let slot @ [armed, left, held] = slot.expect("too many points are armed");
        left.store(passes, SeqCst);
        held.store(0, SeqCst);
        armed.store(hash(name.as_bytes()), SeqCst);
        Armed { slot, name: name.to_owned() }
    }
}

pub struct Armed<'p> {
    slot: &'p Slot,
    name: String,
}

impl Armed<'_> {
    /// Whether a thread has been held.
    pub fn is_reached(&self) -> bool {
        self.slot[2].load(SeqCst) > 0
    }

    #[track_caller]
    pub fn wait(&self) {
        wait_until(&format!("a thread is held at {}", self.name), || self.is_reached());
    }
}

impl Drop for Armed<'_> {
    fn drop(&mut self) {
        self.slot[0].store(0, SeqCst);
    }
}
