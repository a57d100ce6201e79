//! The dirty bitmap of backups, in two planes, so that a backup which fails forgets nothing.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

use super::GRANULE;
use crate::base::points::point;
use crate::disk::layer::DirtyBitmap;
use crate::disk::layer::bits::Word;

#[derive(Debug)]
pub struct Planes<'w, W = AtomicU64> {
    /// The changes since the last snapshot for a backup.
    pub recent: DirtyBitmap<&'w [W]>,
    /// Those before it, for as long as that backup is not whole.
    pub taken: DirtyBitmap<&'w [W]>,
}

impl<'w, W: Word> Planes<'w, W> {
    #[inline]
    pub fn over(recent: &'w [W], taken: &'w [W]) -> Self {
        let [recent, taken] = [recent, taken].map(|it| DirtyBitmap::over(it, GRANULE.ilog2()));
        Self { recent, taken }
    }

    /// Adds the changes since the last whole backup to `changed`.
    pub fn add_to(&self, changed: &DirtyBitmap<impl std::ops::Deref<Target = [W]>>) {
        self.recent.add_to(changed);
        self.taken.add_to(changed);
    }

    /// Hands the bits to a backup of this instant, under a drain. An increment passes its `done`
    /// bits, which are then set for each granule that has not changed.
    pub fn begin_backup(&self, done: Option<&[W]>) {
        point("backup.before_swap");
        // If the drain expires meanwhile, the backup fails and no mark is lost.
        self.recent.move_to(&self.taken);
        point("backup.after_swap");
        for (done, taken) in done.into_iter().flatten().zip(self.taken.words()) {
            done.store(!taken.load(Acquire), Release);
        }
    }

    /// Forgets the bits of a backup that is whole.
    pub fn end_backup(&self) {
        self.taken.clean();
    }
}
