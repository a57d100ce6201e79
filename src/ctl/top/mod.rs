//! `vblkctl top`: a live view on a terminal, and a table or JSON line each interval elsewhere.

mod columns;
mod screen;
mod view;

use std::io::{self, IsTerminal};
use std::time::{Duration, Instant};

use super::activity::Activity;
use super::host::Host;
use super::output::print;
use super::table;
use screen::{Event, Screen};
use view::View;

pub fn run(host: &Host, interval: Duration, count: Option<u64>, json: bool) -> io::Result<()> {
    let updates = count.unwrap_or(u64::MAX);
    let mut disks = Activity::advance(Vec::new(), host.stats()?);
    if !json && io::stdout().is_terminal() {
        return watch(&mut Screen::open()?, host, disks, interval, updates);
    }
    for _ in 0..updates {
        std::thread::sleep(interval);
        disks = Activity::advance(disks, host.stats()?);
        print(json, &disks, |disks| {
            table::render(Activity::HEADER, disks.iter().map(Activity::cells)) + "\n"
        })?;
    }
    Ok(())
}

fn watch(
    screen: &mut Screen,
    host: &Host,
    mut disks: Vec<Activity>,
    interval: Duration,
    updates: u64,
) -> io::Result<()> {
    let mut view = View::default();
    for _ in 0..updates {
        let deadline = Instant::now() + interval;
        loop {
            screen.draw(|frame| view.draw(frame, &disks))?;
            match screen.next_event(deadline)? {
                None => break,
                Some(Event::Quit) => return Ok(()),
                Some(Event::Rows(rows)) => view.move_by_rows(rows),
                Some(Event::Pages(pages)) => view.move_by_pages(pages),
                Some(Event::Redraw) => {}
            }
        }
        disks = Activity::advance(disks, host.stats()?);
    }
    Ok(())
}
