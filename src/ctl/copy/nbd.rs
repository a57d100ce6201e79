//! A read-only NBD server for one client: fixed newstyle, with structured replies and block status.

use std::io::{self, Read, Write};
use std::ops::Range;

use super::session::CHUNK;
use crate::base::fail;
use crate::disk::copy::{GRANULE, Run};

const ALLOCATION: &str = "base:allocation";
/// What has changed between the last backup and the instant.
pub const CHANGES: &str = "qemu:dirty-bitmap:backup";

mod magic {
    pub const OPTION: &[u8] = b"IHAVEOPT";
    pub const OPTION_REPLY: u64 = 0x0003_e889_0455_65a9;
    pub const REQUEST: u64 = 0x2560_9513;
    pub const SIMPLE_REPLY: u64 = 0x6744_6698;
    pub const CHUNK: u64 = 0x668e_33ef;
}

mod option {
    pub const EXPORT_NAME: u64 = 1;
    pub const ABORT: u64 = 2;
    pub const LIST: u64 = 3;
    pub const INFO: u64 = 6;
    pub const GO: u64 = 7;
    pub const STRUCTURED_REPLY: u64 = 8;
    pub const LIST_CONTEXTS: u64 = 9;
    pub const SET_CONTEXTS: u64 = 10;
}

mod reply {
    pub const ACK: u64 = 1;
    pub const SERVER: u64 = 2;
    pub const INFO: u64 = 3;
    pub const CONTEXT: u64 = 4;
    pub const UNSUPPORTED: u64 = 1 << 31 | 1;
    pub const INVALID: u64 = 1 << 31 | 3;
}

mod command {
    pub const READ: u64 = 0;
    pub const WRITE: u64 = 1;
    pub const DISCONNECT: u64 = 2;
    pub const TRIM: u64 = 4;
    pub const WRITE_ZEROES: u64 = 6;
    pub const BLOCK_STATUS: u64 = 7;
}

mod chunk {
    pub const DATA: u64 = 1;
    pub const BLOCK_STATUS: u64 = 5;
    pub const ERROR: u64 = 1 << 15 | 1;
}

const FIXED_NEWSTYLE: u64 = 1;
const NO_ZEROES: u64 = 2;
/// It has flags, is read-only, and may be used over several connections.
const EXPORT_FLAGS: u64 = 1 | 2 | 1 << 8;
const ONE_EXTENT: u64 = 1 << 3;
const IS_HOLE_OF_ZEROES: u64 = 3;
const MAX_OPTION: u64 = 64 << 10;
const MAX_READ: u64 = 32 << 20;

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

/// Big-endian numbers, each with its length in bytes.
fn encode(fields: &[(u64, usize)]) -> Vec<u8> {
    fields.iter().flat_map(|(value, len)| value.to_be_bytes().into_iter().skip(8 - len)).collect()
}

fn number(source: &mut impl Read, len: usize) -> io::Result<u64> {
    let mut bytes = [0; 8];
    source.read_exact(&mut bytes[8 - len..]).map(|()| u64::from_be_bytes(bytes))
}

