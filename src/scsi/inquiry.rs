//! What the unit says of itself: INQUIRY, its pages, and READ CAPACITY.

use super::blocks::{MAX_UNMAP, MAX_UNMAP_RANGES, MAX_WRITE_SAME};
use super::{Sense, Unit, ensure, put, with_header};

const VENDOR: &[u8; 8] = b"vblkd   ";
const PRODUCT: &[u8; 16] = b"virtual disk    ";
/// Guests key their rules on this, so it does not follow our releases.
const REVISION: &[u8; 4] = b"1   ";
/// SAM-5, SPC-4 and SBC-3.
const STANDARDS: [u16; 3] = [0x00a0, 0x0460, 0x04c0];
const PAGES: [u8; 6] = [0, 0x80, 0x83, 0xb0, 0xb1, 0xb2];
const NO_UNIT: u8 = 0x7f;

impl Unit {
    pub(super) fn inquiry(&self, cdb: &[u8], is_ours: bool) -> Result<Vec<u8>, Sense> {
        let (wants_page, page) = (cdb[1] & 1 != 0, cdb[2]);
        if !wants_page {
            ensure(page == 0, Sense::bad_field(2))?;
            return Ok(standard_data(if is_ours { 0 } else { NO_UNIT }));
        }
        ensure(is_ours, Sense::NO_SUCH_UNIT)?;
        let body = match page {
            0 => PAGES.into(),
            0x80 => self.serial.clone(),
            0x83 => self.designators(),
            0xb0 => self.block_limits().split_off(4),
            // Whether the storage rotates is not known.
            0xb1 => vec![0; 60],
            // UNMAP and both sizes of WRITE SAME unmap, and what that leaves is undefined.
            0xb2 if self.is_thin => vec![0, 0xe0, 2, 0],
            0xb2 => vec![0; 4],
            _ => return Err(Sense::bad_field(2)),
        };
        let mut reply = with_header(4, (2, 2), &body);
        reply[1] = page;
        Ok(reply)
    }

    /// A locally assigned NAA name, and the same under the vendor's.
    fn designators(&self) -> Vec<u8> {
        let name = 3 << 60 | self.id >> 4;
        let text = format!("{name:016x}");
        [&[1, 3, 0, 8], &name.to_be_bytes()[..], &[2, 1, 0, 24], VENDOR, text.as_bytes()].concat()
    }

    fn block_limits(&self) -> Vec<u8> {
        const ZERO_IS_NO_LENGTH: u8 = 1;
        let (topology, mut page) = (self.topology, vec![0; 64]);
        let blocks = |bytes: u32| u64::from(bytes) / self.block();
        page[4] = ZERO_IS_NO_LENGTH;
        page[5] = if self.has_other_writers { 0 } else { self.max_compare_and_write() as u8 };
        put(&mut page, 6, 2, blocks(topology.minimum_io));
        put(&mut page, 8, 4, blocks(self.advertised_transfer));
        put(&mut page, 12, 4, blocks(topology.optimal_io.min(self.advertised_transfer)));
        if self.is_thin {
            put(&mut page, 20, 4, MAX_UNMAP / self.block());
            put(&mut page, 24, 4, MAX_UNMAP_RANGES as u64);
            put(&mut page, 28, 4, blocks(topology.discard_granularity));
        }
        put(&mut page, 36, 8, MAX_WRITE_SAME / self.block());
        page
    }

    fn last_block(&self) -> u64 {
        (self.size / self.block()).saturating_sub(1)
    }

    pub(super) fn read_capacity_10(&self) -> Vec<u8> {
        let mut reply = vec![0; 8];
        put(&mut reply, 0, 4, self.last_block());
        put(&mut reply, 4, 4, self.block());
        reply
    }

    pub(super) fn read_capacity_16(&self) -> Vec<u8> {
        let mut reply = vec![0; 32];
        put(&mut reply, 0, 8, self.last_block());
        put(&mut reply, 8, 4, self.block());
        reply[13] = (u64::from(self.topology.physical_block) / self.block()).max(1).ilog2() as u8;
        put(&mut reply, 14, 2, u64::from(self.topology.alignment_offset) / self.block());
        reply[14] = reply[14] & 0x3f | u8::from(self.is_thin) << 7;
        reply
    }
}

fn standard_data(kind: u8) -> Vec<u8> {
    // SPC-4, hierarchical unit numbers, and a queue of commands.
    let mut data = [&[kind, 0, 6, 0x12, 91, 0, 0, 2], &VENDOR[..], PRODUCT, REVISION].concat();
    data.resize(58, 0);
    data.extend(STANDARDS.map(u16::to_be_bytes).as_flattened());
    data.resize(96, 0);
    data
}
