//! All that a new filter takes. It then works on each format and store, and beside other filters.

use std::io;
use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::filters::Backups;
use super::{FORMATS, Rig, written};
use crate::base::lock;
use crate::disk::filter::Filter;
use crate::disk::layer::{Action, Buffers, Clear, Extent, Layer};
use crate::disk::store::memory::MemoryStore;

/// Writes down each call.
#[derive(Debug)]
struct Tracer {
    below: Arc<dyn Layer>,
    log: Arc<Mutex<Vec<String>>>,
}

impl Layer for Tracer {
    fn read(&self, buffers: &mut Buffers, offset: u64, len: usize) -> io::Result<()> {
        lock(&self.log).push(format!("read {len} at {offset}"));
        self.below.read(buffers, offset, len)
    }

    fn write(&self, buffers: &mut Buffers, offset: u64, len: usize) -> io::Result<()> {
        lock(&self.log).push(format!("write {len} at {offset}"));
        self.below.write(buffers, offset, len)
    }

    fn clear(&self, range: Range<u64>, how: Clear) -> io::Result<()> {
        lock(&self.log).push(format!("{how:?} {range:?}"));
        self.below.clear(range, how)
    }

    fn flush(&self) -> io::Result<()> {
        lock(&self.log).push("flush".to_owned());
        self.below.flush()
    }

    fn block_status(&self, range: Range<u64>) -> io::Result<Extent> {
        self.below.block_status(range)
    }
}

impl Filter for Tracer {}

#[test]
fn a_trivial_filter_sees_each_request_once_for_as_long_as_it_is_in() {
    for kind in FORMATS {
        let rig = Rig::create(MemoryStore::holding(&[]), kind);
        let (mut queue, mut backups) = (rig.queue(), Backups::of(&rig));
        queue.write(0..512, 1);
        let backup = backups.begin().unwrap();

        let log = Arc::<Mutex<Vec<String>>>::default();
        let shared = Arc::clone(&log);
        let drained = rig.disk().drain(Duration::from_secs(60)).unwrap();
        let tracer = rig.disk().filters.insert(move |below| Tracer { below, log: shared.clone() });
        drop(drained);
        queue.write(0..1024, 2);
        // The copy-before-write filter leaves from below it.
        backups.finish(backup).unwrap();
        queue.run(Action::Discard, 65536..131_072, 0).unwrap();
        assert!(queue.contents() == written(&[(0..1024, 2)]));
        drop(tracer);
        queue.write(0..512, 3);

        let calls = ["write 1024 at 0", "flush", "Discard 65536..131072", "read 262144 at 0"];
        assert_eq!(*lock(&log), calls);
        assert!(backups.restored == written(&[(0..512, 1)]));
    }
}
