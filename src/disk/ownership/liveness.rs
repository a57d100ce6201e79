//! Tells a successor whether the guest that holds a killed daemon's journal still lives.
//!
//! The daemon locks one byte of the journal's file, at an offset that names the image. The lock
//! belongs to the open file, which the VMM shares. So it outlasts the daemon, and ends when the
//! VMM lets go of the journal. The successor cannot open that file, and finds it in `/proc/locks`.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::sync::Mutex;

use crate::base::byte_lock::lock_bytes;
use crate::base::lock;

/// The locks lie from here on, below the lock flags. Other releases look for them, so it is fixed.
const FIRST_BYTE: i64 = 1 << 61;
/// The kernel lists locks a page at a time, and skips one if another goes between two pages.
const READINGS: usize = 3;

fn byte_of(image: u64) -> i64 {
    FIRST_BYTE + (image % FIRST_BYTE.cast_unsigned()).cast_signed()
}

/// Shows that the journal in `file` is in use for `image`, or with `None` that it is empty.
pub fn show(file: &File, image: Option<u64>) -> io::Result<()> {
    match image {
        Some(image) => lock_bytes(file, libc::F_OFD_SETLK, libc::F_RDLCK, byte_of(image), 1),
        None => lock_bytes(file, libc::F_OFD_SETLK, libc::F_UNLCK, FIRST_BYTE, FIRST_BYTE),
    }
    .map(drop)
}

/// Every lock of this host. Those of open files show in every namespace.
#[derive(Debug)]
pub struct LockTable(Mutex<File>);

impl LockTable {
    /// It must come before the sandbox closes.
    pub fn open() -> Option<Self> {
        File::open("/proc/locks").ok().map(Mutex::new).map(Self)
    }

    /// Whether no journal is in use for `image`.
    pub fn lacks(&self, image: u64) -> bool {
        let start = byte_of(image).to_string();
        let is_it = |line: &str| line.contains("OFDLCK") && line.split(' ').any(|it| it == start);
        (0..READINGS).all(|_| self.read().is_ok_and(|table| !table.lines().any(is_it)))
    }

    fn read(&self) -> io::Result<String> {
        let (mut file, mut table) = (lock(&self.0), String::with_capacity(1 << 16));
        file.rewind().and_then(|()| file.read_to_string(&mut table)).map(|_| table)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::{clock, random_word, shared_memory};

    #[test]
    fn a_journal_shows_until_it_is_emptied_or_its_last_holder_lets_go() {
        let (table, image) = (LockTable::open().unwrap(), random_word().unwrap());
        let ours = shared_memory::create("journal", 4096).unwrap();
        let frontends = ours.try_clone().unwrap();
        show(&ours, Some(image)).unwrap();
        assert!(!table.lacks(image) && table.lacks(image ^ 1));
        show(&ours, None).unwrap();
        assert!(table.lacks(image));

        show(&ours, Some(image)).unwrap();
        drop(ours);
        assert!(!table.lacks(image));
        drop(frontends);
        // Another test's child has our descriptors until it runs its program.
        let timeout = std::time::Duration::from_secs(60);
        assert!(clock::retry(timeout, || Ok(table.lacks(image))).unwrap());
    }
}
