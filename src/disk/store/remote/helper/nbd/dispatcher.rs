//! Decides what goes to the server, and what becomes of its answers.

use std::collections::VecDeque;
use std::io;

use super::connection::{Command, Connection, ExportInfo};
use super::unflushed::{Change, Unflushed};
use crate::base::Code;
use crate::disk::store::remote::helper::host;
use crate::disk::store::remote::helper::pending::{PendingRequest, Replies};
use crate::disk::store::remote::wire::{Opcode, Request};

const FLUSH: Request = Request::new(Opcode::Flush, 0, 0, 0);

pub enum NbdCommand {
    Request(PendingRequest),
    /// A flush, with the daemon's request if it asked for it, and the sequence number up to which
    /// it covers the unflushed changes.
    Flush(Option<PendingRequest>, u64),
    Replay(Change),
}

// SAFETY: a request's data is in its channel's memory and a change's on the heap, each of the
// stated length. A change is no read, so its data is only read.
unsafe impl Command for NbdCommand {
    fn parts(&mut self) -> (Request, *mut u8) {
        match self {
            Self::Request(pending) => (pending.request, pending.data().as_mut_ptr()),
            Self::Flush(..) => (FLUSH, std::ptr::null_mut()),
            Self::Replay(change) => (change.request, change.data.as_ptr().cast_mut()),
        }
    }
}

pub struct Dispatcher {
    pub export_info: ExportInfo,
    pub connections: Vec<Connection<NbdCommand>>,
    pub waiting: VecDeque<PendingRequest>,
    pub unflushed: Unflushed,
    /// Whether a connection has failed, so that nothing is sent until all are new.
    pub is_broken: bool,
    /// Why every flush fails from now on.
    loss: Option<String>,
    /// Whether everything is to be made stable, as the daemon has gone.
    pub is_closing: bool,
    has_own_flush: bool,
}

impl Dispatcher {
    pub fn new(export_info: ExportInfo, connections: Vec<Connection<NbdCommand>>) -> Self {
        Self {
            export_info,
            connections,
            waiting: VecDeque::new(),
            unflushed: Unflushed::default(),
            is_broken: false,
            loss: None,
            is_closing: false,
            has_own_flush: false,
        }
    }

    /// Queues a request, or answers it at once if the server has no part in it.
    pub fn take(&mut self, pending: PendingRequest, replies: &mut Replies) {
        match pending.request.opcode {
            Opcode::Measure => replies.add(pending, Ok(self.export_info.length)),
            Opcode::Lock | Opcode::ProbeLock | Opcode::Unlock => replies.add(pending, Ok(1)),
            Opcode::Grow
            | Opcode::Verify
            | Opcode::RaiseFlag
            | Opcode::LowerFlag
            | Opcode::ProbeFlag => {
                replies.add(pending, Err(io::ErrorKind::Unsupported.into()));
            }
            // Each change was stable when it ended, or else nothing can make it so.
            Opcode::Flush if !self.export_info.can_flush => replies.add(pending, Ok(0)),
            _ => self.waiting.push_back(pending),
        }
    }

    /// Handles the answers that have come, and sends what may be sent.
    pub fn dispatch(&mut self, replies: &mut Replies) {
        self.collect(replies);
        for _ in 0..self.waiting.len() {
            let Some(mut pending) = self.waiting.pop_front_if(|_| !self.is_broken) else { break };
            if self.unflushed.must_wait(pending.request.opcode) {
                self.waiting.push_back(pending);
                continue;
            }
            if pending.request.opcode == Opcode::WriteThrough
                && (!self.export_info.can_fua || self.unflushed.may_overlap(&pending.request))
            {
                pending.request.opcode = Opcode::Write;
            }
            let command = match pending.request.opcode {
                Opcode::Flush => NbdCommand::Flush(Some(pending), self.unflushed.sequence()),
                _ => NbdCommand::Request(pending),
            };
            self.send(command, replies);
        }
        let wants_flush =
            self.unflushed.wants_flush() || self.is_closing && !self.unflushed.changes.is_empty();
        if wants_flush && !self.is_broken && !std::mem::replace(&mut self.has_own_flush, true) {
            self.send(NbdCommand::Flush(None, self.unflushed.sequence()), replies);
        }
        // Sending can read answers too, of which no event would tell.
        if self.collect(replies) && (!self.waiting.is_empty() || self.is_closing) {
            self.dispatch(replies);
        }
    }

