//! Columns of text, and the numbers that go in them.

use ratatui::text::Span;

use crate::base::text::printable;

/// How many columns of a terminal `text` takes.
pub fn width(text: &str) -> usize {
    Span::raw(text).width()
}

/// Lines up `rows` under `header`. A heading that starts with `>` makes its column right-aligned.
pub fn render<const N: usize>(
    header: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let titles = header.map(|heading| heading.trim_start_matches('>').to_owned());
    let rows: Vec<[String; N]> =
        [titles].into_iter().chain(rows).map(|row| row.map(|cell| printable(&cell))).collect();
    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter().map(|row| width(&row[column])).fold(0, usize::max)
    });
    let mut text = String::new();
    for row in &rows {
        let cells = row.iter().zip(widths).zip(header).map(|((cell, column_width), heading)| {
            let padding = " ".repeat(column_width - width(cell));
            if heading.starts_with('>') { padding + cell } else { cell.clone() + &padding }
        });
        text += cells.collect::<Vec<String>>().join("  ").trim_end();
        text.push('\n');
    }
    text
}

/// `text`, or `-` for none.
pub fn or_dash(text: Option<String>) -> String {
    text.filter(|text| !text.is_empty()).unwrap_or("-".to_owned())
}

/// A span of time to three figures, or `-` for none.
pub fn duration(nanoseconds: u64) -> String {
    match nanoseconds {
        0 => "-".to_owned(),
        _ => scaled(nanoseconds as f64, &[" ns", " µs", " ms", " s"]),
    }
}

/// A count to three figures, such as `12.3k`.
pub fn count(value: f64) -> String {
    scaled(value, &["", "k", "M"])
}

fn scaled(mut value: f64, units: &[&str]) -> String {
    let mut unit = 0;
    while value >= 999.5 && unit + 1 < units.len() {
        value /= 1000.0;
        unit += 1;
    }
    let decimals = if unit == 0 || value >= 99.95 {
        0
    } else if value >= 9.995 {
        1
    } else {
        2
    };
    format!("{value:.decimals$}{}", units[unit])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_line_up_around_wide_and_hostile_text() {
        let rows = [["磁盘".to_owned(), "1".to_owned()], ["a\n".to_owned(), "100".to_owned()]];
        assert_eq!(render(["NAME", ">N"], rows), "NAME    N\n磁盘    1\na\\n   100\n");
    }

    #[test]
    fn numbers_keep_three_figures() {
        assert_eq!(
            [0, 999, 1234, 999_999, 45_600_000].map(duration),
            ["-", "999 ns", "1.23 µs", "1.00 ms", "45.6 ms"]
        );
    }
}
