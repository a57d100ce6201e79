//! An image or a snapshot that is only read.
//!
//! What is removed under a reader reads as a hole, with no error. So a read that may have met a
//! hole is answered only once the cluster has said that the image is still there.

use std::io;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;

use super::header::Header;
use super::image::{CLOSE_TIMEOUT, Image, finish};
use super::watch::Watch;
use crate::base::{Code, fail};
use crate::disk::layer::is_zero;
use crate::disk::store::remote::helper::client::{Client, spawn};
use crate::disk::store::remote::helper::pending::PendingRequest;
use crate::disk::store::remote::wire::Opcode;

pub struct Reader {
    image: Image,
    watch: Watch,
    /// Takes the reads that may have met a hole.
    unconfirmed: Option<Sender<PendingRequest>>,
    /// The size of the pieces that read as zeroes once removed. `None` for a clone, where the
    /// parent's data would show instead.
    hole_size: Option<u64>,
}

impl Reader {
    pub fn new(
        image: Image,
        header: Option<Header>,
        snapshot: Option<u64>,
        watch: Watch,
        name: &str,
    ) -> io::Result<Self> {
        let hole_size = (!image.has_parent()?).then_some(image.stripe_unit()?.max(1));
        let unconfirmed = match header.map(|header| (readable_length(&header, snapshot), header)) {
            Some((Ok(_), header)) => {
                let (unconfirmed, reads) = mpsc::channel();
                spawn("rbd-holes", move || confirm_reads(&header, snapshot, &reads))?;
                Some(unconfirmed)
            }
            failed => {
                let why = failed.and_then(|(outcome, _)| outcome.err()).map(|it| it.to_string());
                let why = why.as_deref().unwrap_or("it has image format 1");
                log::warn!("if {name} is removed, it will read as zeroes: {why}");
                None
            }
        };
        Ok(Self { image, watch, unconfirmed, hole_size })
    }

    fn read(&self, pending: PendingRequest) {
        let (unconfirmed, hole_size) = (self.unconfirmed.clone(), self.hole_size);
        self.image.start(pending, move |mut pending, result| {
            let offset = pending.request.offset;
            let may_be_hole = result == pending.request.len as isize
                && hole_size.is_none_or(|size| has_zero_piece(offset, pending.data(), size));
            match unconfirmed.filter(|_| may_be_hole) {
                Some(unconfirmed) => drop(unconfirmed.send(pending)),
                None => finish(pending, result),
            }
        });
    }
}

/// Whether `data`, from `offset`, has nothing but zeroes between two multiples of `size`.
fn has_zero_piece(offset: u64, data: &[u8], size: u64) -> bool {
    let (first, rest) = data.split_at(data.len().min((size - offset % size) as usize));
    is_zero(first) || rest.chunks(size as usize).any(is_zero)
}

/// Up to where the data is still there.
fn readable_length(header: &Header, snapshot: Option<u64>) -> io::Result<u64> {
    let length = match snapshot {
        Some(id) => header.has_snapshot(id)?.then_some(u64::MAX),
        None if header.pool.is_in_trash(&header.image_id)? => None,
        None => header.length()?,
    };
    let Some(length) = length else {
        fail!(ChangedOutside, "it has been removed from the cluster")
    };
    Ok(length)
}

/// Asks the cluster once for all the reads that have ended so far, and then answers them.
fn confirm_reads(header: &Header, snapshot: Option<u64>, reads: &Receiver<PendingRequest>) {
    while let Ok(first) = reads.recv() {
        let batch: Vec<PendingRequest> = [first].into_iter().chain(reads.try_iter()).collect();
        let length = readable_length(header, snapshot);
        for pending in batch {
            let outcome = match &length {
                Ok(length) if pending.request.end() <= *length => Ok(1),
                Ok(length) => Err(Code::ChangedOutside
                    .error(format_args!("it was shrunk to {length} bytes from outside"))),
                Err(error) => Err(Code::of(error).error(error)),
            };
            pending.finish(outcome);
        }
    }
}

impl Client for Reader {
    fn start(&self, batch: &mut Vec<PendingRequest>) {
        for pending in batch.drain(..) {
            match pending.request.opcode {
                Opcode::Read => self.read(pending),
                Opcode::Measure => pending.finish(self.image.length()),
                Opcode::Flush | Opcode::ProbeLock => pending.finish(Ok(1)),
                Opcode::Lock => pending.finish(self.watch.begin().map(|()| 1)),
                Opcode::Unlock => {
                    self.watch.end();
                    pending.finish(Ok(0));
                }
                _ => pending.finish(Err(io::ErrorKind::Unsupported.into())),
            }
        }
    }

    fn timeout(&self) -> Duration {
        CLOSE_TIMEOUT
    }

    fn close(&self) {
        self.watch.end();
    }
}

#[cfg(test)]
mod tests {
    use super::has_zero_piece;

    #[test]
    fn a_hole_is_whatever_a_read_has_of_one_piece() {
        assert!(has_zero_piece(3, &[0, 1, 1, 1, 1], 4));
        assert!(has_zero_piece(0, &[1, 1, 1, 1, 0], 4));
        assert!(has_zero_piece(3, &[1, 0, 0, 0, 0, 1], 4));
        assert!(!has_zero_piece(1, &[1, 0, 0, 0, 0, 1], 4));
    }
}