/// Bytes that follow their length.
fn counted(source: &mut impl Read) -> io::Result<Vec<u8>> {
    let len @ ..=MAX_OPTION = number(source, 4)? else { fail!(Protocol, "an option is too long") };
    let mut bytes = vec![0; len as usize];
    source.read_exact(&mut bytes).map(|()| bytes)
}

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

    fn answer(&mut self, option: u64, kind: u64, data: &[u8]) -> io::Result<()> {
        let header =
            encode(&[(magic::OPTION_REPLY, 8), (option, 4), (kind, 4), (data.len() as u64, 4)]);
        self.stream.write_all(&[&header, data].concat())
    }

    /// Returns whether the client goes on to requests. There is one export, under any name.
    pub fn negotiate(&mut self) -> io::Result<bool> {
        self.stream.write_all(
            &[b"NBDMAGIC", magic::OPTION, &encode(&[(FIXED_NEWSTYLE | NO_ZEROES, 2)])].concat(),
        )?;
        let padding = if number(&mut self.stream, 4)? & NO_ZEROES == 0 { 124 } else { 0 };
        let facts = encode(&[(self.size, 8), (EXPORT_FLAGS, 2)]);
        while number(&mut self.stream, 8)?.to_be_bytes() == magic::OPTION {
            let (option, data) = (number(&mut self.stream, 4)?, counted(&mut self.stream)?);
            let mut verdict = reply::ACK;
            match option {
                option::EXPORT_NAME => {
                    return self
                        .stream
                        .write_all(&[facts, vec![0; padding]].concat())
                        .map(|()| true);
                }
                option::ABORT => {}
                option::LIST => self.answer(option, reply::SERVER, &[0; 4])?,
                option::INFO | option::GO => {
                    self.answer(option, reply::INFO, &[&[0, 0], &facts[..]].concat())?;
                    self.answer(
                        option,
                        reply::INFO,
                        &encode(&[(3, 2), (1, 4), (GRANULE, 4), (MAX_READ, 4)]),
                    )?;
                }
                option::STRUCTURED_REPLY => self.is_structured = true,
                option::LIST_CONTEXTS | option::SET_CONTEXTS => {
                    match self.contexts_in(option, &data) {
                        Ok(contexts) if self.is_structured || option == option::LIST_CONTEXTS => {
                            for (id, name) in (0..).zip(&contexts) {
                                self.answer(
                                    option,
                                    reply::CONTEXT,
                                    &[&encode(&[(id, 4)]), name.as_bytes()].concat(),
                                )?;
                            }
                            if option == option::SET_CONTEXTS {
                                self.contexts = contexts;
                            }
                        }
                        _ => verdict = reply::INVALID,
                    }
                }
                _ => verdict = reply::UNSUPPORTED,
            }
            self.answer(option, verdict, &[])?;
            if matches!(option, option::GO | option::ABORT) {
                return Ok(option == option::GO);
            }
        }
        Ok(false)
    }

    fn contexts_in(&self, option: u64, mut data: &[u8]) -> io::Result<Vec<&'static str>> {
        let _export_name = counted(&mut data)?;
        let queries = (0..number(&mut data, 4)?)
            .map(|_| counted(&mut data))
            .collect::<io::Result<Vec<_>>>()?;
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
        let mut header = [0; 28];
        self.stream.read_exact(&mut header)?;
        let mut fields = &header[..];
        let [mark, flags, command, cookie, offset, len] =
            [4, 2, 2, 8, 8, 4].map(|len| number(&mut fields, len).unwrap_or(0));
        if mark != magic::REQUEST || command == command::DISCONNECT {
            return Ok(false);
        }
        if command == command::WRITE {
            io::copy(&mut (&mut self.stream).take(len), &mut io::sink())?;
        }
        let bytes = Some(offset..offset.saturating_add(len))
            .filter(|it| !it.is_empty() && it.end <= self.size);
        let chunks = match (command, bytes) {
            (command::WRITE | command::TRIM | command::WRITE_ZEROES, _) => Err(libc::EPERM),
            (command::READ, Some(bytes)) if len <= MAX_READ => {
                self.read(bytes).map(|it| vec![(chunk::DATA, it)]).or(Err(libc::EIO))
            }
            (command::BLOCK_STATUS, Some(bytes)) if !self.contexts.is_empty() => {
                self.status(bytes, flags & ONE_EXTENT != 0).or(Err(libc::EIO))
            }
            _ => Err(libc::EINVAL),
        };
        if !self.is_structured {
            let (error, data) = chunks
                .as_ref()
                .map_or_else(|error| (*error as u64, &[][..]), |it| (0, &it[0].1[8..]));
            self.stream.write_all(&encode(&[(magic::SIMPLE_REPLY, 4), (error, 4), (cookie, 8)]))?;
            return self.stream.write_all(data).map(|()| true);
        }
        let chunks = chunks
            .unwrap_or_else(|error| vec![(chunk::ERROR, encode(&[(error as u64, 4), (0, 2)]))]);
        for (index, (kind, data)) in chunks.iter().enumerate() {
            let is_last = u64::from(index + 1 == chunks.len());
            self.stream.write_all(&encode(&[
                (magic::CHUNK, 4),
                (is_last, 2),
                (*kind, 2),
                (cookie, 8),
                (data.len() as u64, 4),
            ]))?;
            self.stream.write_all(data)?;
        }
        Ok(true)
    }

    fn whole_granules(&self, bytes: &Range<u64>) -> Range<u64> {
        bytes.start - bytes.start % GRANULE..bytes.end.next_multiple_of(GRANULE).min(self.size)
    }

    /// The offset, and the data.
    fn read(&self, bytes: Range<u64>) -> io::Result<Vec<u8>> {
        let (mut data, whole) = (encode(&[(bytes.start, 8)]), self.whole_granules(&bytes));
        data.reserve_exact((bytes.end - bytes.start) as usize);
        for start in whole.clone().step_by(CHUNK as usize) {
            let part = start..whole.end.min(start + CHUNK);
            let wanted = bytes.start.saturating_sub(start) as usize
                ..(bytes.end.min(part.end) - start) as usize;
            self.source.read(part, wanted, &mut data)?;
        }
        Ok(data)
    }

    fn status(&self, bytes: Range<u64>, wants_one: bool) -> io::Result<Vec<(u64, Vec<u8>)>> {
        let runs = self.source.runs(self.whole_granules(&bytes))?;
        let describe = |(id, context): (u64, &&str)| {
            let extents =
                runs.iter().take(if wants_one { 1 } else { usize::MAX }).flat_map(|run| {
                    let flags = match *context {
                        CHANGES => run.is_changed.into(),
                        _ => u64::from(!run.has_data) * IS_HOLE_OF_ZEROES,
                    };
                    [
                        (run.bytes.end.min(bytes.end) - run.bytes.start.max(bytes.start), 4),
                        (flags, 4),
                    ]
                });
            (chunk::BLOCK_STATUS, encode(&Vec::from_iter([(id, 4)].into_iter().chain(extents))))
        };
        Ok((0..).zip(&self.contexts).map(describe).collect())
    }
}
