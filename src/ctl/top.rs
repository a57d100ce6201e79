//! `vblkctl top`: a live view on a terminal, and a table or JSON line each interval elsewhere.

use std::io::{self, IsTerminal};
use std::path::Path;
use std::time::{Duration, Instant};

use ratatui::crossterm::event::{self, KeyCode, KeyModifiers};
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::{Color, Style, Stylize};
use ratatui::text::Line;
use ratatui::widgets::{Block, Row, Sparkline, Table, TableState};
use ratatui::{DefaultTerminal, Frame};

use super::activity::{Activity, Rates};
use super::{all_stats, print, table};
use crate::base::size;
use crate::base::text::printable;

/// The widths of the columns from the state on.
const WIDTHS: [u16; 9] = [9, 7, 8, 10, 10, 7, 7, 5, 6];
/// The columns to leave out on a narrow terminal, to keep room for the sparkline.
const OPTIONAL_COLUMNS: [usize; 3] = [6, 8, 9];
const WIDE_TERMINAL: u16 = 110;

pub fn run(directory: &Path, interval: Duration, count: Option<u64>, json: bool) -> io::Result<()> {
    let updates = count.unwrap_or(u64::MAX);
    let mut disks = Activity::advance(Vec::new(), all_stats(directory)?);
    if !json && io::stdout().is_terminal() {
        let result = ratatui::try_init()
            .and_then(|mut terminal| watch(&mut terminal, directory, disks, interval, updates));
        ratatui::restore();
        return result;
    }
    for _ in 0..updates {
        std::thread::sleep(interval);
        disks = Activity::advance(disks, all_stats(directory)?);
        print(json, &disks, |disks| {
            table::render(Activity::HEADER, disks.iter().map(Activity::cells)) + "\n"
        })?;
    }
    Ok(())
}

fn watch(
    terminal: &mut DefaultTerminal,
    directory: &Path,
    mut disks: Vec<Activity>,
    interval: Duration,
    updates: u64,
) -> io::Result<()> {
    let mut selection = TableState::new();
    for _ in 0..updates {
        let deadline = Instant::now() + interval;
        loop {
            terminal.draw(|frame| draw(frame, &disks, &mut selection))?;
            if !event::poll(deadline.saturating_duration_since(Instant::now()))? {
                break;
            }
            let Some(key) = event::read()?.as_key_press_event() else { continue };
            match key.code {
                KeyCode::Char('q') | KeyCode::Esc => return Ok(()),
                KeyCode::Char('c') if key.modifiers.contains(KeyModifiers::CONTROL) => {
                    return Ok(());
                }
                KeyCode::Down | KeyCode::Char('j') => selection.select_next(),
                KeyCode::Up | KeyCode::Char('k') => selection.select_previous(),
                KeyCode::PageDown => selection.scroll_down_by(10),
                KeyCode::PageUp => selection.scroll_up_by(10),
                _ => {}
            }
        }
        disks = Activity::advance(disks, all_stats(directory)?);
    }
    Ok(())
}

fn draw(frame: &mut Frame<'_>, disks: &[Activity], selection: &mut TableState) {
    let layout = Layout::vertical([
        Constraint::Length(1),
        Constraint::Fill(1),
        Constraint::Length(1),
        Constraint::Max(8),
    ]);
    let [title, list, caption, charts] = frame.area().layout(&layout);
    let total: f64 = disks.iter().map(|disk| disk.rates.iops).sum();
    let summary =
        format!("vblkctl top   disks: {}   requests/s: {}", disks.len(), table::count(total.abs()));
    frame.render_widget(summary.bold(), title);
    frame.render_widget(Line::from("↑↓ select   q quit").dim().right_aligned(), title);

    selection.select(Some(selection.selected().unwrap_or(0)));
    frame.render_stateful_widget(disk_table(disks, list.width), list, selection);
    let Some(disk) = selection.selected().and_then(|index| disks.get(index)) else {
        return frame.render_widget("No vblkd is running.", caption);
    };
    let details = disk.stats.as_ref().map(|stats| &stats.status).map(|status| {
        format!("{}, {} queues, {}, ", size::display(status.size), status.queues, status.cache_mode)
    });
    let record = &disk.record;
    frame.render_widget(
        printable(&format!(
            "{}: pid {}, {}{}",
            record.name,
            record.pid,
            details.unwrap_or_default(),
            record.image
        )),
        caption,
    );
    let [left, right] = charts.layout(&Layout::horizontal([Constraint::Fill(1); 2]));
    chart(
        frame,
        left,
        disk,
        "requests/s",
        |rates| rates.iops as u64,
        |peak| table::count(peak as f64),
    );
    chart(frame, right, disk, "p99 latency", |rates| rates.latency_p99_ns, table::duration);
}

/// The last `width` values of a disk's history.
fn recent(disk: &Activity, width: u16, value: fn(&Rates) -> u64) -> Vec<u64> {
    disk.history.iter().skip(disk.history.len().saturating_sub(width.into())).map(value).collect()
}

fn chart(
    frame: &mut Frame<'_>,
    area: Rect,
    disk: &Activity,
    name: &str,
    value: fn(&Rates) -> u64,
    show: fn(u64) -> String,
) {
    let values = recent(disk, area.width.saturating_sub(2), value);
    let title = format!(" {name}, peak {} ", show(values.iter().copied().fold(0, u64::max)));
    frame.render_widget(
        Sparkline::default().block(Block::bordered().title(title)).data(values).cyan(),
        area,
    );
}

fn disk_table(disks: &[Activity], width: u16) -> Table<'static> {
    let is_shown = |column: &usize| width >= WIDE_TERMINAL || !OPTIONAL_COLUMNS.contains(column);
    let columns: Vec<usize> = (0..Activity::HEADER.len()).filter(is_shown).collect();
    let name_width = disks
        .iter()
        .map(|disk| Line::from(printable(&disk.record.name)).width())
        .fold(4, usize::max);
    let name_width = name_width.min(usize::from(width / 6)) as u16;
    let widths: Vec<u16> = columns
        .iter()
        .map(|column| column.checked_sub(1).map_or(name_width, |index| WIDTHS[index]))
        .collect();
    let spark_width = width.saturating_sub(widths.iter().map(|width| width + 1).sum());

    let row = |cells: [String; 10], last: String| {
        let align = |column: &usize| {
            let line = Line::from(printable(&cells[*column]));
            if Activity::HEADER[*column].starts_with('>') { line.right_aligned() } else { line }
        };
        Row::new(columns.iter().map(align).chain([last.into()]))
    };
    let rows = disks.iter().map(|disk| {
        let is_well = disk.stats.as_ref().is_some_and(|stats| !stats.status.sync_failed)
            && disk.rates.errors == 0;
        let spark = text_sparkline(&recent(disk, spark_width, |rates| rates.iops as u64));
        row(disk.cells(), spark).fg(if is_well { Color::Reset } else { Color::Red })
    });
    let header = row(
        Activity::HEADER.map(|heading| heading.trim_start_matches('>').to_owned()),
        "ACTIVITY".to_owned(),
    );
    Table::new(rows, widths.iter().copied().chain([spark_width]))
        .header(header.bold())
        .row_highlight_style(Style::new().reversed())
}

fn text_sparkline(values: &[u64]) -> String {
    const BARS: [char; 9] = [' ', '▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
    let peak = values.iter().copied().fold(1, u64::max);
    values.iter().map(|value| BARS[(value * 8).div_ceil(peak) as usize]).collect()
}
