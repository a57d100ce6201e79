//! The latest errors of the storage, kept for the operator.

use std::collections::VecDeque;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};

use super::RequestKind;
use crate::base::lock;
use crate::disk::ProtectionFailure;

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
    /// Where a check of protection information failed, if that is the cause.
    pub protection: Option<ProtectionFailure>,
}

#[derive(Debug, Default)]
pub struct FaultLog {
    latest: Mutex<VecDeque<Fault>>,
    protection_failures: AtomicU64,
}

impl FaultLog {
    pub fn push(&self, fault: Fault) {
        self.protection_failures.fetch_add(fault.protection.is_some().into(), Ordering::Relaxed);
        let mut faults = lock(&self.latest);
        if faults.len() == KEPT {
            faults.pop_front();
        }
        faults.push_back(fault);
    }

    /// How many faults have been failed checks of protection information.
    pub fn protection_failures(&self) -> u64 {
        self.protection_failures.load(Ordering::Relaxed)
    }

    /// Oldest first.
    pub fn latest(&self) -> Vec<Fault> {
        lock(&self.latest).iter().cloned().collect()
    }
}
