//! The status page that a helper shares with its daemon, and the lock files that it shares with
//! later daemons too.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::atomic::Ordering;
use std::sync::{Mutex, OnceLock};

use vm_memory::MmapRegion;

use crate::base::{lock, shared_memory};
use crate::disk::store::remote::wire::{
    LOSS_OFFSET, OWNER_LEN, OWNER_OFFSET, STATUS_BYTES, StatusWord,
};

/// The files of the host's lock, which stay open until this process ends.
static LOCK_FILES: Mutex<Vec<File>> = Mutex::new(Vec::new());
static STATUS_PAGE: OnceLock<MmapRegion> = OnceLock::new();

pub fn keep_lock_file(file: File) {
    lock(&LOCK_FILES).push(file);
}

pub fn keep_status_page(memory: File) {
    if let Ok(mapping) = shared_memory::map(memory, 0, STATUS_BYTES) {
        let _ = STATUS_PAGE.set(mapping);
    }
}

pub fn report(status_word: StatusWord, value: u64) {
    if let Some(mapping) = STATUS_PAGE.get() {
        shared_memory::words(mapping)[status_word as usize].store(value, Ordering::Release);
    }
}

fn note(offset: u64, bytes: &[u8]) {
    for file in lock(&LOCK_FILES).iter() {
        if let Err(error) = file.write_all_at(bytes, offset) {
            log::warn!("cannot leave a note for a successor in the runtime directory: {error}");
        }
    }
}

/// The cluster address of the last client of this host that took the image's lock.
pub fn last_owner() -> Option<String> {
    let mut note = [0; OWNER_LEN];
    let len = lock(&LOCK_FILES).first()?.read_at(&mut note, OWNER_OFFSET).ok()?;
    Some(String::from_utf8_lossy(&note[..len]).trim_end().to_owned())
}

pub fn note_owner(address: &str) {
    note(OWNER_OFFSET, format!("{address:OWNER_LEN$.OWNER_LEN$}").as_bytes());
}

/// Makes the next flush fail, even if it is that of a successor.
pub fn note_loss() {
    note(LOSS_OFFSET, &[1]);
}
