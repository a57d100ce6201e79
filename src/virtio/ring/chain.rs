//! Reads a chain of descriptors, once, into a header, data and a status byte.
//!
//! Any layout is accepted: the chain is a readable stream followed by a writable one. The
//! iterator of `virtio-queue` will not do, since it ends silently on a broken chain and cannot
//! start from a head that recovery has found.

use virtio_bindings::virtio_ring::{VRING_DESC_F_INDIRECT, VRING_DESC_F_NEXT, VRING_DESC_F_WRITE};
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, IntoBytes, transmute};

use super::Ring;
use super::memory::{self, Translator};
use crate::disk::{Buffers, Segment};
use crate::virtio::blk::limits::MAX_SEGMENTS;
use crate::virtio::blk::{Frame, HEADER_LEN};

/// `struct virtq_desc`, as the guest writes it.
#[derive(FromBytes)]
#[repr(C)]
struct VirtqDesc {
    addr: U64,
    len: U32,
    flags: U16,
    next: U16,
}

const DESCRIPTOR_LEN: u64 = size_of::<VirtqDesc>() as u64;
const _: () = assert!(DESCRIPTOR_LEN == 16);

/// What is wrong with a chain.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ChainError {
    #[error("its descriptors form a loop")]
    Loop,
    #[error("a descriptor index is out of range")]
    BadIndex,
    #[error("an indirect table is nested or malformed")]
    BadTable,
    #[error("a buffer is not in guest memory")]
    Unmapped,
    #[error("a readable descriptor follows a writable one")]
    ReadableAfterWritable,
    #[error("it has more than {MAX_SEGMENTS} segments")]
    TooLong,
    #[error("it is too short for a header and a status")]
    TooShort,
}

/// A chain that has been read. Its pointers are valid for as long as the translator lives.
pub struct Chain {
    /// The request, or why there is none.
    pub frame: Result<Frame, ChainError>,
    /// The last writable byte. Even a broken chain has one if its end can be found.
    pub status: Option<*mut u8>,
}

/// A descriptor in native integers, wide enough for sums.
#[derive(Clone, Copy)]
struct Descriptor {
    address: u64,
    len: u64,
    flags: u32,
    next: u16,
}

impl Descriptor {
    #[inline]
    fn decode(bytes: [u8; 16]) -> Self {
        let VirtqDesc { addr, len, flags, next } = transmute!(bytes);
        Self {
            address: addr.get(),
            len: len.get().into(),
            flags: flags.get().into(),
            next: next.get(),
        }
    }

    #[inline]
    fn has(&self, flag: u32) -> bool {
        self.flags & flag != 0
    }
}

/// Reads the chain at `head`, and appends its data, without header and status, to `data`.
///
/// # Safety
/// `data` must not be used once `memory` has been dropped, except to be cleared.
#[inline]
pub unsafe fn read(ring: &Ring, head: u16, memory: &Translator, data: &mut Buffers) -> Chain {
    let mut streams = Streams {
        memory,
        data,
        frame: Frame::default(),
        header_len: 0,
        last_writable: None,
        error: None,
    };
    match walk(ring, head, memory, |descriptor| streams.add(descriptor)) {
        Ok(()) => streams.finish(),
        Err(error) => Chain { frame: Err(error), status: None },
    }
}

/// Prefetches the first descriptors and the header of each chain at `heads`. The guest has just
/// written them on another CPU, and cache misses one after the other would dominate the cost.
#[inline]
pub fn prefetch(ring: &Ring, memory: &Translator, heads: impl Iterator<Item = u16> + Clone) {
    heads.clone().for_each(|head| ring.prefetch_descriptors(head));
    for first in heads.filter_map(|head| ring.descriptor(head)).map(Descriptor::decode) {
        if let Some(header) = memory.first_segment(first.address, 1) {
            memory::prefetch(header.start);
        }
    }
}

