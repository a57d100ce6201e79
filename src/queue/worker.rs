//! A queue's thread: when to work, poll and sleep, and how it is told to change or stop.

use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use rustix::thread::{CpuSet, sched_setaffinity};
use vmm_sys_util::event::EventConsumer;
use vmm_sys_util::eventfd::{EFD_CLOEXEC, EFD_NONBLOCK, EventFd};

use super::polling::Poller;
use super::{Device, Ledger, Negotiated, Processor, Settings};
use crate::base::clock;
use crate::base::interrupt::interrupt;
use crate::base::log_limit::log_limited;
use crate::disk::LOCK_PATIENCE;
use crate::disk::engine::{DiskQueue, Pool};

/// A worker that takes this long to answer may be stuck on a frontend's descriptor.
const ANSWER_PATIENCE: Duration = Duration::from_millis(20);

/// Why a ring stops. Either way, its I/O in flight ends first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    /// The frontend asked, and expects no request to be left half done.
    Requested,
    /// The connection is ending. A successor replays whatever the inflight record holds.
    Disconnected,
}

enum Command {
    Update(Settings),
    Stop(Stop),
}

/// Draws a worker's attention to its commands, whether it polls or sleeps.
struct Bell {
    is_ringing: AtomicBool,
    event: EventFd,
}

/// The handle of a queue's thread.
pub struct Worker {
    commands: Sender<Command>,
    bell: Arc<Bell>,
    /// Carries one message for each update, and closes when the thread ends.
    answers: Receiver<()>,
    thread: JoinHandle<u16>,
}

impl Worker {
    /// Starts a thread that serves the ring of `ledger`.
    pub fn start(
        device: &Arc<Device>,
        pool: &Arc<Pool>,
        ledger: Ledger,
        kick: EventConsumer,
        negotiated: Negotiated,
        settings: Settings,
    ) -> io::Result<Self> {
        let (commands, command_receiver) = mpsc::channel();
        let (answer_sender, answers) = mpsc::channel();
        let bell = Arc::new(Bell {
            is_ringing: AtomicBool::new(false),
            event: EventFd::new(EFD_NONBLOCK | EFD_CLOEXEC)?,
        });
        let inbox =
            Inbox { commands: command_receiver, answers: answer_sender, bell: Arc::clone(&bell) };
        let (device, pool) = (Arc::clone(device), Arc::clone(pool));
        let thread = thread::Builder::new().name(format!("queue-{}", negotiated.index)).spawn(
            move || run(&device, &pool, ledger, kick.as_raw_fd(), negotiated, settings, &inbox),
        )?;
        Ok(Self { commands, bell, answers, thread })
    }

    /// Gives each worker its new settings, and returns once none of them uses the old ones.
    pub fn update_all<'w>(updates: impl Iterator<Item = (&'w Self, Settings)>) {
        let told: Vec<&Self> =
            updates.map(|(worker, settings)| worker.send(Command::Update(settings))).collect();
        told.into_iter().for_each(|worker| worker.wait_for_answer(std::iter::empty()));
    }

    /// Begins to stop, so that several rings can drain at once.
    pub fn begin_stop(&self, reason: Stop) {
        self.send(Command::Stop(reason));
    }

    /// Waits for the stop, and returns the position of the first request that was not taken.
    ///
    /// The `siblings` are kept moving too: this ring's requests may be waiting for theirs.
    pub fn join<'w>(self, siblings: impl Iterator<Item = &'w Self> + Clone) -> u16 {
        self.wait_for_answer(siblings);
        self.thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }

    fn send(&self, command: Command) -> &Self {
        let _ = self.commands.send(command);
        self.bell.is_ringing.store(true, Ordering::Release);
        let _ = self.bell.event.write(1);
        self
    }

    fn wait_for_answer<'w>(&self, siblings: impl Iterator<Item = &'w Self> + Clone) {
        while self.answers.recv_timeout(ANSWER_PATIENCE) == Err(RecvTimeoutError::Timeout) {
            interrupt(&self.thread);
            siblings.clone().for_each(|sibling| interrupt(&sibling.thread));
        }
    }
}

