//! What the fuzz targets share: a disk in memory, and a ring at a known place.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use vblkd::base::shared_memory;
use vblkd::disk::engine::Engine;
use vblkd::disk::{DiskOptions, FormatKind, Owner, SecureErase};
use vblkd::queue::{Device, QueueOptions};
use vblkd::virtio::ring::{GuestMemory, Ring};
use virtio_queue::{Queue, QueueT};
use vm_memory::GuestAddress;

pub const DISK_LEN: usize = 16 << 10;
pub const RING_SIZE: u16 = 8;
/// The descriptor table is at address 0.
pub const AVAILABLE: usize = 0x100;
pub const USED: usize = 0x200;
pub const USED_LEN: usize = 6 + 8 * RING_SIZE as usize;

/// A file in memory of `len` bytes, which starts with `bytes`.
pub fn file_of(len: usize, bytes: &[u8]) -> File {
    let file = shared_memory::create("fuzz", len as u64).unwrap();
    store(&file, 0, &bytes[..bytes.len().min(len)]);
    file
}

pub fn store(file: &File, offset: usize, bytes: &[u8]) {
    file.write_all_at(bytes, offset as u64).unwrap();
}

pub fn contents(file: &File) -> Vec<u8> {
    let mut bytes = vec![0; file.metadata().unwrap().len() as usize];
    file.read_exact_at(&mut bytes, 0).unwrap();
    bytes
}

/// A device with two queues, and the file that is its disk.
pub fn device() -> (Arc<Device>, File) {
    let file = file_of(DISK_LEN, &[]);
    let options = DiskOptions {
        path: format!("/proc/self/fd/{}", file.as_raw_fd()).into(),
        format: Some(FormatKind::Raw),
        secure_erase: SecureErase::Overwrite,
        ..DiskOptions::default()
    };
    let queues = QueueOptions { count: 2, seg_max: 126, ..QueueOptions::default() };
    (Arc::new(Device::new(Owner::open(&options).unwrap(), Engine::Threads, queues)), file)
}

pub fn ring(memory: &Arc<GuestMemory>, event_index: bool) -> Ring {
    let mut queue = Queue::new(RING_SIZE).unwrap();
    queue.try_set_avail_ring_address(GuestAddress(AVAILABLE as u64)).unwrap();
    queue.try_set_used_ring_address(GuestAddress(USED as u64)).unwrap();
    queue.set_event_idx(event_index);
    Ring::new(&queue, memory).unwrap()
}
