//! Starting threads, placing them, and asking what has held one up.

use std::io;
use std::sync::{Arc, Mutex};
use std::thread::{Builder, JoinHandle};
use std::time::{Duration, Instant};

use nix::sys::resource::{UsageWho, getrusage};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use super::{clock, fail, lock};

/// Long enough for io_uring's idle workers, which count against the same limit, to exit (5 s).
const TIMEOUT: Duration = Duration::from_secs(10);

/// Starts a thread for essential `work`. If that fails, it calls `make_room` once, and retries for
/// a while. The guard that `make_room` returns is held until then.
pub fn spawn_with_retries<T: Send + 'static, Room>(
    name: &str,
    work: impl FnOnce() -> T + Send + 'static,
    mut make_room: impl FnMut() -> Room,
) -> io::Result<JoinHandle<T>> {
    // A failed attempt drops its closure, so the work waits outside.
    let waiting = Arc::new(Mutex::new(Some(work)));
    let (start, mut room) = (Instant::now(), None);
    loop {
        let waiting = Arc::clone(&waiting);
        let run = move || {
            let work = lock(&waiting).take();
            work.expect("only one attempt starts a thread")()
        };
        match Builder::new().name(name.to_owned()).spawn(run) {
            Ok(thread) => return Ok(thread),
            Err(error) if start.elapsed() > TIMEOUT => {
                fail!(NoResources, "cannot start a thread: {error}; raise TasksMax or RLIMIT_NPROC")
            }
            Err(_) => room.get_or_insert_with(&mut make_room),
        };
        std::thread::sleep(clock::backoff(start.elapsed()));
    }
}

/// A saved CPU mask, so that a thread need not inherit the CPU of a pinned queue that starts it.
#[derive(Debug)]
pub struct Affinity(Option<CpuSet>);

impl Affinity {
    /// The mask of the calling thread.
    pub fn of_this_thread() -> Self {
        Self(sched_getaffinity(None).ok())
    }

    /// Applies the mask to the calling thread.
    pub fn adopt(&self) {
        if let Some(cpus) = &self.0 {
            let _ = sched_setaffinity(None, cpus);
        }
    }
}

/// How often the calling thread has gone to sleep.
#[cold]
pub fn sleeps() -> Option<i64> {
    Some(getrusage(UsageWho::RUSAGE_THREAD).ok()?.voluntary_context_switches())
}

/// How often the calling thread has touched a page that had to be read first.
#[cold]
pub fn major_faults() -> Option<i64> {
    Some(getrusage(UsageWho::RUSAGE_THREAD).ok()?.major_page_faults())
}
