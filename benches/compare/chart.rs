//! The ratios as a bar chart, in SVG.

use std::fmt::Write;

use crate::report::Row;

const WIDTH: f64 = 860.0;
const LABEL_WIDTH: f64 = 410.0;
const BAR_WIDTH: f64 = 390.0;
const ROW_HEIGHT: f64 = 26.0;
const TOP: f64 = 44.0;

pub fn draw(rows: &[Row]) -> String {
    let bars: Vec<(&str, f64)> =
        rows.iter().filter_map(|row| Some((row.workload.name, row.ratio()?))).collect();
    let scale = BAR_WIDTH / bars.iter().map(|(_, ratio)| *ratio).fold(1.0, f64::max);
    let bottom = TOP + ROW_HEIGHT * bars.len() as f64;
    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='{WIDTH}' height='{}' font-family='sans-serif' font-size='13'>\n\
         <rect width='100%' height='100%' fill='white'/>\n\
         <text x='12' y='24' font-size='15' font-weight='bold'>vblkd's requests a second, as a multiple of qemu-storage-daemon's</text>\n",
        bottom + 28.0
    );
    let mut labels = String::new();
    for ((name, ratio), index) in bars.into_iter().zip(0u8..) {
        let (top, width) = (TOP + ROW_HEIGHT * f64::from(index), ratio * scale);
        let colour = if ratio >= 1.0 { "#2b6cb0" } else { "#c05621" };
        let _ = writeln!(
            svg,
            "<rect x='{LABEL_WIDTH}' y='{top}' width='{width:.1}' height='18' fill='{colour}'/>"
        );
        let (baseline, after) = (top + 14.0, LABEL_WIDTH + width.max(scale) + 6.0);
        let _ = writeln!(
            labels,
            "<text x='{}' y='{baseline}' text-anchor='end'>{name}</text>",
            LABEL_WIDTH - 8.0
        );
        let _ = writeln!(labels, "<text x='{after:.1}' y='{baseline}'>{ratio:.2}×</text>");
    }
    let parity = LABEL_WIDTH + scale;
    let _ = writeln!(
        svg,
        "<path d='M{parity:.1} {}V{bottom}' stroke='black' stroke-dasharray='3'/>",
        TOP - 6.0
    );
    let _ = writeln!(
        svg,
        "<text x='{parity:.1}' y='{}' text-anchor='middle'>qemu-storage-daemon</text>",
        bottom + 16.0
    );
    svg + &labels + "</svg>\n"
}