/// Calls `visit` with each buffer of the chain, in at most as many steps as its tables have.
#[inline]
fn walk(
    ring: &Ring,
    head: u16,
    memory: &Translator,
    mut visit: impl FnMut(Descriptor),
) -> Result<(), ChainError> {
    let mut table: Option<Descriptor> = None;
    let mut steps_left = u64::from(ring.size());
    let mut index = head;
    loop {
        steps_left = steps_left.checked_sub(1).ok_or(ChainError::Loop)?;
        let descriptor = Descriptor::decode(match table {
            None => ring.descriptor(index).ok_or(ChainError::BadIndex)?,
            Some(table) => {
                let offset =
                    Some(u64::from(index) * DESCRIPTOR_LEN).filter(|offset| *offset < table.len);
                let address = table.address.checked_add(offset.ok_or(ChainError::BadIndex)?);
                address.and_then(|address| memory.read_16(address)).ok_or(ChainError::Unmapped)?
            }
        });
        // Accepted even if not negotiated, because Windows drivers do that.
        if descriptor.has(VRING_DESC_F_INDIRECT) {
            let is_table = descriptor.len > 0 && descriptor.len.is_multiple_of(DESCRIPTOR_LEN);
            if table.is_some() || !is_table || descriptor.has(VRING_DESC_F_NEXT) {
                return Err(ChainError::BadTable);
            }
            (table, index, steps_left) =
                (Some(descriptor), 0, (descriptor.len / DESCRIPTOR_LEN).min(1 << 16));
            continue;
        }
        visit(descriptor);
        if !descriptor.has(VRING_DESC_F_NEXT) {
            return Ok(());
        }
        index = descriptor.next;
    }
}

/// Sorts buffers into the parts of a request. After an error it goes on, to find the status.
struct Streams<'a> {
    memory: &'a Translator,
    data: &'a mut Buffers,
    frame: Frame,
    header_len: usize,
    /// Held back, because it ends with the status byte unless another follows.
    last_writable: Option<Descriptor>,
    error: Option<ChainError>,
}

impl Streams<'_> {
    #[inline]
    fn add(&mut self, descriptor: Descriptor) {
        if descriptor.len == 0 {
            return;
        }
        if descriptor.has(VRING_DESC_F_WRITE) {
            if let Some(earlier) = self.last_writable.replace(descriptor) {
                self.frame.writable += earlier.len;
                self.add_data(earlier.address, earlier.len);
            }
        } else if self.last_writable.is_some() {
            self.error = Some(ChainError::ReadableAfterWritable);
        } else {
            let taken = if self.header_len < HEADER_LEN { self.add_header(descriptor) } else { 0 };
            self.frame.readable += descriptor.len - taken;
            self.add_data(descriptor.address.saturating_add(taken), descriptor.len - taken);
        }
    }

    /// Returns how many of the descriptor's bytes belong to the header.
    #[inline]
    fn add_header(&mut self, descriptor: Descriptor) -> u64 {
        let missing = &mut self.frame.header.as_mut_bytes()[self.header_len..];
        let len = descriptor.len.min(missing.len() as u64) as usize;
        let copied = if len == HEADER_LEN {
            self.memory
                .read_16(descriptor.address)
                .map(|bytes| self.frame.header = transmute!(bytes))
        } else {
            self.memory.read(descriptor.address, &mut missing[..len])
        };
        if copied.is_none() {
            self.error.get_or_insert(ChainError::Unmapped);
        }
        self.header_len += len;
        len as u64
    }

    #[inline]
    fn add_data(&mut self, mut address: u64, mut len: u64) {
        while len > 0 && self.error.is_none() {
            match self.memory.first_segment(address, len) {
                None => self.error = Some(ChainError::Unmapped),
                Some(_) if self.data.segments().len() == MAX_SEGMENTS => {
                    self.error = Some(ChainError::TooLong)
                }
                Some(segment) => {
                    // SAFETY: the segment is shared guest memory, and the caller of `read` keeps
                    // it mapped for as long as the buffers are used.
                    unsafe { self.data.push(segment) };
                    // No region reaches the end of the address space, so this cannot wrap.
                    address += segment.len as u64;
                    len -= segment.len as u64;
                }
            }
        }
    }

    #[inline]
    fn finish(mut self) -> Chain {
        let Some(last) = self.last_writable else {
            return Chain { frame: Err(ChainError::TooShort), status: None };
        };
        self.frame.writable += last.len - 1;
        self.add_data(last.address, last.len - 1);
        let status = last
            .address
            .checked_add(last.len - 1)
            .and_then(|address| self.memory.first_segment(address, 1));
        let error = match status {
            None => Some(ChainError::Unmapped),
            Some(_) if self.header_len < HEADER_LEN => Some(ChainError::TooShort),
            Some(_) => self.error,
        };
        Chain {
            frame: error.map_or(Ok(self.frame), Err),
            status: status.map(|Segment { start, .. }| start),
        }
    }
}
