//! Checks whether the image is still in its place, without waiting for storage that has stalled.

use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use crate::base::lock;
use crate::disk::{Disk, Presence};

const TIMEOUT: Duration = Duration::from_millis(250);

/// The last result, and the check that is still running, if any.
#[derive(Debug, Default)]
pub struct PresenceCheck(Mutex<(Presence, Option<Receiver<Presence>>)>);

impl PresenceCheck {
    /// The current result, or the last one if the storage does not answer in time.
    pub fn poll(&self, disk: &Arc<Disk>) -> Presence {
        let (known, pending) = &mut *lock(&self.0);
        let timeout = if pending.is_some() { Duration::ZERO } else { TIMEOUT };
        let answer = pending.take().unwrap_or_else(|| {
            let (disk, (sender, answer)) = (Arc::clone(disk), mpsc::channel());
            let thread = std::thread::Builder::new().name("presence".into());
            drop(thread.spawn(move || sender.send(disk.presence())));
            answer
        });
        match answer.recv_timeout(timeout) {
            Ok(now) if now != *known => {
                *known = now;
                if now != Presence::InPlace {
                    log::error!("{disk} has been {} while it is served", name(now));
                }
            }
            Err(RecvTimeoutError::Timeout) => *pending = Some(answer),
            _ => {}
        }
        *known
    }
}

/// The word for `presence` in the protocol.
pub fn name(presence: Presence) -> &'static str {
    match presence {
        Presence::InPlace => "present",
        Presence::Moved => "moved",
        Presence::Deleted => "deleted",
        Presence::Replaced => "replaced",
    }
}
