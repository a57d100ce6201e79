//! One connection to an NBD server, through libnbd.

use std::collections::HashMap;
use std::ffi::{c_char, c_int, c_uint, c_void};
use std::io;
use std::os::fd::BorrowedFd;
use std::os::unix::ffi::OsStrExt;
use std::time::{Duration, Instant};

use rustix::event::PollFlags;
use rustix::io::ioctl_fionread;

use super::tcp;
use crate::base::{Code, fail};
use crate::disk::store::remote::address::{NbdExport, NbdServer};
use crate::disk::store::remote::helper::library::{c_string, from_c, library};
use crate::disk::store::remote::wire::{Opcode, Request};

type Handle = *mut c_void;
type Text = *const c_char;
type Query = unsafe extern "C" fn(Handle) -> c_int;

/// `nbd_completion_callback`, of which we pass none.
#[repr(C)]
#[derive(Default)]
pub struct NoCallback([usize; 3]);

library! {
    Api in ["libnbd.so.0"], "libnbd0";
    nbd_create: unsafe extern "C" fn() -> Handle,
    nbd_close: unsafe extern "C" fn(Handle),
    nbd_get_error: unsafe extern "C" fn() -> Text,
    nbd_get_errno: unsafe extern "C" fn() -> c_int,
    nbd_set_export_name: unsafe extern "C" fn(Handle, Text) -> c_int,
    nbd_aio_connect_tcp: unsafe extern "C" fn(Handle, Text, Text) -> c_int,
    nbd_aio_connect_unix: unsafe extern "C" fn(Handle, Text) -> c_int,
    nbd_aio_disconnect: unsafe extern "C" fn(Handle, u32) -> c_int,
    nbd_poll: unsafe extern "C" fn(Handle, c_int) -> c_int,
    nbd_aio_is_connecting: Query,
    nbd_aio_is_dead: Query,
    nbd_aio_is_closed: Query,
    nbd_aio_get_fd: Query,
    nbd_aio_in_flight: Query,
    nbd_aio_notify_read: Query,
    nbd_aio_notify_write: Query,
    nbd_aio_get_direction: unsafe extern "C" fn(Handle) -> c_uint,
    nbd_is_read_only: Query,
    nbd_can_flush: Query,
    nbd_can_fua: Query,
    nbd_can_trim: Query,
    nbd_can_zero: Query,
    nbd_can_multi_conn: Query,
    nbd_get_size: unsafe extern "C" fn(Handle) -> i64,
    nbd_get_block_size: unsafe extern "C" fn(Handle, c_int) -> i64,
    nbd_aio_pread: unsafe extern "C" fn(Handle, *mut u8, usize, u64, NoCallback, u32) -> i64,
    nbd_aio_pwrite: unsafe extern "C" fn(Handle, *const u8, usize, u64, NoCallback, u32) -> i64,
    nbd_aio_trim: unsafe extern "C" fn(Handle, u64, u64, NoCallback, u32) -> i64,
    nbd_aio_zero: unsafe extern "C" fn(Handle, u64, u64, NoCallback, u32) -> i64,
    nbd_aio_flush: unsafe extern "C" fn(Handle, NoCallback, u32) -> i64,
    nbd_aio_peek_command_completed: unsafe extern "C" fn(Handle) -> i64,
    nbd_aio_command_completed: unsafe extern "C" fn(Handle, u64) -> c_int,
}

const FLAG_FUA: u32 = 1;
const FLAG_NO_HOLE: u32 = 2;
const WANTS_READ: c_uint = 1;
const WANTS_WRITE: c_uint = 2;
/// The longest request that a server takes unless it says otherwise.
const USUAL_MAX: u64 = 32 << 20;

/// What a server says of its export.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ExportInfo {
    pub length: u64,
    /// The least, the preferred and the most.
    pub block_sizes: [u64; 3],
    pub is_read_only: bool,
    pub can_flush: bool,
    pub can_fua: bool,
    pub can_trim: bool,
    pub can_zero: bool,
    pub can_multi_conn: bool,
}

/// Something to send.
///
/// # Safety
/// The data must be as long as the request says, and stay in its place when the command moves.
pub unsafe trait Command {
    fn parts(&mut self) -> (Request, *mut u8);
}

/// A connection, and its commands in flight.
pub struct Connection<C> {
    api: &'static Api,
    handle: Handle,
    is_tcp: bool,
    /// For a server that takes no flush, these make each change stable by itself.
    change_flags: u32,
    in_flight: HashMap<i64, C>,
}

// SAFETY: libnbd's handles belong to no thread.
unsafe impl<C: Send> Send for Connection<C> {}

