//! The terminal: taken over, listened to, and given back however the program ends.
//!
//! The keys are read here because crossterm's reader spins on a terminal that has been closed.

use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::mem::ManuallyDrop;
use std::os::fd::AsFd;
use std::time::Instant;

use nix::sys::signal::{SigSet, Signal, raise};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use ratatui::{DefaultTerminal, Frame};
use rustix::event::{PollFd, PollFlags};

use crate::base::{Context, socket};

#[derive(Clone, Copy)]
pub enum Event {
    Quit,
    Redraw,
    /// Move the selection down by so many.
    Rows(isize),
    Pages(isize),
}

const KEYS: [(&[&str], Event); 7] = [
    (&["q", "\x03", "\x1c"], Event::Quit),
    (&["j", "\x1b[B", "\x1bOB"], Event::Rows(1)),
    (&["k", "\x1b[A", "\x1bOA"], Event::Rows(-1)),
    (&[" ", "\x1b[6~"], Event::Pages(1)),
    (&["\x1b[5~"], Event::Pages(-1)),
    (&["G", "\x1b[F", "\x1bOF", "\x1b[4~"], Event::Rows(isize::MAX)),
    (&["g", "\x1b[H", "\x1bOH", "\x1b[1~"], Event::Rows(isize::MIN)),
];

pub struct Screen {
    /// Its own drop panics if the terminal is gone.
    terminal: ManuallyDrop<DefaultTerminal>,
    keyboard: File,
    typed: Vec<u8>,
    signals: SignalFd,
    ended_by: Option<Signal>,
}

impl Screen {
    pub fn open() -> io::Result<Self> {
        let keyboard = match io::stdin() {
            input if input.is_terminal() => input.as_fd().try_clone_to_owned()?.into(),
            _ => File::open("/dev/tty").context("cannot read the keyboard")?,
        };
        let set =
            Signal::SIGTERM | Signal::SIGINT | Signal::SIGHUP | Signal::SIGQUIT | Signal::SIGWINCH;
        set.thread_block()?;
        let signals = SignalFd::with_flags(&set, SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC)?;
        let terminal = ratatui::try_init().inspect_err(|_| drop(ratatui::try_restore()))?;
        let terminal = ManuallyDrop::new(terminal);
        Ok(Self { terminal, keyboard, typed: Vec::new(), signals, ended_by: None })
    }

    pub fn draw(&mut self, render: impl FnOnce(&mut Frame<'_>)) -> io::Result<()> {
        self.terminal.draw(render).map(drop)
    }

    /// Waits for something to happen, until `deadline`.
    pub fn next_event(&mut self, deadline: Instant) -> io::Result<Option<Event>> {
        if self.typed.is_empty() {
            let mut fds = [self.keyboard.as_fd(), self.signals.as_fd()]
                .map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN));
            socket::poll(&mut fds, Some(deadline.saturating_duration_since(Instant::now())))?;
            if let Some(received) = self.signals.read_signal()? {
                let signal = Signal::try_from(received.ssi_signo.cast_signed())?;
                self.ended_by = Some(signal).filter(|signal| *signal != Signal::SIGWINCH);
                return Ok(Some(self.ended_by.map_or(Event::Redraw, |_| Event::Quit)));
            }
            if fds[0].revents().is_empty() {
                return Ok(None);
            }
            let mut bytes = [0; 256];
            match self.keyboard.read(&mut bytes) {
                // The terminal has been closed, or it is the Escape key alone.
                Ok(0) | Err(_) => return Ok(Some(Event::Quit)),
                Ok(1) if bytes[0] == 0x1b => return Ok(Some(Event::Quit)),
                Ok(len) => self.typed.extend(&bytes[..len]),
            }
        }
        let known = KEYS.iter().find_map(|(keys, event)| {
            Some((keys.iter().find(|key| self.typed.starts_with(key.as_bytes()))?.len(), *event))
        });
        let (len, event) = known.unwrap_or((1, Event::Redraw));
        self.typed.drain(..len);
        Ok(Some(event))
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        let _ = self.terminal.show_cursor();
        let _ = ratatui::try_restore();
        // The caller is to see that the signal ended us.
        if let Some(signal) = self.ended_by {
            let _ = raise(signal).and_then(|()| SigSet::from(signal).thread_unblock());
        }
    }
}
