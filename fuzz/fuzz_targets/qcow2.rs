//! Damages a qcow2 image that uses every kind of table, and then serves it. Requests may fail,
//! and nothing may panic, hang or take much memory.
#![no_main]

use std::os::fd::AsRawFd;
use std::process::Command;
use std::sync::{Arc, LazyLock};

use arbitrary::Arbitrary;
use rustix::fs::MemfdFlags;
use vblkd::disk::engine::{DiskQueue, Engine, Pool};
use vblkd::disk::{Action, DiskOptions, FormatKind, Operation, Owner, Segment, Span, resize};

const OPTIONS: [&str; 4] = [
    "cluster_size=512,refcount_bits=8",
    "cluster_size=1K,compat=0.10",
    "cluster_size=1K,compression_type=zstd,refcount_bits=64",
    "cluster_size=16K,extended_l2=on",
];

/// Each image, and the offsets of its words that are not zero.
static IMAGES: LazyLock<[(Vec<u8>, Vec<usize>); 4]> = LazyLock::new(|| {
    OPTIONS.map(|options| {
        let path = std::env::temp_dir().join(format!("vblkd-fuzz-{}.qcow2", std::process::id()));
        let script = format!(
            "qemu-img create -f qcow2 -o {options} $0 256K && qemu-io -c 'write -c 0 32K' -c 'write -P 0 40K 2K' $0 \
             && qemu-img snapshot -c a $0 && {{ qemu-img bitmap --add $0 b; qemu-io -c 'write -P 0 200K 1K' -c 'write -z 64K 32K' $0; }}"
        );
        assert!(Command::new("sh").args(["-c", &script]).arg(&path).output().unwrap().status.success());
        let image = std::fs::read(&path).unwrap();
        std::fs::remove_file(path).unwrap();
        let is_used = |at: &usize| *at < 128 || image[*at..][..8] != [0; 8];
        let used = (0..image.len() - 7).step_by(8).filter(is_used).collect();
        (image, used)
    })
});

#[derive(Arbitrary, Debug)]
struct Input {
    image: u8,
    read_only: bool,
    is_dirty: bool,
    grows: Option<u8>,
    /// A word in use, a byte near its start, and what that becomes.
    damage: Vec<(u16, u8, u8)>,
    /// A kind, a first sector and a number of sectors.
    requests: [(u8, u16, u8); 6],
}

fn serve(owner: &Owner, input: &Input) {
    let disk = owner.disk();
    let _ = owner.recover();
    let pool = Pool::new(Arc::clone(disk));
    let mut memory = vec![1; 256 * 512];
    let mut queue = DiskQueue::new(&pool, &Engine::Threads, &[]).unwrap();
    for (kind, sector, count) in input.requests {
        let actions = [Action::Read, Action::Write, Action::Zero, Action::Discard, Action::Flush];
        let action = if input.read_only { Action::Read } else { actions[usize::from(kind) % 5] };
        let offset = u64::from(sector) * 512 % disk.size();
        let len = (u64::from(count) * 512 + 512).min(disk.size() - offset);
        let spans = vec![Span { offset, len, unmap: kind > 127 }];
        let mut operation = Box::new(Operation { action, offset, spans, ..Operation::default() });
        // SAFETY: the operation ends before `memory` is used again.
        unsafe {
            operation.buffers.push(Segment { start: memory.as_mut_ptr(), len: len as usize })
        };
        queue.start(operation);
        queue.poll();
        while queue.next_completion().is_none() {
            queue.reactor().sleep(None);
            queue.poll();
        }
    }
    let _ = resize(owner, input.grows.map(|steps| disk.size() + u64::from(steps) * 65536));
    let _ = owner.flush_and_tidy();
}

libfuzzer_sys::fuzz_target!(|input: Input| {
    let (sound, used) = &IMAGES[usize::from(input.image) % OPTIONS.len()];
    let mut image = sound.clone();
    image[79] |= u8::from(input.is_dirty);
    for &(word, byte, value) in &input.damage {
        let at = used[usize::from(word) % used.len()] + usize::from(byte % 16);
        image[at % sound.len()] = value;
    }
    let file = rustix::fs::memfd_create("image", MemfdFlags::CLOEXEC).unwrap().into();
    vblkd_fuzz::store(&file, 0, &image);
    let options = DiskOptions {
        path: format!("/proc/self/fd/{}", file.as_raw_fd()).into(),
        format: Some(FormatKind::Qcow2),
        read_only: input.read_only,
        ..DiskOptions::default()
    };
    if let Ok(owner) = Owner::open(&options) {
        serve(&owner, &input);
    }
});
