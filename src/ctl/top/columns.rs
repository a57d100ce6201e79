//! Fits the table to the terminal's width, and keeps names apart when they must be cut.

use std::collections::BTreeSet;

use crate::ctl::activity::Activity;
use crate::ctl::table::{self, width};

/// The cells of a row: [`Activity::cells`], and then the sum of all requests.
pub type Cells = [String; 11];

pub const NAME: usize = 0;
const STATE: usize = 1;
const READS: usize = 2;
const WRITES: usize = 3;
const ERRORS: usize = 9;
const REQUESTS: usize = 10;

/// Columns keep these widths at least, so that they stand still while the numbers change.
const WIDTHS: [usize; 11] = [4, 7, 7, 8, 10, 10, 7, 7, 5, 6, 5];
const LEFT_TO_RIGHT: [usize; 11] = [NAME, STATE, REQUESTS, READS, WRITES, 4, 5, 6, 7, 8, ERRORS];
/// What a wider terminal adds: P99, the bandwidths, P50 and the depth.
const EXTRAS: [&[usize]; 5] = [&[7], &[READS, WRITES], &[4, 5], &[6], &[8]];
/// A name is cut no shorter to make room for a column.
const SHORTEST_NAME: usize = 8;

pub fn heading(column: usize) -> &'static str {
    Activity::HEADER.get(column).unwrap_or(&">REQ/S")
}

pub fn cells(disk: &Activity) -> Cells {
    let requests = disk.stats.as_ref().map_or("-".to_owned(), |_| table::count(disk.rates.iops));
    let mut cells = disk.cells().into_iter().chain([requests]);
    std::array::from_fn(|_| crate::base::text::printable(&cells.next().unwrap_or_default()))
}

/// The columns that fit in `room`, with a space between each two, and their widths.
pub fn fit(rows: &[Cells], room: usize) -> Vec<(usize, usize)> {
    let mut widths = WIDTHS;
    for row in rows {
        widths.iter_mut().zip(row).for_each(|(most, cell)| *most = width(cell).max(*most));
    }
    let needs = |columns: &[usize]| columns.iter().map(|column| widths[*column] + 1).sum::<usize>();

    let mut shown = vec![ERRORS, STATE, REQUESTS];
    while needs(&shown) + widths[NAME].min(SHORTEST_NAME) > room && shown.pop().is_some() {}
    let name_width = widths[NAME].min(room - needs(&shown));
    for extra in EXTRAS {
        let mut wider = [&shown, extra].concat();
        if extra.contains(&READS) {
            wider.retain(|column| *column != REQUESTS);
        }
        if name_width + needs(&wider) > room {
            break;
        }
        shown = wider;
    }
    widths[NAME] = name_width;
    let is_shown = |column: &usize| *column == NAME || shown.contains(column);
    LEFT_TO_RIGHT.into_iter().filter(is_shown).map(|column| (column, widths[column])).collect()
}

/// Cuts `names` to `room`, all at the place that leaves most of them different.
pub fn shorten(names: &[&str], room: usize) -> Vec<String> {
    let longest = names.iter().map(|name| width(name)).fold(0, usize::max);
    let kept = room.saturating_sub(1);
    let cut_all = |cut: &dyn Fn(&str) -> String| -> Vec<String> {
        names
            .iter()
            .map(|name| if width(name) > room { cut(name) } else { name.to_string() })
            .collect()
    };
    // Both ends where that will do, with the gap as near to the middle as may be.
    let mut heads: Vec<usize> = (0..=kept).filter(|_| longest > room).collect();
    heads.sort_by_key(|head| head.abs_diff(kept / 2));
    let ends = heads.into_iter().map(|head| {
        cut_all(&|name| {
            let tail = part(name, width(name) - (kept - head), kept - head);
            format!("{}…{tail}", part(name, 0, head))
        })
    });
    let middles = (1..longest.saturating_sub(room))
        .map(|start| cut_all(&|name| format!("…{}…", part(name, start, room.saturating_sub(2)))));
    let distinct = |names: &Vec<String>| names.iter().collect::<BTreeSet<_>>().len();
    let mut best = cut_all(&|name| part(name, 0, kept) + "…");
    let mut most = 0;
    for candidate in ends.chain(middles) {
        if distinct(&candidate) > most {
            (most, best) = (distinct(&candidate), candidate);
        }
        if most == names.len() {
            break;
        }
    }
    best
}

/// The characters of `text` that lie wholly in `len` columns from `start`.
fn part(text: &str, start: usize, len: usize) -> String {
    let mut end = 0;
    let is_inside = |c: &char| {
        let begin = end;
        end += width(c.encode_utf8(&mut [0; 4]));
        begin >= start && end <= start + len
    };
    text.chars().filter(is_inside).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_cut_where_they_are_alike() {
        assert_eq!(
            shorten(&["customer-db-01", "customer-db-02", "web"], 7),
            ["cus…-01", "cus…-02", "web"]
        );
        assert_eq!(shorten(&["site-a-database", "site-b-database"], 7), ["site-a…", "site-b…"]);
        assert_eq!(shorten(&["customer-1-database", "customer-2-database"], 5), ["…r-1…", "…r-2…"]);
        assert_eq!(shorten(&["磁盘磁盘磁盘一"], 6), ["磁…一"]);
    }

    #[test]
    fn the_columns_never_take_more_than_there_is() {
        let row: Cells =
            std::array::from_fn(|column| "x".repeat(if column == NAME { 40 } else { 3 }));
        for room in 0..200 {
            let columns = fit(std::slice::from_ref(&row), room);
            assert!(columns.iter().map(|(_, width)| width + 1).sum::<usize>() <= room + 1);
            assert_eq!(columns.last().unwrap().0 == ERRORS, room >= 15, "{room}");
        }
    }
}
