//! A store in memory for tests, which fails, stalls and loses power on demand.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::Path;
use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::{fmt, io};

use super::{Identity, Locking, Store, SyncHistory};
use crate::base::lock;
use crate::disk::layer::{Buffers, Capabilities, Clear, Extent, Layer, SECTOR, whole_units};

type Sector = [u8; SECTOR as usize];

/// What happens to one call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// It fails with this `errno` and changes nothing.
    Error(i32),
    /// It fails, and so does every call after it.
    PowerCut,
    /// It waits for [`MemoryStore::resume`].
    Stall,
}

#[derive(Clone, Default)]
struct Contents {
    /// A sector that is missing is a hole.
    sectors: BTreeMap<u64, Sector>,
    length: u64,
}

/// The smallest change that a power cut keeps or loses whole.
#[derive(Clone)]
enum Change {
    Sector(u64, Option<Box<Sector>>),
    Length(u64),
}

impl Contents {
    fn apply(&mut self, change: &Change) {
        match change {
            Change::Sector(index, Some(data)) => drop(self.sectors.insert(*index, **data)),
            Change::Sector(index, None) => drop(self.sectors.remove(index)),
            Change::Length(length) => {
                self.sectors.split_off(&length.div_ceil(SECTOR));
                self.length = *length;
            }
        }
    }
}

#[derive(Default)]
struct State {
    current: Contents,
    stable: Contents,
    unsynced: Vec<Change>,
    calls: u64,
    /// The number of a call, and what happens to it.
    fault: Option<(u64, Fault)>,
    is_stalled: bool,
}

impl State {
    fn change(&mut self, change: Change) {
        self.current.apply(&change);
        self.unsynced.push(change);
    }

    fn write(&mut self, offset: u64, bytes: &[u8]) {
        let end = offset + bytes.len() as u64;
        if end > self.current.length {
            self.change(Change::Length(end));
        }
        for (index, within, part) in sectors(offset..end) {
            let mut sector = self.current.sectors.get(&index).copied().unwrap_or([0; _]);
            sector[within].copy_from_slice(&bytes[part]);
            self.change(Change::Sector(index, Some(Box::new(sector))));
        }
    }
}

/// Each sector of `bytes`, the part of it that they cover, and where that lies in them.
fn sectors(bytes: Range<u64>) -> impl Iterator<Item = (u64, Range<usize>, Range<usize>)> {
    let indices = bytes.start / SECTOR..bytes.end.div_ceil(SECTOR);
    indices.map(move |index| {
        let (start, end) = (bytes.start.max(index * SECTOR), bytes.end.min((index + 1) * SECTOR));
        let from = |origin: u64| (start - origin) as usize..(end - origin) as usize;
        (index, from(index * SECTOR), from(bytes.start))
    })
}

/// It behaves as a sparse file does.
#[derive(Default)]
pub struct MemoryStore {
    state: Mutex<State>,
    changed: Condvar,
    syncs: SyncHistory,
}

impl MemoryStore {
    /// One that holds `bytes`, stably.
    pub fn holding(bytes: &[u8]) -> Arc<Self> {
        let mut state = State::default();
        state.write(0, bytes);
        Self::with(state.current)
    }

    fn with(contents: Contents) -> Arc<Self> {
        let state = State { current: contents.clone(), stable: contents, ..State::default() };
        Arc::new(Self { state: Mutex::new(state), ..Self::default() })
    }

    /// How many reads, writes, clears, flushes and changes of length it has been asked for.
    pub fn calls(&self) -> u64 {
        lock(&self.state).calls
    }

    /// Lets so many more calls succeed, and has `fault` happen to the next.
    pub fn inject(&self, calls: u64, fault: Fault) {
        let mut state = lock(&self.state);
        state.fault = Some((state.calls + calls, fault));
    }

    /// Whether the injected fault has happened.
    pub fn has_faulted(&self) -> bool {
        let state = lock(&self.state);
        state.fault.is_some_and(|(call, _)| call < state.calls)
    }

    /// Returns once a call has met an injected [`Fault::Stall`].
    pub fn wait_for_stall(&self) {
        drop(self.changed.wait_while(lock(&self.state), |state| !state.is_stalled));
    }

    /// Lets a stalled call go on, and forgets any fault.
    pub fn resume(&self) {
        let mut state = lock(&self.state);
        (state.is_stalled, state.fault) = (false, None);
        self.changed.notify_all();
    }

    /// The store as a power cut now would leave it. `survives` is asked about each sector and each
    /// length that was written since the last flush, in turn. If all survive, it is as after a kill.
    pub fn after_power_cut(&self, mut survives: impl FnMut() -> bool) -> Arc<Self> {
        let state = lock(&self.state);
        let mut contents = state.stable.clone();
        state.unsynced.iter().filter(|_| survives()).for_each(|change| contents.apply(change));
        contents.apply(&Change::Length(contents.length));
        Self::with(contents)
    }

