//! I/O vectors over memory that someone else may change at any time.

use std::ffi::c_long;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

/// The most segments that one system call takes.
const IOV_MAX: usize = 1024;

/// One contiguous piece of memory, laid out as the kernel's `iovec`.
#[repr(C)]
#[derive(Clone, Copy, Debug)]
pub struct Segment {
    /// The first byte.
    pub start: *mut u8,
    /// The length in bytes.
    pub len: usize,
}

/// A scattered run of bytes with a cursor.
///
/// The memory is only ever copied or handed to the kernel, never borrowed as a slice. Moving the
/// cursor may split and join segments, but they always cover the same bytes.
#[derive(Debug, Default)]
pub struct Buffers {
    segments: Vec<Segment>,
    /// The segment that starts at the cursor.
    next: usize,
    done: usize,
    len: usize,
}

// SAFETY: `push` requires memory that any thread may use.
unsafe impl Send for Buffers {}

impl Buffers {
    /// Appends a segment.
    ///
    /// # Safety
    /// Until `self` is cleared or last used, any thread must be able to read the memory, and to
    /// write it if `self` is filled. No Rust reference to it may be used in that time.
    #[inline]
    pub unsafe fn push(&mut self, segment: Segment) {
        self.segments.push(segment);
        self.len += segment.len;
    }

    /// Lends `bytes` to `body` as buffers.
    pub fn lend<T>(bytes: &mut [u8], body: impl FnOnce(&mut Self) -> T) -> T {
        let mut buffers = Self::default();
        // SAFETY: `bytes` stays borrowed for as long as `buffers` lives.
        unsafe { buffers.push(Segment { start: bytes.as_mut_ptr(), len: bytes.len() }) };
        body(&mut buffers)
    }

    /// Forgets every segment, and keeps the allocation.
    #[inline]
    pub fn clear(&mut self) {
        self.segments.clear();
        self.len = 0;
        self.rewind();
    }

    /// Moves the cursor back to the start.
    #[inline]
    pub fn rewind(&mut self) {
        self.next = 0;
        self.done = 0;
    }

    /// The bytes before the cursor.
    #[inline]
    pub fn done(&self) -> usize {
        self.done
    }

    /// The bytes from the cursor on.
    #[inline]
    pub fn remaining(&self) -> usize {
        self.len - self.done
    }

    /// Every segment, on both sides of the cursor.
    #[inline]
    pub fn segments(&self) -> &[Segment] {
        &self.segments
    }

    /// The heap memory that the list of segments takes.
    #[inline]
    pub fn heap_bytes(&self) -> usize {
        self.segments.capacity() * size_of::<Segment>()
    }

    /// The segments of the next `len` bytes, or as many as one system call takes.
    #[inline]
    pub fn front(&mut self, len: usize) -> &[Segment] {
        let end = self.split_after(len).min(self.next + IOV_MAX);
        &self.segments[self.next..end]
    }

    /// Moves the cursor `len` bytes on.
    #[inline]
    pub fn advance(&mut self, len: usize) {
        let passed = self.next;
        self.next = self.split_after(len);
        self.done += len;
        if self.done < self.len && passed < self.next {
            self.join_passed(passed.saturating_sub(1));
        }
    }

    /// Makes a segment start `len` bytes after the cursor, and returns its index.
    #[inline]
    fn split_after(&mut self, len: usize) -> usize {
        if len == self.remaining() { self.segments.len() } else { self.split_within(len) }
    }

    #[inline(never)]
    fn split_within(&mut self, mut len: usize) -> usize {
        let mut index = self.next;
        while len >= self.segments[index].len {
            len -= self.segments[index].len;
            index += 1;
        }
        if len == 0 {
            return index;
        }
        let whole = self.segments[index];
        self.segments[index].len = len;
        // One at a time: doubling would waste most of a long list's memory.
        self.segments.reserve_exact(1);
        self.segments.insert(
            index + 1,
            Segment { start: whole.start.wrapping_add(len), len: whole.len - len },
        );
        index + 1
    }

    /// Undoes the splits from `first` to the cursor, so that small steps do not grow the list.
    fn join_passed(&mut self, first: usize) {
        let mut kept = first;
        for index in first + 1..self.next {
            let (last, segment) = (self.segments[kept], self.segments[index]);
            if last.start.wrapping_add(last.len) == segment.start {
                self.segments[kept].len += segment.len;
            } else {
                kept += 1;
                self.segments[kept] = segment;
            }
        }
        self.segments.drain(kept + 1..self.next);
        self.next = kept + 1;
    }

    /// Passes each segment of the next `len` bytes to `visit`, with its offset in them.
    fn consume(&mut self, len: usize, mut visit: impl FnMut(Segment, usize)) {
        let end = self.split_after(len);
        let mut offset = 0;
        for &segment in &self.segments[self.next..end] {
            visit(segment, offset);
            offset += segment.len;
        }
        self.advance(len);
    }

