//! Writes log lines to standard error, and drops them rather than wait for it.
//!
//! Standard error may be a full pipe, or a file on the very storage that has stalled.

use std::cell::Cell;
use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Condvar, Mutex, PoisonError};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags};
use rustix::stdio::stderr;

use super::{lock, retry_interrupted, socket, text};

const MAX_WAITING_LINES: usize = 256;
/// How long a thread waits for its line to be written, and the exiting process for all lines.
const TIMEOUT: Duration = Duration::from_millis(200);

static LOGGER: Logger = Logger {
    backlog: Mutex::new(Backlog { lines: VecDeque::new(), gap: 0, has_writer: false }),
    changed: Condvar::new(),
    dropped: AtomicU64::new(0),
};

thread_local! {
    static MAY_WAIT: Cell<bool> = const { Cell::new(true) };
}

struct Logger {
    backlog: Mutex<Backlog>,
    changed: Condvar,
    dropped: AtomicU64,
}

struct Backlog {
    /// The first stays here until it has been written.
    lines: VecDeque<String>,
    /// How many lines have been dropped since the last that was kept.
    gap: u64,
    has_writer: bool,
}

/// Starts logging. Until [`start_writer`], each thread writes its own lines.
pub fn install(level: log::LevelFilter) {
    let _ = log::set_logger(&LOGGER);
    log::set_max_level(level);
}

/// Starts the thread that writes the lines from now on, if one can be started.
pub fn start_writer() {
    let writer = std::thread::Builder::new().name("log".into()).spawn(|| LOGGER.write_backlog());
    lock(&LOGGER.backlog).has_writer = writer.is_ok();
}

/// Makes the calling thread queue its lines without waiting for them to be written.
pub fn never_wait() {
    MAY_WAIT.set(false);
}

/// How many lines have been dropped.
pub fn dropped_lines() -> u64 {
    LOGGER.dropped.load(Ordering::Relaxed)
}

/// Logs the error that ends the process, whatever the level, and waits briefly for all lines.
pub fn log_before_exit(error: Option<&std::io::Error>) {
    if let Some(error) = error {
        LOGGER.post(line(log::Level::Error, error));
    }
    log::Log::flush(&LOGGER);
}

fn line(level: log::Level, message: impl ToString) -> String {
    format!("vblkd: {}: {}\n", level.as_str().to_lowercase(), text::printable(&message.to_string()))
}

fn has_room(timeout: Option<Duration>) -> bool {
    let mut fds = [PollFd::from_borrowed_fd(stderr(), PollFlags::OUT)];
    socket::poll(&mut fds, timeout).is_ok() && !fds[0].revents().is_empty()
}

fn write(line: &str) {
    let mut rest = line.as_bytes();
    while !rest.is_empty() {
        match retry_interrupted(|| Ok(rustix::io::write(stderr(), rest)?)) {
            Ok(written @ 1..) => rest = &rest[written..],
            Err(error) if error.kind() == std::io::ErrorKind::WouldBlock && has_room(None) => {}
            _ => return,
        }
    }
}

impl Backlog {
    fn close_gap(&mut self) -> String {
        match std::mem::take(&mut self.gap) {
            0 => String::new(),
            gap => line(log::Level::Warn, format!("dropped {gap} lines: standard error was full")),
        }
    }
}

impl Logger {
    fn post(&self, line: String) {
        let timeout = if MAY_WAIT.get() { TIMEOUT } else { Duration::ZERO };
        let mut backlog = lock(&self.backlog);
        if backlog.has_writer && backlog.lines.len() < MAX_WAITING_LINES {
            let (is_keeping_up, line) = (backlog.lines.is_empty(), backlog.close_gap() + &line);
            backlog.lines.push_back(line);
            drop(backlog);
            self.changed.notify_all();
            if is_keeping_up {
                self.wait_until_written(timeout);
            }
        } else if !backlog.has_writer && has_room(Some(timeout)) {
            write(&(backlog.close_gap() + &line));
        } else {
            backlog.gap += 1;
            self.dropped.fetch_add(1, Ordering::Relaxed);
        }
    }

    fn wait_until_written(&self, timeout: Duration) {
        let is_pending = |backlog: &mut Backlog| !backlog.lines.is_empty();
        drop(self.changed.wait_timeout_while(lock(&self.backlog), timeout, is_pending));
    }

    fn write_backlog(&self) {
        loop {
            let waited = self.changed.wait_while(lock(&self.backlog), |all| all.lines.is_empty());
            let line = std::mem::take(&mut waited.unwrap_or_else(PoisonError::into_inner).lines[0]);
            write(&line);
            let mut backlog = lock(&self.backlog);
            backlog.lines.pop_front();
            if backlog.lines.is_empty() && backlog.gap > 0 {
                let notice = backlog.close_gap();
                backlog.lines.push_back(notice);
            }
            self.changed.notify_all();
        }
    }
}

impl log::Log for Logger {
    fn enabled(&self, metadata: &log::Metadata<'_>) -> bool {
        metadata.target().starts_with(env!("CARGO_CRATE_NAME"))
    }

    fn log(&self, record: &log::Record<'_>) {
        if self.enabled(record.metadata()) {
            self.post(line(record.level(), record.args()));
        }
    }

    fn flush(&self) {
        self.wait_until_written(TIMEOUT);
    }
}
