//! Named points, at which a test can hold a thread and then release it or kill its process.
//!
//! Random timing seldom hits a window of microseconds. Only debug builds have the points.
//!
//! The test shares a file with the program, and names it in `TEST_POINTS`. That is a table of
//! [`SLOTS`] slots, each of three words: the hash of a point's name or zero, how many threads may
//! still pass that point, and how many it holds.

use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use vm_memory::MmapRegion;

use super::{hash, shared_memory};

/// The environment variable that names the table.
pub const VARIABLE: &str = "TEST_POINTS";
/// How many points can be armed at a time.
pub const SLOTS: usize = 8;
/// The length of the table.
pub const TABLE_BYTES: u64 = size_of::<[Slot; SLOTS]>() as u64;

/// The name's hash, the passes that are left, and the threads that are held.
pub type Slot = [AtomicU64; 3];

static TABLE: OnceLock<MmapRegion> = OnceLock::new();

/// Maps the test's table, if there is one. It must come before the sandbox closes.
pub fn connect() {
    if cfg!(debug_assertions)
        && let Some(path) = std::env::var_os(VARIABLE)
        && let Ok(file) = std::fs::File::options().read(true).write(true).open(path)
        && let Ok(table) = shared_memory::map(file, 0, TABLE_BYTES)
    {
        let _ = TABLE.set(table);
    }
}

/// The slots of a mapped table.
pub fn slots(table: &MmapRegion) -> &[Slot] {
    shared_memory::words(table).as_chunks().0
}

/// Holds this thread for as long as a test has armed the point `name`.
#[inline]
pub fn point(name: &'static str) {
    if cfg!(debug_assertions)
        && let Some(table) = TABLE.get()
    {
        wait_while_armed(slots(table), hash(name.as_bytes()));
    }
}

#[cold]
fn wait_while_armed(slots: &[Slot], name: u64) {
    for [armed, passes, held] in slots.iter().filter(|[armed, ..]| armed.load(SeqCst) == name) {
        if passes.fetch_update(SeqCst, SeqCst, |left| left.checked_sub(1)).is_err() {
            held.fetch_add(1, SeqCst);
            while armed.load(SeqCst) == name {
                std::thread::sleep(Duration::from_micros(200));
            }
        }
    }
}
