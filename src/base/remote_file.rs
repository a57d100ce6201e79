//! A file that another process reads and writes for us, over a socket. See `docs/control.md`.
//!
//! A process that has a file open on a hung FUSE filesystem, or is writing to a frozen one, does
//! not end even when it is killed, and keeps its locks. One that waits on a socket does.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;
use std::sync::Mutex;

use rustix::fs::FallocateFlags;

use crate::base::{fail, lock};

/// The longest data, and the longest error.
const MAX_LEN: u64 = 1 << 20;

/// What to do, and at which offset.
#[derive(Clone, Copy, Debug)]
pub enum Request {
    /// Fill the data.
    Read(u64),
    /// Write the data.
    Write(u64),
    /// Free so many bytes.
    PunchHole(u64, u64),
}

impl Request {
    /// Does it, with the `data` that is read or written.
    pub fn carry_out(self, file: &File, data: &mut [u8]) -> io::Result<()> {
        match self {
            Self::Read(offset) => file.read_exact_at(data, offset),
            Self::Write(offset) => file.write_all_at(data, offset),
            Self::PunchHole(offset, len) => {
                let mode = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
                Ok(rustix::fs::fallocate(file, mode, offset, len)?)
            }
        }
    }
}

/// The asking end.
#[derive(Debug)]
pub enum RemoteFile {
    /// The other process serves it, one request at a time.
    Served(UnixStream, Mutex<()>),
    /// It has handed over the file itself.
    Direct(File),
}

impl RemoteFile {
    /// Takes either a socket or a file.
    pub fn new(file: File) -> Self {
        match rustix::net::sockopt::socket_type(&file) {
            Ok(_) => Self::Served(OwnedFd::from(file).into(), Mutex::default()),
            Err(_) => Self::Direct(file),
        }
    }

    /// Fills `target` from `offset`.
    pub fn read_exact_at(&self, target: &mut [u8], offset: u64) -> io::Result<()> {
        match self {
            Self::Served(stream, exclusive) => {
                call(stream, exclusive, [READ, offset, target.len() as u64], &[], target)
            }
            Self::Direct(file) => file.read_exact_at(target, offset),
        }
    }

    /// Writes `data` at `offset`.
    pub fn write_all_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        match self {
            Self::Served(stream, exclusive) => {
                call(stream, exclusive, [WRITE, offset, data.len() as u64], data, &mut [])
            }
            Self::Direct(file) => file.write_all_at(data, offset),
        }
    }

    /// Frees `len` bytes from `offset`.
    pub fn punch_hole(&self, offset: u64, len: u64) -> io::Result<()> {
        match self {
            Self::Served(stream, exclusive) => {
                call(stream, exclusive, [PUNCH_HOLE, offset, len], &[], &mut [])
            }
            Self::Direct(file) => Request::PunchHole(offset, len).carry_out(file, &mut []),
        }
    }

    /// Fails the request that waits for the other process, and all later ones. It never waits.
    pub fn hang_up(&self) {
        if let Self::Served(stream, _) = self {
            let _ = stream.shutdown(std::net::Shutdown::Both);
        }
    }
}

const READ: u64 = 0;
const WRITE: u64 = 1;
const PUNCH_HOLE: u64 = 2;

fn receive_words<const N: usize>(mut stream: &UnixStream) -> io::Result<[u64; N]> {
    let mut words = [[0; 8]; N];
    stream.read_exact(words.as_flattened_mut()).map(|()| words.map(u64::from_le_bytes))
}

fn call(
    mut stream: &UnixStream,
    exclusive: &Mutex<()>,
    request: [u64; 3],
    data: &[u8],
    target: &mut [u8],
) -> io::Result<()> {
    let _exclusive = lock(exclusive);
    stream.write_all(request.map(u64::to_le_bytes).as_flattened())?;
    stream.write_all(data)?;
    match receive_words(stream)? {
        [0] => stream.read_exact(target),
        [len] => {
            let mut error = vec![0; len.min(MAX_LEN) as usize];
            stream.read_exact(&mut error)?;
            fail!("{}", String::from_utf8_lossy(&error))
        }
    }
}

/// The serving end. Gives each request to `carry_out`, until the stream fails or closes.
pub fn serve(
    mut stream: UnixStream,
    carry_out: impl Fn(Request, &mut [u8]) -> io::Result<()>,
) -> io::Result<()> {
    let mut buffer = Vec::new();
    loop {
        let (request, len) = match receive_words(&stream)? {
            [READ, offset, len @ ..=MAX_LEN] => (Request::Read(offset), len),
            [WRITE, offset, len @ ..=MAX_LEN] => (Request::Write(offset), len),
            [PUNCH_HOLE, offset, len] => (Request::PunchHole(offset, len), 0),
            _ => fail!("the request is not understood"),
        };
        buffer.resize(len as usize, 0);
        if let Request::Write(_) = request {
            stream.read_exact(&mut buffer)?;
        }
        let error = carry_out(request, &mut buffer).err().map(|it| it.to_string());
        stream.write_all(&(error.as_ref().map_or(0, String::len) as u64).to_le_bytes())?;
        match (error, request) {
            (Some(error), _) => stream.write_all(error.as_bytes())?,
            (None, Request::Read(_)) => stream.write_all(&buffer)?,
            (None, _) => {}
        }
    }
}