impl<C: Command> Connection<C> {
    pub fn open(api: &'static Api, export: &NbdExport, timeout: Duration) -> io::Result<Self> {
        let start = Instant::now();
        // SAFETY: every string outlives its call, and the handle is checked before it is used.
        unsafe {
            let handle = (api.nbd_create)();
            if handle.is_null() {
                return Err(io::ErrorKind::OutOfMemory.into());
            }
            let is_tcp = matches!(export.server, NbdServer::Tcp { .. });
            let mut this = Self { api, handle, is_tcp, change_flags: 0, in_flight: HashMap::new() };
            this.check((api.nbd_set_export_name)(handle, c_string(&*export.name)?.as_ptr()))?;
            this.check(match &export.server {
                NbdServer::Tcp { host, port } => (api.nbd_aio_connect_tcp)(
                    handle,
                    c_string(&**host)?.as_ptr(),
                    c_string(&**port)?.as_ptr(),
                ),
                NbdServer::Unix(path) => (api.nbd_aio_connect_unix)(
                    handle,
                    c_string(path.as_os_str().as_bytes())?.as_ptr(),
                ),
            })?;
            while this.is(api.nbd_aio_is_connecting) {
                let Some(left) = timeout.checked_sub(start.elapsed()) else {
                    fail!(
                        TimedOut,
                        "the server does not answer; it may have as many clients as it takes"
                    )
                };
                this.check((api.nbd_poll)(handle, left.as_millis() as c_int + 1))?;
            }
            this.tcp_socket().map_or(Ok(()), tcp::prepare)?;
            if !this.is(api.nbd_can_flush) && this.is(api.nbd_can_fua) {
                this.change_flags = FLAG_FUA;
            }
            Ok(this)
        }
    }

    fn check(&self, result: impl Into<i64>) -> io::Result<u64> {
        u64::try_from(result.into()).map_err(|_| {
            // SAFETY: both describe this thread's last failure.
            let (errno, text) =
                unsafe { ((self.api.nbd_get_errno)(), from_c((self.api.nbd_get_error)())) };
            let cause = io::Error::from_raw_os_error(errno);
            let (code, kind) = match errno {
                libc::ESHUTDOWN | libc::ENOTCONN => {
                    (Code::Unreachable, io::ErrorKind::NotConnected)
                }
                _ => (Code::of(&cause), cause.kind()),
            };
            // libnbd puts the name of its function first.
            code.error_of_kind(kind, text.split_once(": ").map_or(&*text, |(_, why)| why))
        })
    }

    fn ask(&self, query: Query) -> c_int {
        // SAFETY: the call takes only the handle, and touches no data but that of `in_flight`.
        unsafe { query(self.handle) }
    }

    fn is(&self, query: Query) -> bool {
        self.ask(query) > 0
    }

    pub fn export_info(&self) -> io::Result<ExportInfo> {
        let api = self.api;
        // SAFETY: the calls take no pointer but the handle.
        let (length, sizes) = unsafe {
            let length = self.check((api.nbd_get_size)(self.handle))?;
            (length, [0, 1, 2].map(|kind| (api.nbd_get_block_size)(self.handle, kind)))
        };
        let stated_or =
            |index: usize, usual: u64| if sizes[index] > 0 { sizes[index] as u64 } else { usual };
        Ok(ExportInfo {
            length,
            block_sizes: [
                stated_or(0, 1),
                stated_or(1, 4096),
                stated_or(2, USUAL_MAX).min(USUAL_MAX),
            ],
            is_read_only: self.is(api.nbd_is_read_only),
            can_flush: self.is(api.nbd_can_flush),
            can_fua: self.is(api.nbd_can_fua),
            can_trim: self.is(api.nbd_can_trim),
            can_zero: self.is(api.nbd_can_zero),
            can_multi_conn: self.is(api.nbd_can_multi_conn),
        })
    }

    pub fn is_lost(&self) -> bool {
        self.is(self.api.nbd_aio_is_dead) || self.is(self.api.nbd_aio_is_closed)
    }

    pub fn load(&self) -> usize {
        self.in_flight.len()
    }

    pub fn commands(&self) -> impl Iterator<Item = &C> {
        self.in_flight.values()
    }

