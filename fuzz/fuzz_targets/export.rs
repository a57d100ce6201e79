//! Talks to the NBD server of `vblkctl export`, as a client that may say anything.
#![no_main]

use std::io::{self, Read, Write};
use std::ops::Range;

use arbitrary::Arbitrary;
use vblkd::ctl::copy::nbd::{Client, Source};
use vblkd::disk::{GRANULE, Run};

#[derive(Arbitrary, Debug)]
enum Message<'m> {
    Bytes(&'m [u8]),
    Option(u8, &'m [u8]),
    Contexts { is_set: bool, queries: Vec<u8> },
    Request { flags: u8, command: u8, offset: (u32, u8), len: (u16, u8) },
}

impl Message<'_> {
    fn encode(&self) -> Vec<u8> {
        let counted = |data: &[u8]| [&(data.len() as u32).to_be_bytes(), data].concat();
        match self {
            Self::Bytes(bytes) => bytes.to_vec(),
            Self::Option(option, data) => {
                [&b"IHAVEOPT\0\0\0"[..], &[option % 12], &counted(data)].concat()
            }
            Self::Contexts { is_set, queries } => {
                let names = ["base:allocation", "qemu:dirty-bitmap:backup", "base:", "qemu:", ""];
                let mut data = (queries.len() as u64).to_be_bytes().to_vec();
                for query in queries {
                    data.extend(counted(names[usize::from(*query) % 5].as_bytes()));
                }
                Message::Option(9 + u8::from(*is_set), &data).encode()
            }
            Self::Request { flags, command, offset, len } => [
                &0x2560_9513_u32.to_be_bytes()[..],
                &[0, *flags, 0, command % 9],
                b"a cookie",
                &u64::from(offset.0).rotate_left(offset.1.into()).to_be_bytes(),
                &u32::from(len.0).rotate_left(len.1.into()).to_be_bytes(),
            ]
            .concat(),
        }
    }
}

/// Checks that the server asks only for what a daemon would give.
#[derive(Arbitrary, Debug)]
struct Disk {
    sectors: u32,
    has_changes: bool,
    fails: bool,
}

impl Disk {
    fn check(&self, bytes: &Range<u64>) -> io::Result<()> {
        assert!(!bytes.is_empty() && bytes.end <= self.size());
        assert!(bytes.start.is_multiple_of(GRANULE));
        assert!(bytes.end.is_multiple_of(GRANULE) || bytes.end == self.size());
        if self.fails { Err(io::ErrorKind::Other.into()) } else { Ok(()) }
    }
}

impl Source for Disk {
    fn size(&self) -> u64 {
        u64::from(self.sectors) * 512
    }

    fn has_changes(&self) -> bool {
        self.has_changes
    }

    fn read(&self, bytes: Range<u64>, wanted: Range<usize>, data: &mut Vec<u8>) -> io::Result<()> {
        static CHUNK: [u8; 1 << 20] = [0; 1 << 20];
        self.check(&bytes)?;
        data.extend(&CHUNK[..(bytes.end - bytes.start) as usize][wanted]);
        Ok(())
    }

    fn runs(&self, bytes: Range<u64>) -> io::Result<Vec<Run>> {
        self.check(&bytes)?;
        let run = |start: u64| Run {
            bytes: start..bytes.end.min(start + GRANULE),
            has_data: start.is_multiple_of(2 * GRANULE),
            is_changed: start.is_multiple_of(3 * GRANULE),
        };
        Ok(bytes.clone().step_by(GRANULE as usize).take(8).map(run).collect())
    }
}

/// A client that has said all that it will, and hangs up once it has heard enough.
struct Stream<'s> {
    input: &'s [u8],
    room: usize,
}

impl Read for Stream<'_> {
    fn read(&mut self, target: &mut [u8]) -> io::Result<usize> {
        self.input.read(target)
    }
}

impl Write for Stream<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let len = bytes.len().min(self.room);
        self.room -= len;
        Ok(len)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

libfuzzer_sys::fuzz_target!(|input: (Disk, u32, Vec<Message>)| {
    let (disk, flags, messages) = input;
    let mut input = flags.to_be_bytes().to_vec();
    input.extend(messages.iter().flat_map(Message::encode));
    let mut client = Client::new(Stream { input: &input, room: 4 << 20 }, &disk);
    if client.negotiate().unwrap_or(false) {
        let _ = client.serve();
    }
});
