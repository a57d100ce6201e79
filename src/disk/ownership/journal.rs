//! Memory in which a format keeps what it has promised, and cannot write to the image yet.

use std::fmt::Debug;
use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use super::{GuestRecord, liveness};
use crate::base::log_limit::log_limited;
use crate::base::points::point;
use crate::base::{Context, lock};
use crate::disk::Disk;

/// Memory that lives as long as the guest does, and that a successor gets if this process dies.
pub trait JournalMemory: Debug + Send + Sync {
    /// Zeroes at first. Others can write them.
    fn words(&self) -> &[AtomicU64];
}

impl Disk {
    /// How many words of journal memory the disk can use.
    pub fn journal_words(&self) -> usize {
        if self.is_read_only() { 0 } else { self.format.journal_words() }
    }

    /// Changes the journal memory, and takes over what a predecessor left in the new one. No operation
    /// may be in flight, and the `changing` lock must be held.
    pub(super) fn set_journal_memory(
        &self,
        record: Option<Arc<dyn GuestRecord>>,
    ) -> io::Result<()> {
        if self.journal_words() == 0 {
            return Ok(());
        }
        if self.holds_lock() && self.try_to_commit_journal() {
            self.show_journal(false);
        }
        lock(&self.owner.record).take();
        self.format
            .set_journal_memory(record.clone().map(|record| record as Arc<dyn JournalMemory>))?;
        if record.is_some() && self.holds_lock() {
            // If this fails, the journal's lock stays, as the writes that it stands for do.
            self.recover()?;
            point("recover.committed");
        }
        *lock(&self.owner.record) = record;
        if self.holds_lock() {
            self.show_journal(true);
        }
        Ok(())
    }

    /// Tells a successor whether our guest may hold writes that the image lacks.
    pub(super) fn show_journal(&self, is_in_use: bool) {
        let record = lock(&self.owner.record);
        let file = record.as_ref().filter(|it| !it.words().is_empty()).and_then(|it| it.file());
        let image = is_in_use.then(|| self.image_identity().id);
        if let Some(Err(error)) = file.map(|file| liveness::show(file, image)) {
            log_limited!(Warn, "cannot lock the journal of {self}: {error}");
        }
    }

    /// Writes to the image what only the journal memory has, for a guest whose rings have stopped.
    pub fn commit_journal(&self) {
        // A job that is at work fills it again, and shows that before each of its steps.
        let no_job = self.changing.try_lock();
        if self.holds_lock() && self.try_to_commit_journal() && no_job.is_ok() {
            self.show_journal(false);
        }
    }

    /// What fails here stays in memory and in the journal memory, and the next flush tries again.
    fn try_to_commit_journal(&self) -> bool {
        let emptied = self.watch.writing(|| self.format.commit_journal());
        if let Err(error) = &emptied {
            log_limited!(Error, "cannot write the mappings of {self}: {error}");
        }
        emptied.is_ok()
    }

    /// Mends what a writer that was killed has left. The image lock must be ours.
    pub fn recover(&self) -> io::Result<()> {
        if !self.is_read_only() {
            let recovered = self.watch.writing(|| self.format.recover());
            self.watch.note_late_writes(&recovered.context(format_args!("cannot recover {self}"))?);
            self.try_to_commit_journal();
        }
        Ok(())
    }
}