    /// Copies the next bytes into `target`, and moves the cursor past them.
    pub fn copy_out(&mut self, target: &mut [u8]) {
        self.consume(target.len(), |segment, at| {
            let target = &mut target[at..at + segment.len];
            // SAFETY: the segment is readable (see `push`), and as long as `target`.
            unsafe { segment.start.copy_to_nonoverlapping(target.as_mut_ptr(), segment.len) };
        });
    }

    /// Fills the next bytes from `source`, and moves the cursor past them.
    pub fn fill_from(&mut self, source: &[u8]) {
        self.consume(source.len(), |segment, at| {
            let source = &source[at..at + segment.len];
            // SAFETY: the segment is writable (see `push`), and as long as `source`.
            unsafe { segment.start.copy_from_nonoverlapping(source.as_ptr(), segment.len) };
        });
    }

    /// Fills up to `len` bytes from `source`, and returns how many. The cursor stays.
    ///
    /// # Safety
    /// So many bytes must be readable at `source`, and lie apart from the segments.
    #[inline]
    pub unsafe fn fill_ahead(&mut self, source: *const u8, len: usize) -> usize {
        self.front(len).iter().fold(0, |at, segment| {
            // SAFETY: the segment is writable (see `push`), and the caller vouches for the source.
            unsafe { segment.start.copy_from_nonoverlapping(source.add(at), segment.len) };
            at + segment.len
        })
    }

    /// Fills the next `len` bytes with zeroes, and moves the cursor past them.
    pub fn fill_zeroes(&mut self, len: usize) {
        // SAFETY: the segment is writable (see `push`).
        self.consume(len, |segment, _| unsafe { segment.start.write_bytes(0, segment.len) });
    }

    /// Fills up to `len` bytes with one read of `fd`, and moves the cursor past what it got.
    #[inline]
    pub fn read_at(
        &mut self,
        fd: BorrowedFd<'_>,
        offset: u64,
        len: usize,
        flags: i32,
    ) -> io::Result<usize> {
        let single = (flags == 0).then_some(libc::SYS_pread64);
        self.transfer(single, libc::SYS_preadv2, fd, offset, len, flags)
    }

    /// Stores up to `len` bytes with one write to `fd`, and moves the cursor past what it took.
    #[inline]
    pub fn write_at(&mut self, fd: BorrowedFd<'_>, offset: u64, len: usize) -> io::Result<usize> {
        self.transfer(Some(libc::SYS_pwrite64), libc::SYS_pwritev, fd, offset, len, 0)
    }

    /// Makes the `single` call if there is one segment, and otherwise the `vectored` one. The C
    /// library's wrappers would add two atomic operations, for thread cancellation.
    #[inline]
    fn transfer(
        &mut self,
        single: Option<c_long>,
        vectored: c_long,
        fd: BorrowedFd<'_>,
        offset: u64,
        len: usize,
        flags: i32,
    ) -> io::Result<usize> {
        // On such a machine, the vectored calls take the whole offset in the first of two words.
        const { assert!(usize::BITS == 64) };
        let (call, memory, count) = match (self.front(len), single) {
            ([only], Some(single)) => (single, only.start.cast_const(), only.len),
            (many, _) => (vectored, many.as_ptr().cast(), many.len()),
        };
        let (fd, flags) = (c_long::from(fd.as_raw_fd()), c_long::from(flags));
        // SAFETY: the segments can be read and written (see `push`), and are laid out as `iovec`s.
        let result = unsafe { libc::syscall(call, fd, memory, count, offset, 0usize, flags) };
        let moved = usize::try_from(result).map_err(|_| io::Error::last_os_error())?;
        self.advance(moved);
        Ok(moved)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn small_steps_cover_every_byte_without_growing_the_list() {
        let mut memory = vec![0u8; 3000];
        let base = memory.as_mut_ptr();
        let mut buffers = Buffers::default();
        for (at, len) in [(2000, 1000), (0, 1), (500, 999)] {
            // SAFETY: `memory` outlives the last use of `buffers`.
            unsafe { buffers.push(Segment { start: base.wrapping_add(at), len }) };
        }
        let data: Vec<u8> = (0..2000).map(|i| (i % 251) as u8 + 1).collect();
        for piece in data.chunks(7) {
            buffers.front(buffers.remaining().min(20));
            buffers.fill_from(piece);
            assert!(buffers.segments().len() <= 9, "{buffers:?}");
        }
        let mut copy = vec![0; 2000];
        buffers.rewind();
        buffers.copy_out(&mut copy);
        assert_eq!(copy, data);
        assert_eq!(memory[2000..], data[..1000]);
        assert_eq!(memory.iter().filter(|byte| **byte != 0).count(), 2000);
    }
}
