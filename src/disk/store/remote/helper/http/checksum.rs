//! Checks a whole file against the SHA-256 that the user expects.

use std::collections::HashMap;
use std::io;
use std::sync::Mutex;

use sha2::{Digest, Sha256};

use super::version::hex;
use crate::base::{fail, lock};

/// How far the check has come.
pub enum Progress {
    Unfinished,
    Right,
    /// With the sum that the file has.
    Wrong(String),
}

pub struct Checksum {
    pub expected: String,
    /// How many chunks have been hashed, and their hash.
    hashed: Mutex<(u64, Sha256)>,
    /// The hash of each chunk as it first came. If the cache drops a chunk and it is fetched again,
    /// it must match what was checked.
    chunks: Mutex<HashMap<u64, [u8; 32]>>,
}

impl Checksum {
    pub fn new(expected: String) -> Self {
        Self { expected, hashed: Mutex::default(), chunks: Mutex::default() }
    }

    /// Fails if the chunk has come before, with other bytes.
    pub fn note(&self, index: u64, data: &[u8]) -> io::Result<()> {
        let digest = Sha256::digest(data).into();
        if *lock(&self.chunks).entry(index).or_insert(digest) != digest {
            fail!(
                ChangedOutside,
                "its server has sent two different contents for mebibyte {index}"
            );
        }
        Ok(())
    }

    /// Hashes the next of the `count` chunks. After a wrong sum, all starts afresh.
    pub fn advance(
        &self,
        count: u64,
        read: impl FnOnce(u64) -> io::Result<Vec<u8>>,
    ) -> io::Result<Progress> {
        let mut hashed = lock(&self.hashed);
        let (done, hash) = &mut *hashed;
        if *done < count {
            hash.update(read(*done)?);
            *done += 1;
            return Ok(Progress::Unfinished);
        }
        let found = hex(&hash.clone().finalize());
        if found == self.expected {
            return Ok(Progress::Right);
        }
        *hashed = Default::default();
        lock(&self.chunks).clear();
        Ok(Progress::Wrong(found))
    }
}