    fn tcp_socket(&self) -> Option<BorrowedFd<'_>> {
        self.interest().filter(|_| self.is_tcp).map(|(socket, _)| socket)
    }

    /// Makes the connection fail if the server's host has vanished.
    pub fn shut_down_if_silent(&self) {
        self.tcp_socket().into_iter().for_each(tcp::shut_down_if_silent);
    }

    /// What to wait for before [`Self::advance`], unless the connection is lost.
    pub fn interest(&self) -> Option<(BorrowedFd<'_>, PollFlags)> {
        let fd =
            Some(self.ask(self.api.nbd_aio_get_fd)).filter(|fd| *fd >= 0 && !self.is_lost())?;
        // SAFETY: the socket closes only in a call that needs this connection mutably.
        let (socket, direction) =
            unsafe { (BorrowedFd::borrow_raw(fd), (self.api.nbd_aio_get_direction)(self.handle)) };
        let mut flags = PollFlags::empty();
        flags.set(PollFlags::IN, direction & WANTS_READ != 0);
        flags.set(PollFlags::OUT, direction & WANTS_WRITE != 0);
        Some((socket, flags))
    }

    /// Reads and writes as far as the socket's `events` allow.
    pub fn advance(&mut self, events: PollFlags) {
        let wants = |this: &Self, flag| this.interest().is_some_and(|(_, it)| it.contains(flag));
        if !events.difference(PollFlags::OUT).is_empty() {
            // Each call reads one reply. A call that finds none makes libnbd stop sending until a
            // reply comes, and the server may be waiting for the rest of a write.
            let has_more = |this: &Self| {
                this.interest()
                    .is_some_and(|(socket, _)| ioctl_fionread(socket).is_ok_and(|n| n > 0))
            };
            while wants(self, PollFlags::IN) {
                self.ask(self.api.nbd_aio_notify_read);
                if !has_more(self) {
                    break;
                }
            }
        }
        if !events.difference(PollFlags::IN).is_empty() && wants(self, PollFlags::OUT) {
            self.ask(self.api.nbd_aio_notify_write);
        }
    }

    /// Sends `command`, or gives it back with the reason.
    pub fn send(&mut self, mut command: C) -> Result<(), (C, io::Error)> {
        let (Request { opcode, offset, len, .. }, data) = command.parts();
        let (api, handle, none) = (self.api, self.handle, NoCallback::default());
        let flags = self.change_flags;
        // SAFETY: the command stays in `in_flight` until it is retired, or the handle is closed.
        let cookie = unsafe {
            match opcode {
                Opcode::Read => (api.nbd_aio_pread)(handle, data, len as usize, offset, none, 0),
                Opcode::Write => {
                    (api.nbd_aio_pwrite)(handle, data, len as usize, offset, none, flags)
                }
                Opcode::WriteThrough => {
                    (api.nbd_aio_pwrite)(handle, data, len as usize, offset, none, FLAG_FUA)
                }
                Opcode::Discard => (api.nbd_aio_trim)(handle, len.into(), offset, none, flags),
                Opcode::Zero => (api.nbd_aio_zero)(handle, len.into(), offset, none, flags),
                Opcode::ZeroInPlace => {
                    (api.nbd_aio_zero)(handle, len.into(), offset, none, flags | FLAG_NO_HOLE)
                }
                _ => (api.nbd_aio_flush)(handle, none, 0),
            }
        };
        if let Err(error) = self.check(cookie) {
            return Err((command, error));
        }
        self.in_flight.insert(cookie, command);
        Ok(())
    }

    /// The next command that has ended.
    pub fn retire(&mut self) -> Option<(C, io::Result<()>)> {
        if self.in_flight.is_empty() {
            return None;
        }
        // SAFETY: the calls take no pointer but the handle.
        unsafe {
            let cookie = (self.api.nbd_aio_peek_command_completed)(self.handle);
            let command = self.in_flight.remove(&cookie)?;
            let outcome = (self.api.nbd_aio_command_completed)(self.handle, cookie as u64);
            Some((command, self.check(outcome).map(drop)))
        }
    }

    /// Sends `command` on an idle connection, and waits for its end.
    pub fn call(&mut self, command: C) -> io::Result<()> {
        self.send(command).map_err(|(_, error)| error)?;
        loop {
            if let Some((_, outcome)) = self.retire() {
                return outcome;
            }
            let timeout = tcp::CHECK_INTERVAL.as_millis() as c_int;
            // SAFETY: the call takes no pointer but the handle.
            if self.check(unsafe { (self.api.nbd_poll)(self.handle, timeout) })? == 0 {
                self.shut_down_if_silent();
            }
        }
    }

    /// Hangs up, and gives back what was not answered.
    pub fn close(mut self) -> impl Iterator<Item = C> {
        let in_flight = std::mem::take(&mut self.in_flight);
        drop(self);
        in_flight.into_values()
    }
}

impl<C> Drop for Connection<C> {
    fn drop(&mut self) {
        // SAFETY: nothing uses the handle afterwards, and the socket is open while libnbd has it.
        unsafe {
            if (self.api.nbd_aio_in_flight)(self.handle) == 0 {
                if let fd @ 0.. = (self.api.nbd_aio_get_fd)(self.handle) {
                    tcp::prepare_to_close(BorrowedFd::borrow_raw(fd));
                }
                (self.api.nbd_aio_disconnect)(self.handle, 0);
            }
            (self.api.nbd_close)(self.handle);
        }
    }
}
