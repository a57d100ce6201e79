//! What the unit says of itself: INQUIRY, its pages, and READ CAPACITY.

use zerocopy::big_endian::{U16, U32, U64};
use zerocopy::{Immutable, IntoBytes};

use super::blocks::{MAX_UNMAP, MAX_UNMAP_RANGES, MAX_WRITE_SAME};
use super::cdb::Cdb;
use super::sense::{Sense, ensure};
use super::unit::Unit;

const VENDOR: &[u8; 8] = b"vblkd   ";
const PRODUCT: &[u8; 16] = b"virtual disk    ";
/// Guests match device rules against this, so it does not follow our releases.
const REVISION: &[u8; 4] = b"1   ";
/// SAM-5, SPC-4 and SBC-3.
const STANDARDS: [u16; 3] = [0x00a0, 0x0460, 0x04c0];
const PAGES: [u8; 6] = [0, 0x80, 0x83, 0xb0, 0xb1, 0xb2];
const NO_UNIT: u8 = 0x7f;

/// The standard INQUIRY data.
#[derive(IntoBytes, Immutable)]
#[repr(C)]
struct StandardData {
    device_type: u8,
    flags: [u8; 7],
    vendor: [u8; 8],
    product: [u8; 16],
    revision: [u8; 4],
    reserved_36: [u8; 22],
    standards: [U16; 3],
    reserved_64: [u8; 32],
}

/// The Block Limits page, after its header. Lengths are in blocks.
#[derive(Default, IntoBytes, Immutable)]
#[repr(C)]
struct BlockLimits {
    /// WSNZ: a WRITE SAME of no blocks is refused.
    write_same_non_zero: u8,
    max_compare_and_write: u8,
    optimal_granularity: U16,
    max_transfer: U32,
    optimal_transfer: U32,
    max_prefetch: U32,
    max_unmap: U32,
    max_unmap_descriptors: U32,
    unmap_granularity: U32,
    unmap_alignment: U32,
    max_write_same: U64,
    reserved: [u8; 20],
}

/// The answer to READ CAPACITY (16).
#[derive(Default, IntoBytes, Immutable)]
#[repr(C)]
struct Capacity16 {
    last_lba: U64,
    block_len: U32,
    protection: u8,
    physical_block_exponent: u8,
    /// Fourteen bits. The highest is LBPME, which says that the unit is thinly provisioned.
    lowest_aligned_lba: U16,
    reserved: [u8; 16],
}
const _: () = assert!(size_of::<StandardData>() == 96 && size_of::<Capacity16>() == 32);
const _: () = assert!(size_of::<BlockLimits>() == 60);

/// INQUIRY is the one command of six bytes that has two for its length.
pub fn allocation_len(cdb: &Cdb) -> u64 {
    u16::from_be_bytes([cdb.bytes[3], cdb.bytes[4]]).into()
}

pub fn inquiry(unit: &Unit, cdb: &Cdb, is_ours: bool) -> Result<Vec<u8>, Sense> {
    let (wants_page, page) = (cdb.flags() & 1 != 0, cdb.bytes[2]);
    if !wants_page {
        ensure(page == 0, Sense::bad_field(2))?;
        return Ok(standard_data(if is_ours { 0 } else { NO_UNIT }).as_bytes().into());
    }
    ensure(is_ours, Sense::NO_SUCH_UNIT)?;
    let body = match page {
        0 => PAGES.into(),
        0x80 => unit.serial.clone(),
        0x83 => designators(unit),
        0xb0 => block_limits(unit).as_bytes().into(),
        // Whether the storage rotates is not known.
        0xb1 => vec![0; 60],
        // UNMAP and both sizes of WRITE SAME unmap, and unmapped blocks have undefined contents.
        0xb2 if unit.is_thin => vec![0, 0xe0, 2, 0],
        0xb2 => vec![0; 4],
        _ => return Err(Sense::bad_field(2)),
    };
    Ok([&[0, page], U16::new(body.len() as u16).as_bytes(), &body].concat())
}

/// A locally assigned NAA name, and the same number as a T10 vendor identifier.
fn designators(unit: &Unit) -> Vec<u8> {
    let name = 3 << 60 | unit.id >> 4;
    let text = format!("{name:016x}");
    [&[1, 3, 0, 8], &name.to_be_bytes()[..], &[2, 1, 0, 24], VENDOR, text.as_bytes()].concat()
}

fn block_limits(unit: &Unit) -> BlockLimits {
    let topology = unit.topology;
    let blocks = |bytes: u32| bytes / topology.logical_block;
    let mut page = BlockLimits {
        write_same_non_zero: 1,
        max_compare_and_write: if unit.has_other_writers {
            0
        } else {
            unit.max_compare_and_write() as u8
        },
        optimal_granularity: blocks(topology.minimum_io).try_into().unwrap_or(u16::MAX).into(),
        max_transfer: blocks(unit.advertised_transfer).into(),
        optimal_transfer: blocks(topology.optimal_io.min(unit.advertised_transfer)).into(),
        max_write_same: (MAX_WRITE_SAME / unit.block()).into(),
        ..Default::default()
    };
    if unit.is_thin {
        page.max_unmap.set(blocks(MAX_UNMAP as u32));
        page.max_unmap_descriptors.set(MAX_UNMAP_RANGES as u32);
        page.unmap_granularity.set(blocks(topology.discard_granularity));
    }
    page
}

fn last_block(unit: &Unit) -> u64 {
    (unit.size / unit.block()).saturating_sub(1)
}

pub fn read_capacity_10(unit: &Unit) -> Vec<u8> {
    let last_lba = last_block(unit).try_into().unwrap_or(u32::MAX);
    [last_lba, unit.topology.logical_block].map(U32::new).as_bytes().into()
}

pub fn read_capacity_16(unit: &Unit) -> Vec<u8> {
    let blocks = |bytes: u32| bytes / unit.topology.logical_block;
    let aligned = blocks(unit.topology.alignment_offset).try_into().unwrap_or(u16::MAX);
    let reply = Capacity16 {
        last_lba: last_block(unit).into(),
        block_len: unit.topology.logical_block.into(),
        physical_block_exponent: blocks(unit.topology.physical_block).max(1).ilog2() as u8,
        lowest_aligned_lba: (aligned & 0x3fff | u16::from(unit.is_thin) << 15).into(),
        ..Default::default()
    };
    reply.as_bytes().into()
}

fn standard_data(device_type: u8) -> StandardData {
    StandardData {
        device_type,
        // SPC-4, hierarchical unit numbers, the length of the rest, and command queuing.
        flags: [0, 6, 0x12, 91, 0, 0, 2],
        vendor: *VENDOR,
        product: *PRODUCT,
        revision: *REVISION,
        reserved_36: [0; _],
        standards: STANDARDS.map(U16::new),
        reserved_64: [0; _],
    }
}