    fn send(&mut self, command: NbdCommand, replies: &mut Replies) {
        let Some(connection) = self.connections.iter_mut().min_by_key(|it| it.load()) else {
            return self.requeue(command);
        };
        if let Err((command, error)) = connection.send(command) {
            let is_lost = connection.is_lost();
            self.complete(command, Err(error), is_lost, replies);
        }
    }

    /// Completes the commands that have ended, and returns whether there were any.
    fn collect(&mut self, replies: &mut Replies) -> bool {
        let mut has_any = false;
        for index in 0..self.connections.len() {
            let is_lost = self.connections[index].is_lost();
            self.is_broken |= is_lost;
            while let Some((command, outcome)) = self.connections[index].retire() {
                self.complete(command, outcome, is_lost, replies);
                has_any = true;
            }
        }
        has_any
    }

    fn complete(
        &mut self,
        command: NbdCommand,
        outcome: io::Result<()>,
        is_lost: bool,
        replies: &mut Replies,
    ) {
        if outcome.as_ref().is_err_and(|it| is_lost || it.kind() == io::ErrorKind::NotConnected) {
            self.is_broken = true;
            return self.requeue(command);
        }
        match command {
            NbdCommand::Request(mut pending) => {
                let request = pending.request;
                let is_volatile = self.export_info.can_flush
                    && matches!(request.opcode, Opcode::Write | Opcode::Zero | Opcode::ZeroInPlace);
                if is_volatile && outcome.is_ok() {
                    self.unflushed.add(request, pending.data());
                }
                replies.add(pending, outcome.map(|()| u64::from(!is_volatile)));
            }
            NbdCommand::Flush(pending, sequence) => {
                self.unflushed.forget_up_to(sequence);
                self.has_own_flush &= pending.is_some();
                if let Err(error) = outcome {
                    self.note_loss(error.to_string());
                }
                if let Some(pending) = pending {
                    let lost = |why: &str| Err(Code::SyncFailed.error(why));
                    replies.add(pending, self.loss.as_deref().map_or(Ok(0), lost));
                }
            }
            NbdCommand::Replay(_) => {}
        }
    }

    /// Makes every flush fail from now on. The daemon may be killed before it asks for one.
    pub fn note_loss(&mut self, why: String) {
        if self.loss.is_none() {
            host::note_loss();
            self.loss = Some(why);
        }
    }

    fn requeue(&mut self, command: NbdCommand) {
        match command {
            NbdCommand::Request(pending) | NbdCommand::Flush(Some(pending), _) => {
                self.waiting.push_back(pending)
            }
            NbdCommand::Flush(None, _) => self.has_own_flush = false,
            NbdCommand::Replay(_) => {}
        }
    }

    /// Whether no live connection has a command in flight, which could still be carried out.
    pub fn is_quiet(&self) -> bool {
        self.connections.iter().all(|it| it.load() == 0 || it.is_lost())
    }

    pub fn disconnect(&mut self) {
        let commands =
            std::mem::take(&mut self.connections).into_iter().flat_map(Connection::close);
        commands.for_each(|command| self.requeue(command));
    }

    /// How many changes have been given to us and not been answered.
    pub fn unanswered_changes(&self) -> usize {
        self.unanswered().filter(|opcode| opcode.changes()).count()
    }

    fn unanswered(&self) -> impl Iterator<Item = Opcode> {
        let in_flight =
            self.connections.iter().flat_map(Connection::commands).map(|command| match command {
                NbdCommand::Request(pending) => pending.request.opcode,
                NbdCommand::Flush(..) => Opcode::Flush,
                NbdCommand::Replay(change) => change.request.opcode,
            });
        in_flight.chain(self.waiting.iter().map(|pending| pending.request.opcode))
    }

    /// Whether all is stable, and nothing can still land. Reads need not be waited for.
    pub fn is_drained(&self) -> bool {
        self.unflushed.changes.is_empty() && self.unanswered().all(|opcode| opcode == Opcode::Read)
    }
}
