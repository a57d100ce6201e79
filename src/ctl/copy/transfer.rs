//! Copies an instant into a file, from the start of the disk to its end.

use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;

use super::destination::Destination;
use super::folder::Parent;
use super::options::Common;
use super::session::{CHUNK, SLOTS, Session};
use super::space::GuardedFile;
use crate::base::Context;
use crate::ctl::progress::Progress;
use crate::disk::{GRANULE, Qcow2Writer, Reflink, Run, is_zero};

const _: () = assert!(GRANULE == Qcow2Writer::CLUSTER);
/// Writing back begins after so many bytes, so that the last sync has little left to do.
const WRITE_BACK_STEP: u64 = 8 << 20;

/// What kind of file to write.
#[derive(Clone, Copy, Debug)]
pub enum Layout<'p> {
    Raw,
    Qcow2 { compresses: bool, parent: Option<&'p Parent>, token: Option<u64> },
}

struct Sink<'f> {
    file: &'f GuardedFile,
    /// Missing for a raw file.
    qcow2: Option<Qcow2Writer<'f>>,
    /// Up to here, zeroes must hide a parent's data.
    parent_size: u64,
    unwritten: u64,
}

impl Sink<'_> {
    fn zero(&mut self, bytes: Range<u64>) -> io::Result<()> {
        self.qcow2
            .as_mut()
            .map_or(Ok(()), |it| it.zero(bytes.start..bytes.end.min(self.parent_size)))
    }

    fn write(&mut self, mut offset: u64, mut data: &[u8]) -> io::Result<()> {
        self.unwritten += data.len() as u64;
        while let Some(first) = data.chunks(GRANULE as usize).next().map(is_zero) {
            let alike =
                data.chunks(GRANULE as usize).skip(1).take_while(|it| is_zero(it) == first).count()
                    + 1;
            let (run, rest) = data.split_at(data.len().min(alike * GRANULE as usize));
            self.file.make_room(if first { 0 } else { run.len() as u64 })?;
            match &mut self.qcow2 {
                _ if first => self.zero(offset..offset + run.len() as u64)?,
                Some(writer) => writer.write(offset, run)?,
                None => self.file.write_all_at(run, offset)?,
            }
            (offset, data) = (offset + run.len() as u64, rest);
        }
        if self.unwritten >= WRITE_BACK_STEP {
            self.unwritten = 0;
            // SAFETY: the call takes no pointer. The last sync reports whatever goes wrong.
            unsafe {
                libc::sync_file_range(self.file.as_raw_fd(), 0, 0, libc::SYNC_FILE_RANGE_WRITE)
            };
        }
        Ok(())
    }
}

struct Transfer<'t> {
    session: &'t mut Session,
    destination: &'t Destination,
    sink: Sink<'t>,
    progress: Progress,
    may_reflink: bool,
    /// What is yet to go to the sink, in order, each with the slot that it is being read into.
    waiting: VecDeque<(Range<u64>, Option<usize>)>,
    next_slot: usize,
}

impl Transfer<'_> {
    fn copy(&mut self, Run { mut bytes, has_data, .. }: Run) -> io::Result<()> {
        if !has_data {
            self.waiting.push_back((bytes, None));
            return self.write_all_but(SLOTS - 1);
        }
        while !bytes.is_empty() {
            let chunk = bytes.start..bytes.end.min(bytes.start + CHUNK);
            bytes.start = chunk.end;
            if !(self.may_reflink && self.reflink(&chunk)?) {
                self.session.start_read(&chunk, self.next_slot)?;
                self.waiting.push_back((chunk, Some(self.next_slot)));
                self.next_slot = (self.next_slot + 1) % SLOTS;
                self.write_all_but(SLOTS - 1)?;
            }
        }
        Ok(())
    }

    fn reflink(&mut self, chunk: &Range<u64>) -> io::Result<bool> {
        self.write_all_but(0)?;
        self.destination.file.make_room(0).context(self.destination.path.display())?;
        let mut share = |place: u64| {
            let outcome = self.session.reflink(chunk.clone(), place)?;
            self.may_reflink = outcome != Reflink::Unsupported;
            if outcome != Reflink::Shared {
                // It may have shared a part.
                let _ = self.destination.file.set_len(place);
            }
            Ok(outcome == Reflink::Shared)
        };
        let is_shared = match &mut self.sink.qcow2 {
            Some(writer) => writer.place(chunk.clone(), share)?,
            None => share(chunk.start)?,
        };
        if is_shared {
            self.progress.add(chunk.end - chunk.start);
        }
        Ok(is_shared)
    }

    fn write_all_but(&mut self, count: usize) -> io::Result<()> {
        while self.waiting.len() > count
            && let Some((bytes, slot)) = self.waiting.pop_front()
        {
            let written = match slot {
                None => self.sink.zero(bytes.clone()),
                Some(slot) => self.sink.write(bytes.start, self.session.finish_read(&bytes, slot)?),
            };
            written.context(format_args!("cannot write {}", self.destination.path.display()))?;
            if slot.is_some() {
                self.progress.add(bytes.end - bytes.start);
            }
        }
        Ok(())
    }
}

fn data_bytes(session: &mut Session) -> io::Result<u64> {
    let (mut offset, mut total) = (0, 0);
    while offset < session.size {
        let (runs, end) = session.block_status(offset..session.size)?;
        total += runs
            .iter()
            .filter(|run| run.has_data)
            .map(|run| run.bytes.end - run.bytes.start)
            .sum::<u64>();
        offset = end;
    }
    Ok(total)
}

/// Returns the bytes of data that were copied.
pub fn run(
    session: &mut Session,
    destination: &Destination,
    layout: Layout<'_>,
    common: &Common,
) -> io::Result<u64> {
    let (file, size) = (&*destination.file, session.size);
    let (compresses, parent, token) = match layout {
        Layout::Raw => (None, None, None),
        Layout::Qcow2 { compresses, parent, token } => (Some(compresses), parent, token),
    };
    let qcow2 = compresses.map(|compresses| Qcow2Writer::new(file, size, compresses));
    let progress =
        Progress::new(&session.name, common.bandwidth).with_bar(|| data_bytes(session))?;
    file.make_room(0).context(destination.path.display())?;
    let may_reflink = compresses != Some(true) && session.offer_target(file)?;
    let mut transfer = Transfer {
        sink: Sink { file, qcow2, parent_size: parent.map_or(0, |it| it.size), unwritten: 0 },
        progress,
        may_reflink,
        waiting: VecDeque::new(),
        next_slot: 0,
        session,
        destination,
    };
    let mut offset = 0;
    while offset < size {
        let (runs, end) = transfer.session.block_status(offset..size)?;
        runs.into_iter().try_for_each(|run| transfer.copy(run))?;
        transfer.write_all_but(0)?;
        offset = end;
    }
    let finished = match transfer.sink.qcow2 {
        Some(writer) => writer.finish(parent.map(|it| &*it.name), token),
        None => file.set_len(size),
    };
    finished.context(format_args!("cannot write {}", destination.path.display()))?;
    Ok(transfer.progress.bytes)
}
