//! The lock flags that a store carries between hosts.
//!
//! Queues and the main thread use them, so they have a channel of their own, with a short timeout.
//! The helper does its requests in order.

use std::io;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use super::channel::HelperChannel;
use super::wire::Opcode;
use crate::base::log_limit::log_limited;
use crate::base::{Code, lock};

const TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Debug)]
pub struct SharedFlags {
    channel: Mutex<HelperChannel>,
}

impl SharedFlags {
    pub fn new(channel: HelperChannel) -> Self {
        Self { channel: Mutex::new(channel) }
    }

    /// Raises or lowers a lock flag of the store `name`. If the store is slow, that happens later.
    pub fn change(&self, opcode: Opcode, flag: u64, name: impl std::fmt::Display) {
        match self.call(opcode, flag) {
            Err(error) if error.kind() != io::ErrorKind::TimedOut => {
                log_limited!(Warn, "cannot change a lock on {name} for other hosts: {error}");
            }
            _ => {}
        }
    }

    pub fn probe(&self, opcode: Opcode, flag: u64) -> io::Result<bool> {
        Ok(self.call(opcode, flag)? != 0)
    }

    fn call(&self, opcode: Opcode, flag: u64) -> io::Result<u64> {
        let late =
            || Code::TimedOut.error_of_kind(io::ErrorKind::TimedOut, "the cluster does not answer");
        let mut channel = lock(&self.channel);
        channel.receive_within(Duration::ZERO);
        while channel.next_reply().is_some() {}
        // If an earlier request is still in flight, the cluster is slow, so do not wait.
        let is_behind = channel.is_busy();
        if is_behind && !matches!(opcode, Opcode::RaiseFlag | Opcode::LowerFlag) {
            return Err(late());
        }
        channel
            .enqueue(opcode, flag, 0)
            .ok_or_else(|| Code::TimedOut.error("too many changes wait"))?;
        channel.send();
        let start = Instant::now();
        while let Some(left) = TIMEOUT.checked_sub(start.elapsed()).filter(|_| !is_behind) {
            channel.receive_within(left);
            if let Some((_, outcome)) = channel.next_reply() {
                return outcome;
            }
        }
        Err(late())
    }
}
