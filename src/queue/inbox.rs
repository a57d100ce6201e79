//! How a queue's thread is told to change or stop.

use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, Sender};

use vmm_sys_util::eventfd::{EFD_CLOEXEC, EFD_NONBLOCK, EventFd};

/// Why a ring stops. Either way, its I/O in flight ends first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    /// The frontend asked, and expects no request to be left half done.
    Requested,
    /// The connection is ending. A successor replays whatever the inflight record holds.
    Disconnected,
}

pub enum Command<U> {
    Update(U),
    Stop(Stop),
}

/// Tells a queue of a command, whether it polls or sleeps.
pub struct Notifier {
    is_pending: AtomicBool,
    event: EventFd,
}

impl Notifier {
    pub fn notify(&self) {
        self.is_pending.store(true, Ordering::Release);
        let _ = self.event.write(1);
    }
}

impl AsRawFd for Notifier {
    fn as_raw_fd(&self) -> RawFd {
        self.event.as_raw_fd()
    }
}

/// The end that gives the commands.
pub struct Outbox<U> {
    commands: Sender<Command<U>>,
    notifier: Arc<Notifier>,
    /// Carries one message for each update, and closes when the inbox is dropped.
    pub answers: Receiver<()>,
}

impl<U> Outbox<U> {
    pub fn send(&self, command: Command<U>) {
        let _ = self.commands.send(command);
        self.notifier.notify();
    }
}

/// The queue's end.
pub struct Inbox<U> {
    commands: Receiver<Command<U>>,
    answers: Sender<()>,
    pub notifier: Arc<Notifier>,
    /// The stop that has been ordered.
    pub stop: Option<Stop>,
}

pub fn connect<U>() -> io::Result<(Outbox<U>, Inbox<U>)> {
    let (command_sender, commands) = mpsc::channel();
    let (answer_sender, answers) = mpsc::channel();
    let event = EventFd::new(EFD_NONBLOCK | EFD_CLOEXEC)?;
    let notifier = Arc::new(Notifier { is_pending: AtomicBool::new(false), event });
    let outbox = Outbox { commands: command_sender, notifier: Arc::clone(&notifier), answers };
    Ok((outbox, Inbox { commands, answers: answer_sender, notifier, stop: None }))
}

impl<U> Inbox<U> {
    #[inline]
    pub fn has_commands(&self) -> bool {
        self.notifier.is_pending.load(Ordering::Relaxed)
    }

    /// Carries out the updates that have come, and notes a stop.
    #[inline]
    pub fn handle_commands(&mut self, mut update: impl FnMut(U)) {
        if !(self.has_commands() && self.notifier.is_pending.swap(false, Ordering::Acquire)) {
            return;
        }
        for command in self.commands.try_iter() {
            match command {
                Command::Update(settings) => {
                    update(settings);
                    let _ = self.answers.send(());
                }
                Command::Stop(reason) => self.stop = self.stop.or(Some(reason)),
            }
        }
    }
}
