//! Limits the rate of a job, and shows on a terminal how far it has got.

use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

use crate::base::size;
use crate::base::text::printable;

const REDRAW: Duration = Duration::from_millis(200);
const BAR_WIDTH: u64 = 20;

pub struct Progress {
    name: String,
    bandwidth: Option<u64>,
    /// All the bytes to copy, if there is a bar.
    total: Option<u64>,
    started: Instant,
    drawn: Option<Instant>,
    /// When the rate limit allows the next bytes.
    due: Instant,
    pub bytes: u64,
}

impl Progress {
    pub fn new(name: &str, bandwidth: Option<u64>) -> Self {
        let (name, now) = (printable(name), Instant::now());
        Self {
            name,
            bandwidth: bandwidth.filter(|it| *it > 0),
            total: None,
            started: now,
            drawn: None,
            due: now,
            bytes: 0,
        }
    }

    /// Adds a bar, on a terminal. Only then is `total` called, which may be slow.
    pub fn with_bar(mut self, total: impl FnOnce() -> io::Result<u64>) -> io::Result<Self> {
        self.total = io::stderr().is_terminal().then(total).transpose()?;
        Ok(self)
    }

    /// Counts `bytes`, and sleeps for as long as the rate limit requires.
    pub fn add(&mut self, bytes: u64) {
        self.bytes += bytes;
        if let Some(rate) = self.bandwidth {
            let cost = Duration::from_secs_f64(bytes as f64 / rate as f64);
            self.due = Instant::now().max(self.due + cost);
            std::thread::sleep(self.due.saturating_duration_since(Instant::now()));
        }
        if let Some(total) =
            self.total.filter(|_| self.drawn.is_none_or(|it| it.elapsed() > REDRAW))
        {
            self.drawn = Some(Instant::now());
            let (done, total) = (self.bytes, total.max(self.bytes).max(1));
            let rate = done as f64 / self.started.elapsed().as_secs_f64();
            let left = ((total - done) as f64 / rate) as u64;
            let (bar, width) =
                ("#".repeat((done * BAR_WIDTH / total) as usize), BAR_WIDTH as usize);
            let (name, percent, rate) =
                (&self.name, done * 100 / total, size::display(rate as u64));
            let _ = write!(
                io::stderr(),
                "\r{name} [{bar:width$}] {percent}% {rate}/s, {}:{:02} left\x1b[K",
                left / 60,
                left % 60
            );
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if self.drawn.is_some() {
            let _ = write!(io::stderr(), "\r\x1b[K");
        }
    }
}
