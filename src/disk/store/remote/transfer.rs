//! Reads, writes and clearing, cut to the sizes that the server takes.

use std::io;
use std::ops::Range;

use super::{Opcode, Remote};
use crate::disk::layer::stripe_lock::{self, StripeGuard};
use crate::disk::layer::{Buffers, Clear, Extent, Layer, SECTOR, whole_units};
use crate::disk::store::Store;

impl Remote {
    /// How much of a transfer can go on a channel as it is, and the guard to hold meanwhile. This
    /// never waits.
    pub fn admit(
        &self,
        offset: u64,
        len: usize,
        write: bool,
    ) -> Option<(usize, Option<StripeGuard<'_>>)> {
        let part = self.first_part(offset..offset + len as u64);
        if part.end > self.length() || self.blocks_around(&part) != part {
            return None;
        }
        let needs_guard = write && self.info.alignment > SECTOR;
        let guard = if needs_guard { Some(self.rmw_lock.try_share(offset)?) } else { None };
        Some(((part.end - part.start) as usize, guard))
    }

    /// As much of `range` as makes one request, with the blocks around it.
    fn first_part(&self, range: Range<u64>) -> Range<u64> {
        let mut most = self.info.max_transfer - range.start % self.info.alignment;
        if self.info.alignment > SECTOR {
            most = most.min(stripe_lock::left_in_stripe(range.start) as u64);
        }
        range.start..range.end.min(range.start + most)
    }

    fn blocks_around(&self, part: &Range<u64>) -> Range<u64> {
        let block = self.info.alignment;
        part.start - part.start % block..part.end.next_multiple_of(block)
    }

    /// Passes `visit` each request's offset and length, and where in it the bytes of `range` lie.
    fn in_parts(
        &self,
        mut range: Range<u64>,
        mut visit: impl FnMut(u64, usize, Range<usize>) -> io::Result<()>,
    ) -> io::Result<()> {
        while !range.is_empty() {
            let part = self.first_part(range.clone());
            let blocks = self.blocks_around(&part);
            let within = |offset: u64| (offset - blocks.start) as usize;
            visit(blocks.start, within(blocks.end), within(part.start)..within(part.end))?;
            range.start = part.end;
        }
        Ok(())
    }

    pub(super) fn write_from(
        &self,
        range: Range<u64>,
        mut fill: impl FnMut(&mut [u8]),
    ) -> io::Result<()> {
        self.grow(range.end)?;
        self.in_parts(range, |offset, len, payload| {
            let is_partial = payload.len() < len;
            let stripes = (is_partial || self.info.alignment > SECTOR).then_some(&self.rmw_lock);
            let _guard = stripes.map(|stripes| {
                if is_partial { stripes.exclude(offset) } else { stripes.share(offset) }
            });
            self.with_channel(|channel| {
                if is_partial {
                    self.call_on(channel, Opcode::Read, offset, len as u32)?;
                }
                fill(&mut channel.data(0, len)[payload]);
                self.call_on(channel, Opcode::Write, offset, len as u32).map(drop)
            })
        })
    }

    fn clear_blocks(&self, opcode: Opcode, blocks: Range<u64>) -> io::Result<()> {
        let most = self.info.max_clear;
        blocks.clone().step_by(most as usize).try_for_each(|start| {
            self.call(opcode, start, most.min(blocks.end - start) as u32).map(drop)
        })
    }

    fn whole_blocks(&self, range: &Range<u64>) -> Range<u64> {
        whole_units(range, self.info.alignment)
    }

    fn inside(&self, range: Range<u64>) -> Range<u64> {
        range.start..range.end.min(self.length()).max(range.start)
    }
}

impl Layer for Remote {
    fn read(&self, buffers: &mut Buffers, offset: u64, len: usize) -> io::Result<()> {
        let stored = self.inside(offset..offset + len as u64);
        let past_the_end = len - (stored.end - stored.start) as usize;
        self.in_parts(stored, |offset, len, payload| {
            self.with_channel(|channel| {
                self.call_on(channel, Opcode::Read, offset, len as u32)?;
                buffers.fill_from(&channel.data(0, len)[payload]);
                Ok(())
            })
        })?;
        buffers.fill_zeroes(past_the_end);
        Ok(())
    }

    fn write(&self, buffers: &mut Buffers, offset: u64, len: usize) -> io::Result<()> {
        self.write_from(offset..offset + len as u64, |bytes| buffers.copy_out(bytes))
    }

    fn clear(&self, range: Range<u64>, how: Clear) -> io::Result<()> {
        let inside = self.inside(range.clone());
        let blocks = self.whole_blocks(&inside);
        match how {
            Clear::Discard if self.info.can_discard => self.clear_blocks(Opcode::Discard, blocks),
            Clear::Discard => Ok(()),
            Clear::Zero { unmap } if self.info.can_zero => {
                self.overwrite(inside.start..blocks.start)?;
                self.overwrite(blocks.end..inside.end)?;
                self.clear_blocks(if unmap { Opcode::Zero } else { Opcode::ZeroInPlace }, blocks)
            }
            Clear::Zero { .. } => self.overwrite(inside),
            Clear::Erase => self.overwrite(range),
        }
    }

    fn flush(&self) -> io::Result<()> {
        self.syncs
            .run(|| self.call(Opcode::Flush, 0, 0).map(drop))
            .inspect_err(|_| self.forget_loss())
    }

    fn block_status(&self, range: Range<u64>) -> io::Result<Extent> {
        Ok(Extent { has_data: true, len: range.end - range.start })
    }
}
