//! A queue's thread, from its start through the wait for the disk to its end.

use std::io;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::mpsc::RecvTimeoutError;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use rustix::thread::{CpuSet, sched_setaffinity};

use super::event_loop::EventLoop;
use super::inbox::{self, Command, Inbox, Outbox, Stop};
use super::{Device, GuestRing, Processor};
use crate::base::interrupt::interrupt;
use crate::base::log_limit::log_limited;
use crate::base::{Code, clock, logger, threads};
use crate::disk::LOCK_TIMEOUT;
use crate::disk::engine::{DiskQueue, Doorbells, Pool};

/// A worker that takes this long to answer may be stuck on a frontend's descriptor.
const ANSWER_TIMEOUT: Duration = Duration::from_millis(20);

/// The handle of a queue's thread.
pub struct Worker<R: GuestRing> {
    outbox: Outbox<R::Update>,
    thread: JoinHandle<R>,
}

impl<R: GuestRing> Worker<R> {
    /// Starts a thread for `ring`. If threads are short, those of the pool make way.
    pub fn start(device: &Arc<Device>, pool: &Arc<Pool>, ring: R, index: u16) -> io::Result<Self> {
        let (outbox, inbox) = inbox::connect()?;
        let doorbells =
            Doorbells::new(ring.doorbells().into_iter().chain([inbox.notifier.as_raw_fd()]))?;
        let name = format!("queue-{index}");
        let shared = (Arc::clone(device), Arc::clone(pool));
        let work = move || run(&shared.0, &shared.1, ring, index, inbox, doorbells);
        Ok(Self { outbox, thread: threads::spawn_with_retries(&name, work, || pool.close())? })
    }

    /// Gives each worker its new settings, and returns once none of them uses the old ones.
    pub fn update_all<'w>(updates: impl Iterator<Item = (&'w Self, R::Update)>) {
        let tell = |(worker, settings): (&'w Self, R::Update)| {
            worker.outbox.send(Command::Update(settings));
            worker
        };
        let told: Vec<&Self> = updates.map(tell).collect();
        told.into_iter().for_each(|worker| worker.wait_for_answer(std::iter::empty()));
    }

    /// Begins to stop, so that several rings can drain at once.
    pub fn begin_stop(&self, reason: Stop) {
        self.outbox.send(Command::Stop(reason));
    }

    /// Waits for the stop, and gives the ring back.
    ///
    /// The `siblings` are kept moving too: this ring's requests may be waiting for theirs.
    pub fn join<'w>(self, siblings: impl Iterator<Item = &'w Self> + Clone) -> R {
        self.wait_for_answer(siblings);
        self.thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }

    fn wait_for_answer<'w>(&self, siblings: impl Iterator<Item = &'w Self> + Clone) {
        while self.outbox.answers.recv_timeout(ANSWER_TIMEOUT) == Err(RecvTimeoutError::Timeout) {
            interrupt(&self.thread);
            siblings.clone().for_each(|sibling| interrupt(&sibling.thread));
        }
    }
}

fn run<R: GuestRing>(
    device: &Device,
    pool: &Pool,
    mut ring: R,
    index: u16,
    mut inbox: Inbox<R::Update>,
    doorbells: Doorbells,
) -> R {
    logger::never_wait();
    pin(&device.options.cpus, index);
    let events = [ring.doorbells(), vec![inbox.notifier.as_raw_fd()]].concat();
    let prepare = || match device.owner.try_activate()? {
        true => DiskQueue::new(pool, &device.engine, &events),
        false => Err(Code::ImageLocked.error("another process holds the image lock")),
    };
    // Requests wait on the ring until the disk is ours, so nothing is lost however long it takes.
    let mut start = None;
    let disk = loop {
        inbox.handle_commands(|update| ring.update(update));
        let waited = (!ring.is_parked()).then(|| start.get_or_insert_with(Instant::now).elapsed());
        if let Some(waited) = waited.filter(|_| inbox.stop != Some(Stop::Disconnected)) {
            match prepare() {
                Ok(disk) => break disk,
                Err(error) if waited > LOCK_TIMEOUT => {
                    log_limited!(Warn, "queue {index} is waiting for {}: {error}", device.disk);
                }
                Err(_) => {}
            }
        }
        if inbox.stop.is_some() {
            return ring;
        }
        doorbells.wait(waited.map(clock::backoff));
    };
    drop(doorbells);
    let processor = Processor::new(device, disk, ring, index);
    EventLoop::new(processor, inbox, device.options.max_poll).work(index)
}

fn pin(cpus: &[usize], queue: u16) {
    let Some(&cpu) = cpus.iter().cycle().nth(queue.into()) else { return };
    let mut set = CpuSet::new();
    set.set(cpu);
    if let Err(error) = sched_setaffinity(None, &set) {
        log_limited!(Warn, "cannot pin queue {queue} to CPU {cpu}: {error}");
    }
}