/// The thread's end of a [`Worker`].
struct Inbox {
    commands: Receiver<Command>,
    answers: Sender<()>,
    bell: Arc<Bell>,
}

impl Inbox {
    #[inline]
    fn has_commands(&self) -> bool {
        self.bell.is_ringing.load(Ordering::Relaxed)
    }

    /// Carries out one command, unless it is a stop, which is returned.
    fn obey(&self, command: Command, update: impl FnOnce(Settings)) -> Option<Stop> {
        match command {
            Command::Update(settings) => update(settings),
            Command::Stop(reason) => return Some(reason),
        }
        let _ = self.answers.send(());
        None
    }

    /// Waits up to `timeout` for a command, and carries it out.
    fn wait(&self, timeout: Duration, settings: &mut Settings) -> Option<Stop> {
        match self.commands.recv_timeout(timeout) {
            Ok(command) => self.obey(command, |new| *settings = new),
            Err(RecvTimeoutError::Timeout) => None,
            Err(RecvTimeoutError::Disconnected) => Some(Stop::Disconnected),
        }
    }
}

fn run(
    device: &Device,
    pool: &Pool,
    ledger: Ledger,
    kick: RawFd,
    negotiated: Negotiated,
    mut settings: Settings,
    inbox: &Inbox,
) -> u16 {
    pin(&device.options.cpus, negotiated.index);
    let prepare = || match device.disk.try_take_over()? {
        true => DiskQueue::new(pool, &device.engine, &[kick, inbox.bell.event.as_raw_fd()]),
        false => Err(io::Error::other("another process holds the image lock")),
    };
    // Requests wait on the ring until the disk is ours, so nothing is lost however long it takes.
    let start = Instant::now();
    let disk = loop {
        match prepare() {
            Ok(disk) => break disk,
            Err(error) if start.elapsed() > LOCK_PATIENCE => {
                log_limited!(
                    Warn,
                    "queue {} is waiting for {}: {error}",
                    negotiated.index,
                    device.disk
                );
            }
            Err(_) => {}
        }
        if inbox.wait(clock::backoff(start.elapsed()), &mut settings).is_some() {
            return ledger.next_available();
        }
    };

    let mut processor = Processor::new(device, disk, ledger, negotiated, settings);
    let reason = serve(&mut processor, inbox, device.options.max_poll);
    processor.close(reason == Stop::Requested);
    while !processor.is_drained() {
        if !processor.turn() && !processor.is_drained() {
            processor.sleep();
        }
    }
    processor.stop(reason == Stop::Disconnected)
}

fn pin(cpus: &[usize], queue: u16) {
    let Some(&cpu) = cpus.iter().cycle().nth(queue.into()) else { return };
    let mut set = CpuSet::new();
    set.set(cpu);
    if let Err(error) = sched_setaffinity(None, &set) {
        log_limited!(Warn, "cannot pin queue {queue} to CPU {cpu}: {error}");
    }
}

fn serve(processor: &mut Processor<'_>, inbox: &Inbox, max_poll: clock::Nanos) -> Stop {
    // The guest and the storage each have a pace of their own.
    let mut pollers = [Poller::new(max_poll), Poller::new(max_poll)];
    loop {
        if inbox.has_commands() && inbox.bell.is_ringing.swap(false, Ordering::Acquire) {
            let stop = inbox
                .commands
                .try_iter()
                .find_map(|command| inbox.obey(command, |new| processor.update(new)));
            if let Some(reason) = stop {
                return reason;
            }
        }
        if !processor.turn() {
            wait(processor, inbox, &mut pollers[usize::from(processor.disk().is_busy())]);
        }
    }
}

/// Polls for as long as that has been paying, and then sleeps.
fn wait(processor: &mut Processor<'_>, inbox: &Inbox, poller: &mut Poller) {
    let start = clock::now();
    if processor.deadline().is_some()
        || !poller.poll(start, || processor.has_work() || inbox.has_commands())
    {
        processor.sleep();
        poller.note_sleep(clock::now() - start);
    }
}
