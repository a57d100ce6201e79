//! Sends arbitrary vhost-user messages, with arbitrary descriptors and guest memory. The
//! connection must end, and give back every descriptor.
#![no_main]

use std::fs::File;
use std::net::Shutdown;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::net::UnixStream;
use std::sync::{Arc, LazyLock};

use arbitrary::Arbitrary;
use vblkd::queue::Device;
use vblkd::virtio::vhost_user::{self, Link};
use vblkd_fuzz::{AVAILABLE, DISK_LEN, RING_SIZE, USED, file_of};
use vmm_sys_util::eventfd::EventFd;
use vmm_sys_util::sock_ctrl_msg::ScmSocket;

const MEMORY_LEN: u64 = 0x2000;
const FRONTEND_BASE: u64 = 0x10_0000;
const FEATURES: u64 = 1 << 32 | 1 << 30 | 1 << 29 | 0x1_6a00;
const LOG_ALL: u64 = 1 << 26;
const PROTOCOL_FEATURES: u64 = 0x8_b22b;

#[derive(Arbitrary, Clone, Copy, Debug)]
enum Fd {
    Memory,
    Inflight,
    Log,
    Event,
    Socket,
}

/// A request type, the words of its body, and its descriptors.
type Message = (u32, Vec<u64>, Vec<Fd>);

/// What a real frontend sends. The first [`START_UP`] start a ring.
fn sound_messages() -> Vec<Message> {
    let base = FRONTEND_BASE;
    let second_region = vec![0, 0x4000, 0x1000, base + 0x4000, 0];
    let shape = u64::from(RING_SIZE) << 16 | 2;
    vec![
        (1, vec![], vec![]),
        (16, vec![PROTOCOL_FEATURES], vec![]),
        (2, vec![FEATURES], vec![]),
        (32, vec![448, 0, shape], vec![Fd::Inflight]),
        (5, vec![1, 0, MEMORY_LEN, base, 0], vec![Fd::Memory]),
        (8, vec![u64::from(RING_SIZE) << 32], vec![]),
        (10, vec![0], vec![]),
        (9, vec![0, base, base + USED as u64, base + AVAILABLE as u64, 0], vec![]),
        (12, vec![0], vec![Fd::Event]),
        (13, vec![0], vec![Fd::Event]),
        (18, vec![1 << 32], vec![]),
        (18, vec![0], vec![]),
        (11, vec![0], vec![]),
        (14, vec![0], vec![Fd::Event]),
        (6, vec![8, 0], vec![Fd::Log]),
        (2, vec![FEATURES | LOG_ALL], vec![]),
        (21, vec![], vec![Fd::Socket]),
        (24, vec![4 << 32 | 32, 0], vec![]),
        (25, vec![4 << 32 | 30, 2], vec![]),
        (31, vec![0, 0, shape], vec![]),
        (34, vec![], vec![]),
        (37, second_region.clone(), vec![Fd::Memory]),
        (38, second_region, vec![]),
        (38, vec![0, 0, MEMORY_LEN, base, 0], vec![]),
        (42, vec![0], vec![Fd::Socket]),
        (42, vec![1], vec![Fd::Inflight]),
        (43, vec![], vec![]),
    ]
}
const START_UP: usize = 11;

#[derive(Arbitrary, Debug)]
enum Step {
    Sound(u8),
    /// A sound message with one word changed.
    Changed {
        which: u8,
        word: u8,
        value: u64,
    },
    Any {
        request: u8,
        words: Vec<u64>,
        fds: Vec<Fd>,
    },
    Bytes(Vec<u8>),
}

#[derive(Arbitrary, Debug)]
struct Input {
    /// How much of a sound start-up comes first.
    prologue: u8,
    needs_replies: bool,
    steps: Vec<Step>,
    memory: Vec<u8>,
    inflight: Vec<u8>,
}

static DEVICE: LazyLock<(Arc<Device>, File)> = LazyLock::new(vblkd_fuzz::device);

fn open_descriptors() -> usize {
    std::fs::read_dir("/proc/self/fd").unwrap().count()
}

fn converse(input: Input, device: &Arc<Device>) {
    let (frontend, backend) = UnixStream::pair().unwrap();
    let (socket, _peer) = UnixStream::pair().unwrap();
    let files = [
        file_of(MEMORY_LEN as usize, &input.memory),
        file_of(448, &input.inflight),
        file_of(8, &[]),
    ];
    let event = EventFd::new(0).unwrap();
    let fds: [RawFd; 5] = [
        files[0].as_raw_fd(),
        files[1].as_raw_fd(),
        files[2].as_raw_fd(),
        event.as_raw_fd(),
        socket.as_raw_fd(),
    ];
    let encode = |(request, words, attached): Message| {
        let header = [request, 1 | u32::from(input.needs_replies) << 3, 8 * words.len() as u32]
            .map(u32::to_ne_bytes);
        let bytes: Vec<u8> = header
            .into_iter()
            .flatten()
            .chain(words.into_iter().flat_map(u64::to_ne_bytes))
            .collect();
        (bytes, attached.into_iter().take(40).map(|fd| fds[fd as usize]).collect::<Vec<RawFd>>())
    };

    let sound = sound_messages();
    let pick = |which: u8| sound[usize::from(which) % sound.len()].clone();
    let prologue = (0..input.prologue).take(START_UP).map(Step::Sound);
    // Everything is sent before anything is served, so it must fit the socket's buffer.
    for step in prologue.chain(input.steps).take(48) {
        let (bytes, attached) = match step {
            Step::Sound(which) => encode(pick(which)),
            Step::Changed { which, word, value } => {
                let mut message = pick(which);
                message
                    .1
                    .iter_mut()
                    .skip(usize::from(word % 5))
                    .take(1)
                    .for_each(|word| *word ^= value);
                encode(message)
            }
            Step::Any { request, words, fds } => encode((request.into(), words, fds)),
            Step::Bytes(bytes) => (bytes, Vec::new()),
        };
        frontend.send_with_fds(&[&bytes[..]], &attached).unwrap();
    }
    frontend.shutdown(Shutdown::Write).unwrap();
    let _ =
        vhost_user::serve(backend, Arc::clone(device), Arc::new(Link::default()), Arc::default());
}

libfuzzer_sys::fuzz_target!(|input: Input| {
    let (device, disk) = &*DEVICE;
    let before = open_descriptors();
    converse(input, device);
    assert_eq!(open_descriptors(), before);
    assert_eq!(disk.metadata().unwrap().len(), DISK_LEN as u64);
    assert!(device.owner.try_activate().unwrap());
});
