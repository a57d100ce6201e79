//! A read-only NBD server for one client: fixed newstyle, with structured replies and block status.

use std::io::{self, Read, Write};
use std::ops::Range;

use zerocopy::big_endian::{U32, U64};
use zerocopy::{FromBytes, IntoBytes};

use super::nbd_layout::*;
use super::session::CHUNK;
use crate::base::fail;
use crate::disk::{GRANULE, Run};

const ALLOCATION: &str = "base:allocation";
/// What has changed between the last backup and the instant.
pub const CHANGES: &str = "qemu:dirty-bitmap:backup";

const MAX_OPTION: u32 = 64 << 10;
const MAX_READ: u32 = 32 << 20;

/// What is exported. Ranges are whole granules, but for the disk's last.
pub trait Source {
    /// In bytes.
    fn size(&self) -> u64;
    /// Whether the changes since the last backup are known.
    fn has_changes(&self) -> bool;
    /// Reads `bytes`, a mebibyte at most, and appends the `wanted` part of them to `data`.
    fn read(&self, bytes: Range<u64>, wanted: Range<usize>, data: &mut Vec<u8>) -> io::Result<()>;
    /// The runs in a first part of `bytes`.
    fn runs(&self, bytes: Range<u64>) -> io::Result<Vec<Run>>;
}

fn receive<T: FromBytes + IntoBytes>(source: &mut impl Read) -> io::Result<T> {
    let mut message = T::new_zeroed();
    source.read_exact(message.as_mut_bytes()).map(|()| message)
}

fn number(source: &mut impl Read) -> io::Result<u32> {
    receive(source).map(U32::get)
}

/// Bytes that follow their length.
fn counted(source: &mut impl Read) -> io::Result<Vec<u8>> {
    let len @ ..=MAX_OPTION = number(source)? else { fail!(Protocol, "an option is too long") };
    let mut bytes = vec![0; len as usize];
    source.read_exact(&mut bytes).map(|()| bytes)
}

/// The kind and the payload of one part of a structured reply.
type Chunk = (u16, Vec<u8>);

/// One connection.
pub struct Client<'s, S> {
    stream: S,
    source: &'s dyn Source,
    size: u64,
    is_structured: bool,
    /// Those that it has chosen. Each has its index as its id.
    contexts: Vec<&'static str>,
}

impl<'s, S: Read + Write> Client<'s, S> {
    /// A client that has just connected.
    pub fn new(stream: S, source: &'s dyn Source) -> Self {
        Self { stream, source, size: source.size(), is_structured: false, contexts: Vec::new() }
    }

    /// Answers the requests that follow the negotiation, until the client leaves.
    pub fn serve(&mut self) -> io::Result<()> {
        while self.serve_request()? {}
        Ok(())
    }

    fn answer(&mut self, option: u32, kind: u32, parts: &[&[u8]]) -> io::Result<()> {
        let data = parts.concat();
        let header = OptionReply {
            magic: magic::OPTION_REPLY.into(),
            option: option.into(),
            kind: kind.into(),
            len: (data.len() as u32).into(),
        };
        self.stream.write_all(&[header.as_bytes(), &data].concat())
    }

    /// Returns whether the client goes on to requests. There is one export, under any name.
    pub fn negotiate(&mut self) -> io::Result<bool> {
        let flags = (FIXED_NEWSTYLE | NO_ZEROES).into();
        let greeting = Greeting { magic: [magic::GREETING, magic::OPTION], flags };
        self.stream.write_all(greeting.as_bytes())?;
        let wants_zeroes = number(&mut self.stream)? & u32::from(NO_ZEROES) == 0;
        let padding: &[u8] = if wants_zeroes { &[0; 124] } else { &[] };
        let export = ExportInfo { size: self.size.into(), flags: EXPORT_FLAGS.into() };
        while receive::<[u8; 8]>(&mut self.stream)? == magic::OPTION {
            let (option, data) = (number(&mut self.stream)?, counted(&mut self.stream)?);
            let mut kind = reply::ACK;
            match option {
                option::EXPORT_NAME => {
                    self.stream.write_all(&[export.as_bytes(), padding].concat())?;
                    return Ok(true);
                }
                option::ABORT => {}
                option::LIST => self.answer(option, reply::SERVER, &[&[0; 4]])?,
                option::INFO | option::GO => {
                    let [minimum, preferred, maximum] = [1, GRANULE as u32, MAX_READ].map(U32::new);
                    let sizes = BlockSizes { minimum, preferred, maximum };
                    for (info, data) in
                        [(INFO_EXPORT, export.as_bytes()), (INFO_BLOCK_SIZE, sizes.as_bytes())]
                    {
                        self.answer(option, reply::INFO, &[&info.to_be_bytes(), data])?;
                    }
                }
                option::STRUCTURED_REPLY => self.is_structured = true,
                option::LIST_CONTEXTS | option::SET_CONTEXTS => {
                    match self.contexts_in(option, &data) {
                        Ok(contexts) if self.is_structured || option == option::LIST_CONTEXTS => {
                            for (id, name) in (0..).zip(&contexts) {
                                self.answer(
                                    option,
                                    reply::CONTEXT,
                                    &[U32::new(id).as_bytes(), name.as_bytes()],
                                )?;
                            }
                            if option == option::SET_CONTEXTS {
                                self.contexts = contexts;
                            }
                        }
                        _ => kind = reply::INVALID,
                    }
                }
                _ => kind = reply::UNSUPPORTED,
            }
            self.answer(option, kind, &[])?;
            if matches!(option, option::GO | option::ABORT) {
                return Ok(option == option::GO);
            }
        }
        Ok(false)
    }

