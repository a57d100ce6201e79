//! Keeps the callers of the disk's ownership and jobs compiling while they move to [`Owner`].
#![allow(missing_docs)]

use std::fs::File;
use std::io;
use std::path::Path;
use std::sync::Arc;

use super::engine::Pool;
use super::*;

pub mod copy {
    pub use crate::disk::{BitmapFiles, CopyKind, CopyProgress, GRANULE, Run, SnapshotReader};
}

#[derive(Debug)]
pub struct Disk(Arc<Owner>);

impl std::ops::Deref for Disk {
    type Target = virtual_disk::Disk;
    fn deref(&self) -> &Self::Target {
        self.0.disk()
    }
}

impl std::fmt::Display for Disk {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.disk().fmt(f)
    }
}

impl Disk {
    pub fn open(options: &DiskOptions) -> io::Result<Self> {
        Ok(Self(Owner::new(virtual_disk::Disk::open(options)?, options)))
    }
    pub fn ownership(&self) -> Ownership {
        self.0.ownership()
    }
    pub fn holds_lock(&self) -> bool {
        self.0.holds_lock()
    }
    pub fn can_see_journals(&self) -> bool {
        self.0.can_see_journals()
    }
    pub fn lacks_source(&self) -> bool {
        self.0.lacks_source()
    }
    pub fn expect_guest(&self) {
        self.0.expect_guest()
    }
    pub fn commit_journal(&self) {
        self.0.commit_journal()
    }
    pub fn adopt_failed_sync(&self) {
        self.0.adopt_failed_sync()
    }
    pub fn try_activate(&self) -> io::Result<bool> {
        self.0.try_activate()
    }
    pub fn recover(&self) -> io::Result<()> {
        self.0.recover()
    }
    pub fn close(&self) -> io::Result<()> {
        self.0.close()
    }
    pub fn release(&self, hand_over: HandOver) -> io::Result<()> {
        self.0.release(hand_over)
    }
    pub fn show(&self, flag: LockFlag, is_shown: bool) {
        self.0.flags.show(flag, is_shown)
    }
    pub fn sees(&self, flag: LockFlag) -> bool {
        self.0.flags.sees(flag)
    }
    pub fn has_other_writer(&self) -> bool {
        self.0.flags.has_other_writer()
    }
    pub fn image_identity(&self) -> ImageIdentity {
        ImageIdentity { id: self.id(), ..ImageIdentity::UNKNOWN }
    }
    pub fn truncated_at(&self) -> Option<u64> {
        self.health().truncated_at
    }
    pub fn is_stalled(&self) -> bool {
        self.health().is_stalled
    }
    pub fn is_full(&self) -> bool {
        self.health().is_full
    }
    pub fn resize(&self, wanted: Option<u64>) -> io::Result<()> {
        resize(&self.0, wanted)
    }
    pub fn flatten(&self, report: impl FnMut(u64) -> io::Result<()>) -> io::Result<bool> {
        flatten(&self.0, report)
    }
}

impl Guest {
    pub fn new(disk: &Arc<Disk>, is_vouched_for: bool) -> Self {
        Self::arrive(&disk.0, is_vouched_for)
    }
}

impl Pool {
    pub fn new(disk: Arc<Disk>) -> Self {
        Self::over(Arc::clone(disk.0.disk()))
    }
}

impl BitmapFiles {
    pub fn find(runtime: &Path, disk: &Disk) -> io::Result<Option<Self>> {
        Self::open_existing(runtime, disk.path(), disk.id())
    }
}

impl SnapshotReader {
    pub fn prepare(
        disk: &Arc<Disk>,
        kind: CopyKind,
        scratch: File,
        limit: u64,
    ) -> io::Result<Self> {
        Self::reserve(&disk.0, kind, scratch, limit)
    }
}
