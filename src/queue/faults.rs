//! The latest errors of the storage, kept for the operator.

use std::collections::VecDeque;
use std::sync::Mutex;

use crate::base::lock;
use crate::virtio_blk::RequestKind;

const KEPT: usize = 256;

/// A request that the storage failed.
#[derive(Clone, Debug)]
pub struct Fault {
    /// When, in seconds since 1970.
    pub time: u64,
    /// The queue that it came from.
    pub queue: u16,
    /// Its type.
    pub kind: RequestKind,
    /// Its first byte on the disk.
    pub offset: u64,
    /// Its length in bytes.
    pub bytes: u64,
    /// What the host said.
    pub cause: String,
}

#[derive(Debug, Default)]
pub struct FaultLog(Mutex<VecDeque<Fault>>);

impl FaultLog {
    pub fn push(&self, fault: Fault) {
        let mut faults = lock(&self.0);
        if faults.len() == KEPT {
            faults.pop_front();
        }
        faults.push_back(fault);
    }

    /// Oldest first.
    pub fn latest(&self) -> Vec<Fault> {
        lock(&self.0).iter().cloned().collect()
    }
}
