//! The marks that a store carries between hosts.
//!
//! Queues and the main thread use them, so they have a line of their own, on which nobody waits for
//! long. The helper does its requests in order.

use std::io;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use super::{Line, Verb};
use crate::base::lock;
use crate::base::log_limit::log_limited;

const PATIENCE: Duration = Duration::from_secs(2);

#[derive(Debug)]
pub struct SharedMarks {
    line: Mutex<Line>,
}

impl SharedMarks {
    pub fn new(line: Line) -> Self {
        Self { line: Mutex::new(line) }
    }

    /// Raises or lowers a mark of the store `name`. If the store is slow, that happens later.
    pub fn change(&self, verb: Verb, mark: u64, name: impl std::fmt::Display) {
        match self.call(verb, mark) {
            Err(error) if error.kind() != io::ErrorKind::TimedOut => {
                log_limited!(Warn, "cannot change a lock on {name} for other hosts: {error}");
            }
            _ => {}
        }
    }

    pub fn probe(&self, verb: Verb, mark: u64) -> io::Result<bool> {
        Ok(self.call(verb, mark)? != 0)
    }

    fn call(&self, verb: Verb, mark: u64) -> io::Result<u64> {
        let late = || io::Error::new(io::ErrorKind::TimedOut, "the cluster does not answer");
        let mut line = lock(&self.line);
        line.receive_within(Duration::ZERO);
        while line.next_reply().is_some() {}
        // Whoever finds an earlier request still out does not wait at all.
        let is_behind = line.is_busy();
        if is_behind && !matches!(verb, Verb::RaiseMark | Verb::LowerMark) {
            return Err(late());
        }
        line.ask(verb, mark, 0).ok_or_else(|| io::Error::other("too many changes wait"))?;
        line.send();
        let start = Instant::now();
        while let Some(left) = PATIENCE.checked_sub(start.elapsed()).filter(|_| !is_behind) {
            line.receive_within(left);
            if let Some((_, outcome)) = line.next_reply() {
                return outcome;
            }
        }
        Err(late())
    }
}
