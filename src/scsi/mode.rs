//! The mode pages, in which only the write cache can change.

use super::{Sense, Task, Unit, ensure, number, put};

const CACHING: u8 = 0x08;
const CONTROL: u8 = 0x0a;
const ALL_PAGES: u8 = 0x3f;
const ALL_SUBPAGES: u8 = 0xff;
const WRITE_CACHE: u8 = 4;

const CHANGEABLE: u8 = 1;
const DEFAULT: u8 = 2;
const SAVED: u8 = 3;

/// The page of this `code`. A `mask` has nothing set but what can change.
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

/// The length of a list's header, and of each number in it.
fn header_of(cdb: &[u8]) -> (usize, usize) {
    if cdb.len() == 6 { (4, 1) } else { (8, 2) }
}

impl Unit {
    fn block_descriptor(&self, is_long: bool) -> Vec<u8> {
        let half = if is_long { 8 } else { 4 };
        let mut descriptor = vec![0; 2 * half];
        put(&mut descriptor, 0, half, self.size / self.block());
        put(&mut descriptor, 2 * half - 4, 4, self.block());
        descriptor
    }

    pub(super) fn mode_sense(&self, cdb: &[u8]) -> Result<Vec<u8>, Sense> {
        const HAS_FUA: u8 = 0x10;
        let (wants_descriptor, is_long) = (cdb[1] & 8 == 0, cdb[1] & 0x18 == 0x10);
        let (values, code) = (cdb[2] >> 6, cdb[2] & ALL_PAGES);
        let has_cache = match values {
            SAVED => return Err(Sense::NO_SAVED_PAGES),
            CHANGEABLE => self.has_cache_switch,
            DEFAULT => self.has_cache_switch || self.has_cache,
            _ => self.has_cache,
        };
        let codes = [CACHING, CONTROL].into_iter().filter(|it| code == ALL_PAGES || code == *it);
        let pages: Vec<u8> =
            codes.filter_map(|it| page(it, has_cache, values == CHANGEABLE)).flatten().collect();
        ensure(!pages.is_empty(), Sense::bad_field(2))?;
        ensure(matches!(cdb[3], 0 | ALL_SUBPAGES), Sense::bad_field(3))?;

        let (header, width) = header_of(cdb);
        let descriptor = self.block_descriptor(is_long).repeat(wants_descriptor.into());
        let mut reply = [&vec![0; header][..], &descriptor, &pages].concat();
        let len = reply.len() - width;
        put(&mut reply, 0, width, len as u64);
        reply[width + 1] = u8::from(self.is_read_only) << 7 | HAS_FUA;
        put(&mut reply, header - width, width, descriptor.len() as u64);
        if is_long {
            reply[4] = 1;
        }
        Ok(reply)
    }

    pub(super) fn mode_select(&self, cdb: &[u8], data_out: &[u8]) -> Result<Task, Sense> {
        let (header, width) = header_of(cdb);
        let len = number(cdb, cdb.len() - 1 - width, width) as usize;
        if len == 0 {
            return Ok(Task::Done(0));
        }
        let mut list = data_out.get(..len).ok_or(Sense::BAD_LIST_LENGTH)?;
        let mut cut = |len: usize| list.split_off(..len).ok_or(Sense::BAD_LIST_LENGTH);
        let head = cut(header)?;
        let descriptor = cut(number(head, header - width, width) as usize)?;
        let ours = self.block_descriptor(header == 8 && head[4] & 1 != 0);
        // No blocks at all leaves the capacity as it is.
        let keeping = [&vec![0; ours.len() / 2], &ours[ours.len() / 2..]].concat();
        ensure([&[][..], &ours, &keeping].contains(&descriptor), Sense::BAD_PARAMETER)?;
        ensure(list.is_empty() || cdb[1] != 0, Sense::bad_field(1))?;

        let mut has_cache = self.has_cache;
        while !list.is_empty() {
            let len = list.get(1).map_or(2, |len| 2 + usize::from(*len));
            let mut theirs = list.split_off(..len).ok_or(Sense::BAD_LIST_LENGTH)?.to_vec();
            theirs[0] &= 0x7f;
            if theirs[0] == CACHING && self.has_cache_switch {
                has_cache = theirs.get(2).is_some_and(|bits| bits & WRITE_CACHE != 0);
            }
            ensure(page(theirs[0], has_cache, false) == Some(theirs), Sense::BAD_PARAMETER)?;
        }
        Ok(Task::SetCache(has_cache))
    }
}