    fn contexts_in(&self, option: u32, mut data: &[u8]) -> io::Result<Vec<&'static str>> {
        let _export_name = counted(&mut data)?;
        let queries =
            (0..number(&mut data)?).map(|_| counted(&mut data)).collect::<io::Result<Vec<_>>>()?;
        let is_listing = option == option::LIST_CONTEXTS;
        let is_wanted = |name: &&str| {
            let is_begun_by =
                |query: &[u8]| query.ends_with(b":") && name.as_bytes().starts_with(query);
            is_listing && queries.is_empty()
                || queries.iter().any(|it| it == name.as_bytes() || is_listing && is_begun_by(it))
        };
        let changes = self.source.has_changes().then_some(CHANGES);
        Ok([ALLOCATION].into_iter().chain(changes).filter(is_wanted).collect())
    }

    /// Returns whether more may follow.
    fn serve_request(&mut self) -> io::Result<bool> {
        let request: Request = receive(&mut self.stream)?;
        let (command, offset, len) =
            (request.command.get(), request.offset.get(), u64::from(request.len));
        if request.magic != magic::REQUEST || command == command::DISCONNECT {
            return Ok(false);
        }
        if command == command::WRITE {
            io::copy(&mut (&mut self.stream).take(len), &mut io::sink())?;
        }
        let bytes = Some(offset..offset.saturating_add(len))
            .filter(|it| !it.is_empty() && it.end <= self.size);
        let chunks = match (command, bytes) {
            (command::WRITE | command::TRIM | command::WRITE_ZEROES, _) => Err(libc::EPERM),
            (command::READ, Some(bytes)) if request.len <= MAX_READ => {
                self.read(bytes).map(|it| vec![(chunk::DATA, it)]).or(Err(libc::EIO))
            }
            (command::BLOCK_STATUS, Some(bytes)) if !self.contexts.is_empty() => {
                self.status(bytes, request.flags.get() & ONE_EXTENT != 0).or(Err(libc::EIO))
            }
            _ => Err(libc::EINVAL),
        };
        self.reply(request.cookie, chunks.map_err(|errno| U32::new(errno as u32))).map(|()| true)
    }

    fn reply(&mut self, cookie: U64, chunks: Result<Vec<Chunk>, U32>) -> io::Result<()> {
        if !self.is_structured {
            // Only a read succeeds here, and its data goes without the offset.
            let (error, data) = match &chunks {
                Ok(chunks) => (U32::ZERO, &chunks[0].1[size_of::<U64>()..]),
                Err(error) => (*error, &[][..]),
            };
            let header = SimpleReply { magic: magic::SIMPLE_REPLY.into(), error, cookie };
            self.stream.write_all(header.as_bytes())?;
            return self.stream.write_all(data);
        }
        let chunks = chunks.unwrap_or_else(|error| {
            vec![(chunk::ERROR, ErrorChunk { error, message_len: 0.into() }.as_bytes().to_vec())]
        });
        for (index, (kind, data)) in chunks.iter().enumerate() {
            let header = ChunkHeader {
                magic: magic::CHUNK.into(),
                is_last: u16::from(index + 1 == chunks.len()).into(),
                kind: (*kind).into(),
                cookie,
                len: (data.len() as u32).into(),
            };
            self.stream.write_all(header.as_bytes())?;
            self.stream.write_all(data)?;
        }
        Ok(())
    }

    fn whole_granules(&self, bytes: &Range<u64>) -> Range<u64> {
        bytes.start - bytes.start % GRANULE..bytes.end.next_multiple_of(GRANULE).min(self.size)
    }

    /// The offset, and the data.
    fn read(&self, bytes: Range<u64>) -> io::Result<Vec<u8>> {
        let (mut data, whole) = (bytes.start.to_be_bytes().to_vec(), self.whole_granules(&bytes));
        data.reserve_exact((bytes.end - bytes.start) as usize);
        for start in whole.clone().step_by(CHUNK as usize) {
            let part = start..whole.end.min(start + CHUNK);
            let wanted = bytes.start.saturating_sub(start) as usize
                ..(bytes.end.min(part.end) - start) as usize;
            self.source.read(part, wanted, &mut data)?;
        }
        Ok(data)
    }

    fn status(&self, bytes: Range<u64>, wants_one: bool) -> io::Result<Vec<Chunk>> {
        let runs = self.source.runs(self.whole_granules(&bytes))?;
        let describe = |(id, context): (u32, &&str)| {
            let extents = runs.iter().take(if wants_one { 1 } else { usize::MAX }).map(|run| {
                let flags = match *context {
                    CHANGES => run.is_changed.into(),
                    _ => u32::from(!run.has_data) * IS_HOLE_OF_ZEROES,
                };
                let len = run.bytes.end.min(bytes.end) - run.bytes.start.max(bytes.start);
                Extent { len: (len as u32).into(), flags: flags.into() }
            });
            (chunk::BLOCK_STATUS, [&id.to_be_bytes(), Vec::from_iter(extents).as_bytes()].concat())
        };
        Ok((0..).zip(&self.contexts).map(describe).collect())
    }
}
