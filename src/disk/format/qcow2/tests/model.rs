//! What each sector of a disk may hold.

use std::collections::BTreeMap;
use std::ops::Range;

use super::image::{Layout, Report, SIZE, SNAPSHOT_BYTES};
use crate::disk::format::Format;
use crate::disk::layer::SECTOR;

/// Says which write a sector's data is from.
pub type Tag = u32;
pub const ZEROES: Tag = 0;
pub const BASE: Tag = 1;
pub const SNAPSHOT: Tag = 2;

/// Where the base has data, between holes. It is longer than the disk.
pub const BASE_DATA: [Range<u64>; 3] = [0..16 << 10, 130 << 10..134 << 10, 190 << 10..196 << 10];
/// The parts of the disk that are checked, as far as it reaches.
const CHECKED: [Range<u64>; 2] = [0..200 << 10, 2048 << 10..2056 << 10];

/// The data that the write `tag` puts in `bytes`. No two sectors get the same.
pub fn data(tag: Tag, bytes: Range<u64>) -> Vec<u8> {
    let sectors = sectors(&bytes).map(|sector| word(tag, sector).repeat(SECTOR as usize / 8));
    sectors.collect::<Vec<_>>().concat()
}

fn word(tag: Tag, sector: u64) -> [u8; 8] {
    if tag == ZEROES { [0; 8] } else { (u64::from(tag) << 32 | sector).to_be_bytes() }
}

fn sectors(bytes: &Range<u64>) -> Range<u64> {
    bytes.start / SECTOR..bytes.end / SECTOR
}

/// The states that a disk may be in.
#[derive(Clone, Debug)]
pub struct Model {
    layout: Layout,
    pub sizes: Vec<u64>,
    /// The sectors that may have changed since the image was made.
    changed: BTreeMap<u64, Vec<Tag>>,
}

impl Model {
    pub fn new(layout: Layout) -> Self {
        Self { layout, sizes: vec![SIZE], changed: BTreeMap::new() }
    }

    fn original(&self, sector: u64) -> Tag {
        let offset = sector * SECTOR;
        let is_in_base = offset < SIZE && BASE_DATA.iter().any(|data| data.contains(&offset));
        if self.layout.has_snapshot && offset < SNAPSHOT_BYTES {
            SNAPSHOT
        } else if self.layout.has_base && is_in_base {
            BASE
        } else {
            ZEROES
        }
    }

    /// `bytes` may now hold the data of `tag` too.
    pub fn allow(&mut self, bytes: &Range<u64>, tag: Tag) {
        for sector in sectors(bytes) {
            let original = self.original(sector);
            self.changed.entry(sector).or_insert_with(|| vec![original]).push(tag);
        }
    }

    /// `bytes` must now hold the data of `tag`.
    pub fn require(&mut self, bytes: &Range<u64>, tag: Tag) {
        self.changed.extend(sectors(bytes).map(|sector| (sector, vec![tag])));
    }

    /// Panics unless `disk` is in one of the states. Returns the sectors that have changed.
    pub fn check(&self, disk: &dyn Format) -> Vec<u64> {
        assert!(self.sizes.contains(&disk.size()), "the disk has {} bytes", disk.size());
        let mut changed = Vec::new();
        for part in CHECKED.map(|part| part.start..part.end.min(disk.size()).max(part.start)) {
            let bytes = disk.read_bytes(part.start, (part.end - part.start) as usize).unwrap();
            for (sector, bytes) in sectors(&part).zip(bytes.chunks(SECTOR as usize)) {
                let original = [self.original(sector)];
                let allowed = self.changed.get(&sector).map_or(&original[..], |tags| tags);
                let holds = |tag: &Tag| bytes[..8] == word(*tag, sector);
                assert!(
                    bytes[8..] == bytes[..bytes.len() - 8] && allowed.iter().any(holds),
                    "sector {sector} starts with {:?}, and is not from the writes {allowed:?}",
                    &bytes[..8]
                );
                changed.extend((!holds(&original[0])).then_some(sector));
            }
        }
        changed
    }

    /// Panics if the snapshot has changed, or a bitmap that is not in use lacks a `changed` sector.
    pub fn check_snapshot_and_bitmaps(&self, report: &Report, changed: &[u64]) {
        if self.layout.has_snapshot {
            assert!(report.snapshot_data == data(SNAPSHOT, 0..SNAPSHOT_BYTES), "snapshot changed");
        }
        assert_eq!(report.bitmaps.len() as u64, self.layout.bitmaps);
        for bits in report.bitmaps.iter().flatten() {
            for sector in changed {
                let is_set = bits[*sector as usize / 8] >> (sector % 8) & 1 == 1;
                assert!(is_set, "a bitmap that is not in use lacks sector {sector}");
            }
        }
    }
}
