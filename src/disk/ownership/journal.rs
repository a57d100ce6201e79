//! The guest's memory in which a format keeps what it has promised, and cannot write to the image
//! yet.

use std::io;
use std::sync::{Arc, Mutex};

use super::liveness::{self, LockTable};
use super::record::GuestRecord;
use crate::base::log_limit::log_limited;
use crate::base::points::point;
use crate::base::{Context, lock};
use crate::disk::format::Metadata;
use crate::disk::virtual_disk::Disk;

/// The journal of the guest that is here, and the sign of one that is not.
#[derive(Debug)]
pub struct Journal {
    disk: Arc<Disk>,
    record: Mutex<Option<Arc<dyn GuestRecord>>>,
    /// Where another daemon's guest shows that it holds a journal, if the format has one.
    lock_table: Option<LockTable>,
}

impl Journal {
    pub fn new(disk: &Arc<Disk>) -> Self {
        let lock_table = disk.format.metadata().and_then(|_| LockTable::open());
        Self { disk: Arc::clone(disk), record: Mutex::default(), lock_table }
    }

    /// Whether a guest's journal would show to this daemon.
    pub fn is_visible(&self) -> bool {
        self.lock_table.is_some()
    }

    /// Whether a living guest holds a journal for the image. Ours counts only while we are active.
    pub fn is_held_by_a_guest(&self) -> bool {
        self.lock_table.as_ref().is_some_and(|table| !table.lacks(self.disk.id()))
    }

    /// The tables that the journal is for, if we write any.
    fn metadata(&self) -> Option<&dyn Metadata> {
        self.disk.format.metadata().filter(|_| !self.disk.is_read_only())
    }

    /// Changes the memory, and takes over what a predecessor left in the new one. No operation may
    /// be in flight, and the ownership may not change meanwhile.
    pub fn replace(
        &self,
        record: Option<Arc<dyn GuestRecord>>,
        holds_lock: bool,
    ) -> io::Result<()> {
        let Some(metadata) = self.metadata() else { return Ok(()) };
        if holds_lock && self.try_to_commit() {
            self.show(false);
        }
        lock(&self.record).take();
        metadata.set_journal_memory(record.clone().map(|record| record as _))?;
        if record.is_some() && holds_lock {
            // If this fails, the journal's lock stays, as the writes that it stands for do.
            self.recover()?;
            point("recover.committed");
        }
        *lock(&self.record) = record;
        if holds_lock {
            self.show(true);
        }
        Ok(())
    }

    /// Tells a successor whether our guest may hold writes that the image lacks.
    pub fn show(&self, is_in_use: bool) {
        let record = lock(&self.record);
        let file = record.as_ref().filter(|it| !it.words().is_empty()).and_then(|it| it.file());
        let image = is_in_use.then(|| self.disk.id());
        if let Some(Err(error)) = file.map(|file| liveness::show(file, image)) {
            log_limited!(Warn, "cannot lock the journal of {}: {error}", self.disk);
        }
    }

    /// Writes to the image what only the journal has. What fails here stays in memory and in the
    /// journal, and the next flush tries again.
    pub fn try_to_commit(&self) -> bool {
        let Some(metadata) = self.disk.format.metadata() else { return true };
        let committed = self.disk.writing(|| metadata.commit_journal());
        if let Err(error) = &committed {
            log_limited!(Error, "cannot write the mappings of {}: {error}", self.disk);
        }
        committed.is_ok()
    }

    /// Mends what a writer that was killed has left. The image lock must be ours.
    pub fn recover(&self) -> io::Result<()> {
        if let (disk, Some(metadata)) = (&self.disk, self.metadata()) {
            let recovered = disk.writing(|| metadata.recover());
            disk.note_late_writes(&recovered.context(format_args!("cannot recover {disk}"))?);
            self.try_to_commit();
        }
        Ok(())
    }
}
