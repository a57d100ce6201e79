//! The mode pages, in which only the write cache can change.

use zerocopy::big_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::cdb::Cdb;
use super::sense::{Sense, ensure};
use super::task::Task;
use super::unit::Unit;

const CACHING: u8 = 0x08;
const CONTROL: u8 = 0x0a;
const ALL_PAGES: u8 = 0x3f;
const ALL_SUBPAGES: u8 = 0xff;
const WRITE_CACHE: u8 = 4;

const CHANGEABLE: u8 = 1;
const DEFAULT: u8 = 2;
const SAVED: u8 = 3;

/// The mode parameter header of the commands of six bytes.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Header6 {
    data_len: u8,
    medium_type: u8,
    flags: u8,
    descriptor_len: u8,
}

/// The mode parameter header of the commands of ten bytes.
#[derive(Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Header10 {
    data_len: U16,
    medium_type: u8,
    flags: u8,
    long_lba: u8,
    reserved: u8,
    descriptor_len: U16,
}
const _: () = assert!(size_of::<Header6>() == 4 && size_of::<Header10>() == 8);

/// The page of this `code`. If it `is_mask`, only the bits that can be changed are set.
fn page(code: u8, has_cache: bool, is_mask: bool) -> Option<Vec<u8>> {
    let (len, start) = match code {
        CACHING => (20, [if has_cache { WRITE_CACHE } else { 0 }, 0]),
        // No log is saved, and commands may be reordered freely.
        CONTROL => (12, if is_mask { [0, 0] } else { [2, 0x10] }),
        _ => return None,
    };
    let mut page = vec![code, len - 2, start[0], start[1]];
    page.resize(len.into(), 0);
    Some(page)
}

/// The number of blocks, and their length.
fn block_descriptor(unit: &Unit, blocks: u64, is_long: bool) -> Vec<u8> {
    if is_long {
        [blocks, unit.block()].map(U64::new).as_bytes().into()
    } else {
        [blocks.try_into().unwrap_or(u32::MAX), unit.block() as u32].map(U32::new).as_bytes().into()
    }
}

pub fn mode_sense(unit: &Unit, cdb: &Cdb) -> Result<Vec<u8>, Sense> {
    const HAS_FUA: u8 = 0x10;
    let [_, flags, page_code, subpage, ..] = cdb.bytes;
    let (wants_descriptor, is_long) = (flags & 8 == 0, flags & 0x18 == 0x10);
    let (values, code) = (page_code >> 6, page_code & ALL_PAGES);
    let has_cache = match values {
        SAVED => return Err(Sense::NO_SAVED_PAGES),
        CHANGEABLE => unit.has_cache_switch,
        DEFAULT => unit.has_cache_switch || unit.has_cache,
        _ => unit.has_cache,
    };
    let codes = [CACHING, CONTROL].into_iter().filter(|it| code == ALL_PAGES || code == *it);
    let pages: Vec<u8> =
        codes.filter_map(|it| page(it, has_cache, values == CHANGEABLE)).flatten().collect();
    ensure(!pages.is_empty(), Sense::bad_field(2))?;
    ensure(matches!(subpage, 0 | ALL_SUBPAGES), Sense::bad_field(3))?;

    let descriptor =
        block_descriptor(unit, unit.size / unit.block(), is_long).repeat(wants_descriptor.into());
    let (descriptor_len, len) = (descriptor.len() as u8, (descriptor.len() + pages.len()) as u8);
    let flags = u8::from(unit.is_read_only) << 7 | HAS_FUA;
    // The length counts all that follows it, including the rest of the header.
    let short = Header6 { data_len: len + 3, medium_type: 0, flags, descriptor_len };
    let long = Header10 {
        data_len: U16::new((len + 6).into()),
        flags,
        long_lba: is_long.into(),
        descriptor_len: U16::new(descriptor_len.into()),
        ..Default::default()
    };
    Ok([if cdb.size == 6 { short.as_bytes() } else { long.as_bytes() }, &descriptor, &pages]
        .concat())
}

pub fn mode_select(unit: &Unit, cdb: &Cdb, data_out: &[u8]) -> Result<Task, Sense> {
    if cdb.len == 0 {
        return Ok(Task::Done(0));
    }
    let list = data_out.get(..cdb.len as usize).ok_or(Sense::BAD_LIST_LENGTH)?;
    let (descriptor_len, is_long, mut list) = if cdb.size == 6 {
        let (header, rest) = Header6::read_from_prefix(list).or(Err(Sense::BAD_LIST_LENGTH))?;
        (usize::from(header.descriptor_len), false, rest)
    } else {
        let (header, rest) = Header10::read_from_prefix(list).or(Err(Sense::BAD_LIST_LENGTH))?;
        (header.descriptor_len.into(), header.long_lba & 1 != 0, rest)
    };
    let descriptor = list.split_off(..descriptor_len).ok_or(Sense::BAD_LIST_LENGTH)?;
    // A count of zero blocks also leaves the capacity as it is.
    let unchanged =
        [unit.size / unit.block(), 0].map(|blocks| block_descriptor(unit, blocks, is_long));
    ensure(
        descriptor.is_empty() || unchanged.iter().any(|it| it == descriptor),
        Sense::BAD_PARAMETER,
    )?;
    ensure(list.is_empty() || cdb.flags() != 0, Sense::bad_field(1))?;

    let mut has_cache = unit.has_cache;
    while !list.is_empty() {
        let len = list.get(1).map_or(2, |len| 2 + usize::from(*len));
        let mut theirs = list.split_off(..len).ok_or(Sense::BAD_LIST_LENGTH)?.to_vec();
        theirs[0] &= 0x7f;
        if theirs[0] == CACHING && unit.has_cache_switch {
            has_cache = theirs.get(2).is_some_and(|bits| bits & WRITE_CACHE != 0);
        }
        ensure(page(theirs[0], has_cache, false) == Some(theirs), Sense::BAD_PARAMETER)?;
    }
    Ok(Task::SetCache(has_cache))
}
