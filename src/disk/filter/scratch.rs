//! Holds a copy's old data: in memory, and past that in a scratch file.
//!
//! Only a thread of its own writes that file, so storage that stalls cannot stall the guest.
//! The file itself stays with `vblkctl`, so that such storage cannot keep us from exiting either.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::Duration;

use super::{GRANULE, words_for};
use crate::base::error::duplicate;
use crate::base::remote_file::RemoteFile;
use crate::base::zeroed::{AlignedBytes, Words};
use crate::base::{Code, Context, fail, lock, size};
use crate::disk::layer::Setting;
use crate::disk::layer::bits::Bits;

/// 32 MiB. The file is written once half of that is used.
const IN_MEMORY: usize = 512;
/// The longest that a change waits for room.
const TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Debug, Default)]
struct State {
    memory: BTreeMap<u64, Arc<AlignedBytes>>,
    in_file: u64,
    /// Why it takes no more.
    end: Option<io::Error>,
}

#[derive(Debug)]
pub struct ScratchStore {
    /// Each granule lies where it does on the disk.
    file: RemoteFile,
    limit: u64,
    is_in_file: Words,
    state: Mutex<State>,
    filled: Condvar,
    emptied: Condvar,
}

impl ScratchStore {
    /// For a disk of `size` bytes. At most `limit` bytes are in the file at a time.
    pub fn start(file: File, size: u64, limit: u64) -> io::Result<Arc<Self>> {
        let scratch = Arc::new(Self {
            file: RemoteFile::new(file),
            limit,
            is_in_file: Words::new(words_for(size)),
            state: Mutex::default(),
            filled: Condvar::new(),
            emptied: Condvar::new(),
        });
        let shared = Arc::clone(&scratch);
        let work = move || shared.write_out().unwrap_or_else(|error| shared.end(error));
        std::thread::Builder::new().name("scratch".into()).spawn(work)?;
        Ok(scratch)
    }

    fn write_out(&self) -> io::Result<()> {
        loop {
            let is_idle =
                |state: &mut State| state.end.is_none() && state.memory.len() < IN_MEMORY / 2;
            let state = self
                .filled
                .wait_while(lock(&self.state), is_idle)
                .unwrap_or_else(PoisonError::into_inner);
            // A copy goes up the disk, so it needs the highest last.
            let Some((&granule, data)) = state.memory.last_key_value() else { return Ok(()) };
            if (state.in_file + 1) * GRANULE > self.limit {
                fail!(
                    LimitExceeded,
                    "the guest has overwritten more than {}; raise {}",
                    size::display(self.limit),
                    Setting::ScratchLimit
                );
            }
            let data = Arc::clone(data);
            drop(state);
            self.file.write_all_at(&data, granule * GRANULE).context(format_args!(
                "cannot write the scratch file (see {})",
                Setting::Scratch
            ))?;
            let mut state = lock(&self.state);
            if state.memory.remove(&granule).is_some() {
                Bits(&self.is_in_file).set(granule..granule + 1);
                state.in_file += 1;
            }
            self.emptied.notify_one();
        }
    }

    fn end(&self, reason: io::Error) {
        lock(&self.state).end.get_or_insert(reason);
        self.filled.notify_all();
        self.emptied.notify_all();
    }

    /// Gives up the memory, the file and the thread.
    pub fn close(&self) {
        self.end(Code::Cancelled.error("the copy has ended"));
        lock(&self.state).memory.clear();
        self.file.hang_up();
    }

    pub fn kept_bytes(&self) -> u64 {
        let state = lock(&self.state);
        (state.in_file + state.memory.len() as u64) * GRANULE
    }

    pub fn keep(&self, granule: u64, data: AlignedBytes) -> io::Result<()> {
        let is_full = |state: &mut State| state.end.is_none() && state.memory.len() >= IN_MEMORY;
        let waited = self.emptied.wait_timeout_while(lock(&self.state), TIMEOUT, is_full);
        let (mut state, waited) = waited.unwrap_or_else(PoisonError::into_inner);
        match &state.end {
            Some(reason) => return Err(duplicate(reason)),
            None if waited.timed_out() => {
                fail!(TimedOut, "the scratch file is too slow; see {}", Setting::Scratch)
            }
            None => state.memory.insert(granule, Arc::new(data)),
        };
        if state.memory.len() == IN_MEMORY / 2 {
            self.filled.notify_one();
        }
        Ok(())
    }

    pub fn has(&self, granule: u64) -> bool {
        lock(&self.state).memory.contains_key(&granule)
            || Bits(&self.is_in_file).are_set(granule..granule + 1)
    }

    /// What was not kept was zeroes.
    pub fn read(&self, granule: u64, target: &mut [u8]) -> io::Result<()> {
        let in_memory = lock(&self.state).memory.get(&granule).cloned();
        match in_memory {
            Some(data) => target.copy_from_slice(&data),
            None if self.has(granule) => self
                .file
                .read_exact_at(target, granule * GRANULE)
                .context("cannot read the scratch file")?,
            None => target.fill(0),
        }
        Ok(())
    }

    /// Drops what will not be read again.
    pub fn forget(&self, granules: Range<u64>) {
        let mut state = lock(&self.state);
        let stored = Bits(&self.is_in_file).runs(granules.clone()).filter(|(_, is_set)| *is_set);
        let stored: u64 = stored.map(|(run, _)| run.end - run.start).sum();
        state.in_file -= stored;
        granules.clone().for_each(|granule| drop(state.memory.remove(&granule)));
        drop(state);
        self.emptied.notify_all();
        if stored > 0 {
            Bits(&self.is_in_file).clear(granules.clone());
            let len = (granules.end - granules.start) * GRANULE;
            let _ = self.file.punch_hole(granules.start * GRANULE, len);
        }
    }
}
