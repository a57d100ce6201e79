//! Draws the table first, and then whatever else there is room for.

use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::{Color, Stylize};
use ratatui::text::Line;
use ratatui::widgets::{Block, Row, Sparkline, Table};

use super::columns::{self, Cells};
use crate::base::size;
use crate::base::text::printable;
use crate::ctl::activity::{Activity, Rates};
use crate::ctl::table;

const CHART_HEIGHTS: std::ops::RangeInclusive<u16> = 4..=8;
const SPARKLINE_HEADING: &str = "ACTIVITY";

/// Which rows are on the screen.
#[derive(Default)]
pub struct View {
    selected: usize,
    first: usize,
    page: usize,
}

impl View {
    pub fn move_by_rows(&mut self, rows: isize) {
        self.selected = self.selected.saturating_add_signed(rows);
    }

    pub fn move_by_pages(&mut self, pages: isize) {
        self.move_by_rows(pages * self.page.cast_signed());
    }

    pub fn draw(&mut self, frame: &mut Frame<'_>, disks: &[Activity]) {
        let mut left = frame.area().height;
        let mut take = |wanted: usize| {
            let given = u16::try_from(wanted).unwrap_or(u16::MAX).min(left);
            left -= given;
            given
        };
        let (first_row, title, header) = (take(1), take(1), take(1));
        let rows = first_row + take(disks.len().saturating_sub(1));
        let (caption, charts) = (take(1), take((*CHART_HEIGHTS.end()).into()));
        let heights = [title, header + rows, left, caption, charts].map(Constraint::Length);
        let [title, list, _, caption, charts] = frame.area().layout(&Layout::vertical(heights));

        self.page = rows.into();
        self.selected = self.selected.min(disks.len().saturating_sub(1));
        let lowest = (self.selected + 1).saturating_sub(self.page);
        self.first =
            self.first.min(self.selected).max(lowest).min(disks.len().saturating_sub(self.page));

        frame.render_widget(Line::from(self.title(disks, title.width.into())).bold(), title);
        frame.render_widget(self.table(disks, list.width.into(), header > 0), list);
        let Some(disk) = disks.get(self.selected) else {
            return frame.render_widget(Line::from("No vblkd is running."), caption);
        };
        frame.render_widget(Line::from(printable(&describe(disk))), caption);
        if CHART_HEIGHTS.contains(&charts.height) {
            let [left, right] = charts.layout(&Layout::horizontal([Constraint::Fill(1); 2]));
            let count = |peak| table::count(peak as f64);
            chart(frame, left, disk, "requests/s", |rates| rates.iops as u64, count);
            chart(frame, right, disk, "p99 latency", |rates| rates.latency_p99_ns, table::duration);
        }
    }

    /// As many whole parts as fit, the most important first.
    fn title(&self, disks: &[Activity], room: usize) -> String {
        let (above, below) = (self.first, disks.len().saturating_sub(self.first + self.page));
        let unwell = disks.iter().filter(|disk| !disk.is_healthy()).count();
        let total: f64 = disks.iter().map(|disk| disk.rates.iops).sum();
        let parts = [
            Some(format!("{} disk{}", disks.len(), if disks.len() == 1 { "" } else { "s" })),
            match (above, below) {
                (0, 0) => None,
                (0, _) => Some(format!("↓{below} more")),
                (_, 0) => Some(format!("↑{above} more")),
                _ => Some(format!("↑{above} ↓{below} more")),
            },
            (unwell > 0).then(|| format!("{unwell} unwell")),
            Some(format!("{} requests/s", table::count(total.abs()))),
            Some("↑↓ select, q quits".to_owned()),
        ];
        let mut parts: Vec<String> = parts.into_iter().flatten().collect();
        while table::width(&parts.join("  ")) > room {
            parts.pop();
        }
        parts.join("  ")
    }

    fn table(&self, disks: &[Activity], room: usize, has_header: bool) -> Table<'static> {
        let mut rows: Vec<Cells> = disks.iter().map(columns::cells).collect();
        let shown = columns::fit(&rows, room);
        let names: Vec<&str> = rows.iter().map(|row| row[columns::NAME].as_str()).collect();
        let names = columns::shorten(&names, shown[0].1);
        rows.iter_mut().zip(names).for_each(|(row, name)| row[columns::NAME] = name);
        let spare = room.saturating_sub(shown.iter().map(|(_, width)| width + 1).sum());
        let spark_width = Some(spare).filter(|spare| *spare >= SPARKLINE_HEADING.len());

        let row = |cells: &Cells, last: String| {
            let align = |&(column, _): &(usize, usize)| {
                let line = Line::from(cells[column].clone());
                if columns::heading(column).starts_with('>') { line.right_aligned() } else { line }
            };
            Row::new(shown.iter().map(align).chain(spark_width.map(|_| last.into())))
        };
        let body = disks.iter().zip(&rows).enumerate().skip(self.first).take(self.page);
        let body = body.map(|(index, (disk, cells))| {
            let spark = text_sparkline(&recent(disk, spare, |rates| rates.iops as u64));
            let row =
                row(cells, spark).fg(if disk.is_healthy() { Color::Reset } else { Color::Red });
            if index == self.selected { row.reversed() } else { row }
        });
        let titles =
            std::array::from_fn(|at| columns::heading(at).trim_start_matches('>').to_owned());
        let header = has_header.then(|| row(&titles, SPARKLINE_HEADING.to_owned()).bold());
        let widths = shown.iter().map(|(_, width)| *width).chain(spark_width);
        Table::new(header.into_iter().chain(body), widths.map(|width| width as u16))
    }
}

fn describe(disk: &Activity) -> String {
    match (&disk.stats, &disk.reason) {
        (Some(stats), _) => {
            let status = &stats.status;
            let (size, queues) = (size::display(status.size), status.queues);
            let (name, pid, cache_mode) = (&disk.name, status.pid, &status.cache_mode);
            format!("{name}: pid {pid}, {size}, {queues} queues, {cache_mode}, {}", disk.image)
        }
        (None, reason) => format!("{}: {}", disk.name, reason.as_deref().unwrap_or_default()),
    }
}

/// The last `count` values of a disk's history.
fn recent(disk: &Activity, count: usize, value: fn(&Rates) -> u64) -> Vec<u64> {
    disk.history.iter().skip(disk.history.len().saturating_sub(count)).map(value).collect()
}

fn chart(
    frame: &mut Frame<'_>,
    area: Rect,
    disk: &Activity,
    name: &str,
    value: fn(&Rates) -> u64,
    show: fn(u64) -> String,
) {
    let values = recent(disk, area.width.saturating_sub(2).into(), value);
    let title = format!(" {name}, peak {} ", show(values.iter().copied().fold(0, u64::max)));
    frame.render_widget(
        Sparkline::default().block(Block::bordered().title(title)).data(values).cyan(),
        area,
    );
}

fn text_sparkline(values: &[u64]) -> String {
    const BARS: [char; 9] = [' ', '▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
    let peak = values.iter().copied().fold(1, u64::max);
    values.iter().map(|value| BARS[(value * 8).div_ceil(peak) as usize]).collect()
}