    fn call(&self) -> io::Result<MutexGuard<'_, State>> {
        let mut state = lock(&self.state);
        let this = state.calls;
        state.calls += 1;
        match state.fault {
            Some((call, Fault::PowerCut)) if call <= this => {
                Err(io::Error::from_raw_os_error(libc::EIO))
            }
            Some((call, Fault::Error(errno))) if call == this => {
                Err(io::Error::from_raw_os_error(errno))
            }
            Some((call, Fault::Stall)) if call == this => {
                state.is_stalled = true;
                self.changed.notify_all();
                Ok(self.changed.wait_while(state, |state| state.is_stalled).unwrap())
            }
            _ => Ok(state),
        }
    }
}

impl Layer for MemoryStore {
    fn read(&self, buffers: &mut Buffers, offset: u64, len: usize) -> io::Result<()> {
        let state = self.call()?;
        for (index, within, _) in sectors(offset..offset + len as u64) {
            buffers.fill_from(&state.current.sectors.get(&index).unwrap_or(&[0; _])[within]);
        }
        Ok(())
    }

    fn write(&self, buffers: &mut Buffers, offset: u64, len: usize) -> io::Result<()> {
        let (mut state, mut bytes) = (self.call()?, vec![0; len]);
        buffers.copy_out(&mut bytes);
        state.write(offset, &bytes);
        Ok(())
    }

    fn clear(&self, range: Range<u64>, how: Clear) -> io::Result<()> {
        let mut state = self.call()?;
        let range = range.start.min(state.current.length)..range.end.min(state.current.length);
        let mut holes = whole_units(&range, SECTOR);
        if matches!(how, Clear::Zero { unmap: false } | Clear::Erase) {
            holes = range.end..range.end;
        }
        let filled = state.current.sectors.range(holes.start / SECTOR..holes.end / SECTOR);
        for index in filled.map(|(index, _)| *index).collect::<Vec<_>>() {
            state.change(Change::Sector(index, None));
        }
        for rest in [range.start..holes.start, holes.end..range.end] {
            if how != Clear::Discard && !rest.is_empty() {
                state.write(rest.start, &vec![0; (rest.end - rest.start) as usize]);
            }
        }
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        self.syncs.run(|| {
            let state = &mut *self.call()?;
            state.unsynced.drain(..).for_each(|change| state.stable.apply(&change));
            Ok(())
        })
    }

    fn block_status(&self, range: Range<u64>) -> io::Result<Extent> {
        let state = lock(&self.state);
        let has = |index: u64| state.current.sectors.contains_key(&index);
        let has_data = has(range.start / SECTOR);
        let alike = sectors(range).take_while(|(index, ..)| has(*index) == has_data);
        Ok(Extent { has_data, len: alike.map(|(_, within, _)| within.len() as u64).sum() })
    }
}

impl Store for MemoryStore {
    fn path(&self) -> &Path {
        Path::new("memory")
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities { can_grow: true, zeroing_may_unmap: true, ..Capabilities::default() }
    }

    fn length(&self) -> u64 {
        lock(&self.state).current.length
    }

    fn grow(&self, length: u64) -> io::Result<()> {
        if length > self.length() {
            let mut state = self.call()?;
            let length = length.max(state.current.length);
            state.change(Change::Length(length));
        }
        Ok(())
    }

    fn syncs(&self) -> &SyncHistory {
        &self.syncs
    }

    fn shrink(&self, length: u64) -> io::Result<()> {
        self.call().map(|mut state| state.change(Change::Length(length)))
    }

    fn is_hole(&self, range: Range<u64>) -> bool {
        let indices = range.start / SECTOR..range.end.div_ceil(SECTOR);
        lock(&self.state).current.sectors.range(indices).next().is_none()
    }
}

impl Locking for MemoryStore {}

impl Identity for MemoryStore {
    fn id(&self) -> u64 {
        std::ptr::from_ref(self).addr() as u64
    }
}

impl fmt::Display for MemoryStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("memory")
    }
}

impl fmt::Debug for MemoryStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_power_cut_keeps_what_was_flushed_and_any_sectors_of_the_rest() {
        let store = MemoryStore::holding(&[1; 1536]);
        store.write_bytes(0, &[2; 512]).and_then(|()| store.flush()).unwrap();
        store.write_bytes(512, &[3; 1024]).unwrap();
        let mut survivors = [false, true].into_iter();
        let after = store.after_power_cut(|| survivors.next().unwrap());
        assert_eq!(after.read_bytes(0, 1536).unwrap(), [[2; 512], [1; 512], [3; 512]].concat());
    }

    #[test]
    fn an_error_hits_one_call_and_a_power_cut_all_that_follow() {
        for (fault, third) in [(Fault::Error(libc::ENOSPC), true), (Fault::PowerCut, false)] {
            let store = MemoryStore::holding(&[]);
            store.inject(1, fault);
            assert_eq!([0; 3].map(|at| store.write_bytes(at, &[1]).is_ok()), [true, false, third]);
        }
    }
}
