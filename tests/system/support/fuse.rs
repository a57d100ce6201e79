//! A file whose storage fails, stalls and forgets on demand: `mnt/disk` in the site.

use std::ffi::OsStr;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, SystemTime};

use fuser::{
    BackgroundSession, BsdFileFlags, Errno, FileAttr, FileHandle, FileType, Filesystem, Generation,
    INodeNo, LockOwner, OpenFlags, ReplyAttr, ReplyData, ReplyEmpty, ReplyEntry, ReplyWrite,
    Request, TimeOrNow, WriteFlags,
};

use super::{Site, wait_until};

const FILE: INodeNo = INodeNo(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Call {
    Read,
    Write,
    Sync,
    Fallocate,
}

/// Something that has been done to the file.
#[derive(Clone, Debug)]
pub enum Event {
    Write(usize, Vec<u8>),
    SetLen(usize),
    /// All before this is stable.
    Sync,
}

impl Event {
    pub fn apply(&self, image: &mut Vec<u8>) {
        match self {
            Self::Write(offset, data) => {
                image.resize(image.len().max(offset + data.len()), 0);
                image[*offset..][..data.len()].copy_from_slice(data);
            }
            Self::SetLen(len) => image.resize(*len, 0),
            Self::Sync => {}
        }
    }
}

type Deferred = Box<dyn FnOnce(&mut State) + Send>;

#[derive(Default)]
pub struct State {
    pub data: Vec<u8>,
    pub events: Vec<Event>,
    /// Calls of this kind fail with this `errno`.
    pub failing: Option<(Call, i32)>,
    /// Calls of this kind take effect only when released.
    pub stalling: Option<Call>,
    /// Each write takes at most this many bytes.
    pub write_limit: Option<usize>,
    stalled: Vec<Deferred>,
}

impl State {
    fn record(&mut self, event: Event) {
        event.apply(&mut self.data);
        self.events.push(event);
    }

    pub fn syncs(&self) -> usize {
        self.events.iter().filter(|event| matches!(event, Event::Sync)).count()
    }
}

pub struct FuseDisk {
    state: Arc<Mutex<State>>,
    _session: BackgroundSession,
}

impl FuseDisk {
    pub const FLAGS: &str = "--blk-file mnt/disk";

    pub fn mount(site: &Site, data: Vec<u8>) -> Self {
        std::fs::create_dir_all(site.path("mnt")).unwrap();
        let state = Arc::new(Mutex::new(State { data, ..State::default() }));
        let session = fuser::spawn_mount(
            Server(Arc::clone(&state)),
            site.path("mnt"),
            &fuser::Config::default(),
        );
        Self { state, _session: session.unwrap() }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
    }

    pub fn wait_for_stall(&self) {
        wait_until("a call stalls", || !self.state().stalled.is_empty());
    }

    pub fn release(&self) {
        self.release_and_stall(None);
    }

    /// Lets the stalled calls go on, and from then on stalls those of another kind, if any.
    pub fn release_and_stall(&self, call: Option<Call>) {
        let mut state = self.state();
        state.stalling = call;
        std::mem::take(&mut state.stalled).into_iter().for_each(|call| call(&mut state));
    }
}

impl Drop for FuseDisk {
    fn drop(&mut self) {
        self.release();
    }
}

/// Stalls calls of one kind until it is dropped, so that a test which fails can still unmount.
pub struct Stall<'d>(&'d FuseDisk);

impl<'d> Stall<'d> {
    pub fn new(disk: &'d FuseDisk, call: Call) -> Self {
        disk.state().stalling = Some(call);
        Self(disk)
    }
}

impl Drop for Stall<'_> {
    fn drop(&mut self) {
        self.0.release();
    }
}

struct Server(Arc<Mutex<State>>);

impl Server {
    fn attributes(&self, ino: INodeNo) -> FileAttr {
        let time = SystemTime::UNIX_EPOCH;
        let (kind, size) = match ino {
            FILE => (FileType::RegularFile, self.0.lock().unwrap().data.len() as u64),
            _ => (FileType::Directory, 0),
        };
        let [atime, mtime, ctime, crtime] = [time; 4];
        let [uid, gid, rdev, flags] = [0; 4];
        FileAttr {
            ino,
            size,
            blocks: 0,
            atime,
            mtime,
            ctime,
            crtime,
            kind,
            perm: 0o777,
            nlink: 1,
            uid,
            gid,
            rdev,
            blksize: 4096,
            flags,
        }
    }

    /// Runs `body`, now or when released, with the error that it must give, if any.
    fn handle(&self, call: Call, body: impl FnOnce(&mut State, Option<Errno>) + Send + 'static) {
        let mut state = self.0.lock().unwrap();
        let error = state
            .failing
            .filter(|(failing, _)| *failing == call)
            .map(|(_, errno)| Errno::from_i32(errno));
        if state.stalling == Some(call) {
            state.stalled.push(Box::new(move |state| body(state, error)));
        } else {
            body(&mut state, error);
        }
    }

    fn change(
        &self,
        call: Call,
        reply: ReplyEmpty,
        event: impl FnOnce(&State) -> Event + Send + 'static,
    ) {
        self.handle(call, |state, error| match error {
            Some(error) => reply.error(error),
            None => {
                state.record(event(state));
                reply.ok();
            }
        });
    }
}

const FOR_EVER: Duration = Duration::from_secs(86_400);

impl Filesystem for Server {
    fn lookup(&self, _: &Request, _: INodeNo, name: &OsStr, reply: ReplyEntry) {
        match name.to_str() {
            Some("disk") => reply.entry(&FOR_EVER, &self.attributes(FILE), Generation(0)),
            _ => reply.error(Errno::ENOENT),
        }
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply.attr(&FOR_EVER, &self.attributes(ino));
    }

    fn setattr(
        &self,
        _: &Request,
        ino: INodeNo,
        _: Option<u32>,
        _: Option<u32>,
        _: Option<u32>,
        size: Option<u64>,
        _: Option<TimeOrNow>,
        _: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _: bool,
        reply: ReplyAttr,
    ) {
        size.inspect(|size| self.0.lock().unwrap().record(Event::SetLen(*size as usize)));
        reply.attr(&FOR_EVER, &self.attributes(ino));
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        self.handle(Call::Read, move |state, error| {
            let [start, end] =
                [offset, offset + u64::from(len)].map(|at| state.data.len().min(at as usize));
            match error {
                Some(error) => reply.error(error),
                None => reply.data(&state.data[start..end]),
            }
        });
    }

    fn write(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let mut data = data.to_vec();
        self.handle(Call::Write, move |state, error| {
            data.truncate(state.write_limit.unwrap_or(usize::MAX));
            let len = data.len() as u32;
            match error {
                Some(error) => reply.error(error),
                None => {
                    state.record(Event::Write(offset as usize, data));
                    reply.written(len);
                }
            }
        });
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.change(Call::Sync, reply, |_| Event::Sync);
    }

    /// Punches a hole or zeroes a range, within the file's length.
    fn fallocate(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u64,
        _: i32,
        reply: ReplyEmpty,
    ) {
        self.change(Call::Fallocate, reply, move |state| {
            let [start, end] = [offset, offset + len].map(|at| state.data.len().min(at as usize));
            Event::Write(start, vec![0; end - start])
        });
    }
}
