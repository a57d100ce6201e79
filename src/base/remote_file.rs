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
use zerocopy::little_endian::U64;
use zerocopy::{FromBytes, Immutable, IntoBytes};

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
    /// Free a range, given by its offset and length.
    PunchHole(u64, u64),
}

impl Request {
    /// Performs the request on `file`, with the `data` that is read or written.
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

/// The client.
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
                call(stream, exclusive, Header::new(READ, offset, target.len() as u64), &[], target)
            }
            Self::Direct(file) => file.read_exact_at(target, offset),
        }
    }

    /// Writes `data` at `offset`.
    pub fn write_all_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        match self {
            Self::Served(stream, exclusive) => call(
                stream,
                exclusive,
                Header::new(WRITE, offset, data.len() as u64),
                data,
                &mut [],
            ),
            Self::Direct(file) => file.write_all_at(data, offset),
        }
    }

    /// Frees `len` bytes from `offset`.
    pub fn punch_hole(&self, offset: u64, len: u64) -> io::Result<()> {
        match self {
            Self::Served(stream, exclusive) => {
                call(stream, exclusive, Header::new(PUNCH_HOLE, offset, len), &[], &mut [])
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

/// A request on the wire. The data of a write follows it.
#[derive(Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Header {
    operation: U64,
    offset: U64,
    len: U64,
}
const _: () = assert!(size_of::<Header>() == 24);

impl Header {
    fn new(operation: u64, offset: u64, len: u64) -> Self {
        Self { operation: operation.into(), offset: offset.into(), len: len.into() }
    }
}

fn call(
    mut stream: &UnixStream,
    exclusive: &Mutex<()>,
    request: Header,
    data: &[u8],
    target: &mut [u8],
) -> io::Result<()> {
    let _exclusive = lock(exclusive);
    stream.write_all(request.as_bytes())?;
    stream.write_all(data)?;
    // The reply starts with the length of an error's text. It has no room for the code.
    let mut error_len = U64::ZERO;
    stream.read_exact(error_len.as_mut_bytes())?;
    match error_len.get() {
        0 => stream.read_exact(target),
        len => {
            let mut error = vec![0; len.min(MAX_LEN) as usize];
            stream.read_exact(&mut error)?;
            fail!(Io, "{}", String::from_utf8_lossy(&error))
        }
    }
}

/// The server. Gives each request to `carry_out`, until the stream fails or closes.
pub fn serve(
    mut stream: UnixStream,
    carry_out: impl Fn(Request, &mut [u8]) -> io::Result<()>,
) -> io::Result<()> {
    let mut buffer = Vec::new();
    loop {
        let mut header = Header::default();
        stream.read_exact(header.as_mut_bytes())?;
        let (offset, len) = (header.offset.get(), header.len.get());
        let (request, len) = match header.operation.get() {
            READ if len <= MAX_LEN => (Request::Read(offset), len),
            WRITE if len <= MAX_LEN => (Request::Write(offset), len),
            PUNCH_HOLE => (Request::PunchHole(offset, len), 0),
            _ => fail!(Protocol, "the request is not understood"),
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::text::hex;

    /// The two ends may be of different releases.
    #[test]
    fn the_messages_are_those_of_earlier_releases() {
        let (ours, mut theirs) = UnixStream::pair().unwrap();
        theirs.write_all(&hex("00*8 abcd  00*8  02 00*7 6e6f")).unwrap();
        let (file, mut data) = (RemoteFile::Served(ours, Mutex::default()), [0; 2]);
        file.read_exact_at(&mut data, 0x102).unwrap();
        file.write_all_at(&data, 3).unwrap();
        assert_eq!(file.punch_hole(4, 5).unwrap_err().to_string(), "no");
        drop(file);
        let mut sent = Vec::new();
        theirs.read_to_end(&mut sent).unwrap();
        let changes = "01 00*7 03 00*7 02 00*7 abcd  02 00*7 04 00*7 05 00*7";
        assert_eq!(sent, hex(&format!("00*8 0201 00*6 02 00*7 {changes}")));
    }
}
